"""Which alarm conditions hold in a snapshot, and which standing alarms it cannot clear.

Each is described only on demand, so a calm site costs almost nothing. A lost device hides what merely
follows from it: its tanks' bad readings and its links' faults. `evidence` has the other such rules.
"""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from controller.alarms import evidence, messages
from controller.alarms.consequences import Consequences, is_mere_peak
from controller.alarms.keys import Condition, Key
from controller.alarms.level_alarms import LevelAlarm
from controller.alarms.messages import titled
from controller.arrays import Bools
from controller.law.network import Network
from controller.site.model import Link
from controller.supervisor import RUNS_TAGGED, Snapshot, is_watched, shortage_text, start_time

SETTLING_CYCLES = 32
"""What the supervisor needs to see a shortage twice once it has learnt the demand, or to find a dispute."""
UNUSUAL_SECONDS = 6 * 3600.0
"""What it needs to find most leaks."""

_ESTIMATE_ENDED = "Estimate ended"
_LINK_MESSAGES = {
    "not_followed": "Setpoint not followed: the device or its meter shows another flow than was sent",
    "not_ready": "Not ready: it is under local control, or has tripped",
    "local_mode": "Local mode: it is under local control, so Stillwell can neither start nor stop it",
    "link_tripped": "Tripped: its status says so. Reset it on site",
}


def has_worsened(before: str, message: str) -> bool:
    """Whether a standing alarm's new message must call for an operator again."""
    if RUNS_TAGGED.words in message and RUNS_TAGGED.words not in before:
        return True
    return message.startswith(_ESTIMATE_ENDED) and not before.startswith(_ESTIMATE_ENDED)


class PlantConditions:
    """For one version of the site. Give each snapshot to `find`, and then to `unsure`."""

    def __init__(self, network: Network) -> None:
        self.network, self._site = network, (site := network.site)
        self._levels = {"low_level": LevelAlarm(site, "low"), "high_level": LevelAlarm(site, "high")}
        device = {name: number for number, name in enumerate(site.devices)}
        links = site.links.values()
        # A station on several devices is in reach through the others.
        self._driver = np.array(
            [-1 if k.is_split else device.get(k.device or "", -1) for k in links], np.intp
        )
        self._watcher = np.array(
            [device[k.status.device] if k.status and not k.run else -1 for k in links], dtype=np.intp
        )
        self._tank_number = {name: number for number, name in enumerate(site.tanks)}
        self._link_number = {name: number for number, name in enumerate(site.links)}
        self._zone_number = {name: number for number, name in enumerate(site.zones)}
        self._pump_number = messages.pumps_by_subject(site)
        self._consequences = Consequences(SETTLING_CYCLES * network.period)
        self.causes: dict[Key, Key] = {}
        """After `find`: for each condition that says nothing new, the alarm that it follows from."""
        self._unfollowed_since: dict[int, float] = {}
        self._holding: Collection[Key] = ()
        self._unsure_until: dict[Key, float] | None = None

    def _lost(self, snapshot: Snapshot) -> Bools:
        """By device; the last stands for "no device"."""
        return np.array([name in snapshot.devices.lost for name in self._site.devices] + [False])

    def find(self, snapshot: Snapshot, active: Collection[Key]) -> Iterator[Condition]:
        """`active` are the alarms that stand, for which the deadband counts."""
        found = {
            Key("device_lost", name): titled("Device lost", messages.device_lost, snapshot, name)
            for name in snapshot.devices.lost
        }
        for side in self._levels.values():
            found.update(side.find(snapshot, active))
        found.update(self._of_sensors(snapshot))
        found.update(self._of_zones(snapshot, active))
        found.update(self._of_links(snapshot))
        found.update(self._of_estimates(snapshot, active))
        if snapshot.plan and snapshot.plan.failed:
            message = f"No plan: {snapshot.plan.problem}. The pumps hold their targets, whatever the price"
            found[Key("no_plan", "")] = partial(str, message)
        self._holding = found.keys()
        self.causes = self._consequences.find(snapshot, self._holding)
        return iter(found.items())

    def _of_sensors(self, snapshot: Snapshot) -> Iterator[Condition]:
        names = snapshot.tank_names
        for tank in evidence.bad_sensors(snapshot):
            yield Key("bad_sensor", names[tank]), titled("Bad sensor", messages.sensor_fault, snapshot, tank)
        for tank in snapshot.tanks.disputes:
            message = titled("Sensors disagree", messages.dispute, snapshot, tank)
            yield Key("sensors_disagree", names[tank]), message

    def _of_estimates(self, snapshot: Snapshot, active: Collection[Key]) -> Iterator[Condition]:
        ending = evidence.ending_estimates(snapshot)
        for kind, name in active:  # a restart may have lost the estimate, which is no recovery
            if kind == "estimate_ending" and name in self._site.zones:
                members = [self._tank_number[tank] for tank in self._site.zones[name]]
                if evidence.without_level(snapshot, members):
                    ending.setdefault(name, members[0])
        for name, tank in ending.items():
            title = "Estimate ending" if evidence.is_estimated(snapshot, tank) else _ESTIMATE_ENDED
            yield Key("estimate_ending", name), titled(title, messages.estimate_ending, snapshot, tank)

    def _of_zones(self, snapshot: Snapshot, active: Collection[Key]) -> Iterator[Condition]:
        network = self.network
        for shortage in snapshot.zones.shortages:
            key = Key("shortage", network.names[min(shortage.zones)])
            if key in active or not is_mere_peak(snapshot, shortage):
                yield key, titled("Shortage", shortage_text, network, shortage)
        for zone in evidence.unusual_zones(snapshot):
            message = titled("Unusual demand", messages.unusual_demand, snapshot, zone)
            yield Key("unusual_demand", network.names[zone]), message

    def _of_links(self, snapshot: Snapshot) -> Iterator[Condition]:
        links, lost = snapshot.links, self._lost(snapshot)
        in_reach = ~lost[self._driver]
        for link in np.flatnonzero(self._unexplained(snapshot) & in_reach).tolist():
            yield Key("not_followed", snapshot.link_names[link]), partial(str, _LINK_MESSAGES["not_followed"])
        for link in np.flatnonzero(~links.ready & in_reach & ~lost[self._watcher]).tolist():
            if (link, None) not in links.tags:  # whoever works on it will isolate it
                key = evidence.status_alarm(snapshot, link)
                yield key, partial(str, _LINK_MESSAGES[key.kind])
        for pump in evidence.faulty_pumps(snapshot):
            kind = evidence.pump_alarm(snapshot, *pump)
            title = "Local mode" if kind == "local_mode" else "Pump fault"
            yield (
                Key(kind, messages.pump_subject(snapshot, *pump)),
                titled(title, messages.pump_fault, snapshot, *pump),
            )
        if links.mode_lost:
            yield Key("modes_unknown", ""), titled("Modes unknown", messages.modes_unknown, snapshot)

    def _unexplained(self, snapshot: Snapshot) -> Bools:
        """The links that do not follow their setpoint, unless a pump's own alarm says why, or is about to."""
        links, before, self._unfollowed_since = snapshot.links, self._unfollowed_since, {}
        found = links.not_followed.copy()
        for link in np.flatnonzero(found).tolist():
            station = self._site.links[snapshot.link_names[link]]
            if station.meter and is_watched(station):
                faulty = not links.ready[link] or any(number == link for number, _ in links.pump_faults)
                if not (faulty and (link in links.unproven or not snapshot.decision.flows[link])):
                    self._unfollowed_since[link] = before.get(link, snapshot.time)
                lasted = snapshot.time - self._unfollowed_since.get(link, np.inf)
                found[link] = lasted > self._to_confirm(station)
        return found

    def _to_confirm(self, station: Link) -> float:
        return start_time(station) + 3 * self.network.period

    def unsure(self, snapshot: Snapshot, active: Collection[Key]) -> list[Key]:
        """The standing alarms that this snapshot cannot clear, because nothing shows that they are over."""
        lost, before, until = self._lost(snapshot), self._unsure_until, {}
        for key in active:
            if key in self._holding:
                continue
            hidden, settling = self._sight(key, snapshot, lost)
            if hidden or (before is None and settling):  # a start or a reload forgets the evidence
                until[key] = snapshot.time + settling
            elif before and snapshot.time <= before.get(key, -np.inf):
                until[key] = before[key]
        self._unsure_until = until
        return list(until)

    def _sight(self, key: Key, snapshot: Snapshot, lost: Bools) -> tuple[bool, float]:
        """Whether its condition is out of sight, and the seconds that it takes to show once in sight."""
        period, zones = self.network.period, snapshot.zones
        tank, zone, link = (
            numbers.get(key.subject) for numbers in (self._tank_number, self._zone_number, self._link_number)
        )
        match key.kind:
            case "low_level" | "high_level" if tank is not None:
                return self._levels[key.kind].hidden(snapshot, tank), 0.0
            case "bad_sensor" if tank is not None:
                return evidence.sensor_out_of_reach(snapshot, tank) or tank in snapshot.tanks.disputes, 0.0
            case "sensors_disagree" if tank is not None:
                return evidence.sensors_incomparable(snapshot, tank), SETTLING_CYCLES * period
            case "shortage" if zone is not None:
                return np.isnan(zones.trend[zone]) or zones.learning[zone], SETTLING_CYCLES * period
            case "unusual_demand" if zone is not None:
                return evidence.demand_out_of_sight(snapshot, zone), UNUSUAL_SECONDS
            case "not_ready" | "local_mode" | "link_tripped" if link is not None:
                return lost[self._driver[link]] or lost[self._watcher[link]], 0.0
            case "not_followed" if link is not None:
                given = self._site.links[key.subject]  # a meter is judged only once the flow has settled
                settling = 3 * (given.lag + given.stroke_time) + 10 * period
                return lost[self._driver[link]] or link in self._unfollowed_since, settling
            case "no_plan":
                return snapshot.plan is not None and snapshot.plan.plan is None, 0.0
            case "local_mode" if pump := self._pump_number.get(key.subject):
                return evidence.pump_out_of_sight(snapshot, *pump), 0.0
            case "pump_fault" if pump := self._pump_number.get(key.subject):
                to_confirm = self._to_confirm(self._site.links[snapshot.link_names[pump[0]]])
                forgotten = pump[0] in snapshot.links.mode_lost  # the latches were lost with the modes
                return forgotten or evidence.pump_out_of_sight(snapshot, *pump), to_confirm
        return False, 0.0
