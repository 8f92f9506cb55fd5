"""What an operator should know about a tag or a target before giving it, in whole sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.law.aims import Aims
from controller.law.capacity import Transport, balance_range, shortfalls
from controller.law.network import Network
from controller.site.alarm_levels import alarm_levels
from controller.site.units import roughly
from controller.supervisor.causes import listing
from controller.supervisor.pump_state import pump_states
from controller.supervisor.snapshot import Snapshot
from controller.supervisor.tags import called

_NEARLY_EMPTY, _NEARLY_FULL = 0.1, 0.98  # of the range between the limits
_A_TRICKLE = 1e-5  # of a usual max_flow: the demand of a tank that gives none, so that being cut off shows


def target_warnings(network: Network, source: int, target: float) -> list[str]:
    """The level limits hold whatever the target, but one near a limit leaves nothing in hand."""
    aims, targets = Aims(network), network.targets.copy()
    nominals = []
    for targets[source] in (target, target + max(abs(target), 1.0)):
        aims.set_targets(targets)
        nominals.append(aims.nominal)
    follows = nominals[0] < nominals[1]
    low, high = balance_range(network)
    alarms = np.array([alarm_levels(network.site, name)[:2] for name in network.site.tanks]).T
    low_alarm, high_alarm = (network.balance(levels, network.volumes(levels)) for levels in alarms)
    found = {
        "This target keeps {} nearly empty, with little or no water for a fire or a fault.": (
            target <= np.maximum(low + _NEARLY_EMPTY * (high - low), low_alarm)
        ),
        "This target keeps {} nearly full, with little or no room to prevent a spill.": (
            target >= np.minimum(low + _NEARLY_FULL * (high - low), high_alarm)
        ),
    }
    return [
        words.format(listing([network.names[zone] for zone in zones]))
        for words, holds in found.items()
        if (zones := np.flatnonzero(holds & follows).tolist())
    ]


def tag_warnings(snapshot: Snapshot, link: int, pump: int | None) -> list[str]:
    """Where a tag does not reach, and then what becomes of the water."""
    site = snapshot.site
    station, warnings = site.links[snapshot.link_names[link]], []
    pump = pump if station.pumps > 1 else None
    it = called(site, link, pump)
    if station.fallback:
        warnings.append(
            f"The tag does not bind device {station.device}. If the service stops or loses touch with it, "
            f"its fallback can start {it}, and Stillwell cannot prevent that."
        )
    devices = station.devices if pump is None else station.pump_devices[pump : pump + 1]
    if lost := [device for device in devices if device in snapshot.devices.lost]:
        warnings.append(
            f"Device {listing(lost)} is out of reach, so {it} may be running and cannot be stopped."
        )
    left = [] if pump is None else _fit_pumps(snapshot, link, but=pump)
    if left:
        most = site.units.flow.show(_most(snapshot, link, len(left)))
        spare = "" if len(left) > len(station.stage_flows) else ", with no standby"
        warnings.append(f"That leaves {listing(left)}, for at most {most}{spare}.")
    return [*warnings, *_water(snapshot, link, _most(snapshot, link, len(left)) if left else 0.0)]


def _fit_pumps(snapshot: Snapshot, link: int, but: int | None = None) -> list[str]:
    pumps = enumerate(pump_states(snapshot, link))
    return [each.name for n, each in pumps if n != but and each.state in ("running", "starting", "resting")]


def _most(snapshot: Snapshot, link: int, pumps: int) -> float:
    return (0.0, *snapshot.site.links[snapshot.link_names[link]].stage_flows[:pumps])[-1]


def _capacities(snapshot: Snapshot) -> Floats:
    """Of each link, as the faults and the operators leave it. Stop all will pass."""
    links, most = snapshot.links, snapshot.network.max_flow.copy()
    for number, link in enumerate(snapshot.site.links.values()):
        if (links.modes[number] == "off" and number not in links.before_stop) or not links.ready[number]:
            most[number] = 0
        elif link.pumps:
            most[number] = _most(snapshot, number, len(_fit_pumps(snapshot, number)))
    return most


def _water(snapshot: Snapshot, link: int, left: float) -> Iterator[str]:
    """The tanks that can no longer be filled, or be rid of what runs in, if the link gives only `left`."""
    network, show = snapshot.network, snapshot.site.units.flow.show
    high, net = _capacities(snapshot), network.mean_demand - network.max_inflow
    high[link], trickle = min(high[link], left), _A_TRICKLE * float(np.median(network.max_flow))
    task = Transport(network, np.maximum(net, 0), np.maximum(-net, 0), -high * (network.min_flow < 0), high)
    volumes, (least, most) = snapshot.decision.volumes, network.held_volumes
    # Other controllers' links are taken to do what they can.
    thirsty = replace(task, demand=task.demand + trickle, inflow=task.inflow + network.others[1])
    flooded = replace(task, demand=task.demand + network.others[0]).mirrored()
    sides = (
        (thirsty, network.heads, volumes - least, "fill", "mean demand", "minimum"),
        (flooded, network.tails, most - volumes, "empty", "greatest inflow", "maximum"),
    )
    for each, served, room, verb, load, limit in sides:
        for group in shortfalls(each):
            if link not in group.links or not (network.min_flow[link] < 0 or served[link] in group.zones):
                continue
            names = listing([network.names[zone] for zone in group.zones])
            words = f"No other link can {verb} {names}."
            if high[group.links].any():
                words = f"What is left to {verb} {names} falls {show(group.missing)} short of the {load}."
            seconds = np.maximum(room[group.zones], 0).sum() / max(group.missing, trickle)
            is_known = seconds >= 0 and not network.is_shared[group.zones].any()
            if group.missing > 2 * trickle * len(group.zones) and is_known:
                sooner = ", and some of them sooner" * (len(group.zones) > 1)
                words += f" At the {load}, the {limit} is reached in about {roughly(seconds)}{sooner}."
            yield words
