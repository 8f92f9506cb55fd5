"""Can the links hold the site in balance? The interior point condition of Wei and van der Schaft.

It asks for steady flows that meet every demand, such that the links with flow to spare in both directions
join all the tanks of a piece, and its sources. That is so exactly when every group of tanks can both gain
and lose water against the rest. One LP finds the steady flows that meet the most demand. The spare flow of
each link is then an arrow, and a group of tanks that no arrow enters, or none leaves, is a bottleneck.

Water that runs in by itself counts as one more link from a source, at any flow up to `max_inflow`.
"""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from controller.arrays import Bools, Floats, Ints, total
from controller.law.aims import Aims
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
    """The most that the links, and water that runs in by itself, can bring in."""

    @property
    def missing(self) -> float:
        return max(self.demand - self.supply, 0.0)


def balance_range(network: Network) -> tuple[Floats, Floats]:
    """Each zone's balance variable at its minimum and at its maximum."""
    return (
        network.balance(network.min_level, network.min_volume),
        network.balance(network.max_level, network.max_volume),
    )


def balanced_values(network: Network) -> Floats:
    """Each zone's balance variable at its target or, without one, midway in its piece's common range."""
    pieces, (low, high), aims = network.pieces(), balance_range(network), Aims(network)
    count = pieces.max() + 1
    floor, ceiling = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(floor, pieces, low)
    np.minimum.at(ceiling, pieces, high)
    zones, sources = network.feeds()
    feeds = np.bincount(pieces[zones], minlength=count)
    targets = total(pieces[zones], network.targets[sources], count) / np.maximum(feeds, 1)
    values = np.where(feeds > 0, targets, (floor + ceiling) / 2)[pieces]
    own = network.zone_of[[tank.target is not None for tank in network.site.tanks.values()]]
    values = np.where(np.isin(pieces, pieces[own]), aims.nominal, values)
    return values if aims.shift is None else values - aims.shift


def balanced_levels(network: Network) -> Floats:
    """Of each tank. Those of a zone are taken as equally full."""
    low, high = balance_range(network)
    share = np.clip((balanced_values(network) - low) / (high - low), 0, 1)[network.zone_of]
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
        drop = valves.drop(balanced_levels(network))
        most = np.minimum(valves.full_flow(drop), network.max_flow[valves.links])
        low[valves.links], high[valves.links] = -most * (drop < valves.calm), most * (drop > -valves.calm)
    return low, high


@dataclass(frozen=True)
class Transport:
    """The task of meeting each zone's `demand`, with flows from `low` to `high` and up to `inflow` there."""

    network: Network
    demand: Floats
    inflow: Floats
    low: Floats
    high: Floats

    @classmethod
    def at_mean_demand(cls, network: Network, valves: Valves) -> Self:
        """With all of `max_inflow` running in."""
        net = network.mean_demand - network.max_inflow
        return cls(network, np.maximum(net, 0), np.maximum(-net, 0), *steady_bounds(network, valves))

    def mirrored(self) -> Self:
        """The task of taking the inflow away. It is the same task for empty room, which flows upstream."""
        return replace(self, demand=self.inflow, inflow=self.demand, low=-self.high, high=-self.low)

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """Flows that leave the least demand unmet, the inflow that they use, and what they leave unmet."""
        network, demand = self.network, self.demand
        links, springs = network.links, np.flatnonzero(self.inflow)
        if not demand.any() or not links:
            return np.zeros(links), np.minimum(self.inflow, demand), np.maximum(demand - self.inflow, 0)
        unit = float(np.median(network.max_flow))  # the solver's tolerances are absolute
        each = sparse.eye_array(network.zones, format="csc")
        least = np.concatenate((self.low, np.zeros(len(springs) + network.zones)))
        from scipy.optimize import linprog  # it is slow to load, and the service seldom needs it

        answer = linprog(  # type: ignore[call-overload]  # the stubs leave out sparse matrices
            np.concatenate((np.zeros(links + len(springs)), np.ones(network.zones))),
            A_eq=sparse.hstack((network.incidence(), each[:, springs], each), format="csr"),
            b_eq=demand / unit,
            bounds=np.column_stack((least, np.concatenate((self.high, self.inflow[springs], demand)))) / unit,
            options={"primal_feasibility_tolerance": 1e-9},
        )
        if answer.x is None:  # no flow at all is feasible, so only a fault of the solver leads here
            raise ArithmeticError(f"the capacity check failed: {answer.message}")
        flows, used, unmet = np.split(answer.x * unit, (links, links + len(springs)))
        return flows, total(springs, used, network.zones), unmet


def bottlenecks(network: Network, valves: Valves, demand: Floats) -> list[Bottleneck]:
    """Empty if, and only if, the interior point condition holds in every piece under each zone's `demand`."""
    task = Transport(network, demand, network.max_inflow, *steady_bounds(network, valves))
    short, cannot_gain, cannot_lose = _stuck(task)
    return [
        *_groups(task, "gain", short),
        *_groups(task, "gain", cannot_gain),
        *_groups(task, "lose", cannot_lose),
    ]


def overflows(network: Network, valves: Valves) -> list[Bottleneck]:
    """Zones that cannot be rid of their `max_inflow` at mean demand. It is `missing` that stays in them."""
    return shortfalls(Transport.at_mean_demand(network, valves).mirrored(), "lose")


def shortfalls(task: Transport, cannot: Literal["gain", "lose"] = "gain") -> list[Bottleneck]:
    """The groups of zones whose demand cannot be met."""
    return _groups(task, cannot, _stuck(task)[0]) if task.demand.any() else []


def _stuck(task: Transport) -> tuple[Bools, Bools, Bools]:
    """The zones that are short of water; and elsewhere, those that cannot gain any, and cannot lose any."""
    network, zones = task.network, task.network.zones
    flows, used, unmet = task.solve()
    # All sources are one vertex, numbered after the zones.
    springs = np.flatnonzero(task.inflow)
    tails = np.concatenate((np.minimum(network.tails, zones), np.full(len(springs), zones)))
    heads = np.concatenate((np.minimum(network.heads, zones), springs))
    rounding = _ROUNDING * np.concatenate((network.max_flow, task.inflow[springs]))
    more = np.concatenate((task.high - flows, (task.inflow - used)[springs])) > rounding
    less = np.concatenate((flows - task.low, used[springs])) > rounding
    starts, ends = np.concatenate((tails[more], heads[less])), np.concatenate((heads[more], tails[less]))
    arrows = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(zones + 1,) * 2)

    pieces = network.pieces()
    fed = np.isin(pieces, pieces[np.concatenate((network.feeds()[0], springs))])
    thirsty = np.flatnonzero(unmet > _ROUNDING * task.demand)
    short = _reached(arrows.T, thirsty) if len(thirsty) else np.zeros(zones + 1, dtype=bool)
    # Without a source, any demand drains the whole piece.
    short[:zones] |= ~fed & np.isin(pieces, pieces[thirsty])
    # A shortage distorts the steady flows of its piece, so nothing more is said there until it is mended.
    sound = np.append(~np.isin(pieces, pieces[short[:zones]]), False)
    cannot_gain, cannot_lose = _cut_off(arrows, starts, ends, np.append(fed, True))
    return short, cannot_gain & sound, cannot_lose & sound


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


def _groups(task: Transport, cannot: Literal["gain", "lose"], marked: Bools) -> list[Bottleneck]:
    """One bottleneck for each connected group of the `marked` zones."""
    if not marked.any():
        return []
    network = task.network
    inside = np.append(marked[: network.zones], np.zeros(network.nodes - network.zones, dtype=bool))
    at_tail, at_head = inside[network.tails], inside[network.heads]
    within = at_tail & at_head
    label = components(network.tails[within], network.heads[within], network.nodes)
    crossing = np.flatnonzero(at_tail != at_head)
    owner = label[np.where(at_head, network.heads, network.tails)[crossing]]
    supply = total(owner, np.where(at_head, task.high, -task.low)[crossing], network.nodes) + 0.0
    links = members(owner, network.nodes)
    return [
        Bottleneck(
            cannot=cannot,
            zones=zones.tolist(),
            links=crossing[links[number]].tolist(),
            demand=float(task.demand[zones].sum()),
            supply=float(supply[number] + task.inflow[zones].sum()),
        )
        for number, zones in enumerate(members(label))
        if inside[zones[0]]
    ]
