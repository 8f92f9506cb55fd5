"""Where each zone is meant to settle, and which of its two ends each link serves.

A link compares the balance variables at its ends. Here they are entries of one vector of *values*: the zones,
then the sources' targets, then the tanks' own targets, including any that another controller has.
A link that serves a zone with a target of its own
compares that zone with the target, in place of its other end.

Two things move a zone away from its aim: tanks that could not all be inside their limits there, and a level
that is only estimated. Both are done by a *shift* of the zone's value, so that its neighbours see a zone that
is where it should be, and keep their own levels.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from controller.arrays import Bools, Floats, Ints
from controller.law.network import Network

_CLEAR_OF_A_TANKS_LIMIT = 0.3  # of the range in which all tanks of a zone are inside their limits


class Aims:
    def __init__(self, network: Network) -> None:
        self._network, site = network, network.site
        given = zip(network.zone_of.tolist(), site.tanks.values(), strict=True)
        own = {zone: tank.target.value for zone, tank in given if tank.target}
        self._own = np.arange(network.nodes)
        """The place of each node's own target among the values; for a node with none, its own place."""
        self._own[list(own)] = network.nodes + np.arange(len(own))
        self._has_own: Bools = self._own >= network.nodes
        far = [each for each in network.part.follows if isinstance(each, float)] if network.part else []
        self.values = np.concatenate((np.zeros(network.zones), network.targets, list(own.values()), far))
        self._first_far = network.nodes + len(own)
        self.tails, self.heads = network.tails, network.heads
        if own:
            at_head = self.serves_head & self._has_own[network.heads]
            at_tail = ~self.serves_head & self._has_own[network.tails]
            self.tails = np.where(at_head, self._own[network.heads], network.tails)
            self.heads = np.where(at_tail, self._own[network.tails], network.heads)
        self._narrowed = np.flatnonzero(
            (network.held_volumes != (network.min_volume, network.max_volume)).any(axis=0)
        )
        self.set_targets(network.targets)

    @cached_property
    def _arrows(self) -> sparse.csr_array:
        network, both = self._network, self._network.min_flow < 0
        starts = np.concatenate((network.tails, network.heads[both]))
        ends = np.concatenate((network.heads, network.tails[both]))
        return sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(network.nodes,) * 2)

    def _from_sources(self, arrows: sparse.csr_array) -> Floats:
        sources = np.arange(self._network.zones, self._network.nodes)
        if not len(sources):
            return np.full(self._network.nodes, np.inf)
        hops: Floats = dijkstra(arrows, indices=sources, unweighted=True, min_only=True)
        return hops

    @cached_property
    def serves_head(self) -> Bools:
        """A pump fills its head, unless it is part of a drain. Any other link serves the end further out."""
        network = self._network
        if network.part:
            return network.part.serves_head
        supplied, drained = (
            self._from_sources(self._arrows),
            self._from_sources(sparse.csr_array(self._arrows.T)),
        )
        tails, heads = network.tails, network.heads
        drains = np.isinf(supplied[tails]) & np.isfinite(drained[heads])
        drains &= network.per_node(network.max_demand)[heads] == 0
        tie = self._has_own[heads] | ~self._has_own[tails]
        further = np.where(supplied[heads] == supplied[tails], tie, supplied[heads] > supplied[tails])
        return np.where(network.min_flow < 0, further, ~drains) & (heads < network.zones)

    @cached_property
    def served(self) -> Ints:
        return np.where(self.serves_head, self._network.heads, self._network.tails)

    @cached_property
    def _leaders(self) -> Ints:
        """For each zone, the place of the nearest target upstream, or else of any; -1 if none reaches it."""
        network = self._network
        if network.part:
            far, place = count(self._first_far), {name: n for n, name in enumerate(network.names)}
            found = (
                -1 if each is None else place[each] if isinstance(each, str) else next(far)
                for each in network.part.follows
            )
            return np.fromiter(found, np.intp)
        origins = np.flatnonzero(self._has_own | (np.arange(network.nodes) >= network.zones))
        nearest = np.full(network.nodes, -1)
        for directed in (False, True) if len(origins) else ():
            reached = dijkstra(
                self._arrows, directed, origins, return_predecessors=True, unweighted=True, min_only=True
            )[2]
            nearest = np.where(reached >= 0, reached, nearest)
        return np.where(nearest >= 0, self._own[nearest], -1)[: network.zones]

    def leader(self, zone: int) -> str | float | None:
        """The source whose target the zone follows, or the target of the tank that it follows."""
        if (place := int(self._leaders[zone])) < 0:
            return None
        return self._network.names[place] if place < self._network.nodes else float(self.values[place])

    @property
    def nominal(self) -> Floats:
        """The target that each zone follows; NaN in a piece that has none."""
        return np.where(self._leaders >= 0, self.values[self._leaders], np.nan)

    def held_range(self, zone: int) -> tuple[float, float]:
        """The zone's balance variable at the limits that bind it."""
        low, high = (self._network.balance_at(zone, volume) for volume in self._network.held_volumes[:, zone])
        return low, high

    def set_targets(self, targets: Floats) -> None:
        network = self._network
        self.values[network.zones : network.nodes] = targets
        self.shift: Floats | None = None
        """The nominal aim of each zone, less where it is really held."""
        if not len(self._narrowed):
            return
        self.shift, nominal = np.zeros(network.zones), self.nominal
        for zone in self._narrowed[~np.isnan(nominal[self._narrowed])].tolist():
            (low, high), (least, most) = self.held_range(zone), network.held_volumes[:, zone]
            margin = _CLEAR_OF_A_TANKS_LIMIT * (high - low)
            floor = low + margin if least > network.min_volume[zone] else -np.inf
            ceiling = high - margin / 3 if most < network.max_volume[zone] else np.inf
            self.shift[zone] = nominal[zone] - min(max(nominal[zone], floor), ceiling)

    def shifts(self, steer_to: Mapping[int, float]) -> Floats | None:
        """`shift`, with these zones held at these volumes."""
        if not steer_to:
            return self.shift
        shift, nominal = (
            np.zeros(self._network.zones) if self.shift is None else self.shift.copy(),
            self.nominal,
        )
        for zone, volume in steer_to.items():
            if nominal[zone] == nominal[zone]:
                shift[zone] = nominal[zone] - self._network.balance_at(zone, volume)
        return shift

    def across(self, zone_values: Floats) -> Floats:
        """For each link, the value at its tail less that at its head. It leaves `zone_values` in `values`."""
        values = self.values
        values[: self._network.zones] = zone_values
        difference: Floats = values[self.tails] - values[self.heads]
        if self.tails is not self._network.tails:  # an unknown level counts at either real end
            difference += 0 * (values[self._network.tails] + values[self._network.heads])
        return difference
