"""Reads the times of a table's rows. Nothing is guessed: what the file does not settle, the site must."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

from plant_sim.demand.sheets import Row, is_blank, refusal

_MONTHS = "january february march april may june july august september october november december"
_DATE = re.compile(
    r"(?:(?P<basic>\d{8})(?=T)|(?P<a>\d{1,4}|[a-z]{3,9})[-/. ] ?(?P<b>\d{1,2}|[a-z]{3,9})[-/.,]? ?(?<!\d)"
    r"(?P<c>\d{4}|\d{1,2})(?!\d))[.,]?(?:[T ]\s*(?P<clock>.+))?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d{1,2})[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\.?)?\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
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


@dataclass(frozen=True)
class Times:
    seconds: list[float]
    """From EPOCH; in UTC if `zoned`."""
    zoned: bool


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


def _clock(text: str) -> tuple[float, float | None] | None:
    """Seconds from midnight, and the offset from UTC if there is one."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if half := match[4]:
        hour = hour % 12 + 12 * (half[0] in "pP") if 1 <= hour <= 12 else 99
    seconds, offset = 3600 * hour + 60 * minute + second, None
    if zone := match[5]:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1.0 if zone[0] == "-" else 1.0)
    return (seconds, offset) if minute < 60 and second < 60 and seconds <= 86400 else None


def _stamp(row: int, text: str) -> _Stamp | None:
    match = _DATE.fullmatch(text[:80])
    if match and (parts := _parts(match)) and (clock := _clock(match["clock"] or "0:00")):
        return _Stamp(row, text, *parts, *clock)
    return None


def time_columns(row: Row) -> list[int]:
    """The first cell of `row` that has a date, and the next too if it has the time of day; else none."""
    for at, cell in enumerate(row):
        if stamp := _stamp(0, _date_text(cell)):
            after = _date_text(row[at + 1]) if at + 1 < len(row) else ""
            apart = not stamp.clock and ":" in after and _clock(after)
            return [at, at + 1] if apart else [at]
    return []


def read_times(path: Path, rows: list[tuple[int, Row]], columns: list[int], dates: str | None) -> Times:
    """`dates` is "day-first", "month-first", or None for the file to settle it."""
    stamps: list[_Stamp] = []
    for number, row in rows:
        texts = [_date_text(row[at]) for at in columns if at < len(row) and not is_blank(row[at])]
        text = " ".join((texts[0].removesuffix("T00:00:00"), *texts[1:])) if texts else ""
        if not (stamp := _stamp(number, text)):
            raise refusal(path, f'"{text[:40]}" is not a date and time; {_FORMS}', number)
        if stamps and (stamp.offset is None) != (stamps[0].offset is None):
            raise refusal(path, "only some times have an offset from UTC; give all or none one", number)
        stamps.append(stamp)
    day_first = dates == "day-first" if dates else _is_day_first(path, stamps)
    return Times([_seconds(path, stamp, day_first) for stamp in stamps], stamps[0].offset is not None)


def _is_day_first(path: Path, stamps: list[_Stamp]) -> bool:
    open_ones = [stamp for stamp in stamps if stamp.open_order and stamp.parts[1] != stamp.parts[2]]
    for stamp in open_ones:
        if max(stamp.parts[1:]) > 12:
            return stamp.parts[1] > 12
    if open_ones:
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
    return (midnight - EPOCH).total_seconds() + stamp.clock - (stamp.offset or 0.0)


def show(seconds: float) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat(" ", "seconds" if seconds % 60 else "minutes")
