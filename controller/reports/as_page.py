"""A report as one HTML file that needs no other. It is built as a tree, so no name can become markup."""

import math
from collections.abc import Iterable, Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

from controller.history.records import EventKind
from controller.reports.summing import Amount, Report
from controller.reports.tables import (
    NOTICEABLE,
    Column,
    Table,
    cautions,
    clock_text,
    span_line,
    span_text,
    tables,
)
from controller.site.units import show_count

MOST_LISTED = 300
"""Of the gaps, and of each kind of event."""
_EVENT_TITLES: dict[EventKind, str] = {"alarm": "Alarms", "command": "Commands", "service": "The service"}
_LEGEND = (
    "≈ marks an estimate: the figure rests on what was commanded or declared, not on measurement alone. "
    "* marks a figure that leaves out some time; the last column gives the longest such time in its row."
)


def _add(parent: Element, tag: str, text: str = "", kind: str = "") -> Element:
    element = SubElement(parent, tag, {"class": kind} if kind else {})
    element.text = text
    return element


def _grid(parent: Element, label: str, titles: Iterable[tuple[str, str, str]]) -> Element:
    """Each title comes with its unit and its class. Returns the body."""
    table = SubElement(_add(parent, "div", kind="scrolls"), "table", {"aria-label": label})
    head = _add(_add(table, "thead"), "tr")
    for title, unit, kind in titles:
        cell = _add(head, "th", title, kind)
        if unit:
            _add(cell, "small", unit.replace("^3", "³"))
    return _add(table, "tbody")


def _decimals(table: Table, column: Column) -> int:
    if column.decimals is not None:
        return column.decimals
    values = (row.amounts[column.key].value for row in table.rows if column.key in row.amounts)
    greatest = max((abs(value) / column.size for value in values if not math.isnan(value)), default=0.0)
    return min(max(2 - math.floor(math.log10(greatest)), 0), 4) if greatest else 0


def shown(amount: Amount, size: float, decimals: int) -> str:
    if math.isnan(amount.value):
        return "unknown"
    number = f"{round(amount.value / size, decimals) + 0.0:,.{decimals}f}"
    return "≈\u202f" * amount.estimated + number + "*" * (amount.missing >= NOTICEABLE)


def _missing(amounts: Iterable[Amount]) -> float:
    return max((amount.missing for amount in amounts if not math.isnan(amount.value)), default=0.0)


def _figures(parent: Element, report: Report, table: Table) -> None:
    section = _add(parent, "div", kind="part")
    _add(section, "h2", table.title)
    titles = [(table.subject, "", ""), *((column.title, column.symbol, "figure") for column in table.columns)]
    if gapped := any(_missing(row.amounts.values()) >= NOTICEABLE for row in table.rows):
        titles.append(("Missing", "", "figure"))
    body, decimals = _grid(section, table.title, titles), [_decimals(table, c) for c in table.columns]
    for row in table.rows:
        line = _add(body, "tr", kind="total" if not row.name else "within" if row.pump else "")
        name = _add(line, "th", f"Pump {row.pump}" if row.pump else row.name or "Total")
        if row.remark:
            _add(name, "small", row.remark)
        for column, digits in zip(table.columns, decimals, strict=True):
            amount = row.amounts.get(column.key)
            cell = _add(line, "td", shown(amount, column.size, digits) if amount else "", "figure")
            if amount and amount.time is not None:
                _add(cell, "small", f"from {clock_text(report, amount.time)}")
        if gapped:
            missing = _missing(row.amounts.values())
            _add(line, "td", span_text(missing) if missing >= NOTICEABLE else "", "figure")
    if table.note:
        _add(section, "p", table.note, "aside")


def _rest(section: Element, count: int) -> None:
    if count > MOST_LISTED:
        _add(
            section, "p", f"These are the first {MOST_LISTED} of {count:,}. The CSV has the others.", "aside"
        )


def _gaps(parent: Element, report: Report) -> None:
    if gaps := [gap for gap in report.gaps if gap.seconds >= NOTICEABLE]:
        section = _add(parent, "div", kind="part")
        _add(section, "h2", "Gaps in the record")
        body = _grid(section, "Gaps", [("Between", "", ""), ("Not recorded", "", "figure")])
        for gap in gaps[:MOST_LISTED]:
            line = _add(body, "tr")
            _add(line, "td", f"{clock_text(report, gap.start)} and {clock_text(report, gap.end)}")
            _add(line, "td", span_text(gap.seconds), "figure")
        _rest(section, len(gaps))


def _tally(report: Report, kind: EventKind) -> str:
    actions = [event.action for event in report.events[kind]]
    more = "at least " * (report.event_counts[kind] > len(actions))
    if kind == "alarm":
        folded = f", and {actions.count('folded'):,} folded under those" * ("folded" in actions)
        return f"{more}{actions.count('raised'):,} raised{folded}"
    refused = actions.count("refused")
    return f"{more}{len(actions) - refused:,} carried out, {refused:,} refused" if kind == "command" else ""


def _events(parent: Element, report: Report, kind: EventKind) -> None:
    events, title = report.events[kind], _EVENT_TITLES[kind]
    if not events and kind == "service":
        return
    section = _add(parent, "div", kind="part")
    heading = _add(section, "h2", f"{title} ")
    if not events:
        _add(section, "p", "None were recorded.")
        return
    _add(heading, "small", _tally(report, kind))
    body = _grid(section, title, [(each, "", "") for each in ("Time", "Where", "What", "By")])
    for event in events[:MOST_LISTED]:
        line = _add(body, "tr", kind="notable" * (event.action in ("raised", "refused")))
        _add(line, "td", clock_text(report, event.time, seconds=True), "when")
        _add(line, "td", event.subject)
        what = _add(line, "td", event.message, "what")
        if event.note:
            _add(what, "small", f"Note: {event.note}")
        _add(line, "td", event.user)
    _rest(section, report.event_counts[kind])


def heading(report: Report) -> str:
    return f"{report.site.name}: report for {report.period.title}"


def as_page(report: Report) -> str:
    page = Element("html", lang="en")
    head = _add(page, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _add(head, "title", heading(report))
    _add(head, "style", files("controller.reports").joinpath("report.css").read_text(encoding="utf-8"))
    article = _add(_add(page, "body"), "article")
    _add(article, "h1", heading(report))
    _add(article, "p", span_line(report))
    for caution in cautions(report):
        _add(article, "p", caution, "caution")
    for table in tables(report):
        _figures(article, report, table)
    _add(article, "p", _LEGEND, "aside")
    _gaps(article, report)
    for kind in _EVENT_TITLES:
        _events(article, report, kind)
    return "<!doctype html>\n" + tostring(page, encoding="unicode", method="html")


def _summary(report: Report) -> Iterator[str]:
    yield from cautions(report)
    for table in tables(report):
        yield f"\n{table.title}"
        decimals = [_decimals(table, column) for column in table.columns]
        for row in table.rows[:MOST_LISTED]:
            figures = (
                f"{column.title.lower()} {shown(amount, column.size, digits)}"
                + f" {column.symbol}".rstrip() * (not math.isnan(amount.value))
                for column, digits in zip(table.columns, decimals, strict=True)
                if (amount := row.amounts.get(column.key))
            )
            yield f"- {'/'.join(filter(None, (row.name, row.pump))) or 'Total'}: {', '.join(figures)}"
        if len(table.rows) > MOST_LISTED:
            yield f"and {show_count(len(table.rows) - MOST_LISTED, 'more row')}"
    yield f"\nAlarms: {_tally(report, 'alarm')}. Commands: {_tally(report, 'command')}."
    yield "\n≈ marks an estimate, and * a figure that leaves out some time."


def as_letter(report: Report) -> str:
    """The figures as plain text, for the body of a mail."""
    return "\n".join([span_line(report), *_summary(report)])
