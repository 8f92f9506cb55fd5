"""Follows the plan in force, and says when another is needed.

It never plans. Whoever runs the supervisor takes each `request` to a planner, and comes back with `receive`
or `fail`. A link that no plan covers is the law's, so nothing here can leave a tank unattended.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, some
from controller.law.decision import Decision
from controller.law.law import Law
from controller.planning.bounds import Bounds
from controller.planning.model import Model
from controller.planning.plan import HORIZON, Plan, Situation
from controller.site.units import show_time
from controller.supervisor.brims import Brims
from controller.supervisor.link_faults import Reaction
from controller.supervisor.month_peaks import MonthPeaks
from controller.supervisor.plan_state import PlanState, Standing
from controller.supervisor.reserves import Reserves
from controller.supervisor.unmodelled_demand import UnmodelledDemand
from controller.supervisor.zone_watch import ZoneWatch

PLAN_TIME = 120.0  # seconds within which a planner must answer
_HOUR, _WEEK = 3600.0, 7 * 86400.0
_WAIT = 60.0  # seconds for which a link keeps its flow, rather than start for the law and stop for the plan
_AFTER_A_CHANGE, _AFTER_A_DRIFT, _AFTER_A_FAILURE = 20.0, 600.0, 300.0  # from one request to the next
_DRIFT, _FAR = 0.015, 0.1  # of a band's range: what counts if it will pass a bound, and what always does
_WEEKS_LOSS = 0.01  # of all storage: the most that a week may end below its start
_STARTS_FADE = 4 * _HOUR
_LEAST_STORAGE = 1800.0  # seconds of its first pump's flow, which a link's zone must hold to be planned with


@dataclass(frozen=True, kw_only=True)
class Proposal:
    flows: Floats
    """NaN for the links that the law drives."""
    steer_to: dict[int, float]
    """Zones that a plan swings. To the law they look at rest, so that their neighbours do not swing along."""


class PlanFollower:
    def __init__(self, law: Law, watch: ZoneWatch) -> None:
        self._law, network = law, law.network
        self._model = model = Model(network)
        self._bounds = Bounds(model.stores, law)
        self._reserves, self._peaks = Reserves(law, self._bounds), MonthPeaks(law)
        self._brims = Brims(law, self._bounds)
        hydraulics = network.site.hydraulics
        self.unmodelled = UnmodelledDemand(model, watch) if hydraulics.effects or hydraulics.demand else None
        self._demand = self.unmodelled or watch.demand
        first = np.array(
            [link.pump_flow * bool(link.pumps or link.min_flow) for link in network.site.links.values()]
        )
        roomy = network.per_node(network.usable, np.inf)[model.served] >= _LEAST_STORAGE * first
        self._plannable, self._priced = model.priced & roomy, np.flatnonzero(model.priced).tolist()
        self._drift = _DRIFT * model.stores.band_usable + model.stores.bands @ model.stores.consumers().doubt
        self._plan: Plan | None = None
        self._failure: str | None = None
        self._asked_at, self._asked_hour, self._pending = -np.inf, np.nan, False
        self._asked_for: tuple[bytes, ...] | None = None
        self._uncovered_since = np.full(network.links, np.inf)
        self._week_end, self._week_volume = -np.inf, 0.0
        self._starts = np.zeros(network.links)
        self._counted: tuple[float, Floats] | None = None
        self.state = PlanState(plan=None, problem=None, failed=False, links={})

    def inherit(self, old: "PlanFollower") -> None:
        """A plan is for one site file, so a reload waits for a new one."""
        self._peaks.watts, self._failure = dict(old._peaks.watts), old._failure
        if self._model.stores.names == old._model.stores.names:
            self._week_end, self._week_volume = old._week_end, old._week_volume
        if self.unmodelled and old.unmodelled:
            self.unmodelled.demand.recall(old.unmodelled.demand.learnt())

    def propose(
        self,
        now: float,
        clock: float,
        elapsed: float,
        levels: Floats,
        measured: Floats,
        faults: Reaction,
        manual: Floats,
    ) -> Proposal:
        """`levels` are those that the law goes by; `measured` is NaN for any that is only estimated."""
        law, network = self._law, self._law.network
        self._now, self._clock, self._levels, self._faults, self._manual = now, clock, levels, faults, manual
        self._peaks.update(now, elapsed)
        if self._pending and now > self._asked_at + PLAN_TIME:
            self.fail(f"the planner did not answer within {show_time(PLAN_TIME)}")
        elif self._plan and now > self._plan.made_at + _HOUR + 2 * PLAN_TIME + 2 * network.period:
            self.fail("the last plan is too old")
        volumes = network.volumes(measured)
        free = np.isnan(manual) & ~faults.stopped
        seen = free & ~np.isnan(network.at_ends(volumes)).any(axis=0) if some(volumes != volumes) else free
        self._planned = planned = self._plannable & seen

        flows, plan = np.full(network.links, np.nan), self._plan
        if plan:
            flows = np.where(planned & plan.planned, plan.flows[plan.slot(now)], np.nan)
        waiting = planned & np.isnan(flows)
        self._uncovered_since = np.where(waiting, np.minimum(self._uncovered_since, now), np.inf)
        waiting &= (now - self._uncovered_since < _WAIT) & (self._failure is None)
        flows = np.where(waiting, law.sent, flows)
        steer_to = self._at_rest(flows == flows, free, volumes)

        links: dict[int, Standing] = {
            j: "waiting" if waiting[j] else "plan" if flows[j] == flows[j] else "law" for j in self._priced
        }
        flows, draining = self._brims.drain(flows, volumes)
        flows, cut = self._brims.cut(flows, volumes)
        if some(cut | draining):
            links |= dict.fromkeys(np.flatnonzero(draining).tolist(), "drains")
            links |= dict.fromkeys(np.flatnonzero(cut).tolist(), "full")
        if self._reserves.update(measured):
            flows, filling, sparing = self._reserves.overrule(flows, seen, volumes)
            links |= dict.fromkeys(np.flatnonzero(filling).tolist(), "reserve")
            links |= dict.fromkeys(np.flatnonzero(sparing).tolist(), "spares")
        problem = None if plan else self._failure or "the first plan is being made"
        self.state = PlanState(plan=plan, problem=problem, failed=self._failure is not None, links=links)
        return Proposal(flows=flows, steer_to=steer_to)

    def _at_rest(self, followed: Bools, free: Bools, volumes: Floats) -> dict[int, float]:
        served, zones = self._model.served, len(volumes)
        if not some(free & ~followed):
            return {}
        swung = set(served[followed].tolist()) - set(served[free & ~followed].tolist())
        # Below its floor a zone is seen to be short, and its neighbours share the shortage.
        return {zone: max(float(volumes[zone]), self._bounds.floor[zone]) for zone in swung if zone < zones}

    def request(self, decision: Decision) -> Situation | None:
        """After each step. What it returns must be answered within PLAN_TIME."""
        waited = self._now - self._asked_at
        if self._pending or waited < (_AFTER_A_FAILURE if self._failure else _AFTER_A_CHANGE):
            return None
        law, faults = self._law, self._faults
        in_service = np.array([station.in_service for station in law.stations.values()])
        facts = (
            self._planned,
            faults.stopped,
            faults.barred,
            self._manual,
            in_service,
            law.aims.values[law.network.zones :],
        )
        asked_for = tuple(b"" if each is None else each.tobytes() for each in facts)
        due = self._clock // _HOUR != self._asked_hour or waited >= _HOUR or not self._plan
        if not (due or asked_for != self._asked_for or (waited >= _AFTER_A_DRIFT and self._has_drifted())):
            return None
        self._asked_at, self._asked_hour, self._asked_for = self._now, self._clock // _HOUR, asked_for
        self._pending = True
        return self._situation(decision)

    def plan_again(self) -> None:
        """Something has changed that only the caller knows of, such as the prices."""
        self._asked_for = None

    def receive(self, plan: Plan) -> None:
        if self._pending and plan.made_at == self._asked_at:
            self._plan, self._failure, self._pending = plan, None, False
            self._peaks.go_by(plan)
            self._brims.forget()

    def fail(self, why: str) -> None:
        self._plan, self._failure, self._pending = None, why, False

    @property
    def is_waiting(self) -> bool:
        """A request has been neither answered nor given up."""
        return self._pending

    def _has_drifted(self) -> bool:
        plan, stores = self._plan, self._model.stores
        assert plan is not None
        if any(self.state.links.get(link) == "full" for link in self._law.stations):
            return True
        slot = plan.slot(self._now)
        along = (self._now - plan.edges[slot]) / (plan.edges[slot + 1] - plan.edges[slot])
        expected = (1 - along) * plan.volumes[slot] + along * plan.volumes[slot + 1]
        drift = stores.bands @ np.nan_to_num(stores.volumes(self._levels) - expected)
        if not some(np.abs(drift) > self._drift):
            return False
        ahead = plan.volumes[slot + 1 : plan.slot(plan.made_at + _HOUR) + 2]
        ahead = np.nan_to_num(ahead) @ stores.bands.T + drift
        low = (drift < -self._drift) & (ahead < self._bounds.floor).any(axis=0)
        high = (drift > self._drift) & (ahead > self._bounds.ceiling).any(axis=0) & ~stores.band_shuts
        return some(low | high | (np.abs(drift) > self._drift + _FAR * stores.band_usable))

    def _situation(self, decision: Decision) -> Situation:
        law, stores, bounds, now = self._law, self._model.stores, self._bounds, self._now
        volumes = stores.volumes(self._levels)
        if now >= self._week_end and not some(np.isnan(volumes)):
            self._week_end = now + _WEEK
            reachable = min(
                volumes.sum(), bounds.ceiling[: law.network.zones].sum() + stores.usable.sum() / 100
            )
            self._week_volume = float(reachable - _WEEKS_LOSS * stores.usable.sum())
        capacity = np.array((decision.stages.low, decision.stages.high)) * ~self._faults.stopped
        least, most = np.where(np.isnan(self._manual), capacity, np.clip(self._manual, *capacity))
        since, counted = np.full(law.network.links, np.inf), np.zeros(law.network.links)
        for link, station in law.stations.items():
            since[link], counted[link] = (
                min(p.since for p in station.pumps),
                sum(p.start_count for p in station.pumps),
            )
        then, before = self._counted or (now, counted)
        self._starts = self._starts * np.exp((then - now) / _STARTS_FADE) + counted - before
        self._counted = now, counted
        demand, spread = self._demand.ahead(int(HORIZON / _HOUR) + 2)
        return Situation(
            time=now,
            clock=self._clock,
            volumes=volumes,
            aims=bounds.aims(),
            floor=bounds.floor,
            ceiling=bounds.ceiling,
            week_end=self._week_end,
            week_volume=self._week_volume,
            peaks=dict(self._peaks.watts),
            demand=demand,
            spread=spread,
            planned=self._planned,
            least=least,
            most=most,
            flows=decision.flows,
            since=since,
            starts=self._starts,
        )
