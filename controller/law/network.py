"""A site as arrays.

The law works on *nodes*: first the zones (a tank on its own is a zone of one), then the sources.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controller.arrays import Bools, Floats, Ints, total
from controller.law.zone_limits import Surface

if TYPE_CHECKING:
    from controller.site.model import Site

_SMALL = 4000  # zones times links; up to here one dense product is quicker than two sparse sums


def column(items: Iterable[object], name: str) -> Floats:
    return np.array([getattr(item, name) for item in items], dtype=np.float64)


def components(tails: Ints, heads: Ints, size: int) -> Ints:
    """A label for each vertex, the same for those that are joined when direction is ignored."""
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def members(labels: Ints, count: int = 0) -> list[Ints]:
    """The indices that carry each label, for at least `count` labels."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


class Lag:
    """First-order lags, exact for an input that is constant over each step."""

    def __init__(self, time_constants: Floats, value: Floats) -> None:
        self.value = value
        self._rates = 1 / np.maximum(time_constants, 1e-100)
        self._elapsed, self._share = 0.0, np.zeros(len(time_constants))

    def follow(self, target: Floats, elapsed: float) -> Floats:
        if elapsed != self._elapsed:
            self._elapsed, self._share = elapsed, -np.expm1(-elapsed * self._rates)
        self.value = self.value + (target - self.value) * self._share
        return self.value


class Shapes:
    """Level to volume, for all tanks at once. Beyond its ends, a curve goes on straight."""

    def __init__(self, site: Site) -> None:
        curves = [np.array(tank.curve) for tank in site.tanks.values()]
        slopes = [np.diff(curve[:, 1]) / np.diff(curve[:, 0]) for curve in curves]
        self._floor_area = np.array([slope[0] for slope in slopes])
        self.least_area = np.array([slope.min() for slope in slopes])
        self.greatest_area = np.array([slope.max() for slope in slopes])
        # Each bend adds a change of area above its level.
        self._owner = np.repeat(np.arange(len(curves)), [len(curve) - 2 for curve in curves])
        self._bend = np.concatenate([curve[1:-1, 0] for curve in curves])
        self._change = np.concatenate([np.diff(slope) for slope in slopes])

    def volume(self, levels: Floats) -> Floats:
        volumes: Floats = self._floor_area * levels
        if len(self._owner):
            above = np.maximum(levels[self._owner] - self._bend, 0)
            volumes += total(self._owner, self._change * above, len(levels))
        return volumes


class Network:
    def __init__(self, site: Site) -> None:
        tanks, links = site.tanks.values(), site.links.values()
        self.site = site
        self.period = site.control.period
        self.names = [*site.zones, *site.sources]
        self.zones, self.nodes, self.links = len(site.zones), len(self.names), len(links)
        node = {tank: number for number, members in enumerate(site.zones.values()) for tank in members}
        node |= {name: self.zones + number for number, name in enumerate(site.sources)}
        self.zone_of = np.array([node[name] for name in site.tanks], dtype=np.intp)
        self.tails = np.array([node[link.tail] for link in links], dtype=np.intp)
        self.heads = np.array([node[link.head] for link in links], dtype=np.intp)

        self.max_flow = column(links, "max_flow")
        self.min_flow = np.where([link.kind == "pump" for link in links], 0.0, -self.max_flow)
        self.lag = column(links, "lag")
        self.flow_tolerance = column(links, "tolerance")

        self.shapes = Shapes(site)
        self.min_level, self.max_level = column(tanks, "min_level"), column(tanks, "max_level")
        self.level_tolerance = column(tanks, "tolerance")
        self.elevation = column(tanks, "elevation")
        self.min_volume, self.max_volume = self.volumes(self.min_level), self.volumes(self.max_level)
        self.usable = self.max_volume - self.min_volume
        self.max_demand = self.per_zone(column(tanks, "max_demand"))
        self.mean_demand = self.per_zone(column(tanks, "mean_demand"))
        self.max_inflow = self.per_zone(column(tanks, "max_inflow"))
        self.part = part = site.part
        self.others = part.others if part else np.zeros((2, self.zones))
        """Rows out and in: the most flow that other controllers' links can take from each zone, and bring."""
        self.is_shared: Bools = self.others.sum(axis=0) > 0
        self.unseen_outflow = self.max_demand + self.others[0]
        self.unseen_inflow = self.max_inflow + self.others[1]
        """The most that leaves and enters each zone by other ways than these links."""
        self.capacity = self.volumes(column(tanks, "height"))
        self.doubt = self.per_zone(self.level_tolerance * self.shapes.greatest_area)
        """The most that the volume worked out from a zone's readings is off."""

        # For level and head, the tanks of a zone are averaged by their mean area.
        areas = (self.shapes.volume(self.max_level) - self.shapes.volume(self.min_level)) / (
            self.max_level - self.min_level
        )
        self.area = self.per_zone(areas)
        self._weight = areas / self.area[self.zone_of]
        self._datum = self.elevation if site.control.balance == "head" else -self.min_level
        self._by_fill = site.control.balance == "fill"
        self.slope = 1 / (self.usable if self._by_fill else self.area)
        """The mean rise of a zone's balance variable for each cubic metre."""
        self.steepest = self.slope if self._by_fill else 1 / self.per_zone(self.shapes.least_area)
        self.targets = np.array([source.target.value for source in site.sources.values()], dtype=np.float64)

        self._dense = self.incidence().toarray() if self.zones * self.links <= _SMALL else None
        self.tanks_of = members(self.zone_of)
        self._tanks = list(tanks)
        self._surfaces: dict[bytes, Surface] = {}
        self.held_volumes = self._held_volumes()
        """Rows least and most: between these, every tank of a zone is inside its own limits."""

    def _held_volumes(self) -> Floats:
        held = np.array((self.min_volume, self.max_volume))
        for zone in np.flatnonzero(np.bincount(self.zone_of) > 1).tolist():
            surface, rounding = self.surface(zone), 1e-9 * self.usable[zone]
            low, high = map(surface.volume, surface.held_heads())
            least, most = held[:, zone]
            if least + rounding < low < most:
                held[0, zone] = low
            if held[0, zone] < high < most - rounding:
                held[1, zone] = high
        return held

    def surface(self, zone: int) -> Surface:
        return self.surface_of(self.tanks_of[zone])

    def surface_of(self, tanks: Ints) -> Surface:
        """Of some of a zone's tanks."""
        if (key := tanks.tobytes()) not in self._surfaces:
            self._surfaces[key] = Surface([self._tanks[tank] for tank in tanks.tolist()])
        return self._surfaces[key]

    def balance_at(self, zone: int, volume: float) -> float:
        """The balance variable of a zone that holds this volume."""
        if self._by_fill:
            return float((volume - self.min_volume[zone]) / self.usable[zone])
        tanks = self.tanks_of[zone]
        return float((self.surface(zone).levels(volume) + self._datum[tanks]) @ self._weight[tanks])

    def per_zone(self, tank_values: Floats) -> Floats:
        if self.zones == len(tank_values):
            return tank_values
        return total(self.zone_of, tank_values, self.zones)

    def count(self, tanks: Bools) -> Floats:
        """For each zone, how many of these tanks it has."""
        return self.per_zone(tanks.astype(np.float64))

    def per_node(self, zone_values: Floats, at_sources: float = 0.0) -> Floats:
        return np.concatenate((zone_values, np.full(self.nodes - self.zones, at_sources)))

    def at_ends(self, zone_values: Floats, at_sources: float = 0.0) -> Floats:
        """Rows tail and head: the value at each link's ends."""
        return self.per_node(zone_values, at_sources)[np.array((self.tails, self.heads))]

    def volumes(self, levels: Floats) -> Floats:
        """The volume of each zone above its floor."""
        return self.per_zone(self.shapes.volume(levels))

    def fills(self, volumes: Floats) -> Floats:
        return (volumes - self.min_volume) / self.usable

    def balance(self, levels: Floats, volumes: Floats) -> Floats:
        """The balance variable of each zone."""
        return self.fills(volumes) if self._by_fill else self.per_zone((levels + self._datum) * self._weight)

    def net_inflow(self, flows: Floats) -> Floats:
        """Of each zone. The flows must all be finite."""
        if self._dense is not None:
            net: Floats = self._dense.dot(flows)
            return net
        return (total(self.heads, flows, self.nodes) - total(self.tails, flows, self.nodes))[: self.zones]

    def around(self, link_values: Floats) -> Floats:
        """For each node, the sum over all the links that touch it."""
        return total(self.tails, link_values, self.nodes) + total(self.heads, link_values, self.nodes)

    def throughput(self, link_flows: Floats) -> Floats:
        """For each zone, all the flows that touch it: these on its links, and the most on any other way."""
        flows: Floats = self.around(link_flows)[: self.zones] + self.unseen_outflow + self.unseen_inflow
        return flows

    def incidence(self) -> sparse.csr_array:
        """Zones by links: 1 at a link's head and -1 at its tail."""
        where = np.concatenate((self.heads, self.tails)), np.tile(np.arange(self.links), 2)
        signs = np.repeat((1.0, -1.0), self.links)
        return sparse.csr_array((signs, where), shape=(self.nodes, self.links))[: self.zones]

    def feeds(self) -> tuple[Ints, Ints]:
        """The zone, and the source counted from 0, of each link that has a source at one end."""
        zones, sources = np.minimum(self.tails, self.heads), np.maximum(self.tails, self.heads) - self.zones
        return zones[sources >= 0], sources[sources >= 0]

    def pieces(self) -> Ints:
        """A label for each zone's connected piece. A source joins nothing: no tank can disturb it."""
        inner = (self.tails < self.zones) & (self.heads < self.zones)
        return components(self.tails[inner], self.heads[inner], self.zones)
