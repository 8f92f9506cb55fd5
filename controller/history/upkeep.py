"""Roll-ups and retention, each in small transactions.

Roll-ups follow the order of writing and not the clock, so a clock step neither skips nor repeats a sample.
"""

import sqlite3
from itertools import groupby

import numpy as np

from controller.history.database import MINUTES, QUARTERS, TIERS, oldest
from controller.history.summary import Summary, combined, unpack_samples
from controller.site.operations import DAY, History

KEEP_MINUTES = 90 * DAY
MOST_EXPIRED = 1800
"""The seconds of records that one pass may expire. A clock that is years ahead then wipes out little."""

_BATCH_BYTES = 2**17
_SHARES = {"samples": 0.5, "minutes": 0.18, "quarters": 0.14, "totals": 0.09, "events": 0.09}
# A tier loses whole rows of the next one, which then takes over without a gap.
_GRAINS = {
    "samples": MINUTES.width,
    "minutes": QUARTERS.width,
    "quarters": QUARTERS.width,
    "totals": QUARTERS.width,
    "events": 1,
}


def roll_up(db: sqlite3.Connection) -> bool:
    """Fold a batch of new samples into the coarser tiers. False if there were none."""
    rows, size = [], 0
    query = (
        "SELECT id, layout, times, data FROM samples WHERE id > (SELECT sample FROM rolled_up) ORDER BY id"
    )
    for row in (cursor := db.execute(query)):
        rows.append(row)
        if (size := size + len(row[3])) > _BATCH_BYTES:
            break
    cursor.close()
    if not rows:
        return False
    with db:
        for layout, group in groupby(rows, key=lambda row: row[1]):
            summary = Summary.of_samples(*unpack_samples([row[2:] for row in group]), step=0).sorted()
            for tier in (MINUTES, QUARTERS):
                summary = summary.merged(tier.width)
                _add(db, tier.table, layout, summary, tier.width)
        db.execute("UPDATE rolled_up SET sample = ?", (rows[-1][0],))
    return True


def _add(db: sqlite3.Connection, table: str, layout: int, summary: Summary, width: int) -> None:
    for number, time in enumerate((summary.times // width * width).tolist()):
        stats = summary.stats[:, number]
        if row := db.execute(
            f"SELECT data FROM {table} WHERE time = ? AND layout = ?", (time, layout)
        ).fetchone():
            stats = combined(stats, np.frombuffer(row[0], "<f4").reshape(stats.shape))
        db.execute(
            f"INSERT INTO {table} (time, layout, data) VALUES (?, ?, ?) "
            "ON CONFLICT (time, layout) DO UPDATE SET data = excluded.data",
            (time, layout, stats.astype("<f4").tobytes()),
        )


def expire(db: sqlite3.Connection, settings: History, now: float) -> None:
    ages = {
        "samples": settings.keep_samples,
        "minutes": max(settings.keep_samples, KEEP_MINUTES),
        "quarters": settings.keep,
        "totals": settings.keep,
        "events": settings.keep,
    }
    with db:
        for table, age in ages.items():
            cutoff = min(now - min(age, settings.keep), oldest(db, table) + MOST_EXPIRED)
            db.execute(f"DELETE FROM {table} WHERE time < ?", (cutoff - cutoff % _GRAINS[table],))
        firsts = " UNION ".join(
            f"SELECT * FROM (SELECT layout FROM {t.table} ORDER BY id LIMIT 1)" for t in TIERS
        )
        db.execute(f"DELETE FROM layouts WHERE id < (SELECT min(layout) FROM ({firsts}))")
        db.execute("DELETE FROM total_layouts WHERE id < (SELECT layout FROM totals ORDER BY id LIMIT 1)")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def _bytes_in(db: sqlite3.Connection, table: str) -> float:
    """An estimate from the newest rows: measuring would read the whole table."""
    size = "length(message || subject || note) + 60" if table == "events" else "length(data) + 40"
    rows = f"(SELECT max(id) FROM {table}) - (SELECT min(id) FROM {table}) + 1"
    mean = f"(SELECT avg(size) FROM (SELECT {size} AS size FROM {table} ORDER BY id DESC LIMIT 30))"
    return db.execute(f"SELECT ({rows}) * {mean}").fetchone()[0] or 0.0


def shrink(db: sqlite3.Connection, settings: History) -> bool:
    """One step towards the size limit, taken from the table furthest over its share. False once within it."""
    limit = settings.max_megabytes * 10**6 // _pragma(db, "page_size")
    pages, free = _pragma(db, "page_count"), _pragma(db, "freelist_count")
    if pages - free > 0.9 * limit:
        table = max(_SHARES, key=lambda table: _bytes_in(db, table) / _SHARES[table])
        first = db.execute(f"SELECT time FROM {table} ORDER BY id LIMIT 1").fetchone()
        if first is None:
            return False
        grain = _GRAINS[table]
        start = first[0] // grain * grain
        with db:
            db.execute(f"DELETE FROM {table} WHERE time >= ? AND time < ?", (start, start + grain))
        return True
    if pages > limit:  # the limit was lowered
        db.executescript("PRAGMA incremental_vacuum(500)")
        return _pragma(db, "page_count") < pages
    return False
