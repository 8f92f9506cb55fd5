"""Cuts a model into pressure zones, and finds the pumps and valves between them that Stillwell can drive.

A *piece* is what pipes alone join. Each piece with a tank or a reservoir is the core of a *zone*; a piece
with neither joins a neighbour's zone.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from controller.arrays import Bools, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.engine import Engine

MOST_PUMPS = 32  # in one station of a site file


@dataclass
class Zone:
    """Without tanks, it is a source."""

    tanks: list[int] = field(default_factory=list)
    reservoirs: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Crossing:
    """Parallel pumps, or one valve, from one zone to another."""

    tail: int
    head: int
    links: tuple[int, ...]
    is_valve: bool
    is_metered: bool
    """A flow control valve, which takes any flow. All else is on or off."""


@dataclass(frozen=True)
class Annex:
    """A piece with no tank or reservoir, and the link by which it joined a zone."""

    junctions: int
    link: int
    zone: int


def base_demands(engine: Engine) -> list[list[float]]:
    """Of each node, in the model's units: one for each of its demand categories."""
    return [
        [engine.call(en.getbasedemand, node, kind + 1) for kind in range(engine.call(en.getnumdemands, node))]
        for node in range(1, len(engine.node_ids) + 1)
    ]


class Layout:
    def __init__(self, engine: Engine, controls: Controls) -> None:
        self._engine, self._controls = engine, controls
        types, nodes, links = engine.link_types, range(len(engine.node_ids)), range(len(engine.link_ids))
        self._is_store = engine.node_types != en.JUNCTION
        has_range = engine.lengths(nodes, en.MAXLEVEL) > engine.lengths(nodes, en.MINLEVEL)
        self._is_tank = (engine.node_types == en.TANK) & has_range
        self._is_pump = types == en.PUMP
        operated = np.isin(links, list(controls.operated))
        status = engine.link_values(links, en.INITSTATUS)
        self._is_shut = (status == en.CLOSED) & ~operated & ~self._is_pump
        regulates = np.isin(types, (en.PRV, en.PSV, en.FCV)) & (status != en.OPEN)  # "open" fixes it so
        self._is_cut = (self._is_pump | regulates | (operated & (types > en.PUMP))) & ~self._is_shut
        self._is_cut |= self._bypasses()

        self.zones: list[Zone] = []
        self.annexes: list[Annex] = []
        self.zone_of = self._find_zones()
        """For each node; -1 where nothing joins it to a tank or reservoir."""
        self.left: dict[int, str] = {}
        """The links that stay with the model, each with the reason."""
        for pipe in (operated & ~self._is_cut).nonzero()[0].tolist():
            self.left[pipe] = "a pipe that the model opens and closes"
        self.crossings = self._find_crossings()

    def _graph(self, tails: Ints, heads: Ints) -> sparse.csr_array:
        size = len(self._engine.node_ids) + 1  # one more, to start a search from
        return sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))

    def _pieces(self, cut: Bools) -> Ints:
        joins = ~cut & ~self._is_shut
        graph = self._graph(self._engine.tails[joins], self._engine.heads[joins])
        return connected_components(graph, directed=False)[1][:-1].astype(np.intp)

    def _bypasses(self) -> Bools:
        """Check valves beside a pump between two stores. As plain pipes they would make one zone of two."""
        engine = self._engine
        is_check: Bools = engine.link_types == en.CVPIPE
        piece = self._pieces(self._is_cut | is_check)
        stores = set(piece[self._is_store])
        ends = list(zip(piece[engine.tails], piece[engine.heads], strict=True))
        pumped = {ends[pump] for pump in self._is_pump.nonzero()[0] if len(set(ends[pump]) & stores) == 2}
        is_check &= [pair in pumped for pair in ends]
        return is_check

    def _find_zones(self) -> Ints:
        engine, piece = self._engine, self._pieces(self._is_cut)
        owner: dict[int, int] = {}
        for node in self._is_store.nonzero()[0].tolist():
            if piece[node] not in owner:
                owner[piece[node]] = len(self.zones)
                self.zones.append(Zone())
            zone = self.zones[owner[piece[node]]]
            (zone.tanks if self._is_tank[node] else zone.reservoirs).append(node)
        self._in_annex = ~np.isin(piece, list(owner))
        valves, pumps = ((self._is_cut & kind).nonzero()[0] for kind in (~self._is_pump, self._is_pump))
        tails, heads, sizes = piece[engine.tails], piece[engine.heads], np.bincount(piece)
        # In order of preference: the zone that feeds it by a valve, that it feeds by one, that pumps into it.
        ways = [(link, tails[link], heads[link]) for link in valves]
        ways += [(link, heads[link], tails[link]) for link in valves]
        ways += [(link, tails[link], heads[link]) for link in pumps]
        while way := next((way for way in ways if way[1] in owner and way[2] not in owner), None):
            link, known, new = way
            owner[new] = owner[known]
            self.annexes.append(Annex(int(sizes[new]), int(link), owner[new]))
        return np.array([owner.get(label, -1) for label in piece])

    def _reach(self, starts: Bools, usable: Bools, backwards: bool = False) -> Bools:
        """Where water from `starts` can get to along `usable` links; `backwards`, where it can come from."""
        engine, usable = self._engine, usable & ~self._is_shut
        one_way = np.isin(engine.link_types, (en.CVPIPE, en.PUMP, en.PRV, en.PSV))
        tails, heads = (engine.heads, engine.tails) if backwards else (engine.tails, engine.heads)
        root, both = len(starts), usable & ~one_way
        graph = self._graph(
            np.concatenate((tails[usable], heads[both], np.full(starts.sum(), root))),
            np.concatenate((heads[usable], tails[both], starts.nonzero()[0])),
        )
        return np.isin(np.arange(root), breadth_first_order(graph, root, return_predecessors=False))

    def _find_crossings(self) -> list[Crossing]:
        engine = self._engine
        fed = self._reach(self._is_store, ~self._is_pump)
        delivers = self._reach(self._is_tank, ~self._is_pump, backwards=True)
        free = np.zeros(len(engine.link_ids), dtype=bool)
        for link in self._is_cut.nonzero()[0].tolist():
            if reason := self._objection(
                link, bool(fed[engine.tails[link]] and delivers[engine.heads[link]])
            ):
                self.left[link] = reason
            else:
                free[link] = True
        consumes = np.array([any(base > 0 for base in bases) for bases in base_demands(engine)])
        stranded = consumes & ~self._reach(self._is_store, ~free)
        lifeline = self._reach(stranded, ~free, backwards=True)
        groups: dict[tuple[int, int, int], list[int]] = defaultdict(list)
        for link in free.nonzero()[0].tolist():
            tail, head = int(self.zone_of[engine.tails[link]]), int(self.zone_of[engine.heads[link]])
            if lifeline[engine.heads[link]]:
                self.left[link] = "some consumers have no other supply"
            else:
                groups[tail, head, -1 if self._is_pump[link] else link].append(link)
        return [
            Crossing(tail, head, tuple(links[at : at + MOST_PUMPS]), valve >= 0, self._is_fcv(links[0]))
            for (tail, head, valve), links in groups.items()
            for at in range(0, len(links), MOST_PUMPS)
        ]

    def _is_fcv(self, link: int) -> bool:
        return bool(self._engine.link_types[link] == en.FCV)

    def _objection(self, link: int, works_alone: bool) -> str | None:
        engine = self._engine
        tail, head = self.zone_of[engine.tails[link]], self.zone_of[engine.heads[link]]
        if engine.link_types[link] == en.CVPIPE:
            return "a check valve that bypasses a pump"
        if tail < 0 or head < 0:
            return "no tank or reservoir behind it"
        if tail == head:
            annexed = self._in_annex[engine.tails[link]] or self._in_annex[engine.heads[link]]
            return "no tank on one side" if annexed else "both ends are in one zone"
        if not self.zones[head].tanks:
            return "it fills no tank"
        if not works_alone:
            return "in series with a pump, with no tank between"
        if not (self._is_pump[link] or self._is_fcv(link) or self._controls.closes(link)):
            return "it regulates pressure, or the model never shuts it"
        return None
