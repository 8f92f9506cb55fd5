"""Sums the history's totals over a period, a few at a time."""

import sqlite3
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from controller.arrays import Floats, Ints
from controller.history import queries
from controller.history.recorder import History
from controller.history.records import Event, EventKind
from controller.history.totals import (
    ESTIMATED,
    KNOWN,
    QUARTER,
    VALUE,
    Figure,
    Figures,
    Totals,
    figures_in,
    read_totals,
)
from controller.law.network import Network
from controller.reports.from_samples import FromSamples
from controller.reports.period import Period
from controller.site.model import Site

NIGHT_ENDS = 6
"""The hour, on the site's clocks. The night begins at midnight."""
MOST_EVENTS = 20_000
"""Of each kind."""
_HOUR = 3600
_LEAST_KNOWN = 0.95 * _HOUR  # for an hour to count towards the least night flow
_FIGURES_AT_ONCE = 50_000
_EVENT_KINDS: tuple[EventKind, ...] = ("alarm", "command", "service")


@dataclass(frozen=True, kw_only=True)
class Amount:
    value: float
    """In SI units; NaN if it was never known."""
    missing: float
    """The seconds for which it was not known, and that the value leaves out."""
    estimated: bool
    """In part, at least."""
    time: float | None = None
    """For an extreme that was reached in some stretch of time: where that begins."""


@dataclass(frozen=True, kw_only=True)
class Gap:
    """Nothing was recorded for `seconds` of the time from `start` to `end`."""

    start: float
    end: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Report:
    site: Site
    period: Period
    until: float
    """The period's end, or the present while it lasts."""
    observing: bool
    amounts: Mapping[Figure, Amount]
    night_flows: Mapping[str, Amount]
    """By zone."""
    gaps: list[Gap]
    from_samples: float
    """The seconds for which the history has no totals, but levels and flows."""
    events: Mapping[EventKind, list[Event]]
    event_counts: Mapping[EventKind, int]
    """With those beyond MOST_EVENTS."""


class _Nights:
    """Each zone's least consumption in an hour of the night."""

    def __init__(self, figures: Figures, period: Period) -> None:
        zones = {f.name: number for f, number in figures.column.items() if f.kind == "consumption"}
        self._names, self._columns, self._period = list(zones), np.array(list(zones.values())), period
        self._hour: deque[Floats] = deque(maxlen=_HOUR // QUARTER)
        self._least, self._at = np.full(len(zones), np.inf), np.zeros(len(zones))
        self._missing = np.zeros(len(zones))

    def add(self, time: float, length: float, data: Floats) -> None:
        if self._period.local(time).hour >= NIGHT_ENDS:
            self._hour.clear()
            return
        self._hour.append(data[: KNOWN + 1, self._columns])
        self._missing += np.maximum(length - self._hour[-1][KNOWN], 0)
        if len(self._hour) == self._hour.maxlen:
            volumes, known = np.sum(self._hour, axis=0)
            flows = np.where(known >= _LEAST_KNOWN, volumes / np.maximum(known, 1), np.inf)
            self._at[flows < self._least] = time + QUARTER - _HOUR
            self._least = np.minimum(self._least, flows)

    def found(self) -> dict[str, Amount]:
        rows = zip(self._names, self._least.tolist(), self._missing.tolist(), self._at.tolist(), strict=True)
        return {
            name: Amount(value=least, missing=missing, estimated=True, time=at)
            if least < np.inf
            else Amount(value=np.nan, missing=missing, estimated=True)
            for name, least, missing, at in rows
        }


class _Sums:
    def __init__(self, figures: Figures, period: Period) -> None:
        self._figures, self._data = figures, figures.blank()
        self._missing = np.zeros(len(figures.column))
        self._reached_at = np.full(len(figures.column), np.nan)
        self._places: dict[str, tuple[Ints, Ints]] = {}
        self.nights = _Nights(figures, period)
        self.gaps: list[Gap] = []

    def add(self, time: float, length: float, parts: list[Totals]) -> None:
        """Every quarter of an hour, in order. One that the clock showed twice hides no gap in another."""
        figures, data = self._figures, self._figures.blank()
        for part in parts:
            figures.fold(data, self._widened(part))
        greatest = figures.greatest
        higher = data[VALUE, greatest] > np.nan_to_num(self._data[VALUE, greatest]) * (1 + 1e-5)
        self._reached_at[greatest[higher]] = time
        figures.fold(self._data, data)
        self._missing += (missing := np.maximum(length - data[KNOWN], 0))
        self.nights.add(time, length, data)
        if (unrecorded := missing.item(figures.column[Figure("recorded")])) >= 1:
            goes_on = self.gaps.pop() if self.gaps and self.gaps[-1].end == time else None
            start, before = (goes_on.start, goes_on.seconds) if goes_on else (time, 0.0)
            self.gaps.append(Gap(start=start, end=time + length, seconds=before + unrecorded))

    def _widened(self, part: Totals) -> Floats:
        if part.figures.text not in self._places:
            column = self._figures.column
            pairs = [(n, column[figure]) for figure, n in part.figures.column.items() if figure in column]
            theirs, ours = np.array(pairs, dtype=np.intp).T
            self._places[part.figures.text] = theirs, ours
        theirs, ours = self._places[part.figures.text]
        wide = self._figures.blank()
        wide[:, ours] = part.data[:, theirs]
        return wide

    def amounts(self) -> dict[Figure, Amount]:
        data = self._data
        values = np.where((data[KNOWN] > 0) | (data[VALUE] != 0), data[VALUE], np.nan)
        columns = values, self._missing, data[ESTIMATED], self._reached_at
        return {
            figure: Amount(
                value=value,
                missing=missing,
                estimated=estimated > 0 or figure.kind.startswith(("tariff", "peak")),
                time=at if figure.kind == "peak" and at == at else None,
            )
            for figure, value, missing, estimated, at in zip(
                self._figures.column, *(column.tolist() for column in columns), strict=True
            )
        }


def _quarters(db: sqlite3.Connection, start: int, end: int) -> dict[float, list[Totals]]:
    return {time: list(parts) for time, parts in groupby(read_totals(db, start, end), lambda part: part.time)}


def sum_up(
    history: History, network: Network, period: Period, now: float, observing: bool
) -> Iterator[Report | None]:
    """Yields None after each short read, so that the caller can let others in, and at last the report."""
    older, until = FromSamples(network, observing), max(min(period.end, now), period.start)
    with history.reading() as db:
        earlier = (figure for each in figures_in(db, period.start, until) for figure in each.column)
        figures = Figures([*older.figures.column, *earlier])
    sums, from_samples = _Sums(figures, period), 0.0
    stride = QUARTER * min(max(_FIGURES_AT_ONCE // len(figures.column), 1), 96)
    for start in range(int(period.start), int(np.ceil(until)), stride):
        times = range(start, min(start + stride, int(np.ceil(until))), QUARTER)
        with history.reading() as db:
            quarters = _quarters(db, start, times[-1] + QUARTER)
            if lacking := [time for time in times if time not in quarters]:
                for part in older.read(db, lacking[0], lacking[-1] + QUARTER):
                    if part.time not in quarters:
                        quarters[part.time] = [part]
                        from_samples += part.data.item(KNOWN, part.figures.column[Figure("recorded")])
        for time in times:
            sums.add(time, min(QUARTER, until - time), quarters.get(time, []))
        yield None
    events, counts = {}, {}
    for kind in _EVENT_KINDS:
        with history.reading() as db:
            events[kind], counts[kind] = queries.events_in(db, kind, period.start, period.end, MOST_EVENTS)
        yield None
    yield Report(
        site=network.site,
        period=period,
        until=until,
        observing=observing,
        amounts=sums.amounts(),
        night_flows=sums.nights.found(),
        gaps=sums.gaps,
        from_samples=from_samples,
        events=events,
        event_counts=counts,
    )
