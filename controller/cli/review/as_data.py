"""`stillwell check --json`. Every number is in SI units; docs/check.md lists the fields."""

import math
from dataclasses import asdict
from typing import Any

from controller.cli.review.findings import Review
from controller.cli.review.names import place
from controller.site.errors import SiteError
from controller.site.machines import witnesses
from controller.site.model import NamedPoint
from controller.site.tariffs import WEEKDAYS, Tariff
from controller.tables.day_ahead import PriceFile

FORMAT = 1
_TANK_KEYS = (
    "height",
    "elevation",
    "min_level",
    "max_level",
    "tolerance",
    "max_demand",
    "mean_demand",
    "zone",
    "max_inflow",
    "on_unknown_level",
    "reserve",
)
_LINK_KEYS = (
    "max_flow",
    "min_flow",
    "lag",
    "tolerance",
    "initial_bias",
    "pumps",
    "max_running",
    "pump_names",
    "tariff",
)


def invalid(error: SiteError) -> dict[str, Any]:
    return _outline("invalid") | {"problems": [asdict(problem) for problem in error.problems]}


def valid(review: Review) -> dict[str, Any]:
    site = review.site
    return _outline("unbalanced" if review.problems else "fine") | {
        "name": site.name,
        "period": site.control.period,
        "balance": site.control.balance,
        "pieces": [{"tanks": piece.tanks, "sources": piece.sources} for piece in review.pieces],
        "sources": {name: {"target": s.target.value, "head": s.head} for name, s in site.sources.items()},
        "tanks": _tanks(review),
        "zones": _zones(review),
        "links": _links(review),
        "currency": site.currency,
        "tariffs": {name: _tariff(each, review.price_files.get(name)) for name, each in site.tariffs.items()},
        "controllers": {name: asdict(duty) for name, duty in review.duties.items()},
        "standby": site.standby
        and {
            "lease": site.standby.lease,
            "takeover": site.standby.takeover(site.control.period),
            "witnesses": witnesses(site),
        },
        "points": [_point(named) for named in site.points()],
        "problems": [asdict(problem) for problem in review.problems],
        "warnings": [asdict(warning) for warning in review.warnings],
    }


def _outline(verdict: str) -> dict[str, Any]:
    return {"format": FORMAT, "verdict": verdict, "tanks": {}, "links": {}, "problems": [], "warnings": []}


def _tanks(review: Review) -> dict[str, Any]:
    network, tanks = review.network, {}
    for (name, tank), zone, volume in zip(
        review.site.tanks.items(), network.zone_of.tolist(), review.tank_volumes.tolist(), strict=True
    ):
        tanks[name] = {key: getattr(tank, key) for key in _TANK_KEYS} | {
            "area": tank.area or volume / (tank.max_level - tank.min_level),
            "target": tank.target.value if tank.target else None,
            "usable_volume": volume,
            **_kept_back(review, zone),
        }
    return tanks


def _zones(review: Review) -> dict[str, Any]:
    return {
        name: {"tanks": tanks, "usable_volume": review.network.usable[zone], **_kept_back(review, zone)}
        for zone, (name, tanks) in enumerate(review.site.zones.items())
    }


def _kept_back(review: Review, zone: int) -> dict[str, float]:
    return {
        "demand_reserve": review.reserves[0, zone],
        "inflow_reserve": review.reserves[1, zone],
        "buffer_at_minimum": review.buffer[0, zone],
        "buffer_at_maximum": review.buffer[1, zone],
    }


def _links(review: Review) -> dict[str, Any]:
    gains, links = review.gains, {}
    for number, (name, link) in enumerate(review.site.links.items()):
        at = review.switch_levels.get(number)
        links[name] = {
            "kind": link.kind,
            "from": link.tail,
            "to": link.head,
            "from_zone": place(review.site, link.tail),
            "to_zone": place(review.site, link.head),
            **{key: getattr(link, key) for key in _LINK_KEYS},
            "proportional_band": gains.band[number],
            "integral_time": None if math.isinf(gains.integral_time[number]) else gains.integral_time[number],
            "horizon": review.guard.horizon[number],
            "switch_levels": {"tank": at.tank, "start": at.start, "stop": at.stop} if at else None,
            "stage_powers": link.stage_powers if link.power else None,
            "fallback": dict(link.fallback) if link.fallback else None,
        }
    return links


def _tariff(tariff: Tariff, file: PriceFile | None) -> dict[str, Any]:
    market = file and file.market
    return {
        "prices": tariff.prices,
        "when": [
            {
                "days": [WEEKDAYS[day] for day in sorted(set(when.days or range(7)))],
                "from": "{:02}-{:02}".format(*when.first or (1, 1)),
                "until": "{:02}-{:02}".format(*when.last or (12, 31)),
                "prices": when.prices,
            }
            for when in tariff.when
        ],
        "peak_charge": tariff.peak_charge,
        "peak_interval": tariff.peak_interval,
        "day_ahead": market and {"start": market.edges[0], "end": market.edges[-1]},
    }


def _point(named: NamedPoint) -> dict[str, Any]:
    point = named.point
    return {
        "key": named.key,
        "device": point.device,
        "address": str(point.address),
        "modicon": point.address.modicon,
        "type": point.type,
        "order": point.order,
        "written": named.is_written,
        "bit": point.bit,
        "mask": point.mask,
        "read_back": point.read_back and str(point.read_back),
    }
