"""Cuts a model into pressure zones.

A *piece* is what pipes alone join. Each piece with a tank or a reservoir is the core of a *zone*; a piece
with neither joins a neighbour's zone. Where a pump or valve moves water from one store of a piece to another,
the piece is cut in two after all, and what its pipes carry across counts as demand.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from controller.arrays import Bools, Floats, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.engine import Engine

_LAST_RESORT = 1e9  # times the resistance of a pipe that is not always open


@dataclass
class Zone:
    """Without tanks, it is a source."""

    tanks: list[int] = field(default_factory=list)
    reservoirs: list[int] = field(default_factory=list)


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
        self.is_store = engine.node_types != en.JUNCTION
        has_range = engine.lengths(nodes, en.MAXLEVEL) > engine.lengths(nodes, en.MINLEVEL)
        self.is_tank = (engine.node_types == en.TANK) & has_range
        self.is_pump = types == en.PUMP
        operated = np.isin(links, list(controls.operated))
        status = engine.link_values(links, en.INITSTATUS)
        self.is_shut = (status == en.CLOSED) & ~operated & ~self.is_pump
        regulates = np.isin(types, (en.PRV, en.PSV, en.FCV)) & (status != en.OPEN)  # "open" fixes it so
        self.is_cut = (self.is_pump | regulates | (operated & (types > en.PUMP))) & ~self.is_shut
        self.is_switched_pipe = operated & (types == en.PIPE)
        self.bypasses: dict[int, list[int]] = {}
        """Pipes that the model opens whenever it stops the pumps beside them, each with those pumps."""
        self.is_cut |= self._bypasses()

        self.zones: list[Zone] = []
        self.annexes: list[Annex] = []
        self.zone_of = self._find_zones()
        """For each node; -1 where nothing joins it to a tank or reservoir."""

    def graph(self, tails: Ints, heads: Ints, weights: Floats | None = None) -> sparse.csr_array:
        size = len(self._engine.node_ids) + 1  # one more, to start a search from
        weights = np.ones(len(tails)) if weights is None else weights
        return sparse.csr_array((weights, (tails, heads)), shape=(size, size))

    def _pieces(self, cut: Bools) -> Ints:
        joins = ~cut & ~self.is_shut
        graph = self.graph(self._engine.tails[joins], self._engine.heads[joins])
        return connected_components(graph, directed=False)[1][:-1].astype(np.intp)

    def _bypasses(self) -> Bools:
        """Pipes that go round a pump. As plain pipes they would put both its ends in one zone."""
        engine, pumps = self._engine, self.is_pump.nonzero()[0].tolist()
        is_check: Bools = engine.link_types == en.CVPIPE
        piece = self._pieces(self.is_cut | is_check | self.is_switched_pipe)
        ends = list(zip(piece[engine.tails], piece[engine.heads], strict=True))
        stores = set(piece[self.is_store])
        checked = {ends[pipe] for pipe in is_check.nonzero()[0]}
        fed = stores | {ends[pump][1] for pump in pumps}
        lifting = [p for p in pumps if len(set(ends[p])) == 2 and ends[p][0] in fed and ends[p][1] in stores]
        # Pumps can fill a tank past a booster that has a bypass, so the zone begins at them. Not so if
        # consumers before the booster have no other supply, for then those pumps never rest.
        needy = set(piece[[any(bases) for bases in base_demands(engine)]])
        needy -= {head for tail, head in checked if tail in stores}
        boosted = {ends[p][0] for p in lifting if ends[p] in checked} - stores - needy
        lifting = [p for p in pumps if (p in lifting and ends[p][0] not in boosted) or ends[p][1] in boosted]
        is_check &= [pair in {ends[pump] for pump in lifting} for pair in ends]
        for pipe in self.is_switched_pipe.nonzero()[0].tolist():
            beside = [pump for pump in lifting if set(ends[pump]) == set(ends[pipe])]
            if any(self._controls.opposes(pipe, pump) for pump in beside):
                self.bypasses[pipe], is_check[pipe] = beside, True
        return is_check

    def _split(self, piece: Ints) -> Ints:
        """New labels, in which each end of a link inside one piece goes with the store nearest to it."""
        engine, links = self._engine, range(len(self._engine.link_ids))
        movers = self.is_cut & (self.is_pump | [self._controls.closes(link) for link in links])
        inner = movers & (engine.link_types >= en.PUMP) & (piece[engine.tails] == piece[engine.heads])
        if not inner.any():
            return piece
        joins, stores = ~self.is_cut & ~self.is_shut, self.is_store.nonzero()[0]
        lengths, diameters = (engine.all_link_values(code)[joins] for code in (en.LENGTH, en.DIAMETER))
        resistance = np.maximum(lengths, 1) / diameters**5
        resistance[((engine.link_types == en.CVPIPE) | self.is_switched_pipe)[joins]] *= _LAST_RESORT
        pipes = self.graph(engine.tails[joins], engine.heads[joins], 1 / resistance)  # parallel pipes add up
        pipes.data = 1 / pipes.data

        def nearest(among: Ints) -> Ints:
            return dijkstra(pipes, False, among, return_predecessors=True, min_only=True)[2][:-1].astype(
                np.intp
            )

        store = nearest(stores)
        tails, heads = store[engine.tails[inner]], store[engine.heads[inner]]
        apart = (tails != heads) & (heads >= 0) & self.is_tank[np.maximum(heads, 0)]
        if not len(seeds := np.union1d(tails[apart], heads[apart])):
            return piece
        seed = nearest(seeds[self.is_tank[seeds]])
        seed[seeds] = seeds
        return np.where(np.isin(piece, piece[seeds]), piece.max() + 1 + seed[np.maximum(store, 0)], piece)

    def _find_zones(self) -> Ints:
        engine = self._engine
        self.piece_of = self._pieces(self.is_cut)
        piece = self._split(self.piece_of)
        owner: dict[int, int] = {}
        for node in self.is_store.nonzero()[0].tolist():
            if piece[node] not in owner:
                owner[piece[node]] = len(self.zones)
                self.zones.append(Zone())
            zone = self.zones[owner[piece[node]]]
            (zone.tanks if self.is_tank[node] else zone.reservoirs).append(node)
        self.in_annex = ~np.isin(piece, list(owner))
        valves, pumps = (
            (self.is_cut & kind).nonzero()[0] for kind in (engine.link_types > en.PUMP, self.is_pump)
        )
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
