"""From a situation and the prices to a plan:

a linear program over two days -> whole runs for the first, group by group -> the levels that they give
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from controller.arrays import Floats
from controller.law.network import Network
from controller.planning.model import Group, Model
from controller.planning.plan import NoPlanError, Plan, Shortfall, Situation
from controller.planning.prices import Prices
from controller.planning.problem import HOUR, Problem
from controller.planning.relaxed import Relaxation, Relaxed
from controller.planning.runs import Runs
from controller.site.model import Site

_NOTICEABLE_VOLUME = 0.01  # of a band's range
_NOTICEABLE_PRESSURE = 0.5  # metres


class Planner:
    def __init__(self, site: Site) -> None:
        self._model = model = Model(Network(site))
        self._last: tuple[Problem, Relaxed] | None = None
        depth = _depths(model.network)
        self._downstream_first = sorted(
            model.groups, key=lambda group: -depth[model.served[group.links]].max()
        )

    def plan(self, now: Situation, prices: Prices, posix: float) -> Plan:
        """`posix` turns the situation's times into POSIX seconds. Raises NoPlanError."""
        try:
            return self._plan(now, prices, posix)
        except np.linalg.LinAlgError:
            raise NoPlanError("the effects in [hydraulics] give no single level") from None

    def _plan(self, now: Situation, prices: Prices, posix: float) -> Plan:
        model, problem = self._model, Problem(self._model, now, prices, posix)
        relaxation, slots = Relaxation(problem), len(problem.seconds)
        low, high = np.tile(problem.low, (slots, 1)), np.tile(problem.high, (slots, 1))
        recalled = self._recalled(problem)
        relaxed = relaxation.solve(*(recalled or self._first_guess(problem)), low, high)
        if not recalled and (model.by_fill.any() or model.stores.shuts.any()):
            relaxed = relaxation.solve(relaxed.weights, self._about(problem, relaxed), low, high)
        self._last = problem, relaxed

        planned = [group for group in self._downstream_first if now.planned[group.links].any()]
        cut = [group for group in planned if not group.is_smooth]
        weights = self._in_runs(problem, relaxed, cut)
        if cut and any(group.is_smooth or group not in planned for group in model.groups):
            firm = np.ix_(np.arange(problem.firm), np.concatenate([group.options for group in cut]))
            low[firm] = high[firm] = weights[firm]
            weights = relaxation.solve(weights, relaxed.volumes, low, high).weights
            weights[firm] = low[firm]
        return self._written_out(problem, weights, posix)

    def _recalled(self, problem: Problem) -> tuple[Floats, Floats] | None:
        """The last solution, if it is near enough to make the model linear about. That saves a program."""
        if self._last is None or not self._model.by_fill.any():
            return None
        old, relaxed = self._last
        passed = problem.now.time - old.now.time
        if not 0 <= passed < 2 * HOUR or (old.high != problem.high).any() or (old.low != problem.low).any():
            return None
        slots = np.searchsorted(old.edges[1:-1], passed + problem.edges[:-1] + problem.seconds / 2)
        volumes = np.column_stack(
            [np.interp(passed + problem.edges, old.edges, v) for v in relaxed.volumes.T]
        )
        shifted = replace(relaxed, weights=relaxed.weights[slots], volumes=volumes)
        return shifted.weights, self._about(problem, shifted)

    def _first_guess(self, problem: Problem) -> tuple[Floats, Floats]:
        weights = np.ones((len(problem.seconds), self._model.options))
        for group in self._model.groups:
            weights[:, group.options] = problem.high[group.options] / problem.high[group.options].sum()
        return weights, np.tile(problem.start, (len(problem.edges), 1))

    def _about(self, problem: Problem, relaxed: Relaxed) -> Floats:
        """Only a simulation knows when a tank is full."""
        stores = self._model.stores
        if not stores.shuts.any():
            return relaxed.volumes
        return np.where(stores.has_mates, problem.simulate(relaxed.weights), relaxed.volumes)

    def _in_runs(self, problem: Problem, relaxed: Relaxed, groups: list[Group]) -> Floats:
        weights, volumes, firm = relaxed.weights.copy(), relaxed.volumes.copy(), problem.firm
        for group in groups:
            runs = Runs(problem, group, relaxed, weights, volumes)
            weights[:firm, group.options], volumes[1 : firm + 1, runs.stores] = runs.choose()
        return weights

    def _written_out(self, problem: Problem, weights: Floats, posix: float) -> Plan:
        model, now = self._model, problem.now
        volumes = problem.simulate(weights)
        outputs = model.evaluate(weights, problem.features(volumes))
        flows, power = (
            weights @ model.flows,
            np.maximum(outputs[:, model.first_power : model.first_pressure], 0),
        )
        flows[np.abs(flows) < 1e-6 * model.network.max_flow] = 0
        shortfalls = tuple(self._shortfalls(problem, volumes, outputs[:, model.first_pressure :]))
        spare = (volumes @ model.stores.bands.T - now.floor)[:, : model.network.zones]
        volumes[:, np.isnan(now.volumes)] = np.nan
        levels = model.stores.levels(volumes)
        # Mean flows do not tell when a tank shuts, and so what its mates get.
        levels[
            problem.firm + 1 :, np.isin(model.network.zone_of, model.stores.zone_of[model.stores.shuts])
        ] = np.nan
        return Plan(
            edges=now.time + problem.edges,
            posix=posix,
            firm_until=now.time + float(problem.edges[problem.firm]),
            month_end=problem.month_end - posix,
            planned=now.planned,
            flows=flows,
            pumps=np.maximum(np.rint(np.abs(weights @ model.counts)), flows != 0).astype(np.intp),
            power=power,
            cost=power * problem.price * problem.seconds[:, None],
            volumes=volumes,
            spare=spare,
            levels=levels,
            shortfalls=shortfalls,
        )

    def _shortfalls(self, problem: Problem, volumes: Floats, pressures: Floats) -> Iterator[Shortfall]:
        model, now, stores, firm = self._model, problem.now, self._model.stores, problem.firm
        bands, slack = volumes[: firm + 1] @ stores.bands.T, _NOTICEABLE_VOLUME * stores.band_usable
        bands[:, stores.bands @ np.isnan(now.volumes) > 0] = np.nan
        for need, names, missed in (
            ("reserve", stores.band_names, bands < now.floor - slack),
            ("top", stores.band_names, bands > np.maximum(now.ceiling, bands[0]) + slack),
            ("pressure", model.places, pressures[:firm] < model.pressures - _NOTICEABLE_PRESSURE),
        ):
            # A level that is amiss only as the plan begins would be old news before the next plan.
            lasting = missed if need == "pressure" else missed[1:]
            for at in np.flatnonzero(lasting.any(axis=0)).tolist():
                time = now.time + float(problem.edges[missed[:, at].argmax()])
                yield Shortfall(need=need, name=names[at], time=time)  # type: ignore[arg-type]


def _depths(network: Network) -> Floats:
    """How many links each node is from a source."""
    arrows = sparse.csr_array(
        (np.ones(network.links), (network.tails, network.heads)), shape=(network.nodes,) * 2
    )
    sources = np.arange(network.zones, network.nodes)
    if not len(sources):
        return np.zeros(network.nodes)
    hops: Floats = dijkstra(arrows, indices=sources, unweighted=True, min_only=True)
    return np.where(np.isinf(hops), 0, hops)
