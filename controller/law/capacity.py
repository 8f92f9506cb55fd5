"""Can the links hold the site in balance? The interior point condition of Wei and van der Schaft.

It asks for steady flows that meet every demand, such that the links with flow to spare in both directions
join all the tanks of a piece, and its sources. That is so exactly when every group of tanks can both gain
and lose water against the rest. One LP finds the steady flows that meet the most demand. The spare flow of
each link is then an arrow, and a group of tanks that no arrow enters, or none leaves, is a bottleneck.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components, dijkstra

from controller.arrays import Bools, Floats, Ints, total
from controller.law.network import Network, components, members
from controller.law.valves import Valves

_ROUNDING = 1e-7  # of a link's max_flow, or a zone's demand


@dataclass(frozen=True)
class Bottleneck:
    """Zones that cannot gain water, or cannot lose it, whatever the links do."""

    cannot: Literal["gain", "lose"]
    zones: list[int]
    links: list[int]
    """Those that join the zones to the rest."""
    demand: float
    supply: float
    """The most that the links can bring in."""

    @property
    def missing(self) -> float:
        return max(self.demand - self.supply, 0.0)


def balance_range(network: Network) -> tuple[Floats, Floats]:
    """Each zone's balance variable at its minimum and at its maximum."""
    return (
        network.balance(network.min_level, network.min_volume),
        network.balance(network.max_level, network.max_volume),
    )


def _balanced_levels(network: Network) -> Floats:
    """Each tank's level at its sources' target or, without one, in the middle of its piece's common range."""
    pieces, (low, high) = network.pieces(), balance_range(network)
    count = pieces.max() + 1
    floor, ceiling = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(floor, pieces, low)
    np.minimum.at(ceiling, pieces, high)
    zones, sources = network.feeds()
    feeds = np.bincount(pieces[zones], minlength=count)
    targets = total(pieces[zones], network.targets[sources], count) / np.maximum(feeds, 1)
    value = np.where(feeds > 0, targets, (floor + ceiling) / 2)[pieces]
    share = np.clip((value - low) / (high - low), 0, 1)[network.zone_of]
    levels: Floats = network.min_level + share * (network.max_level - network.min_level)
    if network.site.control.balance == "fill":
        for number, tank in enumerate(network.site.tanks.values()):
            if tank.volume_curve:
                heights, volumes = np.array(tank.volume_curve).T
                least, most = np.interp((tank.min_level, tank.max_level), heights, volumes)
                levels[number] = np.interp(least + share[number] * (most - least), volumes, heights)
    return levels


def steady_bounds(network: Network, valves: Valves) -> tuple[Floats, Floats]:
    """Each link's lowest and highest flow in balance. Between level tanks, a valve passes a little."""
    low, high = network.min_flow.copy(), network.max_flow.copy()
    if len(valves.links):
        drop = valves.drop(_balanced_levels(network))
        most = np.minimum(valves.full_flow(drop), network.max_flow[valves.links])
        low[valves.links], high[valves.links] = -most * (drop < valves.calm), most * (drop > -valves.calm)
    return low, high


def _steady_flows(network: Network, demand: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Flows that leave the least demand unmet, and what they leave at each zone."""
    links = network.links
    if not demand.any() or not links:
        return np.zeros(links), demand
    unit = float(np.median(network.max_flow))  # the solver's tolerances are absolute
    unmet = sparse.eye_array(network.zones, format="csr")
    answer = linprog(  # type: ignore[call-overload]  # the stubs leave out sparse matrices
        np.concatenate((np.zeros(links), np.ones(network.zones))),
        A_eq=sparse.hstack((network.incidence(), unmet), format="csr"),
        b_eq=demand / unit,
        bounds=np.column_stack((np.concatenate((low, 0 * demand)), np.concatenate((high, demand)))) / unit,
        options={"primal_feasibility_tolerance": 1e-9},
    )
    if answer.x is None:  # no flow at all is feasible, so only a fault of the solver leads here
        raise ArithmeticError(f"the capacity check failed: {answer.message}")
    return answer.x[:links] * unit, answer.x[links:] * unit


def bottlenecks(network: Network, valves: Valves, demand: Floats) -> list[Bottleneck]:
    """Empty if, and only if, the interior point condition holds in every piece under each zone's `demand`."""
    zones = network.zones
    low, high = steady_bounds(network, valves)
    flows, unmet = _steady_flows(network, demand, low, high)
    # All sources are one vertex, numbered after the zones.
    tails, heads = np.minimum(network.tails, zones), np.minimum(network.heads, zones)
    more, less = (spare > _ROUNDING * network.max_flow for spare in (high - flows, flows - low))
    starts, ends = np.concatenate((tails[more], heads[less])), np.concatenate((heads[more], tails[less]))
    arrows = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(zones + 1,) * 2)

    pieces = network.pieces()
    fed = np.isin(pieces, pieces[network.feeds()[0]])
    thirsty = np.flatnonzero(unmet > _ROUNDING * demand)
    short = _reached(arrows.T, thirsty) if len(thirsty) else np.zeros(zones + 1, dtype=bool)
    # Without a source, any demand drains the whole piece.
    short[:zones] |= ~fed & np.isin(pieces, pieces[thirsty])
    # A shortage distorts the steady flows of its piece, so nothing more is said there until it is mended.
    sound = np.append(~np.isin(pieces, pieces[short[:zones]]), False)
    cannot_gain, cannot_lose = _cut_off(arrows, starts, ends, np.append(fed, True))
    return [
        *_groups(network, demand, "gain", short, low, high),
        *_groups(network, demand, "gain", cannot_gain & sound, low, high),
        *_groups(network, demand, "lose", cannot_lose & sound, low, high),
    ]


def _reached(arrows: sparse.csr_array | sparse.csc_array, origins: Ints) -> Bools:
    return np.isfinite(dijkstra(arrows, indices=origins, unweighted=True, min_only=True))


def _cut_off(arrows: sparse.csr_array, starts: Ints, ends: Ints, fed: Bools) -> tuple[Bools, Bools]:
    """The vertices that cannot gain water from the sources, and those that cannot lose it to them.

    In a piece without a source: the groups that no arrow enters, and those that none leaves.
    """
    group = connected_components(arrows, connection="strong")[1]
    between = group[starts] != group[ends]
    entered, left = np.isin(group, group[ends[between]]), np.isin(group, group[starts[between]])
    sources = np.array([len(fed) - 1])
    return (
        np.where(fed, ~_reached(arrows, sources), left & ~entered),
        np.where(fed, ~_reached(arrows.T, sources), entered & ~left),
    )


def _groups(
    network: Network,
    demand: Floats,
    cannot: Literal["gain", "lose"],
    marked: Bools,
    low: Floats,
    high: Floats,
) -> list[Bottleneck]:
    """One bottleneck for each connected group of the `marked` zones."""
    if not marked.any():
        return []
    inside = np.append(marked[: network.zones], np.zeros(network.nodes - network.zones, dtype=bool))
    at_tail, at_head = inside[network.tails], inside[network.heads]
    within = at_tail & at_head
    label = components(network.tails[within], network.heads[within], network.nodes)
    crossing = np.flatnonzero(at_tail != at_head)
    owner = label[np.where(at_head, network.heads, network.tails)[crossing]]
    supply = total(owner, np.where(at_head, high, -low)[crossing], network.nodes) + 0.0
    links = members(owner, network.nodes)
    return [
        Bottleneck(
            cannot,
            zones.tolist(),
            crossing[links[number]].tolist(),
            float(demand[zones].sum()),
            float(supply[number]),
        )
        for number, zones in enumerate(members(label))
        if inside[zones[0]]
    ]
