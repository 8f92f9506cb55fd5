"""Says what is wrong, and what the service does about it. The alarms and the log share these words."""

from collections.abc import Callable

import numpy as np

from controller.alarms.evidence import is_estimated, unread_switches
from controller.history.records import may_be_estimated
from controller.site.model import Site
from controller.site.units import show_time
from controller.supervisor import Estimate, Quality, Snapshot, listing, pump_states

_BASES = {
    "zone": "from the other tanks of its zone",
    "demand": "from the flows and the usual demand",
    "disputed": "from sensors that disagree",
}


def titled(title: str, words: Callable[..., str], *about: object) -> Callable[[], str]:
    """The message is put together only if somebody asks for it."""
    return lambda: f"{title}: {words(*about)}"


def estimate_range(snapshot: Snapshot, estimate: Estimate) -> str:
    show = snapshot.site.units.length.show
    return f"{show(estimate.level)} ({show(estimate.low)} to {show(estimate.high)})"


def _sensor_problem(snapshot: Snapshot, tank: int) -> str:
    tanks = snapshot.tanks
    words = tanks.sensor_faults.get(tank) or (
        Quality(tanks.quality[tank]).meaning if tanks.quality[tank] else ""
    )
    switches = (f"its {side} switch cannot be read" for side in unread_switches(snapshot, tank))
    return "; ".join(filter(None, (words, *switches)))


def sensor_fault(snapshot: Snapshot, tank: int) -> str:
    return f"{_sensor_problem(snapshot, tank)}; {coping(snapshot, tank)}"


def dispute(snapshot: Snapshot, tank: int) -> str:
    words = snapshot.tanks.disputes[tank]
    return f"{words}; {coping(snapshot, tank)}" if snapshot.tanks.quality[tank] else words


def coping(snapshot: Snapshot, tank: int) -> str:
    """What the tank's links go by now."""
    tanks = snapshot.tanks
    if tanks.quality[tank] == Quality.GOOD:
        return "the backup sensor stands in" if tank in tanks.on_backup else "the main sensor is in use"
    if tank in tanks.expired:
        return f"its estimate has run out of time, and {_standstill(snapshot, tank)}"
    if (estimate := tanks.estimates.get(tank)) is None:
        if np.isnan(snapshot.decision.volumes[snapshot.network.zone_of[tank]]):
            return _standstill(snapshot, tank)
        words = "the last good reading serves until its age limit, and then its links stop"
        estimable = may_be_estimated(snapshot.site, snapshot.tank_names[tank])
        return f"{words} unless the level can be estimated" if estimable else words
    left = f", for at most {show_time(estimate.seconds_left)} more" if estimate.basis == "demand" else ""
    return f"control goes on with a level that is estimated {_BASES[estimate.basis]}{left}"


def _standstill(snapshot: Snapshot, tank: int) -> str:
    network, links = snapshot.network, snapshot.links
    its_own = (network.tails == network.zone_of[tank]) | (network.heads == network.zone_of[tank])
    if not its_own.any():
        return "it has no links to stop"
    running = its_own & (~links.faults.stopped | links.unknown)
    if not (names := listing([snapshot.link_names[link] for link in np.flatnonzero(running)])):
        return "its links are stopped"
    return f"{names} may still run" + (
        ", but its other links are stopped" if (its_own ^ running).any() else ""
    )


def estimate_ending(snapshot: Snapshot, tank: int) -> str:
    remedy = "Restore a level reading, or run its links by hand for a stated time"
    if not is_estimated(snapshot, tank):
        return f"{coping(snapshot, tank)}. {remedy}"
    left = show_time(snapshot.tanks.estimates[tank].seconds_left)
    return f"its links will stop in {left}, when its estimate runs out of time. {remedy}"


def pump_subject(snapshot: Snapshot, link: int, pump: int) -> str:
    name = snapshot.link_names[link]
    return f"{name}/{snapshot.site.links[name].pump_names[pump]}"


def pumps_by_subject(site: Site) -> dict[str, tuple[int, int]]:
    return {
        f"{name}/{pump}": (number, place)
        for number, (name, link) in enumerate(site.links.items())
        for place, pump in enumerate(link.pump_names)
    }


def pump_fault(snapshot: Snapshot, link: int, pump: int) -> str:
    faults, name = snapshot.links.pump_faults, snapshot.link_names[link]
    fault, names = faults[link, pump], snapshot.site.links[name].pump_names
    held = [each.name for each in pump_states(snapshot, link) if each.state in ("tagged_out", "kept_off")]
    others = [
        other for number, other in enumerate(names) if (link, number) not in faults and other not in held
    ]
    latch = " That takes it out of service until an operator resets it." if fault.latched else ""
    station = snapshot.site.links[name]
    if not fault.latched and pump_states(snapshot, link)[pump].resettable:
        latch = " If its drive has tripped, an operator can reset it."
    if station.run:
        return f"{name} {fault.words}.{latch}".rstrip(".")
    left = f"Without a fault: {listing(others)}" if others else "The station has no pump without a fault"
    if held := [other for other in held if other != names[pump]]:
        left = f"{left if others else 'No other pump is in service'}. Tagged out or kept off: {listing(held)}"
    return f"pump {names[pump]} of {name} {fault.words}.{latch} {left}"


def unusual_demand(snapshot: Snapshot, zone: int) -> str:
    unusual = snapshot.zones.unusual[zone]
    side, suspects = "above", "a burst or a leak, a drifting sensor or a worn pump"
    if unusual.excess < 0:
        side, suspects = "below", "a shut or blocked main, a drifting sensor or a valve that lets water by"
    amount, lasted = snapshot.site.units.flow.show(abs(unusual.excess)), show_time(unusual.seconds)
    return f"consumption has been {amount} {side} its pattern for {lasted}. Look for {suspects}"


def modes_unknown(snapshot: Snapshot) -> str:
    links = snapshot.site.links
    names = [snapshot.link_names[link] for link in sorted(snapshot.links.mode_lost)]
    words = (
        f"their last modes are not known, so these links are off: {listing(names)}. "
        "Make sure that nobody is working on them, and then set the mode of each"
    )
    if alone := [name for name in names if links[name].fallback]:
        words += f". Off does not bind a device that is on its own, whose fallback would run {listing(alone)}"
    return words


def device_lost(snapshot: Snapshot, device: str) -> str:
    """What has become of its tanks and links, and then why, which ends with the address."""
    tanks, groups = snapshot.tanks, {words: list[str]() for words in _WITHOUT_DEVICE}
    blind, estimated, on_backup, no_spare, alone, others = groups.values()
    for number, (name, tank) in enumerate(snapshot.site.tanks.items()):
        points = tank.level, tank.backup_level, tank.low_switch, tank.high_switch
        main, backup, *switches = (point is not None and point.device == device for point in points)
        if not any((main, backup, *switches)):
            continue
        if tanks.quality[number] and (main or backup):
            (estimated if is_estimated(snapshot, number) else blind).append(name)
        elif main and number in tanks.on_backup:
            on_backup.append(name)
        else:  # a device can be lost a little before its last readings are too old
            (blind if main else no_spare).append(name)
    for name, link in snapshot.site.links.items():
        if link.is_split:
            pumps = zip(link.pump_names, link.pump_devices, strict=True)
            others += [f"pump {pump} of {name}" for pump, its_device in pumps if its_device == device]
        elif link.device == device:
            (alone if link.fallback else others).append(name)
    sentences = [words.format(listing(names)) for words, names in groups.items() if names]
    if tagged := [
        name for name in alone if any(snapshot.link_names[j] == name for j, _ in snapshot.links.tags)
    ]:
        sentences.insert(0, f"DANGER: its fallback can start what is tagged out in {listing(tagged)}")
    return ". ".join([*sentences, f"Cause at {device}: {snapshot.devices.lost[device].rstrip('.')}"])


_WITHOUT_DEVICE = (
    "No level from {}",
    "The level of {} is estimated",
    "The backup sensor gives the level of {}",
    "No backup sensor or switch from {}",
    "Once its watchdog has fired, it runs {} alone by the fallback, even if set to off",
    "No control of {}",
)
