"""The history as CSV: UTF-8 with a mark so that spreadsheets know it, in the site's own units."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np

from controller.history import queries
from controller.history.database import Tier
from controller.history.recorder import History
from controller.history.records import EventKind, Series, as_stored
from controller.history.spreadsheets import MARK, as_text, csv_lines
from controller.history.summary import Summary
from controller.site.model import Site
from controller.site.units import Unit, parse_unit
from controller.supervisor import Quality

_QUALITIES = {float(quality): quality.name.lower() for quality in Quality}


def _stamp(seconds: float, zone: tzinfo) -> str:
    """With its offset, which tells apart the two hours that the clocks show alike in autumn."""
    stamp = datetime.fromtimestamp(seconds, zone).isoformat(timespec="milliseconds")
    return stamp.replace("+00:00", "Z") if zone is UTC else stamp


def _unit(site: Site, series: Series) -> Unit | None:
    match series.kind:
        case "level" | "estimate" | "estimate_low" | "estimate_high":
            return site.units.length
        case "flow" | "meter":
            return site.units.flow
        case "target":
            return site.balance_unit
        case "estimate_left":
            return parse_unit("s")
        case "running":
            return Unit("1 = on", "percentage", 1.0)
        case "power":
            return Unit("kW, estimated", "power", 1000.0)
        case "cost_rate":
            return Unit(f"{site.currency or 'cost'} per hour, estimated", "percentage", 1 / 3600)
        case "quality":
            return None


def _titles(series: Series, unit: Unit | None, tier: Tier) -> list[str]:
    title = f"{series.kind} {series.name}"
    if unit is None:
        return [title]
    return [f"{title}{stat} ({unit.symbol})" for stat in ((" min", " mean", " max") if tier.width else ("",))]


def _rows(found: Summary, units: list[Unit | None], tier: Tier, zone: tzinfo) -> Iterator[tuple[str, ...]]:
    least, means, greatest = found.stats[0], found.means, found.stats[1]
    columns = [
        [_stamp(time, zone) for time in found.times.tolist()],
        [f"{width:g}" for width in found.widths.tolist()],
    ]
    for number, unit in enumerate(units):
        if unit is None:
            columns.append([_QUALITIES.get(worst, "") for worst in greatest[:, number].tolist()])
            continue
        for stat in (least, means, greatest) if tier.width else (means,):
            values = np.divide(stat[:, number], unit.size).tolist()
            columns.append([f"{value:.6g}" if value == value else "" for value in values])
    return zip(*columns, strict=True)


def samples_csv(
    history: History,
    site: Site,
    series: Sequence[Series],
    tier: Tier,
    start: float,
    end: float,
    zone: tzinfo = UTC,
) -> Iterator[str]:
    """Each page is read on its own, so a slow download holds neither memory nor the database."""
    units = [_unit(site, one) for one in series]
    titles = (title for one, unit in zip(series, units, strict=True) for title in _titles(one, unit, tier))
    yield MARK + csv_lines([["time", "seconds", *titles]])
    while start < end:
        with history.reading() as db:
            found, start = queries.page(db, as_stored(site, series), tier, start, end)
        if found:
            yield csv_lines(_rows(found, units, tier, zone))


def events_csv(history: History, kind: EventKind | None, text: str, zone: tzinfo = UTC) -> Iterator[str]:
    yield MARK + csv_lines([["time", "kind", "action", "subject", "message", "user", "note"]])
    before = None
    while True:
        with history.reading() as db:
            events = queries.events(db, 500, before, kind, text)
        if not events:
            return
        yield csv_lines(
            [_stamp(e.time, zone), e.kind, e.action, *map(as_text, (e.subject, e.message, e.user, e.note))]
            for e in events
        )
        before = events[-1].id
