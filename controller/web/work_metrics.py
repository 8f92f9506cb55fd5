"""Prometheus metrics of what the pumps do and what that costs. Counters begin at zero with each start."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from controller.history.bookkeeper import Books
from controller.history.totals import Figure, FigureKind

# A counter may only rise, so what a negative price earns has one of its own.
_METRICS: tuple[tuple[str, FigureKind, str, str], ...] = (
    ("pump_running", "run_time", "rates", "1 while the pump runs; absent while that is unknown."),
    ("pump_run_seconds", "run_time", "gained", "Time for which the pump is known to have run."),
    ("pump_starts", "starts", "gained", "Starts of the pump."),
    ("pump_volume_cubic_meters", "volume", "gained", "Water moved: by the meter, or else by what was sent."),
    ("link_estimated_power_watts", "energy", "rates", "From the declared power; absent while unknown."),
    ("link_estimated_energy_joules", "energy", "gained", "From the declared power."),
    ("link_estimated_cost", "cost", "gained", "Of that energy at prices above zero, in the site's currency."),
    ("link_estimated_credit", "cost", "lost", "What that energy earned at prices below zero."),
)


def work_metrics(books: Books) -> Iterator[Metric]:
    """A two-way link counts as a pump only if it has `power`, since a large site has thousands."""
    links = books.site.links.items()
    pumps = [
        ([name, pump], pump if link.pumps > 1 else "")
        for name, link in links
        if link.kind == "pump" or link.power
        for pump in link.pump_names or ["1"]
    ]
    powered = [([name], "") for name, link in links if link.power]
    for name, kind, field, about in _METRICS:
        owners, labels = (pumps, ["link", "pump"]) if name.startswith("pump") else (powered, ["link"])
        family = (GaugeMetricFamily if field == "rates" else CounterMetricFamily)(
            f"stillwell_{name}", about, labels=labels
        )
        for names, part in owners:
            column = books.column.get(Figure(kind, names[0], part))
            if column is not None and (value := getattr(books, field).item(column)) == value:
                family.add_metric(names, value)
        yield family
