"""One word for what each pump of a station is doing, for all that show it. The first that holds is given.

tagged_out   a tag hangs on it, or on its link
unknown      its device is lost, or its link's status does not say ready and does not say why
local        its status says so, or it runs although its status does not say ready
tripped      its status says so, or did when it was latched out
fault        it has any other fault
kept_off     it was tagged out, and nobody has returned it to service
starting     it is told to run, and its `running` point is still off
running      its `running` point is on; or it has none, and is told to run
resting      none of these
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from controller.supervisor.commands import Tag
from controller.supervisor.pump_faults import TRIPPED
from controller.supervisor.pump_watch import why_no_reset
from controller.supervisor.snapshot import Snapshot

PumpWord: TypeAlias = Literal[
    "tagged_out", "unknown", "local", "tripped", "fault", "kept_off", "starting", "running", "resting"
]

_CONTACT = {0.0: False, 1.0: True}


@dataclass(frozen=True, kw_only=True)
class PumpState:
    name: str
    state: PumpWord
    turning: bool | None
    """By its `running` point."""
    run_time: float
    starts: int
    tags: tuple[Tag, ...]
    """Its own, without those of its link."""
    resettable: bool


def pump_states(snapshot: Snapshot, link: int) -> list[PumpState]:
    links, station, states = snapshot.links, snapshot.site.links[snapshot.link_names[link]], []
    for pump, name in enumerate(station.pump_names):
        number = snapshot.first_pump[link] + pump
        turning = _CONTACT.get(links.pump_readings.running.item(number)) if links.pump_readings else None
        word, (run_time, starts) = _word(snapshot, link, pump, turning), links.pump_usage[number]
        refusal = why_no_reset(station, pump, links.pump_faults.get((link, pump)), snapshot.devices.lost)
        states.append(
            PumpState(
                name=name,
                state=word,
                turning=turning,
                run_time=run_time,
                starts=starts,
                tags=links.tags.get((link, pump), ()),
                resettable=word != "tagged_out" and ((link, pump) in links.kept_off or not refusal),
            )
        )
    return states


def _word(snapshot: Snapshot, link: int, pump: int, turning: bool | None) -> PumpWord:
    links, number = snapshot.links, snapshot.first_pump[link] + pump
    if (link, pump) in links.tags or (link, None) in links.tags:
        return "tagged_out"
    devices = snapshot.site.links[snapshot.link_names[link]].pump_devices
    if devices and devices[pump] in snapshot.devices.lost:
        return "unknown"
    if why := links.not_ready_as.get((link, pump)) or links.not_ready_as.get((link, None)):
        return why
    if not links.ready[link]:
        return "unknown"
    if turning and links.pump_readings and links.pump_readings.ready[number] == 0:
        return "local"
    if fault := links.pump_faults.get((link, pump)):
        return "tripped" if fault.words == TRIPPED else "fault"
    if (link, pump) in links.kept_off:
        return "kept_off"
    if snapshot.decision.running[number]:
        return "starting" if turning is False else "running"
    return "running" if turning else "resting"
