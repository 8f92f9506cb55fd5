"""The metrics of tanks, links, pumps, sources and devices. Their names are public, and never change."""

import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import TypeAlias

from controller.history.work import Work, WorkGauge
from controller.mqtt.metric import DataType, Metric, Value, folders
from controller.site.model import Link, Site, Tank
from controller.supervisor import Quality, Snapshot, pump_states

_Read: TypeAlias = Callable[[Snapshot, Work], tuple[Value, ...]]
"""The values of one thing."""

_FLOW = "m³/s"
_TANK = (
    Metric("level", DataType.DOUBLE, "m"),
    Metric("estimate", DataType.DOUBLE, "m"),
    Metric("quality", DataType.STRING),
    Metric("low_switch", DataType.BOOLEAN),
    Metric("high_switch", DataType.BOOLEAN),
)
_TAGS = (Metric("tagged_out", DataType.BOOLEAN), Metric("tags", DataType.STRING))
_LINK = (
    Metric("flow", DataType.DOUBLE, _FLOW),
    Metric("metered", DataType.BOOLEAN),
    Metric("setpoint", DataType.DOUBLE, _FLOW),
    Metric("power", DataType.DOUBLE, "W"),
    Metric("mode", DataType.STRING),
    *_TAGS,
)
_PUMP = (
    Metric("state", DataType.STRING),
    Metric("running", DataType.BOOLEAN),
    Metric("run_time", DataType.INT64, "s"),
    Metric("starts", DataType.INT64),
    *_TAGS,
)
_ON = {0.0: False, 1.0: True}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _tank(number: int, snapshot: Snapshot, _: Work) -> tuple[Value, ...]:
    tanks = snapshot.tanks
    estimate = tanks.estimates.get(number)
    switches = [math.nan] * 2 if tanks.switches is None else tanks.switches[:, number].tolist()
    return (
        _number(tanks.levels.item(number)),
        _number(estimate.level) if estimate else None,
        Quality(tanks.quality.item(number)).name.lower(),
        *map(_ON.get, switches),
    )


def _tags(snapshot: Snapshot, link: int, *pumps: int | None) -> tuple[bool, str]:
    lines = [
        f"{tag.user}, since {datetime.fromtimestamp(tag.since, UTC):%Y-%m-%d %H:%M} UTC: {tag.note}"
        for pump in pumps
        for tag in snapshot.links.tags.get((link, pump), ())
    ]
    return bool(lines), "\n".join(lines)


def _link(number: int, snapshot: Snapshot, work: Work) -> tuple[Value, ...]:
    """And then its pumps."""
    values: list[Value] = [
        _number(work.flows.item(number)),
        work.metered.item(number),
        _number(snapshot.decision.flows.item(number)),
        _number(work.watts.item(number)),
        snapshot.links.modes[number],
        *_tags(snapshot, number, None),
    ]
    for place, pump in enumerate(pump_states(snapshot, number)):
        running = _ON.get(work.pumps_running.item(snapshot.first_pump[number] + place))
        # In whole minutes, or a running pump would be news in every cycle.
        run_time = int(pump.run_time // 60) * 60
        values += None if pump.state == "unknown" else pump.state, running, run_time, int(pump.starts)
        values += _tags(snapshot, number, None, place)
    return tuple(values)


def _source(number: int, snapshot: Snapshot, _: Work) -> tuple[Value, ...]:
    return (_number(snapshot.targets.item(number)),)


def _device(name: str, snapshot: Snapshot, _: Work) -> tuple[Value, ...]:
    return (name in snapshot.devices.lost,)


def _within(folder: str, metrics: tuple[Metric, ...], **fitted: object) -> list[Metric | None]:
    """None in the place of each metric whose equipment is not `fitted`."""
    return [m._replace(name=f"{folder}/{m.name}") if fitted.get(m.name, True) else None for m in metrics]


def _of_tank(folder: str, tank: Tank) -> list[Metric | None]:
    return _within(folder, _TANK, low_switch=tank.low_switch, high_switch=tank.high_switch)


def _of_link(folder: str, link: Link) -> list[Metric | None]:
    metrics = _within(folder, _LINK, power=link.power)
    for pump in folders(f"{folder}/pumps", link.pump_names).values():
        metrics += _within(pump, _PUMP)
    return metrics


def _things(site: Site) -> Iterator[tuple[list[Metric | None], _Read]]:
    for number, (name, folder) in enumerate(folders("tanks", site.tanks).items()):
        yield _of_tank(folder, site.tanks[name]), partial(_tank, number)
    for number, (name, folder) in enumerate(folders("links", site.links).items()):
        yield _of_link(folder, site.links[name]), partial(_link, number)
    target = Metric("target", DataType.DOUBLE, "" if site.control.balance == "fill" else "m")
    for number, folder in enumerate(folders("sources", site.sources).values()):
        yield _within(folder, (target,)), partial(_source, number)
    for name, folder in folders("devices", site.devices).items():
        yield _within(folder, (Metric("lost", DataType.BOOLEAN),)), partial(_device, name)


class PlantMetrics:
    """For one version of the site."""

    def __init__(self, site: Site) -> None:
        self._things, self._gauge = list(_things(site)), WorkGauge(site)
        self.metrics = tuple(metric for metrics, _ in self._things for metric in metrics if metric)

    def read(self, snapshot: Snapshot | None) -> dict[Metric, Value]:
        """Without a snapshot, nothing is known."""
        if snapshot is None:
            return dict.fromkeys(self.metrics)
        work = self._gauge.between(snapshot, snapshot)
        return {
            metric: value
            for metrics, read in self._things
            for metric, value in zip(metrics, read(snapshot, work), strict=True)
            if metric
        }
