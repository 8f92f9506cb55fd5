"""The site as the API gives it, in SI units."""

from dataclasses import dataclass
from typing import Literal

from controller.history.records import may_be_estimated
from controller.law.network import Network
from controller.law.staging import staging
from controller.planning.bounds import reserve_level
from controller.site.alarm_levels import alarm_levels
from controller.site.model import Link, Site
from controller.site.operations import time_of_day
from controller.supervisor import stale_after


@dataclass
class UnitView:
    symbol: str
    size: float


@dataclass
class TankView:
    height: float
    min_level: float
    max_level: float
    low_alarm: float
    high_alarm: float
    zone: str
    device: str | None
    target: float | None
    low_switch: float | None
    high_switch: float | None
    may_be_estimated: bool
    reserve_level: float
    other_links: dict[str, str]


@dataclass
class StageView:
    least: float
    most: float


@dataclass
class LinkView:
    kind: Literal["two_way", "pump", "valve"]
    tail: str
    head: str
    min_flow: float
    max_flow: float
    metered: bool
    device: str | None
    has_fallback: bool
    pump_devices: list[str]
    stages: list[StageView]
    tariff: str | None
    has_power: bool


@dataclass
class SourceView:
    calendar: dict[str, float]
    min_target: float | None
    max_target: float | None


@dataclass
class SiteView:
    name: str
    revision: str
    period: float
    stale_after: float
    balance: Literal["fill", "level", "head"]
    time_zone: str | None
    units: dict[str, UnitView]
    tanks: dict[str, TankView]
    links: dict[str, LinkView]
    sources: dict[str, SourceView]
    currency: str | None
    tariffs: list[str]
    controller: str | None


def _tank_view(site: Site, name: str, zone: int) -> TankView:
    tank, (low, high, _) = site.tanks[name], alarm_levels(site, name)
    return TankView(
        height=tank.height,
        min_level=tank.min_level,
        max_level=tank.max_level,
        low_alarm=low,
        high_alarm=high,
        zone=tank.zone or name,
        device=tank.level.device if tank.level else None,
        target=tank.target.value if tank.target else None,
        low_switch=tank.low_switch.at if tank.low_switch else None,
        high_switch=tank.high_switch.at if tank.high_switch else None,
        may_be_estimated=may_be_estimated(site, name),
        reserve_level=reserve_level(tank),
        other_links=site.part.neighbours[zone] if site.part else {},
    )


def _source_view(site: Site, name: str) -> SourceView:
    source, day = site.sources[name], site.calendar.targets.get(name, {})
    return SourceView(
        calendar=dict(sorted((f"{time_of_day(text):%H:%M}", target.value) for text, target in day.items())),
        min_target=source.min_target.value if source.min_target else None,
        max_target=source.max_target.value if source.max_target else None,
    )


def _stages(link: Link) -> list[StageView]:
    if not (link.pumps or link.min_flow):
        return []
    marks = staging(link)
    return [StageView(least, most) for least, most in zip(marks.least[1:], marks.most[1:], strict=True)]


def site_view(network: Network, revision: str) -> SiteView:
    site = network.site
    units = {"length": site.units.length, "flow": site.units.flow, "target": site.balance_unit}
    tanks = {
        name: _tank_view(site, name, zone)
        for name, zone in zip(site.tanks, network.zone_of.tolist(), strict=True)
    }
    links = {
        name: LinkView(
            kind=link.kind,
            tail=link.tail,
            head=link.head,
            min_flow=least,
            max_flow=link.max_flow,
            metered=bool(link.meter),
            device=link.device,
            has_fallback=link.fallback is not None,
            pump_devices=link.pump_devices,
            stages=_stages(link),
            tariff=link.tariff,
            has_power=bool(link.power),
        )
        for (name, link), least in zip(site.links.items(), network.min_flow.tolist(), strict=True)
    }
    sources = {name: _source_view(site, name) for name in site.sources}
    return SiteView(
        site.name, revision, network.period, stale_after(network.period), site.control.balance,
        site.calendar.time_zone, {key: UnitView(unit.symbol, unit.size) for key, unit in units.items()},
        tanks, links, sources, site.currency, list(site.tariffs), site.controller,
    )  # fmt: skip
