"""Turns a stream of snapshots into events: one when something begins, and one when it is over."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from controller.alarms import find_episodes, may_go_on
from controller.service.overrides import OverrideWatch
from controller.site.units import show_time
from controller.supervisor import Snapshot, near_limit, shortage_text

Level: TypeAlias = Literal["info", "warning", "error"]

# What begins: its level, the event that ends it, that event's words, and the periods of calm until then.
# One that has no ending of its own ends with the fault that it follows from.
_EPISODES: dict[str, tuple[Level, str, str, int]] = {
    "device_lost": ("error", "device_back", "device {} answers again", 3),
    "request_refused": ("warning", "requests_accepted", "device {} takes all requests again", 3),
    "other_writer": ("error", "other_writer_gone", "nobody else writes the counter of {} any more", 10),
    "level_unknown": ("warning", "level_good", "the level of {} is good again", 3),
    "level_estimated": ("warning", "estimate_over", "the level of {} is no longer estimated", 3),
    "estimate_ending": ("warning", "", "", 3),
    "estimate_expired": ("error", "", "", 3),
    "sensor_fault": ("warning", "sensors_good", "all the sensors of {} are good again", 3),
    "sensors_disagree": ("warning", "sensors_agree", "the sensors of {} agree again", 10),
    "switch_active": ("warning", "switch_released", "no level switch of {} is active any more", 10),
    "pump_fault": ("error", "pump_back", "pump {} has no fault any more", 3),
    "unusual_demand": ("warning", "demand_usual", "the demand at {} is no longer unusual", 10),
    "modes_unknown": ("error", "modes_set", "every link has been given a mode again", 0),
    "limit_crossed": ("error", "limit_regained", "{} is inside its limits again", 10),
    "limit_holding": ("info", "limit_released", "the limits of {} hold nothing back any more", 60),
    "link_not_ready": ("warning", "link_ready", "{} is under control again", 3),
    "setpoint_not_followed": ("warning", "setpoint_followed", "{} follows its setpoint again", 10),
    "shortage": ("warning", "shortage_over", "the supply to {} meets its demand again", 60),
    "overrun": ("warning", "overrun_over", "the {} keeps its period again", 100),
    "no_plan": ("warning", "plan_back", "the {} is planned again", 3),
    "price_file": ("warning", "price_file_good", "the fault in the price file of {} is over", 3),
    "state_not_saved": ("warning", "state_saved", "the {} is being saved again", 0),
}
_LEAST_CALM = 1.0  # seconds


@dataclass(frozen=True)
class Event:
    level: Level
    kind: str
    subject: str
    """The tank, link or device."""
    message: str


class FaultLog:
    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._open: dict[tuple[str, str], tuple[float, float]] = {}
        """When each episode began, and when it was last seen."""
        self._now = 0.0
        self._overrides = OverrideWatch()

    def see(self, kind: str, found: Mapping[str, str]) -> None:
        """Subjects that are in this state now, each with its message. Call it after `note`."""
        for subject, message in found.items():
            if self._is_new(kind, subject):
                self._say(kind, subject, message)

    def _is_new(self, kind: str, subject: str) -> bool:
        episode = self._open.get((kind, subject))
        self._open[kind, subject] = episode[0] if episode else self._now, self._now
        return episode is None

    def _keep(self, subject: str, *kinds: str) -> None:
        """What cannot be judged now is not over."""
        for kind in kinds:
            if (kind, subject) in self._open:
                self._is_new(kind, subject)

    def _say(self, kind: str, subject: str, message: str) -> None:
        self._emit(Event(_EPISODES[kind][0], kind, subject, message))

    def note(self, snapshot: Snapshot) -> None:
        previous, self._now = self._now, snapshot.time
        self._close(previous, snapshot.network.period)
        for kind, subject, message in find_episodes(snapshot):
            if self._is_new(kind, subject):
                self._say(kind, subject, message())
        for (kind, subject), (_, seen) in self._open.items():
            if seen < self._now and may_go_on(snapshot, kind, subject):
                self._keep(subject, kind)
        for change in self._overrides.changes(snapshot):
            level: Level = "info" if change.action == "override_ended" else "warning"
            self._emit(Event(level, change.action, change.link, change.message))
        for name in snapshot.devices.lost:
            self._keep(name, "request_refused", "other_writer")
        self._levels(snapshot)
        self._links(snapshot)
        if snapshot.plan and snapshot.plan.failed:
            self.see("no_plan", {"pumping": f"the law holds the targets, because {snapshot.plan.problem}"})
        for shortage in snapshot.zones.shortages:
            names = [snapshot.network.names[zone] for zone in shortage.zones]
            if new := [name for name in names if self._is_new("shortage", name)]:
                self._say("shortage", new[0], shortage_text(snapshot.network, shortage))

    def _close(self, now: float, period: float) -> None:
        """End what has stayed away for a while, so that a fault that comes and goes is one episode."""
        for (kind, subject), (began, seen) in list(self._open.items()):
            _, ending, words, calm = _EPISODES[kind]
            if now - seen > max(calm * period, _LEAST_CALM):
                del self._open[kind, subject]
                lasted = show_time(seen - began + period)
                if ending:
                    self._emit(Event("info", ending, subject, f"{words.format(subject)}, after {lasted}"))

    def _levels(self, snapshot: Snapshot) -> None:
        network, site = snapshot.network, snapshot.site
        for tank in snapshot.tanks.quality.nonzero()[0]:
            self._keep(snapshot.tank_names[tank], "level_unknown", "limit_crossed")
            self._keep(network.names[network.zone_of[tank]], "shortage")
        beyond = np.maximum(
            network.min_level - snapshot.tanks.levels, snapshot.tanks.levels - network.max_level
        )
        for tank in (beyond > network.level_tolerance + 1e-9).nonzero()[0]:
            if self._is_new("limit_crossed", name := snapshot.tank_names[tank]):
                level, show = snapshot.tanks.levels[tank], site.units.length.show
                low, high = network.min_level[tank], network.max_level[tank]
                side = (
                    f"below its minimum of {show(low)}"
                    if level < low
                    else f"above its maximum of {show(high)}"
                )
                self._say("limit_crossed", name, f"{name} is at {show(level)}, {side}")

    def _links(self, snapshot: Snapshot) -> None:
        network, held_by = snapshot.network, snapshot.decision.holds.limit
        for name, link_table in snapshot.site.links.items() if snapshot.devices.lost else ():
            if link_table.device in snapshot.devices.lost:
                self._keep(name, "link_not_ready", "setpoint_not_followed")
        for link in (~snapshot.links.ready).nonzero()[0]:
            name = snapshot.link_names[link]
            if snapshot.link_devices[link] not in snapshot.devices.lost and self._is_new(
                "link_not_ready", name
            ):
                self._say("link_not_ready", name, f"{name} is out of control: its status does not say ready")
        for link in snapshot.links.not_followed.nonzero()[0]:
            if self._is_new("setpoint_not_followed", name := snapshot.link_names[link]):
                self._say("setpoint_not_followed", name, f"{name} does not follow its setpoint")
        for limit in set(held_by.tolist()) - {-1} if held_by is not None else ():
            if self._is_new("limit_holding", name := network.names[limit % network.nodes]):
                self._say("limit_holding", name, f"{near_limit(network, limit)}, so its links are held back")
