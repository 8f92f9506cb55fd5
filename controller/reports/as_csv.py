"""A report as one CSV table, with a row for each figure, gap, note and event."""

import math
from collections.abc import Iterator

from controller.history.spreadsheets import MARK, as_text, csv_lines
from controller.reports.summing import Amount, Report
from controller.reports.tables import cautions, span_line, tables

_TITLES = (
    "section", "name", "pump", "item", "value", "unit", "basis", "seconds_missing",
    "time", "user", "message", "note",
)  # fmt: skip
_NUMBERS = ("value", "seconds_missing")


def _basis(amount: Amount) -> str:
    return "unknown" if math.isnan(amount.value) else "estimated" if amount.estimated else "measured"


def _rows(report: Report) -> Iterator[dict[str, str]]:
    def stamp(moment: float | None) -> str:
        return "" if moment is None else report.period.local(moment).isoformat(timespec="seconds")

    about = {"section": "report", "name": report.site.name}
    yield about | {"item": "start", "time": stamp(report.period.start), "message": span_line(report)}
    yield about | {"item": "end", "time": stamp(report.until)}
    yield from (about | {"item": "caution", "message": caution} for caution in cautions(report))
    for table in tables(report):
        for row in table.rows:
            for column in table.columns:
                if amount := row.amounts.get(column.key):
                    yield {
                        "section": row.section,
                        "name": row.name,
                        "pump": row.pump,
                        "item": column.key,
                        "value": _number(amount.value / column.size),
                        "unit": column.symbol,
                        "basis": _basis(amount),
                        "seconds_missing": f"{amount.missing:.0f}",
                        "time": stamp(amount.time),
                        "note": row.remark,
                    }
    for gap in report.gaps:
        found = {"value": f"{gap.end - gap.start:.0f}", "unit": "s", "seconds_missing": f"{gap.seconds:.0f}"}
        yield {"section": "gap", "item": "span", "time": stamp(gap.start)} | found
    for kind, events in report.events.items():
        for event in events:
            said = {"user": event.user, "message": event.message, "note": event.note}
            yield {
                "section": kind,
                "name": event.subject,
                "item": event.action,
                "time": stamp(event.time),
            } | said


def _number(value: float) -> str:
    """To seven figures, which is all that is stored, and with no exponent on a large volume."""
    return "" if math.isnan(value) else f"{float(f'{value:.7g}') + 0.0:.15g}"


def as_csv(report: Report) -> str:
    rows = (
        [row.get(title, "") if title in _NUMBERS else as_text(row.get(title, "")) for title in _TITLES]
        for row in _rows(report)
    )
    return MARK + csv_lines([_TITLES, *rows])
