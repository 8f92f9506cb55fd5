"""What each quarter of an hour adds up to, and how that is stored.

A row is float32[3, figures], compressed: each figure's value, the seconds for which it was known, and the
seconds of those for which it was an estimate. Every time zone's midnight lies between two quarters, so any
day or month is a sum of whole rows.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from controller.arrays import Floats
from controller.history.database import QUARTERS, HistoryError, has_totals

FORMAT = 1
QUARTER = QUARTERS.width
VALUE, KNOWN, ESTIMATED = range(3)

FigureKind: TypeAlias = Literal[
    "recorded",
    "volume", "run_time", "starts", "energy", "cost",
    "lowest", "highest", "below", "above", "consumption",
    "tariff_energy", "tariff_cost", "peak", "peak_charge",
]  # fmt: skip
_LEAST, _GREATEST = ("lowest",), ("highest", "peak", "peak_charge")


class Figure(NamedTuple):
    kind: FigureKind
    name: str = ""
    """Of a link, a tank, a zone or a tariff."""
    pump: str = ""
    """Empty for a link as a whole."""


class Figures:
    """The columns of a row. Most add up; the least and the greatest values are NaN until one is known."""

    def __init__(self, figures: Iterable[Figure]) -> None:
        self.column = {figure: number for number, figure in enumerate(dict.fromkeys(figures))}
        kinds = np.array([figure.kind for figure in self.column])
        self._least, self.greatest = (np.flatnonzero(np.isin(kinds, each)) for each in (_LEAST, _GREATEST))

    @cached_property
    def text(self) -> str:
        return json.dumps({"format": FORMAT, "figures": list(self.column)})

    def blank(self) -> Floats:
        data = np.zeros((3, len(self.column)))
        data[VALUE, self._least] = data[VALUE, self.greatest] = np.nan
        return data

    def fold(self, into: Floats, more: Floats) -> None:
        mine, theirs = into[VALUE], more[VALUE]
        least = np.fmin(mine[self._least], theirs[self._least])
        greatest = np.fmax(mine[self.greatest], theirs[self.greatest])
        into += more
        mine[self._least], mine[self.greatest] = least, greatest


@dataclass(frozen=True, kw_only=True)
class Totals:
    """Of a quarter of an hour, or of a part of it."""

    time: float
    """Where the quarter begins."""
    figures: Figures
    data: Floats


@lru_cache(maxsize=2)
def _parsed(text: str) -> Figures:
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise HistoryError(
            f"the history has totals of format {stored['format']}, but this release reads {FORMAT}; "
            "upgrade Stillwell"
        )
    return Figures(Figure(*figure) for figure in stored["figures"])


def _figures(db: sqlite3.Connection, layout: int) -> Figures:
    return _parsed(db.execute("SELECT figures FROM total_layouts WHERE id = ?", (layout,)).fetchone()[0])


def _unpacked(blob: bytes, figures: Figures) -> Floats:
    """A damaged row counts as a gap. As an error it would spoil its whole month, or stop all writing."""
    try:
        return np.frombuffer(zlib.decompress(blob), "<f4").reshape(3, -1).astype(np.float64)
    except zlib.error:
        return figures.blank()


def _layout_id(db: sqlite3.Connection, figures: Figures) -> int:
    latest = "SELECT id FROM total_layouts WHERE id = (SELECT max(id) FROM total_layouts) AND figures = ?"
    if known := db.execute(latest, (figures.text,)).fetchone():
        return int(known[0])
    return db.execute("INSERT INTO total_layouts VALUES (NULL, ?)", (figures.text,)).lastrowid or 0


def write_totals(db: sqlite3.Connection, parts: Iterable[Totals]) -> None:
    """Each is added to what its quarter holds already."""
    for part in parts:
        key, data = (part.time, _layout_id(db, part.figures)), part.data.copy()
        if row := db.execute("SELECT data FROM totals WHERE time = ? AND layout = ?", key).fetchone():
            part.figures.fold(data, _unpacked(row[0], part.figures))
        db.execute(
            "INSERT INTO totals (time, layout, data) VALUES (?, ?, ?) "
            "ON CONFLICT (time, layout) DO UPDATE SET data = excluded.data",
            (*key, zlib.compress(data.astype("<f4").tobytes(), 1)),
        )


def figures_in(db: sqlite3.Connection, start: float, end: float) -> Iterator[Figures]:
    """Of each form that the site had between these times."""
    query = "SELECT DISTINCT layout FROM totals WHERE time >= ? AND time < ?"
    for (layout,) in db.execute(query, (start, end)).fetchall() if has_totals(db) else ():
        yield _figures(db, layout)


def read_totals(db: sqlite3.Connection, start: float, end: float) -> Iterator[Totals]:
    """In order of time. A quarter in which the site was changed has a row for each form of it."""
    query = "SELECT time, layout, data FROM totals WHERE time >= ? AND time < ? ORDER BY time"
    layouts: dict[int, Figures] = {}
    for time, layout, blob in db.execute(query, (start, end)) if has_totals(db) else ():
        if layout not in layouts:
            layouts[layout] = _figures(db, layout)
        yield Totals(time=time, figures=layouts[layout], data=_unpacked(blob, layouts[layout]))
