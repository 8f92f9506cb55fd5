"""Reads the times of a table's rows. Nothing is guessed: what the file does not settle, the site must."""

import re
from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path

from controller.tables.sheets import Column, Row, is_blank, refusal

_MONTHS = "january february march april may june july august september october november december"
_DATE = re.compile(
    r"(?:(?P<basic>\d{8})(?=T)|(?P<a>\d{1,4}|[a-z]{3,9})[-/. ] ?(?P<b>\d{1,2}|[a-z]{3,9})[-/.,]? ?(?<!\d)"
    r"(?P<c>\d{4}|\d{1,2})(?!\d))[.,]?(?:[T ]\s*(?P<clock>.+))?",
    re.IGNORECASE,
)
_NAMED_OFFSETS = {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}  # hours
_CLOCK = re.compile(
    r"(\d{1,2})[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\.?)?\s*"
    rf"(?:(z|utc|gmt|[-+]\d\d(?::?\d\d)?)|\(?({'|'.join(_NAMED_OFFSETS)})\)?)?",
    re.IGNORECASE,
)
# Without its spaces, the hyphen after a date and a time would begin an offset from UTC.
_UNTIL = re.compile(r"(?: - | ?[\u2013\u2014] ?)(?=\d)")
_HOURS = re.compile(r"([0-2]\d) ?[-\u2013\u2014] ?[0-2]\d")
_FORMS = "write it as 2021-10-31 14:00 or 31/10/2021 14:00"
EPOCH = datetime(2000, 1, 1)


@dataclass(frozen=True)
class _Stamp:
    row: int
    text: str
    parts: tuple[int, int, int]
    """The year, then the month and the day; if `open_order`, those two as they were written."""
    open_order: bool
    clock: float
    offset: float | None
    offset_is_named: bool


@dataclass(frozen=True)
class Times:
    written: list[float]
    """In seconds from EPOCH, as the clock in the file shows them."""
    offsets: list[float | None]
    """From UTC. Some exports name it, as CET or CEST, only on the night when the clocks change."""

    @property
    def zoned(self) -> bool:
        return None not in self.offsets

    @property
    def seconds(self) -> list[float]:
        """From EPOCH; in UTC if `zoned`."""
        if not self.zoned:
            return self.written
        return [time - (offset or 0.0) for time, offset in zip(self.written, self.offsets, strict=True)]


def _date_text(cell: object) -> str:
    if isinstance(cell, datetime):  # a workbook holds a time as a fraction of a day, a hair off the second
        return (cell + timedelta(seconds=0.5)).replace(microsecond=0).isoformat()
    return cell.isoformat() if isinstance(cell, date | time) else " ".join(str(cell).split()).lstrip("'")


def _month(word: str) -> int | None:
    return next((n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(word.lower())), None)


def _parts(match: re.Match[str]) -> tuple[tuple[int, int, int], bool] | None:
    if basic := match["basic"]:
        return (int(basic[:4]), int(basic[4:6]), int(basic[6:])), False
    a, b, c = match["a"], match["b"], match["c"]
    if len(a) == 4 and a.isdigit():
        month = int(b) if b.isdigit() else _month(b)
        return None if month is None else ((int(a), month, int(c)), False)
    year = int(c) if len(c) == 4 else 2000 + int(c) - 100 * (int(c) >= 70)
    if a.isdigit() and b.isdigit():
        return (year, int(a), int(b)), True
    day, month = (a, _month(b)) if a.isdigit() else (b, _month(a))
    return ((year, month, int(day)), False) if month and day.isdigit() else None


def _clock(text: str) -> tuple[float, float | None, bool] | None:
    """Seconds from midnight, the offset from UTC if there is one, and whether that was given by name."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if half := match[4]:
        hour = hour % 12 + 12 * (half[0] in "pP") if 1 <= hour <= 12 else 99
    seconds, offset = 3600 * hour + 60 * minute + second, None
    if zone := match[5]:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1.0 if zone[0] == "-" else 1.0)
    elif name := match[6]:
        offset = 3600.0 * _NAMED_OFFSETS[name.lower()]
    return (seconds, offset, bool(match[6])) if minute < 60 and second < 60 and seconds <= 86400 else None


def _stamp(row: int, text: str) -> _Stamp | None:
    """Of a period, its start."""
    start = _UNTIL.split(text[:80])[0]
    match = _DATE.fullmatch(start if ":" in start else text[:80])
    if match and (parts := _parts(match)) and (clock := _clock(match["clock"] or "0:00")):
        return _Stamp(row, text, parts[0], parts[1], *clock)
    return None


def _clock_text(cell: object) -> str:
    """Of a cell beside a date. A period such as "00:00 - 00:15" or "00 - 01" gives its start."""
    text = _date_text(cell)
    return f"{hours[1]}:00" if (hours := _HOURS.fullmatch(text)) else _UNTIL.split(text)[0]


def time_columns(row: Row, but: Container[int] = ()) -> list[int]:
    """The first cell of `row` that has a date, and the next too if it has the time of day; else none."""
    for at, cell in enumerate(row):
        if at not in but and (stamp := _stamp(0, _date_text(cell))):
            after = _clock_text(row[at + 1]) if at + 1 < len(row) else ""
            apart = not stamp.clock and ":" in after and _clock(after)
            return [at, at + 1] if apart else [at]
    return []


def dated_rows(path: Path, column: Column, notes: list[str]) -> list[tuple[int, Row]]:
    """The rows from the first to the last that has a date."""
    rows = column.rows
    first = next((at for at, (_, row) in enumerate(rows) if time_columns(row)), len(rows))
    last = next((at for at in range(len(rows) - 1, first, -1) if time_columns(rows[at][1])), None)
    if last is None:
        remedy = "give each row a time such as 2021-10-31 14:00 or 31/10/2021 14:00"
        if rows and re.fullmatch(r"[34]\d{4}([.,]\d*)?", str(rows[-1][1][0])):
            remedy = "its times look like a spreadsheet's day numbers, so format that column as date and time"
        raise refusal(path, f"has fewer than two rows with a date below its headings; {remedy}")
    if skipped := [number for number, _ in rows[:first] + rows[last + 1 :]]:
        listed = ", ".join(map(str, skipped[:5])) + (f" and {len(skipped) - 5} more" if skipped[5:] else "")
        notes.append(f"skipped for want of a date: row {listed}")
    rows = [(number, row) for number, row in rows[first : last + 1] if row != column.headings]
    if column.separator:
        for number, row in rows:
            if not all(map(is_blank, row[len(column.headings) :])):
                remedy = "if commas mark decimals, save it with semicolons between the cells"
                raise refusal(path, f"has more cells than there are headings; {remedy}", number)
    return rows


def read_times(path: Path, rows: list[tuple[int, Row]], columns: list[int], dates: str | None) -> Times:
    """`dates` is "day-first", "month-first", or None for the file to settle it."""
    stamps: list[_Stamp] = []
    for number, row in rows:
        texts = [
            (_date_text if at == columns[0] else _clock_text)(row[at])
            for at in columns
            if at < len(row) and not is_blank(row[at])
        ]
        text = " ".join((texts[0].removesuffix("T00:00:00"), *texts[1:])) if texts else ""
        if not (stamp := _stamp(number, text)):
            raise refusal(path, f'"{text[:40]}" is not a date and time; {_FORMS}', number)
        if stamps and _states_offset(stamp) != _states_offset(stamps[0]):
            raise refusal(path, "only some times have an offset from UTC; give all or none one", number)
        stamps.append(stamp)
    day_first = dates == "day-first" if dates else _is_day_first(path, stamps)
    offsets: list[float | None] = (
        [None] * len(stamps) if _are_periods(stamps) else [stamp.offset for stamp in stamps]
    )
    return Times([_seconds(path, stamp, day_first) for stamp in stamps], offsets)


def _are_periods(stamps: list[_Stamp]) -> bool:
    """Whether "04:00-05:00" is an hour, not a time in New York: each "offset" is the next row's time."""
    joined = sum(
        a.offset != b.offset and (-(a.offset or 0) % 86400 == b.clock or -(b.offset or 0) % 86400 == a.clock)
        for a, b in pairwise(stamps)
    )
    return _states_offset(stamps[0]) and 2 * joined >= len(stamps)


def _states_offset(stamp: _Stamp) -> bool:
    return stamp.offset is not None and not stamp.offset_is_named


def _is_day_first(path: Path, stamps: list[_Stamp]) -> bool:
    open_ones = [stamp for stamp in stamps if stamp.open_order and stamp.parts[1] != stamp.parts[2]]
    for stamp in open_ones:
        if max(stamp.parts[1:]) > 12:
            return stamp.parts[1] > 12
    for pair in pairwise(stamp for stamp in stamps if stamp.open_order):
        early, late = sorted(pair, key=lambda stamp: stamp.parts)
        steps = tuple(b - a for a, b in zip(early.parts, late.parts, strict=True))
        if early.clock - late.clock >= 23 * 3600 and steps in ((0, 1, 0), (0, 0, 1)):
            return steps == (0, 1, 0)  # what went up by one at midnight is the day
    if not all(re.match(r"\d+\.", stamp.text) for stamp in open_ones):  # dates with dots begin with the day
        remedy = 'no day is past the 12th, so add dates = "day-first" or "month-first"'
        raise refusal(path, f'"{open_ones[0].text}" is ambiguous: {remedy}', open_ones[0].row)
    return True


def _seconds(path: Path, stamp: _Stamp, day_first: bool) -> float:
    year, month, day = stamp.parts
    try:
        midnight = (
            datetime(year, day, month) if stamp.open_order and day_first else datetime(year, month, day)
        )
    except ValueError:
        order = f", read {'day' if day_first else 'month'} first" if stamp.open_order else ""
        raise refusal(path, f'"{stamp.text}" is not a date{order}; mend it', stamp.row) from None
    return (midnight - EPOCH).total_seconds() + stamp.clock


def show(seconds: float) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat(" ", "seconds" if seconds % 60 else "minutes")
