"""Watches the pumps of one station. A link that is one drive is a station of one.

    the pump                                         is                until
    is on a device that is lost                      out of service    the device is back
    is not ready, and was not asked to run           out of service    it is ready
    says that it is in local mode                    out of service    it is ready
    is otherwise not ready while it is asked to run  latched out       an operator resets it
    is asked to run, and `running` stays off         latched out       an operator resets it
    is asked to run, and the meter shows too little  on trial          `meter_trials` has a verdict
    is asked to run, and the levels show no flow     reported          they show one
    runs although it is not asked to                 reported          it stops
    has just been reset                              kept off          its drive has had time to see "off"
    is tagged out, or has been                       kept off          an operator resets it, with no tag left

Time counts only while the device is known to hold the command, so a lost connection or a fired watchdog
latches nothing. Whoever works on a tagged pump will isolate it, so its only new fault is to run.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

from controller.site.model import Link
from controller.site.units import show_time
from controller.supervisor.meter_trials import MeterTrials
from controller.supervisor.readings import STATUS_WORDS, NotReady
from controller.supervisor.snapshot import PumpFault

_USUAL_TIME = 15.0  # seconds to confirm a start, beyond three lags
KEPT_OFF = "was tagged out"
"""The words of a latch that is no fault."""
TRIPPED = "tripped while it ran"
_NOT_READY = {
    "local": PumpFault(words="is in local mode", latched=False, local=True),
    "tripped": PumpFault(words="has tripped", latched=False),
    None: PumpFault(words="is tripped, or in local mode", latched=False),
}
_UNBIDDEN = "runs although it is told to stop"
RUNS_TAGGED = PumpFault(words="runs although it is tagged out", latched=False)
_BY_METER = PumpFault(words="shows no flow; it or the meter has failed", latched=False)
_BY_LEVEL = PumpFault(
    words="is told to run, but the levels show none of its flow; it or a level sensor has failed, or a main "
    "has burst",
    latched=False,
)


def start_time(link: Link) -> float:
    """What a pump is given to start, or to stop."""
    return link.fail_to_start or _USUAL_TIME + 3 * link.lag


@dataclass(slots=True, kw_only=True)
class Seen:
    """What one cycle shows of a station. The lists go by pump."""

    asked: list[bool]
    """In the last step."""
    obeyed: list[bool]
    """Its device is known to hold what was asked."""
    ready: list[float]
    running: list[float]
    """Each is 1, 0, or -1 for "not known"."""
    not_ready_as: Mapping[int, NotReady] = field(default_factory=dict)
    tagged: Collection[int] = ()
    resetting: Collection[int] = ()
    refusing: Collection[int] = ()
    """The pumps whose device keeps refusing their start or their speed."""
    lost: Mapping[int, str] | None = None
    """On a station with several devices: the pumps whose device is lost, with its name."""
    commanded: Collection[int] = ()
    """On such a station: the pumps whose device may hold a command to run."""
    water: Literal["no flow", "unbidden"] | None = None
    """What the water itself shows against the command: the levels, or for "unbidden" also the meter."""


@dataclass(frozen=True, kw_only=True)
class StationService:
    available: list[bool]
    running_alone: int
    """Pumps that are seen to run in local mode."""
    turning: list[int]
    """The other pumps that may be running, whatever they are told now."""
    likely: int
    """How many pumps are taken to be running."""
    most: int
    """How many may be. Those on a lost device are left to `SetpointsInForce`."""
    asked: int
    """How many were asked to."""
    doubt: str | None
    """Why the flow that was sent is not to be shown as the station's flow."""
    unseen: bool
    """A pump may be running in local mode, with no `running` point to tell."""


class StationWatch:
    def __init__(self, link: Link, period: float, first_pump: int, by_meter: bool) -> None:
        self.pumps = slice(first_pump, first_pump + link.pumps)
        self.flows, self.has_drives, self._time = link.flows_by_count, link.has_drives, start_time(link)
        # The first reading that differs comes up to a period after the command, and may be older than it.
        self._patience = self._time * (1 - 1e-9) - period
        self._is_one_drive = link.run is not None
        self._names = ["it"] if self._is_one_drive else [f"pump {name}" for name in link.pump_names]
        unsensed = set(range(link.pumps)) - {n for n, pump in enumerate(link.named_pumps) if pump.running}
        self._trials = (
            MeterTrials(link, unsensed, self._patience) if by_meter and link.meter and unsensed else None
        )
        self.latched: dict[int, str] = {}
        self.faults: dict[int, PumpFault] = {}
        self.unbidden = False
        """Something shows that a pump runs although it has long been told to stop."""
        self._differs_for = [-math.inf] * link.pumps
        self._confirmed = [False] * link.pumps
        self._moving_for = -math.inf
        self._dry: set[int] = set()
        """The pumps that were asked to run while the levels showed no flow."""
        self._calm: tuple[Seen, StationService] | None = None

    def update(self, seen: Seen, meter: float, share: float, elapsed: float) -> StationService:
        """`share` of their full flow was asked of the pumps that run."""
        if self._calm and not self.latched and seen == self._calm[0]:
            return self._calm[1]
        lost = seen.lost or {}
        self._judge_points(seen, elapsed)
        available = [
            is_ready == 1
            and not (pump in self.latched or pump in lost or pump in seen.resetting or pump in seen.tagged)
            for pump, is_ready in enumerate(seen.ready)
        ]
        if seen.refusing:
            self._judge_refusals(seen, available)
        if self._trials:
            self._judge_meter(self._trials, seen, available, meter, share, elapsed)
        self._judge_water(seen, elapsed)
        for pump, device in lost.items():
            self.faults[pump] = PumpFault(words=f"is out of reach, as device {device} is lost", latched=False)
        for pump, words in self.latched.items():
            if words != KEPT_OFF and self.faults.get(pump) is not RUNS_TAGGED:
                self.faults[pump] = PumpFault(words=words, latched=True)
        service = self._service(seen, available)
        settled = (
            not (self.faults or self.latched or self._trials)
            and max(self._moving_for, *self._differs_for) < 0
        )
        self._calm = (seen, service) if settled else None
        return service

    def _judge_points(self, seen: Seen, elapsed: float) -> None:
        self.faults, self.unbidden = {}, False
        states = zip(seen.asked, seen.obeyed, seen.ready, seen.running, strict=True)
        for pump, (on, obeyed, is_ready, runs) in enumerate(states):
            differs = obeyed and is_ready == 1 and runs == (not on)
            overdue = differs and self._differs_for[pump] + elapsed >= self._patience
            self._differs_for[pump] = max(self._differs_for[pump] + elapsed, 0.0) if differs else -math.inf
            self._confirmed[pump] = on and (self._confirmed[pump] or runs == 1)
            why = seen.not_ready_as.get(pump)
            if pump in seen.tagged:
                if runs == 1 and not on and (overdue or is_ready != 1):
                    self.faults[pump], self.unbidden = RUNS_TAGGED, self.unbidden or overdue
            elif on and obeyed and is_ready == 0 and why != "local":
                self.latched.setdefault(
                    pump, TRIPPED if why else "tripped, or was put in local mode, while it ran"
                )
            elif on and overdue:
                late = f"did not start within {show_time(self._time)}"
                self.latched.setdefault(pump, "stopped by itself" if self._confirmed[pump] else late)
            elif overdue:
                self.faults[pump], self.unbidden = PumpFault(words=_UNBIDDEN, latched=False), True
            elif is_ready == 0:
                self.faults[pump] = _NOT_READY[why]
            elif is_ready != 1:
                self.faults[pump] = PumpFault(words="has a status that cannot be read", latched=False)

    def _judge_refusals(self, seen: Seen, available: list[bool]) -> None:
        """Such a pump gives way to one that stands by. Without one, it is better tried again and again."""
        spare = sum(
            fit and not (seen.asked[pump] or pump in seen.refusing) for pump, fit in enumerate(available)
        )
        for pump in [pump for pump in seen.refusing if seen.asked[pump] and available[pump]][:spare]:
            self.latched[pump], available[pump] = "did not start, as its device refuses the command", False

    def _judge_meter(
        self,
        trials: MeterTrials,
        seen: Seen,
        available: list[bool],
        meter: float,
        share: float,
        elapsed: float,
    ) -> None:
        """Takes the pump that is on trial, or guilty, out of `available`."""
        self.faults = dict.fromkeys(trials.no_flow, _BY_METER) | self.faults
        for pump, (on, obeyed, runs) in enumerate(zip(seen.asked, seen.obeyed, seen.running, strict=True)):
            if not obeyed if on else (runs == 1 or pump in seen.commanded):
                meter = math.nan
        if (guilty := trials.update(seen.asked, available, meter, share, elapsed)) is not None:
            self.latched[guilty], available[guilty] = "gave no flow, by the station's meter", False
        if trials.on_trial is not None:
            available[trials.on_trial] = False

    def _judge_water(self, seen: Seen, elapsed: float) -> None:
        self._moving_for = max(self._moving_for + elapsed, 0.0) if seen.water == "unbidden" else -math.inf
        if seen.water != "no flow":
            self._dry.clear()
        if seen.water == "no flow":
            self._dry.update(pump for pump, on in enumerate(seen.asked) if on)
            self.faults = dict.fromkeys(self._dry, _BY_LEVEL) | self.faults
        elif self._moving_for >= max(self._patience, 0.0) and (
            suspects := [p for p, runs in enumerate(seen.running) if runs < 0]
        ):
            verb = "seems to run" if len(suspects) == 1 else "or another of its station seems to run"
            fault = PumpFault(
                words=f"{verb} although it is told to stop, as water still moves", latched=False
            )
            self.faults, self.unbidden = dict.fromkeys(suspects, fault) | self.faults, True

    def _service(self, seen: Seen, available: list[bool]) -> StationService:
        lost, turning = seen.lost or (), []
        alone = likely = most = 0
        for pump, (on, is_ready, runs) in enumerate(zip(seen.asked, seen.ready, seen.running, strict=True)):
            if runs == 1 and is_ready != 1 and pump not in lost:
                alone += 1
            elif runs == 1 or pump in seen.commanded:
                turning.append(pump)
            likely += on and is_ready == 1 and runs != 0
            suspect = pump not in lost and (is_ready != 1 or seen.water == "unbidden")
            most += on or runs == 1 or (suspect and runs != 0)
        return StationService(
            available=available,
            running_alone=alone,
            turning=turning,
            likely=likely + alone,
            most=most,
            asked=sum(seen.asked),
            doubt=self._doubt(seen),
            unseen=any(
                seen.ready[pump] != 1 and runs < 0 and pump not in lost
                for pump, runs in enumerate(seen.running)
            ),
        )

    def _doubt(self, seen: Seen) -> str | None:
        for pump, (name, on, runs) in enumerate(zip(self._names, seen.asked, seen.running, strict=True)):
            fault, differs_for = self.faults.get(pump), self._differs_for[pump]
            if seen.lost and pump in seen.lost:
                if pump in seen.commanded:
                    return f"device {seen.lost[pump]} is lost, and {name} may still run"
            elif on and (differs_for > 0 or fault in (_BY_METER, _BY_LEVEL)):
                return f"{name} is told to run, and shows no sign of it"
            elif not on and self.unbidden and fault and (differs_for >= 0 or runs < 0):
                return (
                    f"{name} {_UNBIDDEN}" if runs == 1 else "water still moves, although it is told to stop"
                )
            elif seen.ready[pump] == 0 and runs == 1:
                return f"{name} runs, but its status does not say ready (local mode)"
            elif seen.ready[pump] == 0 and runs < 0 and self._is_one_drive:
                return STATUS_WORDS[seen.not_ready_as.get(pump)]
        return None
