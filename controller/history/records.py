"""What the history is made of."""

import json
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from controller.arrays import Floats
from controller.history.work import WorkGauge
from controller.planning.prices import Prices
from controller.site.model import Site
from controller.site.tariffs import JOULES_PER_KWH
from controller.supervisor import Snapshot

SeriesKind: TypeAlias = Literal[
    "level", "quality", "flow", "meter", "target",
    "estimate", "estimate_low", "estimate_high", "estimate_left",
    "running", "power", "cost_rate",
]  # fmt: skip
_OF_AN_ESTIMATE: tuple[SeriesKind, ...] = ("estimate", "estimate_low", "estimate_high", "estimate_left")
EventKind: TypeAlias = Literal["alarm", "command", "login", "service"]
Stored: TypeAlias = tuple[str, str]
"""The kind and name of a series in the file."""


class Series(NamedTuple):
    kind: SeriesKind
    name: str


def as_stored(site: Site, series: Iterable[Series]) -> list[Stored]:
    """Each balance has its own series of targets, so that metres are never read back as shares."""
    target = "target" if site.control.balance == "fill" else f"target_{site.control.balance}"
    return [(target if kind == "target" else kind, name) for kind, name in series]


def may_be_estimated(site: Site, name: str) -> bool:
    """Whether any fault can leave the tank with an estimate for its level."""
    tank = site.tanks[name]
    return (
        (tank.on_unknown_level or site.control.on_unknown_level) == "estimate"
        or len(site.zones[tank.zone or name]) > 1
        or any((tank.backup_level, tank.low_switch, tank.high_switch))
    )


@dataclass(frozen=True)
class Event:
    kind: EventKind
    action: str
    subject: str
    message: str
    user: str = ""
    note: str = ""
    time: float = field(default_factory=lambda: time.time())
    id: int = 0
    """Given when it is stored. It rises even when the clock goes back."""


class Layout:
    """The series of one site, in the order of a sample."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.step = max(site.history.interval, site.control.period)
        metered = {name: j for j, (name, link) in enumerate(site.links.items()) if link.meter}
        self._metered = np.array(list(metered.values()), dtype=np.intp)
        estimable = {i: name for i, name in enumerate(site.tanks) if may_be_estimated(site, name)}
        self._estimate_row = {tank: row for row, tank in enumerate(estimable)}
        pumps = [f"{name}/{pump}" for name, link in site.links.items() for pump in link.pump_names]
        powered = {j: name for j, (name, link) in enumerate(site.links.items()) if link.power}
        priced = {j: name for j, name in powered.items() if site.links[name].tariff}
        self._powered, self._priced = list(powered), list(priced)
        self._tariffs = [site.links[name].tariff or "" for name in priced.values()]
        self._has_work = bool(pumps or powered)
        self.series = [
            *(Series("level", name) for name in site.tanks),
            *(Series("quality", name) for name in site.tanks),
            *(Series("flow", name) for name in site.links),
            *(Series("meter", name) for name in metered),
            *(Series("target", name) for name in site.sources),
            *(Series(kind, name) for name in estimable.values() for kind in _OF_AN_ESTIMATE),
            *(Series("running", name) for name in pumps),
            *(Series("power", name) for name in powered.values()),
            *(Series("cost_rate", name) for name in priced.values()),
        ]

    @cached_property
    def _gauge(self) -> WorkGauge:
        return WorkGauge(self._site)

    def _work(self, snapshot: Snapshot, when: float, prices: Prices) -> tuple[Floats, ...]:
        work = self._gauge.between(snapshot, snapshot)
        now = {tariff: prices.at(tariff, when) / JOULES_PER_KWH for tariff in set(self._tariffs)}
        per_joule = np.array([now[tariff] for tariff in self._tariffs])
        return work.pumps_running, work.watts[self._powered], work.watts[self._priced] * per_joule

    @cached_property
    def text(self) -> str:
        return json.dumps(as_stored(self._site, self.series))

    def sample(self, snapshot: Snapshot, when: float, prices: Prices) -> "Sample":
        flows = np.where(snapshot.links.unknown, np.nan, snapshot.decision.flows)
        estimates = np.full((len(self._estimate_row), len(_OF_AN_ESTIMATE)), np.nan)
        for tank in snapshot.tanks.estimates.keys() & self._estimate_row.keys():
            found = snapshot.tanks.estimates[tank]
            left = found.seconds_left if np.isfinite(found.seconds_left) else np.nan
            estimates[self._estimate_row[tank]] = found.level, found.low, found.high, left
        parts = (
            snapshot.tanks.levels,
            snapshot.tanks.quality,
            flows,
            snapshot.links.meters[self._metered],
            snapshot.targets,
            estimates.ravel(),
            *(self._work(snapshot, when, prices) if self._has_work else ()),
        )
        return Sample(when, self, np.concatenate(parts, dtype="<f4").tobytes())


@dataclass(frozen=True)
class Sample:
    time: float
    layout: Layout
    data: bytes
