"""From what a survey saw to what a site declares: flows, tolerances, demands, the period and the gains."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Floats, total
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.crossings import Crossing, Crossings
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.model_prices import Price, pump_price
from plant_sim.epanet.survey import Survey
from plant_sim.epanet.walk import Walk, walk
from plant_sim.epanet.zones import Layout

TARGET = 0.76  # of fill
CYCLE = 8 * 3600.0  # seconds from one start of a station's usual pump to the next, where the tanks allow
SWINGS = 0.12, 0.42  # of fill: the least and the most between that pump's start and its stop
INTEGRAL_TIME = 2 * 86400.0  # it learns the mean demand, and leaves the peaks of each day to the tanks
SHORTEST_RUN = 600.0  # seconds, for both the least run and the least rest; shorter in a tank too small for it
WATCHDOG_PERIODS = 3
_PERIODS = (30, 15, 10, 5, 2, 1)  # seconds
_MARGIN = 0.05  # on top of the largest deviation seen
_NO_FLOW = 1e-5  # m^3/s


@dataclass(frozen=True)
class ZonePlan:
    name: str
    tanks: dict[int, float]
    """Each tank's share of the volume."""
    volume: float
    """Between the limits; infinite for a source."""
    fill: float
    """At the start; the target for a source."""
    mean_demand: float
    max_demand: float
    max_inflow: float


@dataclass(frozen=True)
class LinkPlan:
    name: str
    crossing: Crossing
    stage_flows: tuple[float, ...]
    tolerance: float
    band: float
    bias: float
    min_run: float
    powers: tuple[float, ...]
    price: Price | None
    """None for a valve."""


def _figures(value: float, count: int = 3) -> float:
    return float(f"{value:.{count}g}")


def _name(ids: list[str], taken: set[str]) -> str:
    """A name for the group, which is then added to `taken`."""
    name = "_".join(ids)
    if len(ids) > 1 and len(name) > 24:
        name = f"{ids[0]}_etc"
    while len(ids) > 1 and name in taken:
        name += "_"
    taken.add(name)
    return name


class Design:
    def __init__(
        self,
        engine: Engine,
        controls: Controls,
        layout: Layout,
        crossings: Crossings,
        survey: Survey,
        watched: Iterable[int],
    ) -> None:
        """`watched` are nodes whose pressure matters whether they have consumers or not."""
        self.engine, self.layout, self.survey, self._crossings = engine, layout, survey, crossings.found
        self.left = dict(crossings.left)
        """The links that stay with the model, each with the reason."""
        ratings = {crossing: rating for crossing in crossings.found if (rating := self._rate(crossing))}
        self._driven = list(ratings)
        for link in self.left:
            controls.release(link)
        consumers = np.union1d(np.flatnonzero(~np.isnan(survey.pressures)), list(watched)).astype(np.intp)
        self.walk: Walk | None = walk(engine, controls, layout, self._driven, consumers) if ratings else None
        self.zones = self._plan_zones()
        duties = self._duties(ratings)
        taken = set(engine.link_ids)
        self.links = [
            self._plan_link(crossing, stages, tolerance, duties[crossing], taken)
            for crossing, (stages, tolerance) in ratings.items()
        ]
        self.period = self._period()
        self.shut_when_full = [
            tank
            for tank in sorted(survey.fills)
            if len(layout.zones[layout.zone_of[tank]].tanks) > 1
            and not engine.node_values([tank], en.CANOVERFLOW)[0]
        ]
        """Tanks with mates that the model's own rules let fill, so that they must have a valve at the top."""

    def _gained(self, crossing: Crossing, flows: ArrayLike) -> Floats:
        """A link with a bypass is rated by what it adds. The bypass's flow is netted off the demand."""
        flows = np.asarray(flows, dtype=np.float64)
        if idle := self.survey.ordinary[crossing, 0] or self.survey.seen[crossing, 0]:
            gained: Floats = np.maximum(flows - np.median(idle), 0)
            return gained
        # Between zones that pipes join anyway, what runs back now and then counts as demand like the rest.
        ends = self.layout.piece_of[
            [self.engine.tails[crossing.links[0]], self.engine.heads[crossing.links[0]]]
        ]
        return np.maximum(flows, 0) if ends[0] == ends[1] else flows

    def _rate(self, crossing: Crossing) -> tuple[list[float], float] | None:
        """The flow of each stage and the tolerance that covers all that was seen, unless it is of no use."""
        keys = [(crossing, count + 1) for count in range(len(crossing.links))]
        seen = [self._gained(crossing, self.survey.seen[key]) for key in keys]
        ordinary = [
            self._gained(crossing, self.survey.ordinary[key] or self.survey.seen[key]) for key in keys
        ]
        reason = None
        if not all(map(len, seen)):
            reason = "EPANET found no sound flows with it switched"
        elif min(flows.min() for flows in seen) < -_NO_FLOW:
            reason = "water can run backwards through it"
        elif np.median(ordinary[-1]) < _NO_FLOW:
            reason = "it mostly delivers nothing"
        if reason:
            self.left |= dict.fromkeys((*crossing.links, *crossing.pumps, *crossing.bypasses), reason)
            return None
        unit, stages, worst = self.engine.flow_unit.size, [0.0], 0.0
        for flows, mostly in zip(seen, ordinary, strict=True):
            # A tolerance is at most 100 %, so a stage is never declared at under half of its most.
            usual = max(np.median(mostly), flows.max() / (2 - _MARGIN), 1.02 * stages[-1], _NO_FLOW)
            stages.append(_figures(usual / unit) * unit)
            most = stages[-1] if crossing.is_metered else flows.max()
            worst = max(worst, most / stages[-1] - 1, 1 - flows.min() / stages[-1])
        return stages[1:], min(math.ceil((worst + _MARGIN) * 100 - 1e-6) / 100, 1.0)

    def _draws(self, flows: Floats, stored: Floats) -> Floats:
        """A zone's demand is all that leaves it, but for what the driven links take."""
        draws = -stored
        for crossing, flow in zip(self._driven, flows.T, strict=True):
            draws[:, [crossing.tail, crossing.head]] += np.outer(self._gained(crossing, flow), (-1, 1))
        return draws

    def _plan_zones(self) -> list[ZonePlan]:
        engine, layout = self.engine, self.layout
        seconds, flows, stored = map(np.array, zip(*self.survey.moments, strict=True))
        draws = self._draws(flows[:, [self._crossings.index(each) for each in self._driven]], stored)
        means = np.average(draws, axis=0, weights=seconds)
        if (seen := self.walk) and len(seen.flows):  # pipes between zones carry more than under the own rules
            stored = np.array(
                [total(layout.zone_of[seen.tanks], row, len(layout.zones)) for row in seen.inflows]
            )
            draws = np.vstack((draws, self._draws(seen.flows, stored)))
        plans, taken = [], set(engine.node_ids)
        for zone, mean, drawn in zip(layout.zones, means, draws.T, strict=True):
            name = _name(sorted(engine.node_ids[node] for node in zone.tanks or zone.reservoirs), taken)
            volumes = engine.usable_volumes(zone.tanks)
            shares = dict(zip(zone.tanks, (volumes / volumes.sum()).tolist(), strict=True))
            water = sum(self.survey.initial_water[tank] for tank in zone.tanks)
            volume, fill = (volumes.sum(), water / volumes.sum()) if zone.tanks else (math.inf, TARGET)
            plans.append(
                ZonePlan(
                    name=name,
                    tanks=shares,
                    volume=volume,
                    fill=fill,
                    mean_demand=mean,
                    max_demand=max(drawn.max(), 0.0),
                    max_inflow=-drawn.min() if drawn.min() < -_NO_FLOW else 0.0,
                )
            )
        return plans

    def _duties(self, ratings: dict[Crossing, tuple[list[float], float]]) -> dict[Crossing, float]:
        """The mean flow of each link, if those into a zone share its demand by their size."""
        tails, heads = (
            np.array([getattr(c, end) for c in ratings], dtype=np.intp) for end in ("tail", "head")
        )
        sizes = np.array([stages[-1] for stages, _ in ratings.values()])
        demand, count = np.array([zone.mean_demand for zone in self.zones]), len(self.zones)
        duty: Floats = np.zeros(len(sizes))
        for _ in ratings:  # each round carries the demand one link further upstream
            need = np.maximum(demand + np.bincount(tails, duty, count), 0)
            duty = np.minimum(need[heads] / np.bincount(heads, sizes, count)[heads], 1) * sizes
        return dict(zip(ratings, duty.tolist(), strict=True))

    def _plan_link(
        self, crossing: Crossing, stages: list[float], tolerance: float, duty: float, taken: set[str]
    ) -> LinkPlan:
        """The band is set by the *usual* pump: the one that starts and stops at the mean demand."""
        tail, head = self.zones[crossing.tail], self.zones[crossing.head]
        usual = min(int(np.searchsorted(stages, duty)), len(stages) - 1)
        step = float(np.diff(stages, prepend=0)[usual])
        pace = step * (1 / tail.volume + 1 / head.volume)
        runs = 1 - (stages[usual] - duty) / step  # this share of the time
        swing = float(np.clip(CYCLE * pace * max(runs * (1 - runs), 0.15), *SWINGS))
        # At its middle the bias centres the swing. A zone that starts fuller than its feeder starts with
        # more, so that it is not run down while the feeder fills.
        bias = min(stages[usual] - step / 2 + max(head.fill - tail.fill, 0) * step / swing, stages[-1])
        name = _name([self.engine.link_ids[link] for link in crossing.links], taken)
        min_run = min(SHORTEST_RUN, swing / pace / 2)
        band, price = (
            swing * stages[-1] / step,
            pump_price(self.engine, crossing.pumps[0]) if crossing.pumps else None,
        )
        return LinkPlan(
            name,
            crossing,
            tuple(stages),
            tolerance,
            band,
            bias,
            min_run,
            self._powers(crossing, stages),
            price,
        )

    def _powers(self, crossing: Crossing, stages: list[float]) -> tuple[float, ...]:
        """The mean at each stage. One that the walk never met goes by its flow."""
        assert self.walk is not None
        at = self._driven.index(crossing)
        counts, power, flows = (each[:, at] for each in (self.walk.counts, self.walk.power, self.walk.flows))
        per_flow = power.sum() / max(flows.sum(), _NO_FLOW)
        return tuple(
            _figures(power[counts == count].mean() if (counts == count).any() else per_flow * flow)
            for count, flow in enumerate(stages, 1)
        )

    def _period(self) -> int:
        """The longest at which the level limits keep back no more than a tenth of any zone."""
        throughput = np.array([zone.max_demand + zone.max_inflow for zone in self.zones])
        for link in self.links:
            throughput[[link.crossing.tail, link.crossing.head]] += link.stage_flows[-1] * (
                1 + link.tolerance
            )
        pace = max(flow / zone.volume for flow, zone in zip(throughput, self.zones, strict=True))
        return next((p for p in _PERIODS if 2 * (WATCHDOG_PERIODS + 1) * p * pace <= 0.1), _PERIODS[-1])
