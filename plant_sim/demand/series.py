"""From a column of a file to a flow at every moment, with a note of all that had to be assumed."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.arrays import Bools, Floats
from controller.site.simulation import Measured
from controller.site.units import parse_unit, show_time
from controller.tables.numbers import read_numbers
from controller.tables.sheets import MAX_CELLS, Book, Column, refusal
from controller.tables.times import dated_rows, read_times, show, time_columns

HOUR, DAY = 3600.0, 86400.0
_SHORT_GAP = 3 * HOUR  # up to here a straight line will do; beyond, it would miss the day's peak
_SENTINEL = 20  # times the usual size: a negative number this large is a logger's "no reading"


@dataclass(frozen=True)
class Series:
    """Each flow, in m^3/s, holds from its time to the next."""

    times: Floats
    """One more than there are flows, in seconds from times.EPOCH."""
    flows: Floats
    zoned: bool
    notes: list[str]


def read_series(book: Book, source: Measured) -> Series:
    path, column, notes = book.path, book.column(source.column, source.sheet), list[str]()
    rows = dated_rows(path, column, notes)
    _check_unit(path, column, source)
    read = read_times(path, rows, time_columns(rows[0][1]), source.dates)
    values = np.array(read_numbers(path, column.cells(rows), source.decimal, column.separator))
    times, numbers = np.array(read.seconds), [number for number, _ in rows]
    if np.median(np.diff(times)) < 0:  # newest first
        times, values, numbers = times[::-1], values[::-1], numbers[::-1]
    _check_signs(path, values, numbers, notes)
    times = _steady_clock(path, times, numbers, read.zoned, notes)
    step = float(np.median(np.diff(times)))
    times, values = _with_missing_rows(path, times, values, step, source.max_gap)
    edges = np.append(times, times[-1] + step)
    if (missing := np.isnan(values)).any():
        notes.append(_fill(path, edges, values, missing, source))
    where = f'{path.name}, "{column.heading}"'
    return Series(edges, values * source.unit.size, read.zoned, [f"{where}: {note}" for note in notes])


def _check_unit(path: Path, column: Column, source: Measured) -> None:
    """A unit in the heading, or in the row below it, must be the one that the site gives."""
    for text in column.unit_texts:
        with suppress(ValueError):
            stated = parse_unit(text.strip("()[] "))
            if stated.dimension != "flow" or not math.isclose(stated.size, source.unit.size):
                found = f'"{column.heading}" is in {stated.symbol}, but the site says {source.unit.symbol}'
                raise refusal(path, f"{found}; mend one of them")


def _check_signs(path: Path, values: Floats, numbers: list[int], notes: list[str]) -> None:
    if (negative := values < 0).any():
        lowest = int(np.nanargmin(values))
        if (values > 0).any() and -values[lowest] > _SENTINEL * np.median(values[values > 0]):
            remedy = 'if it stands for "no reading", leave such cells empty'
            raise refusal(
                path, f"{values[lowest]:g} is far below all usual demand; {remedy}", numbers[lowest]
            )
        notes.append(f"negative readings ({negative.sum():,}) are taken as water that runs in")


def _steady_clock(path: Path, times: Floats, numbers: list[int], zoned: bool, notes: list[str]) -> Floats:
    """Take out the hours by which local time is put back and forward, so that it never repeats."""
    gaps = np.diff(times)
    step = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else math.inf
    steady, last_change = times.copy(), -math.inf
    for at in ((gaps <= 0) | (gaps == step + HOUR)).nonzero()[0].tolist():
        at_night = (times[at + 1] + HOUR) % DAY <= 5 * HOUR
        may_change = not zoned and step <= HOUR and at_night and times[at] - last_change > 30 * DAY
        if may_change and abs(gaps[at] + HOUR - step) < step / 2:
            steady[at + 1 :] += HOUR
            last_change = times[at]
            notes.append(
                f"the hour from {show(times[at + 1])} comes twice; taken as clocks going back, both kept"
            )
        elif gaps[at] <= 0:
            fault = "is given twice" if gaps[at] == 0 else f"comes after {show(times[at])}"
            remedy = "sort the rows by time, and keep one for each"
            raise refusal(path, f"{show(times[at + 1])} {fault}; {remedy}", numbers[at + 1])
        elif may_change and _is_spring_sunday(times[at + 1]):
            steady[at + 1 :] -= HOUR
            last_change = times[at]
            notes.append(f"the hour before {show(times[at + 1])} is absent; taken as clocks going forward")
    return steady


def _is_spring_sunday(seconds: float) -> bool:
    """In either hemisphere. On any other day an absent hour is a gap."""
    month, day = map(int, show(seconds)[5:10].split("-"))
    return seconds // DAY % 7 == 1 and (month in (3, 9) or (month in (4, 10) and day <= 7))


def _with_missing_rows(
    path: Path, times: Floats, values: Floats, step: float, max_gap: float
) -> tuple[Floats, Floats]:
    """Rows that are absent are put in, with NaN."""
    gaps = np.diff(times)
    slots = np.append(np.maximum(np.round(gaps / step), 1), 1).astype(np.intp)
    widest = int(gaps.argmax())
    if slots[widest] > 1 and (gaps[widest] - step > max_gap or slots.sum() > MAX_CELLS):
        raise _long_gap(path, "it", times[widest] + step, gaps[widest] - step)
    places = np.cumsum(slots) - slots
    filled = np.full(slots.sum(), np.nan)
    filled[places] = values
    return np.interp(np.arange(len(filled)), places, times), filled


def _long_gap(path: Path, subject: str, start: float, length: float) -> Exception:
    remedy = "mend the file, or allow it to be filled in with a longer max_gap"
    return refusal(path, f"{subject} has no reading for {show_time(length)} from {show(start)}; {remedy}")


def _fill(path: Path, edges: Floats, values: Floats, missing: Bools, source: Measured) -> str:
    """Fill in `values` where they are missing, and say how."""
    if missing.all():
        remedy = "if it holds formulas, open and save the workbook so that their values are stored"
        raise refusal(path, f'"{source.column}" has no numbers; {remedy}')
    times, known = edges[:-1], ~missing
    starts, ends = np.diff(missing, prepend=False, append=False).nonzero()[0].reshape(-1, 2).T
    lengths = edges[ends] - edges[starts]
    longest = int(lengths.argmax())
    if lengths[longest] > source.max_gap:
        raise _long_gap(path, f'"{source.column}"', edges[starts[longest]], lengths[longest])
    values[missing] = np.interp(times[missing], times[known], values[known])
    long = missing.nonzero()[0][np.repeat(lengths > _SHORT_GAP, ends - starts)]
    hour = (times % DAY // HOUR).astype(np.intp)
    readings = np.bincount(hour[known], minlength=24)
    long = long[readings[hour[long]] > 0]
    values[long] = np.bincount(hour[known], values[known], 24)[hour[long]] / readings[hour[long]]
    ways = {
        "along a straight line": missing.sum() - len(long),
        "with the mean for their hour of the day": len(long),
    }
    how = " and ".join(f"{count:,} {way}" for way, count in ways.items() if count)
    gap = f"the longest gap is {show_time(lengths[longest])} from {show(edges[starts[longest]])}"
    return f"filled in {missing.sum():,} of {len(values):,} readings, {how}; {gap}"
