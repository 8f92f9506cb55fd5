"""Says in words why a planned link runs or waits now. Each claim is read off the plan itself."""

from datetime import datetime

import numpy as np

from controller.planning.plan import Plan, Shortfall
from controller.planning.prices import Prices
from controller.site.model import Site
from controller.supervisor import Snapshot, cause

_DAY = 86400.0
_CHEAP = 0.1  # of the way from the day's lowest price to its highest


def _moment(plan: Plan, time: float, prices: Prices) -> str:
    today, then = (datetime.fromtimestamp(round(t + plan.posix), prices.zone) for t in (plan.made_at, time))
    return f"{then:%H:%M}" if then.date() == today.date() else f"{then:%a %H:%M}"


def shortfall_text(site: Site, plan: Plan, shortfall: Shortfall, prices: Prices) -> str:
    when = "now" if shortfall.time <= plan.made_at else f"from about {_moment(plan, shortfall.time, prices)}"
    tanks = (site.tanks.get(name) for name in site.zones.get(shortfall.name, [shortfall.name]))
    what = {
        "reserve": "{} is below its reserve" if any(t and t.reserve for t in tanks) else "{} is too low",
        "top": "{} is too full",
        "pressure": "the pressure at {} is too low",
    }
    return f"by the plan, {what[shortfall.need].format(shortfall.name)} {when}"


def reason(snapshot: Snapshot, link: int, prices: Prices) -> str:
    assert snapshot.plan is not None
    state, network, mode = snapshot.plan, snapshot.network, snapshot.links.modes[link]
    tail, head = (network.names[ends[link]] for ends in (network.tails, network.heads))
    held = cause(snapshot, link)
    match state.links[link]:
        case _ if snapshot.links.faults.stopped[link]:
            return held or "it is switched off"
        case _ if mode == "manual":
            words = "it is in manual, and the plan counts on that flow"
        case "reserve":
            words = "a tank that it fills is below its reserve, so it is called whatever the price"
        case "spares":
            words = f"it waits, because {tail} is below its reserve"
        case "full":
            words = f"it gives less than planned, because {head} is full sooner than foreseen"
        case "drains":
            words = f"{tail} is too full, so it is called whatever the price"
        case "waiting":
            words = "it keeps its flow while a plan is being made"
        case "plan" if state.plan:
            words = _by_plan(snapshot, state.plan, link, prices)
        case _ if state.plan is None:
            words = "there is no plan, so it holds the target whatever the price"
        case _ if np.isnan(network.at_ends(snapshot.zones.volumes)[:, link]).any():
            words = "a level at one of its ends is not measured, so it holds the target whatever the price"
        case _:
            words = "it holds the target, because its tank is too small to plan with"
    return (
        f"{words}. It is {held}"
        if held and held.startswith(("at ", "held ", "cut "))
        else f"{words}; {held}"
        if held
        else words
    )


def _by_plan(snapshot: Snapshot, plan: Plan, link: int, prices: Prices) -> str:
    tariff, now = snapshot.site.links[snapshot.link_names[link]].tariff, plan.slot(snapshot.time)
    assert tariff is not None
    edges, flows = plan.edges[now:], plan.flows[now:, link]
    price = prices.mean(tariff, edges + plan.posix)
    today = price[edges[:-1] < edges[0] + _DAY]
    cheap = price <= today.min() + _CHEAP * np.ptp(today)
    changes = np.flatnonzero((flows != 0) != (flows[0] != 0))
    until = (
        f"until about {_moment(plan, edges[changes[0]], prices)}"
        if len(changes)
        else "as far as the plan looks"
    )
    runs, waits = ("would run", "would wait") if snapshot.observing else ("runs", "waits")

    def costs(slot: int) -> str:
        return f"{price[slot]:.4g} {snapshot.site.currency or ''}".rstrip() + " a kWh"

    if not flows[0]:
        if len(changes) and price[changes[0]] < price[0]:
            return f"it {waits} {until}, when power costs {costs(changes[0])} instead of {price[0]:.4g}"
        return f"it {waits} {until}: the plan needs no water from it before then"
    if not np.ptp(today) or not plan.power[now, link]:
        return f"it {runs} {until}, to meet the demand"
    if cheap[0]:
        return f"it {runs} {until}; power is cheap now, at {costs(0)}"
    zone, later = snapshot.network.heads[link], int(cheap.argmax())
    if (
        zone < snapshot.network.zones
        and plan.spare[now + later, zone] < flows[:later] @ np.diff(edges)[:later]
    ):
        name, when = snapshot.network.names[zone], _moment(plan, edges[later], prices)
        return (
            f"it {runs} {until} at {costs(0)}: without it, {name} would be below its reserve before "
            f"power is cheap at {when}"
        )
    return f"it {runs} {until} at {costs(0)}: the plan found no cheaper way to keep the levels and pressures"
