"""The history file: its schema, and how it is opened.

A row holds every series at once, as little-endian arrays, so writing costs the same few calls for any site:

    samples            times: float64[n]    data: float32[n, series]      within one minute of the clock
    minutes, quarters                       data: float32[4, series]      least, greatest, sum, count

The row's layout names the series. Times are Unix seconds, values are in SI units, and NaN is "unknown".

The tables of `totals.py` are added to any file that lacks them. They carry a version of their own and leave
the file's as it is, so a release that does not know them still opens the file.
"""

import sqlite3
import time
from dataclasses import dataclass
from pathlib import Path

from controller.errors import UserError

VERSION = 1


@dataclass(frozen=True)
class Tier:
    table: str
    width: int
    """The seconds that one of its rows sums up; 0 for samples."""


SAMPLES, MINUTES, QUARTERS = TIERS = Tier("samples", 0), Tier("minutes", 60), Tier("quarters", 900)

_ROLL_UP = "(id INTEGER PRIMARY KEY, time REAL, layout INTEGER, data BLOB, UNIQUE (time, layout))"
_SCHEMA = f"""
BEGIN;
CREATE TABLE layouts (id INTEGER PRIMARY KEY, step REAL, series TEXT);
CREATE TABLE samples (id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, layout INTEGER, times BLOB, data BLOB);
CREATE INDEX samples_by_time ON samples (time);
CREATE TABLE minutes {_ROLL_UP};
CREATE TABLE quarters {_ROLL_UP};
CREATE TABLE rolled_up (sample INTEGER);
INSERT INTO rolled_up VALUES (0);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, kind TEXT, action TEXT, subject TEXT, message TEXT,
    user TEXT, note TEXT
);
CREATE INDEX events_by_time ON events (time);
CREATE TABLE memos (owner TEXT, key TEXT, value TEXT, PRIMARY KEY (owner, key));
PRAGMA user_version = {VERSION};
COMMIT;
"""
_TOTALS = f"""
BEGIN;
CREATE TABLE total_layouts (id INTEGER PRIMARY KEY, figures TEXT);
CREATE TABLE totals {_ROLL_UP};
COMMIT;
"""


class HistoryError(UserError):
    """The history cannot be used now."""


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, and not the disk under it."""
    code = (getattr(error, "sqlite_errorcode", None) or 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or "no such table" in str(error)


def _version(db: sqlite3.Connection, path: Path) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        remedy = "upgrade Stillwell, or move the file away"
        raise HistoryError(f"{path.name} has format {version}, but this release reads {VERSION}; {remedy}")
    return version


def has_totals(db: sqlite3.Connection) -> bool:
    """An older file lacks their tables until it can be written to, which is no damage."""
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = 'totals'").fetchone())


def open_to_write(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    db = sqlite3.connect(path, timeout=1)
    try:
        if new := _version(db, path) == 0:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {4 * 2**20}")
        db.execute("PRAGMA cache_size = -256")  # KiB: the writer seldom returns to a page
        if new:
            db.executescript(_SCHEMA)
        if not has_totals(db):
            db.execute(
                "PRAGMA wal_checkpoint(TRUNCATE)"
            )  # `live_file` knows a log by the schema it began with
            db.executescript(_TOTALS)
    except BaseException:
        db.close()
        raise
    return db


def open_to_read(path: Path) -> sqlite3.Connection:
    """In a transaction, so that all its queries see one moment."""
    db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=1)
    try:
        db.execute("BEGIN")
        if _version(db, path) == 0:
            raise HistoryError("the history has not been set up yet; see the alarms for why")
    except BaseException:
        db.close()
        raise
    return db


def name_aside(path: Path, why: str) -> str:
    return f"{path.stem}.{why}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}{path.suffix}"


def set_aside(path: Path) -> str:
    """Move a damaged file out of the way. Returns its new name."""
    name = name_aside(path, "damaged")
    for ending in ("-wal", "-shm", ""):
        if (part := path.with_name(path.name + ending)).exists():
            part.rename(path.with_name(name + ending))
    return name


def oldest(db: sqlite3.Connection, table: str, since: float = float("-inf")) -> float:
    """The time of the first row from `since` on; infinite if there is none."""
    first: float | None = db.execute(f"SELECT min(time) FROM {table} WHERE time >= ?", (since,)).fetchone()[0]
    return float("inf") if first is None else first
