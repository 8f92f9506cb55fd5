"""What a snapshot can show, and what follows only from another fault. The alarms and the log both ask.

fault                 is not reported anew while              and is not over while
a sensor's            its device is lost, or it is disputed   the same
sensors disagree      .                                       any of them cannot be read
an estimate ends      .                                       the zone has no level at all
a pump is not ready   its device is lost or its link is       the same
                      not ready; a latched fault always is
unusual demand        a flow at the zone is unknown           that, or a level is not measured
"""

from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np

from controller.alarms.keys import Key
from controller.arrays import Bools
from controller.law.network import Network
from controller.site.operations import AlarmKind
from controller.supervisor import RUNS_TAGGED, NotReady, Quality, Snapshot

LONGEST_NOTICE = 12 * 3600.0
"""Of an estimate's end. A short estimate gives half its time."""

_BY_STATUS: dict[NotReady | None, AlarmKind] = {
    "local": "local_mode",
    "tripped": "link_tripped",
    None: "not_ready",
}
_FITTED: WeakKeyDictionary[Network, Bools] = WeakKeyDictionary()


def sensor_out_of_reach(snapshot: Snapshot, tank: int) -> bool:
    given = snapshot.site.tanks[snapshot.tank_names[tank]]
    points = given.level, given.backup_level, given.low_switch, given.high_switch
    return any(point and point.device in snapshot.devices.lost for point in points)


def sensors_incomparable(snapshot: Snapshot, tank: int) -> bool:
    tanks = snapshot.tanks
    if tanks.quality[tank] or tank in tanks.sensor_faults or sensor_out_of_reach(snapshot, tank):
        return True
    return bool(unread_switches(snapshot, tank))


def _fitted(network: Network) -> Bools:
    """Rows low and high: the tanks that have that switch."""
    if network not in _FITTED:
        tanks = network.site.tanks.values()
        _FITTED[network] = np.array([(bool(t.low_switch), bool(t.high_switch)) for t in tanks]).T
    return _FITTED[network]


def unread_switches(snapshot: Snapshot, tank: int) -> list[str]:
    if (switches := snapshot.tanks.switches) is None:
        return []
    unread = np.isnan(switches[:, tank]) & _fitted(snapshot.network)[:, tank]
    return [side for side, is_unread in zip(("low", "high"), unread, strict=True) if is_unread]


def bad_sensors(snapshot: Snapshot) -> list[int]:
    """The tanks with a sensor fault that neither a lost device nor a dispute explains."""
    tanks = snapshot.tanks
    suspects = {*tanks.quality.nonzero()[0].tolist(), *tanks.sensor_faults}
    if tanks.switches is not None:
        suspects.update((np.isnan(tanks.switches) & _fitted(snapshot.network)).nonzero()[1].tolist())
    return [tank for tank in sorted(suspects) if _unexplained(snapshot, tank)]


def _unexplained(snapshot: Snapshot, tank: int) -> bool:
    tanks, given = snapshot.tanks, snapshot.site.tanks[snapshot.tank_names[tank]]
    if tank in tanks.disputes and tanks.quality[tank] in (Quality.GOOD, Quality.JUMPED):
        return False
    if not sensor_out_of_reach(snapshot, tank):
        return True
    failed = [given.level] * (tank in tanks.on_backup)
    if tanks.quality[tank]:
        failed = [given.level, given.backup_level]
    return any(point and point.device not in snapshot.devices.lost for point in failed)


def ending_estimates(snapshot: Snapshot) -> dict[str, int]:
    """The zones whose estimate is near its end or past it, each with one of its tanks."""
    tanks, network = snapshot.tanks, snapshot.network
    notice = min(snapshot.site.control.estimate_for / 2, LONGEST_NOTICE)
    ending = [tank for tank, estimate in tanks.estimates.items() if estimate.seconds_left <= notice]
    return {network.names[network.zone_of[tank]]: tank for tank in (*ending, *tanks.expired)}


def is_estimated(snapshot: Snapshot, tank: int) -> bool:
    """In an expired zone, a tank's disputed sensors may still give a range, but no link goes by it."""
    return tank in snapshot.tanks.estimates and tank not in snapshot.tanks.expired


def without_level(snapshot: Snapshot, tanks: Collection[int]) -> bool:
    return all(snapshot.tanks.quality[tank] and tank not in snapshot.tanks.estimates for tank in tanks)


def pump_out_of_sight(snapshot: Snapshot, link: int, pump: int) -> bool:
    station = snapshot.site.links[snapshot.link_names[link]]
    status = station.named_pumps[pump].status if station.named_pumps else None
    driver = station.pump_devices[pump] if station.coils else None
    devices = {driver, status.device if status else None}
    return not snapshot.links.ready[link] or not devices.isdisjoint(snapshot.devices.lost)


def status_alarm(snapshot: Snapshot, link: int) -> Key:
    """For a link that is not ready."""
    return Key(_BY_STATUS[snapshot.links.not_ready_as.get((link, None))], snapshot.link_names[link])


def pump_alarm(snapshot: Snapshot, link: int, pump: int) -> AlarmKind:
    """For a pump that has a fault."""
    return "local_mode" if snapshot.links.pump_faults[link, pump].local else "pump_fault"


def faulty_pumps(snapshot: Snapshot) -> list[tuple[int, int]]:
    faults = snapshot.links.pump_faults.items()
    return [
        pump
        for pump, fault in faults
        if fault.latched or fault is RUNS_TAGGED or not pump_out_of_sight(snapshot, *pump)
    ]


def flow_unknown_at(snapshot: Snapshot, zone: int) -> bool:
    network = snapshot.network
    return bool(snapshot.links.unknown[(network.tails == zone) | (network.heads == zone)].any())


def demand_out_of_sight(snapshot: Snapshot, zone: int) -> bool:
    return bool(np.isnan(snapshot.zones.volumes[zone])) or flow_unknown_at(snapshot, zone)


def unusual_zones(snapshot: Snapshot) -> list[int]:
    return [zone for zone in snapshot.zones.unusual if not flow_unknown_at(snapshot, zone)]
