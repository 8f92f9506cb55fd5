"""Pumps that start and stop: stations of fixed-speed pumps or of drives, and pumps with a minimum flow.

    change        when                                      which pump
    start one     the wanted flow rises to its `staging`    of those that may start, the least used
    hand over     a running pump is taken out of service    likewise
    stop one      the wanted flow falls to its `staging`    of those that have run their time, the longest on
    stop at once  the level limits allow less, or no control  the longest on, whatever its run time

Between a start and a stop nothing changes; that hysteresis is the pump's share of the proportional band.
A limit has its own: after it has stopped a pump, the next start waits for the room to run a while.
A pump that may not have stopped yet keeps its place among the `max_running`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Floats, Ints
from controller.law.guard import Guard
from controller.law.staging import staging

if TYPE_CHECKING:
    from controller.site.model import Link

SHORTEST_RUN = 20  # loop delays: what a start should last at least, where the site gives no longer time
WAITS = {
    "run": "a pump waits out its minimum run time",
    "rest": "a pump waits out its minimum rest time",
    "gap": "a pump waits out the gap between two starts",
    "starts": "its pumps have made all the starts that an hour allows",
    "place": "a pump waits until another has surely stopped, to keep to max_running",
}
_ROUNDING = 1 + 1e-9
_HOUR = 3600.0


@dataclass(eq=False)
class Pump:
    running: bool = False
    since: float = math.inf
    """Seconds since it last started or stopped."""
    run_time: float = 0.0
    start_count: int = 0
    starts: list[float] = field(default_factory=list)
    """How long ago each of its starts within the last hour was, the oldest first. Kept only if they count."""
    available: bool = True


class Station:
    """Each step: `propose` or `halt`, then `shed` until the limits allow the flow, then `settle`."""

    def __init__(self, link: Link, delay: float) -> None:
        marks = staging(link)
        self.stages, self._least, self._start, self._stop = marks.most, marks.least, marks.start, marks.stop
        self._min_run, self.min_rest = link.min_run, link.min_rest
        self._start_gap, self.most_starts = link.start_gap, link.max_starts_per_hour or math.inf
        self._counts_starts = bool(link.start_gap or link.max_starts_per_hour)
        self.worthwhile_run = max(link.min_run, SHORTEST_RUN * delay)
        self.pumps = [Pump() for _ in range(link.pumps or 1)]
        self.in_service = self._places = len(self.stages) - 1
        """How many pumps could run together now."""
        self._turning: Sequence[Pump] = ()
        """Pumps that may be running, whatever they were last told."""
        self._proposed: list[Pump] = []
        """The latest to start comes first."""
        self._owed = 0
        """Running pumps that were taken out of service, and that none has replaced yet."""
        self.wary = False
        """A limit has stopped a pump, and none has started since."""
        self.waits_for = ""
        """A key of WAITS while a rule of the pumps holds a change back."""

    @property
    def starting(self) -> bool:
        return bool(self._proposed) and not self._proposed[0].running

    @property
    def called(self) -> int:
        """How many pumps are meant to be running."""
        return min(len(self._proposed) + self._owed, self.in_service)

    @property
    def run_time(self) -> float:
        return sum(pump.run_time for pump in self.pumps) / len(self.pumps)

    @property
    def longest_run(self) -> float:
        return max((pump.since for pump in self._proposed), default=0.0)

    def inherit(self, old: Station) -> None:
        self.wary, self._owed = old.wary, old._owed
        self.pumps[: len(old.pumps)] = [replace(pump) for pump in old.pumps[: len(self.pumps)]]
        self.adopt([pump.running for pump in self.pumps])

    def adopt(self, running: Sequence[bool]) -> None:
        """Go on from pumps that were found running, as far as they may run together."""
        found = [pump for pump, runs in zip(self.pumps, running, strict=True) if runs and pump.available]
        self._proposed = sorted(found, key=lambda pump: not pump.running)[: self.in_service]
        for pump in self.pumps:
            if pump.running != (pump in self._proposed):
                pump.running, pump.since = not pump.running, 0.0

    def set_service(self, available: Sequence[bool], running_alone: int, turning: Collection[int]) -> None:
        """`running_alone` pumps are run by someone else, and leave fewer places for ours.

        Those that may be `turning` stop none of ours, but no start may count on their places.
        """
        for pump, usable in zip(self.pumps, available, strict=True):
            pump.available = usable
        self._places = max(len(self.stages) - 1 - running_alone, 0)
        self.in_service = min(sum(available), self._places)
        self._turning = [self.pumps[number] for number in turning] if turning else ()

    def _age(self, elapsed: float) -> None:
        self.waits_for = ""
        for pump in self.pumps:
            pump.since += elapsed
            pump.run_time += elapsed * pump.running
            if pump.starts:
                pump.starts = [age + elapsed for age in pump.starts if age + elapsed < _HOUR]

    def halt(self, elapsed: float) -> float:
        self._age(elapsed)
        self._proposed, self._owed = [], 0
        return 0.0

    def propose(self, wanted: float, elapsed: float, by_hand: bool, urgent: bool = False) -> float:
        """`by_hand` drops the hysteresis.

        `urgent`: a tank is near a limit from which this station would take it, so starts are not counted.
        """
        self._age(elapsed)
        running = [pump for pump in self.pumps if pump.running]
        if len(running) > 1:
            running.sort(key=lambda pump: pump.since)
        on = self._proposed = [pump for pump in running if pump.available][: self.in_service]
        count = len(on)
        if owed := self._owed + len(running) - count:
            self._owed = min(owed, self.in_service - count)
            if self._owed and self._too_many(count + self._owed, wanted, by_hand):
                self._owed -= 1
        if count < self.in_service and (
            self._owed
            or (self._suit(count + 1, wanted) if by_hand else wanted * _ROUNDING >= self._start[count + 1])
        ):
            self._start_one(urgent)
        elif on and self._too_many(count, wanted, by_hand):
            if on[-1].since * _ROUNDING >= self._min_run:
                on.pop()
            else:
                self.waits_for = "run"
        return self._flow(wanted)

    def _too_many(self, count: int, wanted: float, by_hand: bool) -> bool:
        return not self._suit(count, wanted) if by_hand else wanted <= self._stop[count]

    def _suit(self, count: int, flow: float) -> bool:
        """Whether an operator's flow takes at least this many pumps, and leaves room for them."""
        return flow * _ROUNDING >= self._least[count] and flow > self.stages[count - 1] * _ROUNDING

    def _start_one(self, urgent: bool) -> None:
        rested = [
            p for p in self.pumps if p.available and not p.running and p.since * _ROUNDING >= self.min_rest
        ]
        lingering = [pump for pump in self._turning if pump not in self._proposed]
        if len(self._proposed) + len(lingering) >= self._places:
            rested = [pump for pump in rested if pump in lingering]
            if not rested:
                self.waits_for = "place"
                return
        fresh = [pump for pump in rested if len(pump.starts) < self.most_starts] or (rested if urgent else [])
        if not fresh:
            self.waits_for = "starts" if rested else "rest"
        elif any(pump.starts and pump.starts[-1] * _ROUNDING < self._start_gap for pump in self.pumps):
            self.waits_for = "gap"
        else:
            self._proposed.insert(0, min(fresh, key=lambda pump: pump.run_time))

    def worthwhile_flow(self, asked: float) -> float:
        """The least of `asked` that the limits must allow. No drive starts for what the others could give."""
        count = len(self._proposed)
        if count > 1 and self.starting:
            return max(self._least[count], min(asked, self.stages[count - 1]))
        return self._least[count]

    def shed(self, asked: float) -> float:
        """Propose one pump fewer, because of a limit, and return what is left of `asked`."""
        self._owed = 0
        if self.starting:  # rather not start one than swap it for one that runs
            self._proposed.pop(0)
        else:
            self._proposed.pop()
            self.wary, self.waits_for = True, ""
        return self._flow(asked)

    def settle(self, allowed: float) -> float:
        """Switch the pumps as proposed, and return the flow that they give."""
        if self.starting:
            self.wary, self._owed = False, max(self._owed - 1, 0)
            self._proposed[0].starts += [0.0] * self._counts_starts
            self._proposed[0].start_count += 1
        for pump in self.pumps:
            if pump.running != (pump in self._proposed):
                pump.running, pump.since = not pump.running, 0.0
        return self._flow(allowed)

    def _flow(self, wanted: float) -> float:
        count = len(self._proposed)
        least, most = self._least[count], self.stages[count]
        return least if wanted <= least else wanted if wanted < most else most


def limit_in_stages(
    guard: Guard, stations: dict[int, Station], staged: Floats, full_flow: Floats
) -> tuple[Floats, Ints | None]:
    """As `Guard.limit`, with every station switched to a stage that it can really give.

    Each limit sheds one pump at a time. Cutting all by one factor would stop two where there is room for one.
    """
    asked, shed = staged.copy(), {}
    for j, station in stations.items():
        if station.wary and station.starting:
            limit = guard.too_near(j, station.worthwhile_flow(asked.item(j)), station.worthwhile_run)
            if limit >= 0:
                asked[j], shed[j] = station.shed(asked.item(j)), limit
    flows, held_by = guard.limit(asked, full_flow)
    while held_by is not None and (
        cut := [j for j, s in stations.items() if held_by[j] >= 0 and flows[j] < s.worthwhile_flow(asked[j])]
    ):
        victims = {int(held_by[j]): j for j in sorted(cut, key=lambda j: stations[j].starting)}
        for limit, j in victims.items():
            asked[j], shed[j] = stations[j].shed(asked.item(j)), limit
        flows, held_by = guard.limit(asked, full_flow)
    for j, station in stations.items():
        flows[j] = station.settle(flows.item(j))
    if shed:
        held_by = np.full(len(flows), -1) if held_by is None else held_by
        held_by[list(shed)] = list(shed.values())
    return flows, held_by
