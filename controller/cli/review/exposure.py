"""Warns of each tank that one fault would leave dry, or let spill."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.cli.review.names import tanks_of
from controller.cli.review.single_faults import Fault, SingleFaults
from controller.cli.review.time_left import Stores, TimeLeft
from controller.law.capacity import Transport, balanced_levels
from controller.law.network import Network
from controller.law.valves import Valves
from controller.planning.bounds import planned_zones, reserve_level
from controller.site.errors import Problem
from controller.site.operations import DAY
from controller.site.units import show_count, show_time

# A day is the aim. The second allows for a tank that is below its target when the fault comes.
_HORIZON = 2 * DAY
_MOST_FAULTS = 5


@dataclass(frozen=True, slots=True)
class Threat:
    fault: str
    time: float
    remedy: str


@dataclass(frozen=True)
class Exposure(Problem):
    faults: Sequence[Threat]
    """The worst few."""


def exposures(network: Network, valves: Valves) -> Iterator[Problem]:
    if not network.links or not (network.mean_demand.any() or network.max_inflow.any()):
        return
    faults = [fault for fault in SingleFaults(network) if fault.cuts and fault.delay < _HORIZON]
    task, start = Transport.at_mean_demand(network, valves), network.volumes(balanced_levels(network))
    least, most = network.held_volumes
    start = np.clip(start, least, most)
    insists = network.per_zone(np.array([float(bool(t.target)) for t in network.site.tanks.values()])) > 0
    planned = planned_zones(network)
    reserves = network.volumes(np.array([reserve_level(tank) for tank in network.site.tanks.values()]))
    lowest, highest = np.where(planned, np.clip(reserves, least, most), start), np.where(planned, most, start)
    water = Stores(shared=lowest - least, last=np.maximum(least - _first_empty(network), 0), insists=insists)
    room = Stores(shared=most - highest, last=network.capacity - most, insists=insists)
    unfollowed: dict[str, None] = {}
    found: list[Exposure] = []
    for mirrored, stores in ((False, water), (True, room)):
        threats = _threats(task, mirrored, stores, faults, unfollowed)
        found += [
            _exposure(network, zone, mirrored, planned[zone], list(threats[zone].values()))
            for zone in sorted(threats)
        ]
    yield from sorted(found, key=lambda exposure: round(exposure.faults[0].time))
    if unfollowed:
        yield Problem(
            "tanks",
            f"{show_count(len(unfollowed), 'fault')} would reach too many tanks to be judged here, "
            f"for example if {next(iter(unfollowed))}; stillwell-sim faults simulates each",
        )


def _first_empty(network: Network) -> Floats:
    """Each zone's volume when the first of its tanks that has consumers is empty."""
    volumes = np.zeros(network.zones)
    for zone in np.flatnonzero((np.bincount(network.zone_of) > 1) & (network.mean_demand > 0)).tolist():
        tanks = (network.site.tanks[name] for name in tanks_of(network, [zone]))
        volumes[zone] = network.surface(zone).volume(max(t.elevation for t in tanks if t.mean_demand))
    return volumes


def _threats(
    task: Transport, mirrored: bool, stores: Stores, faults: Sequence[Fault], unfollowed: dict[str, None]
) -> dict[int, dict[str, Threat]]:
    """By zone and fault. Adds to `unfollowed` the faults that reach too far."""
    threats: dict[int, dict[str, Threat]] = {}
    seen = task.mirrored() if mirrored else task
    if not seen.demand.any():
        return threats
    time_left, lows, highs = TimeLeft(seen, stores), task.low.tolist(), task.high.tolist()
    for fault in faults:
        bounds = {}
        for link, cut in fault.cuts.items():
            low, high = 0.0 if cut.one_way else lows[link] * cut.share, highs[link] * cut.share
            bounds[link] = (-high, -low) if mirrored else (low, high)
        outages, followed = time_left.after(bounds)
        if not followed:
            unfollowed[fault.name] = None
        for outage in outages:
            if (time := outage.time + fault.delay) < _HORIZON:
                known = threats.setdefault(outage.zone, {})
                if fault.name not in known or time < known[fault.name].time:
                    known[fault.name] = Threat(fault.name, time, fault.cuts[outage.link].remedy)
    return threats


def _exposure(network: Network, zone: int, spills: bool, planned: bool, threats: list[Threat]) -> Exposure:
    worst = sorted(threats, key=lambda threat: round(threat.time))[:_MOST_FAULTS]
    tanks = tanks_of(network, [zone])
    what = "it" if len(tanks) == 1 else f"its zone {network.names[zone]}"
    start = "its target" if not planned else "its maximum" if spills else "its reserve"
    if spills:
        harm = f"one fault would make {what} spill (from {start}, at max_inflow"
    else:
        harm = f"one fault would leave {what} dry (from {start}, at mean demand"
    lines = [f"{harm}; stillwell-sim faults simulates each):"]
    lines += [f"in {show_time(threat.time)} if {threat.fault}; {threat.remedy}" for threat in worst]
    if more := len(threats) - len(worst):
        lines.append(f"and no sooner after {show_count(more, 'other fault')}")
    return Exposure(f"tanks.{tanks[0]}", "\n".join(lines), worst)
