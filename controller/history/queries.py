"""Reading the history. Series go by name, so they carry on across changes to the site."""

import json
import sqlite3
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from controller.history.database import MINUTES, QUARTERS, SAMPLES, TIERS, Tier, oldest
from controller.history.records import Event, EventKind, Stored
from controller.history.summary import Summary, unpack_samples

FEWEST_POINTS = 240
"""A trend is drawn from the coarsest tier that has this many rows in its span."""

_EVENT = "kind, action, subject, message, user, note, time, id"
_NOT_ROLLED_UP = "id > (SELECT sample FROM rolled_up) AND +time"  # the plus keeps SQLite to the ids


def _expired_from(finer: Sequence[Tier], tier: Tier) -> str:
    """Asked row by row: once the clock has been stepped back, the oldest record says nothing of the rest."""
    return "".join(
        f"NOT EXISTS (SELECT 1 FROM {each.table} AS finer "
        f"WHERE finer.time >= {tier.table}.time AND finer.time < {tier.table}.time + {tier.width}) AND "
        for each in finer
    )


class Reader:
    def __init__(self, db: sqlite3.Connection, series: Sequence[Stored]) -> None:
        self._db, self._series = db, series
        self._layouts: dict[int, tuple[float, list[int]]] = {}

    def read(self, finest: Tier, start: float, end: float) -> Iterator[Summary]:
        """What begins from `start` until `end`, in pieces. Coarser tiers stand in for what has expired."""
        return (piece for piece, _ in self.read_with_steps(finest, start, end))

    def read_with_steps(self, finest: Tier, start: float, end: float) -> Iterator[tuple[Summary, float]]:
        """Each piece is of one tier, and comes with the seconds between the samples that it was made of."""
        if finest is not SAMPLES:
            yield from self._rows(SAMPLES, start, end, _NOT_ROLLED_UP)
        tiers = TIERS[TIERS.index(finest) :]
        for number, tier in enumerate(tiers):
            yield from self._rows(tier, start, end, _expired_from(tiers[:number], tier) + "time")

    def _rows(self, tier: Tier, start: float, end: float, column: str) -> Iterator[tuple[Summary, float]]:
        cursor = self._db.execute(
            f"SELECT layout, {'time' if tier.width else 'times'}, data FROM {tier.table} "
            f"WHERE {column} BETWEEN ? AND ?",
            (start if tier.width else start - MINUTES.width, end),
        )
        count = 8
        while rows := cursor.fetchmany(count):
            count = min(max(2**19 // len(rows[-1][2]), 1), 512)
            for layout, group in groupby(rows, key=lambda row: row[0]):
                piece = self._unpack(tier, layout, [row[1:] for row in group])
                if (inside := (piece.times >= start) & (piece.times < end)).any():
                    yield piece.take(inside).sorted(), self._layout(layout)[0]

    def _unpack(self, tier: Tier, layout: int, rows: list[tuple[bytes, bytes]]) -> Summary:
        step, columns = self._layout(layout)
        if tier is SAMPLES:
            times, values = unpack_samples(rows)
            summary = Summary.of_samples(times, values[:, columns], step)
        else:
            times = np.array([row[0] for row in rows], dtype=np.float64)
            stats = np.frombuffer(b"".join(row[1] for row in rows), "<f4").reshape(len(rows), 4, -1)
            summary = Summary(
                times,
                np.full(len(rows), float(tier.width)),
                times + tier.width + max(2.5 * step, tier.width / 2),
                stats[:, :, columns].transpose(1, 0, 2).astype(np.float64),
            )
        absent = np.less(columns, 0)
        summary.stats[:2, :, absent], summary.stats[2:, :, absent] = np.nan, 0
        return summary

    def _layout(self, layout: int) -> tuple[float, list[int]]:
        """Its step, and the column of each wanted series; -1 for one that it lacks."""
        if layout not in self._layouts:
            step, text = self._db.execute(
                "SELECT step, series FROM layouts WHERE id = ?", (layout,)
            ).fetchone()
            column = {(kind, name): number for number, (kind, name) in enumerate(json.loads(text))}
            self._layouts[layout] = step, [column.get(series, -1) for series in self._series]
        return self._layouts[layout]


def trend(db: sqlite3.Connection, series: Sequence[Stored], start: float, end: float, points: int) -> Summary:
    """About `points` stretches at most, and one of NaN wherever nothing was recorded between two."""
    span, width = end - start, (end - start) / points
    tier = [tier for tier in TIERS if tier.width * min(points, FEWEST_POINTS) <= span][-1]
    # A row of a coarser tier may begin before the span and reach into it.
    quarter = start - start % QUARTERS.width
    stand_in = next((t for t in TIERS[TIERS.index(tier) :] if oldest(db, t.table, quarter) <= start), tier)
    first = start - start % stand_in.width if stand_in.width else start
    pieces = [piece.merged(width) for piece in Reader(db, series).read(tier, first, end)]
    if not pieces:
        return Summary.of_samples(np.empty(0), np.empty((0, len(series))), 0)
    found = Summary.join(pieces).merged(width)
    gaps = found.reach[:-1][found.times[1:] > found.reach[:-1]]
    return Summary.join([found, Summary.of_samples(gaps, np.full((len(gaps), len(series)), np.nan), 0)])


def page(
    db: sqlite3.Connection, series: Sequence[Stored], tier: Tier, start: float, end: float
) -> tuple[Summary | None, float]:
    """The first records of a span, as many as fit easily in memory, and where the next page starts."""
    if tier.width:
        start -= start % tier.width
    first = min(oldest(db, t.table, start if t.width else start - start % 60) for t in TIERS)
    if first >= end:
        return None, end
    grain = max(tier.width, MINUTES.width)
    stop = min(end, max(first, start) // grain * grain + grain * min(max(500 // len(series), 1), 30))
    pieces = list(Reader(db, series).read(tier, start, stop))
    if not pieces:
        return None, stop
    found = Summary.join(pieces)
    return found.merged(tier.width) if tier.width else found, stop


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def events(
    db: sqlite3.Connection,
    limit: int,
    before: int | None = None,
    kind: EventKind | None = None,
    text: str = "",
) -> list[Event]:
    """The newest first. `before` is an id; `text` is sought in the subject, message, user and note."""
    # SQLite's own lower() knows only ASCII, but is much the faster.
    db.create_function("folded", 1, _folded, deterministic=True)
    fold = "lower" if text.isascii() else "folded"
    rows = db.execute(
        f"SELECT {_EVENT} FROM events "
        "WHERE id < ? AND kind = coalesce(?, kind) "
        f"AND instr({fold}(subject || ' ' || message || ' ' || user || ' ' || note), {fold}(?)) "
        "ORDER BY id DESC LIMIT ?",
        (2**63 - 1 if before is None else before, kind, text, limit),
    )
    return [Event(*row) for row in rows]


def was_recorded(db: sqlite3.Connection, series: Stored) -> bool:
    return bool(db.execute("SELECT 1 FROM layouts WHERE instr(series, ?)", (json.dumps(series),)).fetchone())


def events_in(
    db: sqlite3.Connection, kind: EventKind, start: float, end: float, limit: int
) -> tuple[list[Event], int]:
    """The first of a span in the order in which they happened, and how many it has in all."""
    where, given = "FROM events WHERE time >= ? AND time < ? AND kind = ?", (start, end, kind)
    rows = db.execute(f"SELECT {_EVENT} {where} ORDER BY id LIMIT ?", (*given, limit))
    return [Event(*row) for row in rows], db.execute(f"SELECT count(*) {where}", given).fetchone()[0]
