"""Which figure stands where in a report, and what must be said beside it. The page and the CSV share this."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from controller.history.totals import QUARTER, Figure, FigureKind
from controller.reports.summing import MOST_EVENTS, NIGHT_ENDS, Amount, Report
from controller.site.tariffs import JOULES_PER_KWH

NOTICEABLE = 60.0
"""The page leaves a gap of fewer seconds unmarked. A reload makes one, and so does a slow start of a pump."""


@dataclass(frozen=True, kw_only=True)
class Column:
    key: str
    title: str
    symbol: str = ""
    size: float = 1.0
    """Of that unit, in SI."""
    decimals: int | None = None
    """None: as the column's greatest value needs."""


@dataclass(frozen=True, kw_only=True)
class Row:
    section: str
    name: str = ""
    pump: str = ""
    remark: str = ""
    amounts: dict[str, Amount]
    """By the column's key; only those that apply to it."""


@dataclass(frozen=True, kw_only=True)
class Table:
    title: str
    subject: str
    columns: list[Column]
    rows: list[Row]
    note: str = ""


def span_text(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 60:
        return f"{seconds:.0f} s"
    return " ".join(f"{n:,} {unit}" for n, unit in ((hours, "h"), (minutes, "min")) if n)


def clock_text(report: Report, moment: float, seconds: bool = False) -> str:
    """An hour that the clocks show twice comes with the name of its time."""
    period, local = report.period, report.period.local(moment)
    if moment == period.end and not period.is_month:
        return "24:00"
    naive: datetime = local.replace(tzinfo=period.zone)
    twice = naive.replace(fold=0).timestamp() != naive.replace(fold=1).timestamp()
    day = f"{local.day} {local:%b} " if period.is_month else ""
    return day + f"{local:%H:%M}" + f"{local::%S}" * seconds + f" {local:%Z}" * twice


def _of(report: Report, name: str, pump: str = "", **kinds: FigureKind) -> dict[str, Amount]:
    figures = {key: Figure(kind, name, pump) for key, kind in kinds.items()}
    return {key: report.amounts[figure] for key, figure in figures.items() if figure in report.amounts}


def _names(report: Report, kind: FigureKind) -> list[str]:
    return list(dict.fromkeys(figure.name for figure in report.amounts if figure.kind == kind))


def _summed(amounts: Iterable[Amount]) -> Amount:
    """It lacks at least what its worst part lacks."""
    parts = list(amounts)
    known = [part.value for part in parts if not math.isnan(part.value)]
    return Amount(
        value=sum(known) if known else math.nan,
        missing=max(part.missing for part in parts),
        estimated=any(part.estimated for part in parts),
    )


def _totals(rows: list[Row], *keys: str) -> dict[str, Amount]:
    parts = {key: [row.amounts[key] for row in rows if key in row.amounts and not row.pump] for key in keys}
    return {key: _summed(amounts) for key, amounts in parts.items() if amounts}


def _money(report: Report, key: str, title: str) -> Column:
    return Column(key=key, title=title, symbol=report.site.currency or "", decimals=2)


_ENERGY = Column(key="energy", title="Energy", symbol="kWh", size=JOULES_PER_KWH)
_GONE = "no longer in the site"


def _pumps(report: Report) -> Table:
    site, rows = report.site, []
    parts: dict[str, list[str]] = {}
    for figure in report.amounts:
        if figure.kind == "volume":
            parts.setdefault(figure.name, []).append(figure.pump)
    for name, pumps in parts.items():
        link = site.links.get(name)
        remark = _GONE if link is None else "valve" if link.kind == "valve" else "station" * (len(pumps) > 1)
        for pump in pumps:
            amounts = _of(
                report, name, pump,
                run_time="run_time", starts="starts", volume="volume", energy="energy", cost="cost",
            )  # fmt: skip
            section = "pump" if pump else "link"
            rows.append(
                Row(section=section, name=name, pump=pump, remark=remark * (not pump), amounts=amounts)
            )
    if len(parts) > 1 and (totals := _totals(rows, "energy", "cost")):
        rows.append(Row(section="all_links", amounts=totals))
    columns = [
        Column(key="run_time", title="Run time", symbol="h", size=3600, decimals=2),
        Column(key="starts", title="Starts", decimals=0),
        Column(key="volume", title="Volume", symbol=site.units.volume.symbol, size=site.units.volume.size),
        _ENERGY,
        _money(report, "cost", "Cost"),
    ]
    note = "Energy and cost come from the power that the site file declares, not from an electricity meter."
    powered = any("energy" in row.amounts for row in rows)
    return Table(title="Pumps", subject="Link", columns=columns, rows=rows, note=note * powered)


def _tariffs(report: Report) -> Table:
    rows, monthly = [], report.period.is_month
    for name in _names(report, "peak"):
        amounts = _of(report, name, energy="tariff_energy", cost="tariff_cost", peak_power="peak")
        tariff, peak = report.site.tariffs.get(name), amounts["peak_power"]
        if tariff and peak.time is not None:
            into_hour = 60 * report.period.local(peak.time).minute
            amounts["peak_power"] = replace(
                peak, time=peak.time - into_hour % max(tariff.peak_interval, QUARTER)
            )
        charge = report.amounts[Figure("peak_charge", name)]
        if charge.value > 0 or (tariff and tariff.peak_charge):
            amounts["peak_charge"] = charge
        if monthly:
            amounts["total_cost"] = _summed(amounts[key] for key in ("cost", "peak_charge") if key in amounts)
        remark = f"peak over {span_text(tariff.peak_interval)}" if tariff else _GONE
        rows.append(Row(section="tariff", name=name, remark=remark, amounts=amounts))
    charged = any("peak_charge" in row.amounts for row in rows)
    if len(rows) > 1:
        totals = _totals(rows, "energy", "cost", *(("peak_charge", "total_cost") if monthly else ()))
        rows.append(Row(section="all_tariffs", amounts=totals))
    columns = [
        _ENERGY,
        _money(report, "cost", "Cost"),
        Column(key="peak_power", title="Peak power", symbol="kW", size=1000),
        _money(report, "peak_charge", "Peak charge"),
        _money(report, "total_cost", "Total"),
    ]
    note = "The peak charge is made once a month, and comes to this only if no other day's peak is higher."
    return Table(
        title="Tariffs", subject="Tariff", columns=columns, rows=rows, note=note * (charged and not monthly)
    )


def _tanks(report: Report) -> Table:
    site, rows = report.site, []
    unplaced = dict.fromkeys(_names(report, "consumption"))

    def levels(name: str) -> dict[str, Amount]:
        return _of(
            report, name,
            lowest_level="lowest", highest_level="highest", time_below="below", time_above="above",
        )  # fmt: skip

    def use(zone: str) -> dict[str, Amount]:
        if zone not in unplaced:
            return {}
        del unplaced[zone]
        return _of(report, zone, consumption="consumption") | {"least_night_flow": report.night_flows[zone]}

    for zone, tanks in site.zones.items():
        net = "net of what runs in by itself" * any(site.tanks[name].max_inflow for name in tanks)
        if len(tanks) == 1:
            rows.append(Row(section="tank", name=tanks[0], remark=net, amounts=levels(tanks[0]) | use(zone)))
            continue
        remark = ", ".join(filter(None, (f"zone of {len(tanks)} tanks", net)))
        rows.append(Row(section="zone", name=zone, remark=remark, amounts=use(zone)))
        rows += [Row(section="tank", name=name, remark=f"in {zone}", amounts=levels(name)) for name in tanks]
    for name in _names(report, "lowest"):
        if name not in site.tanks:
            rows.append(Row(section="tank", name=name, remark=_GONE, amounts=levels(name) | use(name)))
    rows += [
        Row(section="zone", name=zone, remark="a former zone", amounts=use(zone)) for zone in [*unplaced]
    ]
    length, volume, flow = site.units.length, site.units.volume, site.units.flow
    columns = [
        Column(key="lowest_level", title="Lowest", symbol=length.symbol, size=length.size),
        Column(key="highest_level", title="Highest", symbol=length.symbol, size=length.size),
        Column(key="time_below", title="Below its limit", symbol="min", size=60, decimals=1),
        Column(key="time_above", title="Above its limit", symbol="min", size=60, decimals=1),
        Column(key="consumption", title="Consumption", symbol=volume.symbol, size=volume.size),
        Column(key="least_night_flow", title="Least night flow", symbol=flow.symbol, size=flow.size),
    ]
    note = (
        "Consumption is what the links brought, less what they took and what was stored, so it includes "
        "leaks and spills. The least night flow is its lowest mean over an hour between 00:00 and "
        f"{NIGHT_ENDS:02}:00."
    )
    if any(row.section == "zone" for row in rows):
        note += " The tanks of a zone float on one main, so only the zone has a consumption."
    if site.part and any(site.part.neighbours):
        note += " It is unknown for a tank at which another controller's link ends."
    return Table(title="Tanks", subject="Tank", columns=columns, rows=rows, note=note)


def tables(report: Report) -> Iterator[Table]:
    """Without the columns and the tables that apply to nothing on this site."""
    for table in (_pumps(report), _tariffs(report), _tanks(report)):
        used = {key for row in table.rows for key in row.amounts}
        if used:
            yield replace(table, columns=[column for column in table.columns if column.key in used])


def span_line(report: Report) -> str:
    period = report.period
    zone = period.zone or f"the machine's local time ({period.local(period.start):%Z})"
    line = f"Times are in {zone}."
    if shift := ((period.end - period.start + 43_200) % 86_400 - 43_200):
        what = "month" if period.is_month else "day"
        line += f" The clocks went {'back' if shift > 0 else 'forward'}, so this {what} has"
        line += f" {(period.end - period.start) / 3600:g} hours."
    return line


def cautions(report: Report) -> Iterator[str]:
    """What a reader must know before trusting any figure."""
    period = report.period
    if report.until < period.end:
        what = "month" if period.is_month else "day"
        yield f"The {what} is not over: this report ends at {clock_text(report, report.until)}."
    if report.observing:
        yield "The service only observes and sends nothing, so it books nothing for pumps and links."
    recorded = report.amounts[Figure("recorded")]
    if math.isnan(recorded.value):
        yield "No levels or flows were recorded in this time."
    elif recorded.missing >= NOTICEABLE:
        yield f"Nothing was recorded for {span_text(recorded.missing)}, which every figure leaves out."
    if report.from_samples >= NOTICEABLE or report.from_samples >= recorded.value:
        yield (
            f"For {span_text(report.from_samples)} the history has only levels and flows, as earlier "
            "releases stored them. They do not tell energy, cost or which pump of a station ran."
        )
    if any(event.action == "clock_stepped" for event in report.events["service"]):
        yield "The machine's clock was stepped, so some time may be counted on another day, or seem missing."
    for kind, count in report.event_counts.items():
        if count > MOST_EVENTS:
            yield f"The CSV has the first {MOST_EVENTS:,} of {count:,} {kind} events. The history has all."
