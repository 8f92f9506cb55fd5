"""The plan as the API gives it: SI units, Unix seconds, and null for what is unknown."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.history.sampler import wall_time
from controller.planning.plan import HORIZON
from controller.planning.prices import Prices
from controller.supervisor import Snapshot
from controller.web.plan_reasons import reason, shortfall_text


@dataclass
class TariffPlan:
    times: list[float]
    prices: list[float]
    """For a kWh, from each of `times` to the next."""
    problem: str | None


@dataclass
class LinkPlan:
    tariff: str | None
    reason: str
    flows: list[float]
    """From each of the plan's `times` to the next."""
    energy: float | None
    cost: float | None


@dataclass
class TankPlan:
    levels: Sequence[float | None]
    """At each of the plan's `times`."""


@dataclass
class PlanView:
    """All but the prices is an expectation. Without a plan, `made_at` is null and the lists are empty."""

    revision: str
    time: float
    observing: bool
    made_at: float | None
    problem: str | None
    shortfalls: list[str]
    times: list[float]
    energy: float | None
    cost: float | None
    has_peak_charge: bool
    tariffs: dict[str, TariffPlan]
    links: dict[str, LinkPlan]
    tanks: dict[str, TankPlan]


def plan_view(snapshot: Snapshot, revision: str, prices: Prices, price_faults: dict[str, str]) -> PlanView:
    assert snapshot.plan is not None
    site, state, plan, now = snapshot.site, snapshot.plan, snapshot.plan.plan, wall_time(snapshot)
    times, levels = np.zeros(0), np.zeros((0, len(site.tanks)))
    flows = joules = costs = np.zeros((0, len(site.links)))
    if plan:
        first = plan.slot(snapshot.time)
        edges = np.append(snapshot.time, plan.edges[first + 1 :])
        times, flows, left = edges + (now - snapshot.time), plan.flows[first:], np.diff(edges)[:, None]
        joules, costs = (
            plan.power[first:] * left,
            plan.cost[first:] * left / np.diff(plan.edges)[first:, None],
        )
        levels = np.column_stack([np.interp(edges, plan.edges, each) for each in plan.levels.T])
    tariffs, end = {}, times[-1] if plan else now + HORIZON
    for name in dict.fromkeys(link.tariff for link in site.links.values() if link.tariff):
        marks = np.concatenate(([now], prices.changes(name, now, end), [end]))
        tariffs[name] = TariffPlan(marks.tolist(), prices.mean(name, marks).tolist(), price_faults.get(name))
    links = {}
    for link in sorted(state.links):
        tariff = site.links[name := snapshot.link_names[link]].tariff
        energy, cost = (float(each[:, link].sum()) if plan and tariff else None for each in (joules, costs))
        links[name] = LinkPlan(tariff, reason(snapshot, link, prices), flows[:, link].tolist(), energy, cost)
    return PlanView(
        revision=revision,
        time=now,
        observing=snapshot.observing,
        made_at=plan.made_at + (now - snapshot.time) if plan else None,
        problem=state.problem,
        shortfalls=[shortfall_text(site, plan, each, prices) for each in plan.shortfalls] if plan else [],
        times=times.tolist(),
        energy=sum(link.energy or 0.0 for link in links.values()) if plan else None,
        cost=float(costs.sum()) if plan else None,
        has_peak_charge=any(site.tariffs[name].peak_charge for name in tariffs),
        tariffs=tariffs,
        links=links,
        tanks={name: TankPlan(each) for name, each in zip(site.tanks, levels.T.tolist(), strict=True)},
    )
