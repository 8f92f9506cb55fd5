"""Prometheus metrics, worked out when they are scraped."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.service.console_backend import ConsoleBackend
from controller.site.operations import Priority
from controller.supervisor import Mode, Snapshot
from controller.web.work_metrics import work_metrics


def _gauge(name: str, about: str, labels: list[str], rows: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = GaugeMetricFamily(f"stillwell_{name}", about, labels=labels)
    for values, number in rows:
        if number == number:  # an unknown value is absent, so that no rule compares it
            family.add_metric(list(values), float(number))
    return family


def _each(label: str, names: Iterable[str], table: list[tuple[str, str, np.ndarray]]) -> Iterator[Metric]:
    keys = [(name,) for name in names]
    for name, about, values in table:
        yield _gauge(f"{label}_{name}", about, [label], zip(keys, values.tolist(), strict=True))


def _plant(snapshot: Snapshot) -> Iterator[Metric]:
    site, network, decision = snapshot.site, snapshot.network, snapshot.decision
    to_minimum = np.where(snapshot.zones.trend < 0, snapshot.time_to_limit, np.nan)[network.zone_of]
    yield from _each("tank", site.tanks, [
        ("level_meters", "Measured level; absent while unknown or estimated.", snapshot.tanks.levels),
        ("min_level_meters", "Lower level limit.", network.min_level),
        ("max_level_meters", "Upper level limit.", network.max_level),
        ("level_good", "1 while the level can be trusted.", snapshot.tanks.quality == 0),
        ("time_to_minimum_seconds", "At the present rate; absent unless falling.", to_minimum),
    ])  # fmt: skip
    yield from _each("link", site.links, [
        ("flow_cubic_meters_per_second", "Flow sent; absent while unknown.",
         np.where(snapshot.links.unknown, np.nan, decision.flows)),
        ("wanted_cubic_meters_per_second", "Flow wanted, before any limit.", decision.stages.wanted),
        ("measured_cubic_meters_per_second", "Flow by the link's meter.", snapshot.links.meters),
    ])  # fmt: skip
    modes = zip(site.links, snapshot.links.modes, strict=True)
    rows = (((name, mode), mode == present) for name, present in modes for mode in get_args(Mode))
    yield _gauge("link_mode", "1 for the mode that the link is in.", ["link", "mode"], rows)
    unit = "ratio" if site.control.balance == "fill" else "meters"
    yield from _each("source", site.sources, [(f"target_{unit}", "The source's target.", snapshot.targets)])
    answers = np.array([name not in snapshot.devices.lost for name in site.devices])
    yield from _each("device", site.devices, [("up", "1 while the device answers.", answers)])


def _faults(snapshot: Snapshot) -> Iterator[Metric]:
    """Each has rows only for the equipment that it concerns."""
    site, tanks, links, names = snapshot.site, snapshot.tanks, snapshot.links, snapshot.tank_names
    for name, about, field in (
        ("meters", "Estimated level; absent unless the level is estimated.", "level"),
        ("low_meters", "Lower end of the estimate's range.", "low"),
        ("high_meters", "Upper end of the estimate's range.", "high"),
        ("left_seconds", "Until the estimate runs out; absent if it does not.", "seconds_left"),
    ):
        values = (([names[tank]], getattr(estimate, field)) for tank, estimate in tanks.estimates.items())
        yield _gauge(f"tank_estimate_{name}", about, ["tank"], (row for row in values if row[1] != np.inf))
    backups = (
        ([names[i]], i in tanks.on_backup) for i, t in enumerate(site.tanks.values()) if t.backup_level
    )
    yield _gauge("tank_on_backup", "1 while the level is that of the backup sensor.", ["tank"], backups)
    sides = () if tanks.switches is None else zip(("low", "high"), tanks.switches.tolist(), strict=True)
    switches = (([name, side], on) for side, row in sides for name, on in zip(names, row, strict=True))
    yield _gauge("tank_switch_active", "1 while the level switch is active.", ["tank", "switch"], switches)
    overrides = (([snapshot.link_names[link]], left) for link, left in links.overrides.items())
    yield _gauge("link_override_left_seconds", "Time left to run past an unknown level.", ["link"], overrides)
    pumps = (
        ([name, pump], (number, place) in links.pump_faults)
        for number, (name, link) in enumerate(site.links.items())
        for place, pump in enumerate(link.pump_names)
        if not link.coils or link.coils[place].device not in snapshot.devices.lost
    )
    yield _gauge(
        "pump_fault", "1 while the pump has a fault; absent on a lost device.", ["link", "pump"], pumps
    )


class _Stillwell(Collector):
    def __init__(self, backend: ConsoleBackend) -> None:
        self._backend = backend

    def collect(self) -> Iterator[Metric]:
        backend, service, snapshot = self._backend, self._backend.service, self._backend.service.latest
        yield _gauge("site_info", "The site's name.", ["site"], [([service.site.name], 1)])
        for name, about, count in (
            ("cycles", "Control cycles run.", service.cycles),
            ("overruns", "Cycles that missed their period.", service.overruns),
            ("webhook_failures", "Failed attempts to post an alarm.", backend.outbox.webhook_failures),
        ):
            yield CounterMetricFamily(f"stillwell_{name}", about, count)
        for name, about, value in (
            ("period_seconds", "The control period.", service.site.control.period),
            ("cycle_duration_seconds", "How long the last cycle took.", service.cycle_seconds),
            (
                "cycle_age_seconds",
                "Since the last cycle.",
                time.monotonic() - snapshot.time if snapshot else np.nan,
            ),
            ("control_up", "1 while cycles finish on time.", not backend.stale),
            ("observing", "1 if nothing is written to the plant.", service.observing),
            ("standby", "1 on the instance of a pair that is not the active one.", service.is_standby),
            ("history_up", "1 while history is being recorded.", backend.history.error is None),
            ("state_saved", "1 while modes and targets are being saved.", service.state_error is None),
        ):
            yield _gauge(name, about, [], [([], value)])
        if backend.speaks:
            yield from self._alarms()
        if snapshot and not (backend.stale or service.is_standby):
            yield from _plant(snapshot)
            yield from _faults(snapshot)
            if books := backend.books.since_start():
                yield from work_metrics(books)

    def _alarms(self) -> Iterator[Metric]:
        alarms = [alarm for alarm in self._backend.alarm_list.alarms if alarm.shelved_until is None]
        rows = (((a.kind, a.subject, a.priority), 1) for a in alarms if a.active)
        yield _gauge(
            "alarm_active",
            "1 for each alarm that stands, unless shelved.",
            ["kind", "subject", "priority"],
            rows,
        )
        waiting = Counter(alarm.priority for alarm in alarms if alarm.state != "acknowledged")
        counts = (([priority], waiting[priority]) for priority in get_args(Priority))
        yield _gauge("alarms_unacknowledged", "Alarms that wait for an operator.", ["priority"], counts)


def registry(backend: ConsoleBackend) -> CollectorRegistry:
    collectors = CollectorRegistry()
    ProcessCollector(registry=collectors)
    collectors.register(_Stillwell(backend))
    return collectors
