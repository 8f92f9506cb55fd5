"""What a plan must know of a model's pipes: inflows, powers and the weakest pressures."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

import numpy as np

from controller.arrays import Floats
from controller.site.hydraulics import MAX_PRESSURES
from controller.site.model import Site
from plant_sim.epanet.design import Design
from plant_sim.epanet.fit import Fitter, Term
from plant_sim.epanet.walk import Walk

USUAL_PRESSURE = 20.0  # metres; nobody is owed more, unless the user says so
PRESSURE_SLACK = 1.25  # metres by which a plan may go below that, or below the least of the model's own rules
_ENOUGH_FLOW, _ENOUGH_POWER, _ENOUGH_PRESSURE = 0.008, 0.005, 0.08  # two shares, and metres
_MOST_PATTERNS = 8  # independent ways in which the consumers' demands are taken to vary
_MOST_PLACES = 40
_NEAR = 1.0  # metres above its least, within which a pressure is watched
_SPARE = 0.15  # metres more, since a plan goes by the mean of a few minutes
_SURE = 98  # per cent of the moments of low pressure at which the fit must not be above the truth

Output = Literal["inflow", "power", "pressure"]


class Effects:
    def __init__(self, design: Design, walk: Walk, site: Site, named: Mapping[int, float]) -> None:
        """`site` is the design as it was written. `named` has the pressures that the user asks, by node."""
        self._design, self._walk, self._site = design, walk, site
        self._tanks = [design.engine.node_ids[tank] for tank in walk.tanks]
        self._fitter, self._ones = Fitter(site, walk, self._tanks), np.ones((len(walk.counts), 1))
        self._zone_of = {tank: zone for zone, members in site.zones.items() for tank in members}
        self.terms: dict[Term, dict[Output, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
        self.pressures: dict[str, float] = {}
        self.demand: dict[str, Floats] = {}
        self.out_of_reach: list[str] = []
        """Places whose named pressure was missed at most moments."""
        self._inflows()
        self._powers()
        self._pressures(named)

    def _keep(self, output: Output, names: list[str], fitted: dict[Term, Floats], least: Floats) -> None:
        for term, values in fitted.items():
            for at in np.flatnonzero(np.abs(values) > least):
                self.terms[term][output][names[at]] = float(values[at])

    def _inflows(self) -> None:
        """Tanks that pipes join share their terms, so that the fit makes no water out of their exchange."""
        walk, site, fitter = self._walk, self._site, self._fitter
        beyond = walk.inflows.copy()
        for name, link in site.links.items():
            flows = np.array([0.0, *(link.stage_flows or [link.max_flow])])[
                fitter.counts[name].astype(np.intp)
            ]
            beyond -= np.outer(flows, [(tank == link.head) - (tank == link.tail) for tank in self._tanks])
        # The demand is learnt in service, so it is fitted here only to be left out.
        shapes, sizes, _ = np.linalg.svd(walk.demands - walk.demands.mean(axis=0), full_matrices=False)
        patterns = shapes[
            :, : min(np.count_nonzero(sizes > 1e-9 + 1e-3 * sizes.max(initial=0)), _MOST_PATTERNS)
        ]
        hour = (walk.clock[:, 0] // 3600 % 24).astype(np.intp)
        means = np.array([site.tanks[tank].mean_demand for tank in self._tanks])
        pieces, learnt = self._design.layout.piece_of[walk.tanks], np.zeros(len(beyond))
        for piece in np.unique(pieces):
            at = np.flatnonzero(pieces == piece)
            names = [self._tanks[tank] for tank in at]
            enough = _ENOUGH_FLOW * np.maximum(walk.inflows[:, at].std(axis=0), 1e-6)
            terms = list(fitter.candidates({self._zone_of[name] for name in names}, by_demand=False))
            fitted, given = fitter.fit(terms, beyond[:, at], enough, np.hstack((self._ones, patterns)))
            self._keep("inflow", names, {Term(): given[0] + means[at]}, np.full(len(at), -1.0))
            self._keep("inflow", names, fitted, enough / 10)
            losses = -patterns @ given[1:]
            learnt += losses.sum(axis=1)
            for name, mean, loss in zip(names, means[at], losses.T, strict=True):
                self.demand[name] = mean + np.bincount(hour, loss, 24) / np.maximum(
                    np.bincount(hour, None, 24), 1
                )
        fitter.demand = 1 + learnt / means.sum() if means.sum() else learnt * 0

    def _powers(self) -> None:
        fitter = self._fitter
        for (name, link), watts in zip(self._site.links.items(), self._walk.power.T, strict=True):
            if max(link.stage_powers):
                beyond = watts - np.array([0.0, *link.stage_powers])[fitter.counts[name].astype(np.intp)]
                zones = {self._zone_of.get(end, end) for end in (link.tail, link.head)}
                terms = list(fitter.candidates(zones, by_demand=True, only=name))
                enough = _ENOUGH_POWER * np.sqrt(np.mean(watts**2, keepdims=True)) + 1e-9
                stages = [term for term in terms if len(term.running) == 1 and not any(term[1:])]
                given = np.column_stack([fitter.column(term) for term in stages])
                fitted, values = fitter.fit(terms, beyond[:, None], enough, given)
                self._keep("power", [name], fitted | dict(zip(stages, values, strict=True)), enough / 10)

    def _pressures(self, named: Mapping[int, float]) -> None:
        """Of the consumers who can fall short, it takes the few who are always among the first to do so."""
        walk = self._walk
        own = np.minimum(self._design.survey.pressures[walk.consumers], np.median(walk.pressures, axis=0))
        needs = np.minimum(own, USUAL_PRESSURE) - PRESSURE_SLACK
        asked = np.isin(walk.consumers, list(named))
        needs[asked] = [named[node] for node in walk.consumers[asked].tolist()]
        above, chosen = walk.pressures - needs, np.flatnonzero(asked).tolist()
        while len(chosen) < min(len(named) + _MOST_PLACES, MAX_PRESSURES):
            guarded = above[:, chosen].min(axis=1, initial=np.inf)[:, None]
            missed = ((above < _NEAR) & (guarded > np.maximum(above, 0) + _NEAR / 4)).sum(axis=0)
            if not missed.any():
                break
            chosen.append(int(missed.argmax()))
        for at in chosen:
            self._pressure(int(walk.consumers[at]), walk.pressures[:, at], float(needs[at]))

    def _pressure(self, node: int, truth: Floats, need: float) -> None:
        design, fitter, name = self._design, self._fitter, self._design.engine.node_ids[node]
        piece = design.layout.piece_of[node]
        zones = {design.zones[design.layout.zone_of[node]].name}
        zones |= {design.zones[zone].name for zone in design.layout.zone_of[design.layout.piece_of == piece]}
        # It is the low pressures that must be right.
        low = truth <= max(need + 2 * _NEAR, np.percentile(truth, 10))
        terms, enough = list(fitter.candidates(zones, by_demand=True)), np.array([_ENOUGH_PRESSURE])
        fitted, given = fitter.fit(terms, truth[:, None], enough, self._ones, np.where(low, 1.0, 0.05))
        guess = given[0] + sum(fitter.column(term) * value for term, value in fitted.items())
        over = np.percentile((guess - truth)[low], _SURE)
        self._keep("pressure", [name], {Term(): given[0] - max(over, 0) - _SPARE} | fitted, np.array([-1.0]))
        self.pressures[name] = need
        if np.median(truth) < need:
            self.out_of_reach.append(name)
