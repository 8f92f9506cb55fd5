"""The history of a running service. One thread of its own writes; no caller waits long for the disk.

What cannot be written waits in memory, within bounds, and is written when the disk is back.
"""

import json
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from controller.history import database, upkeep
from controller.history.database import HistoryError
from controller.history.live_file import LiveFile
from controller.history.records import Event, Layout, Sample
from controller.history.totals import Totals, write_totals
from controller.site import operations

FLUSH_SECONDS = 2.0
PATIENCE = 2.0
"""The longest that a caller waits for its events to reach the disk."""
STALL_SECONDS = 10.0
WAITING_SAMPLES, WAITING_QUARTERS, WAITING_EVENTS = 60, 96, 20_000

log = structlog.get_logger()


class History:
    """Also keeps *memos*: small JSON values, such as the states of alarms, that must survive a restart."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._samples: deque[Sample] = deque(maxlen=WAITING_SAMPLES)
        self._totals: deque[Totals] = deque(maxlen=WAITING_QUARTERS)
        self._events: deque[Event] = deque(maxlen=WAITING_EVENTS)
        self._memos: dict[tuple[str, str], Any] = {}
        self._changed: set[tuple[str, str]] = set()
        self._waiters: list[threading.Event] = []
        self._wake, self._tried = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._stopping = self._damaged = self._memos_read = False
        self._upkeep: operations.History | None = None
        self._file = LiveFile(path)
        self._failure: str | None = None
        self._alive_at = time.monotonic()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join(PATIENCE)

    @property
    def error(self) -> str | None:
        """Why nothing is being recorded, if so."""
        stalled = time.monotonic() - self._alive_at > STALL_SECONDS
        return "the disk does not answer" if stalled else self._failure

    def add(self, sample: Sample) -> None:
        with self._lock:
            self._samples.append(sample)

    def add_totals(self, part: Totals) -> None:
        """Its data belong to the history from then on."""
        with self._lock:
            if self._totals and (last := self._totals[-1]).time == part.time and last.figures is part.figures:
                last.figures.fold(last.data, part.data)
            else:
                self._totals.append(part)

    def record(
        self, events: Iterable[Event], memos: Mapping[tuple[str, str], Any] = {}, wait: bool = True
    ) -> bool:
        """Store both in one transaction; a memo of None is forgotten. True once they are on the disk."""
        done = threading.Event()
        with self._lock:
            self._events.extend(events)
            self._memos.update(memos)
            self._changed.update(memos)
            if wait := wait and self.error is None:
                self._waiters.append(done)
        self._wake.set()
        return wait and done.wait(PATIENCE) and self._failure is None

    def memos(self, owner: str) -> dict[str, Any]:
        if not self._tried.wait(PATIENCE):
            self._tried.set()
        with self._lock:
            return {
                key: memo for (who, key), memo in self._memos.items() if who == owner and memo is not None
            }

    def replace_memos(self, owner: str, memos: Mapping[str, Any]) -> None:
        before = self.memos(owner)
        changed = {key: memos.get(key) for key in before.keys() | memos if before.get(key) != memos.get(key)}
        if changed:
            self.record([], {(owner, key): memo for key, memo in changed.items()}, wait=False)

    def ask_for_upkeep(self, settings: operations.History) -> None:
        self._upkeep = settings
        self._wake.set()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """For any thread. Raises HistoryError."""
        self._tried.wait(PATIENCE)
        try:
            with self._file.reading(PATIENCE + FLUSH_SECONDS) as db:
                yield db
        except (sqlite3.Error, OSError) as error:
            self._damaged |= database.is_damage(error)
            raise HistoryError(f"the history cannot be read ({error}); check the service's disk") from None

    def _run(self) -> None:
        while True:
            last = self._stopping
            self._wake.clear()
            self._pass()
            if last:
                self._file.close()
                return
            self._wake.wait(FLUSH_SECONDS)

    def _pass(self) -> None:
        try:
            self._flush()
            self._keep_up()
        except Exception as error:  # whatever it is, the alarm tells of it and the next pass tries again
            self._file.close()
            if database.is_damage(error) and not self._damaged:
                self._damaged = True
                self._pass()
                return
            reason = str(getattr(error, "strerror", None) or error)
            if reason != self._failure:
                message = f"The history cannot be written ({reason}), so new records wait in memory"
                log.error("history_failed", message=message, path=str(self.path), reason=reason)
            self._failure = reason
            self._release(len(self._waiters))
        self._alive_at = time.monotonic()
        self._tried.set()

    def _open(self) -> dict[tuple[str, str], Any]:
        """Returns the memos that the file needs: all of them if it is opened anew."""
        if self._file.was_changed():
            self._file.let_go()
            self._damaged = False  # that was said of another file, or of half a copy
            message = f"{self.path} was moved, replaced or changed by another program, and is opened anew"
            log.warning("history_reopened", message=message)
        if self._file.is_open and not self._damaged:
            return {}
        self._file.close()
        if self._damaged:
            message = f"The history was damaged. It is kept as {database.set_aside(self.path)}"
            self._damaged = False
            log.error("history_set_aside", message=message)
            self.record([Event("service", "history_set_aside", "", message)], wait=False)
        db = self._file.open()
        stored = {(owner, key): json.loads(memo) for owner, key, memo in db.execute("SELECT * FROM memos")}
        with self._lock:
            if self._memos_read:  # memory is the truth from then on, whatever this file holds
                stored = dict.fromkeys(stored)
            self._memos, self._memos_read = stored | self._memos, True
            return dict(self._memos)

    def _release(self, count: int) -> None:
        with self._lock:
            for waiter in self._waiters[:count]:
                waiter.set()
            del self._waiters[:count]

    def _flush(self) -> None:
        with self._lock:
            samples, events, waiters = list(self._samples), list(self._events), len(self._waiters)
            totals, memos = list(self._totals), {key: self._memos[key] for key in self._changed}
            for taken in (self._samples, self._totals, self._events, self._changed):
                taken.clear()
        try:
            # Only now, so that what was recorded after a restore goes to the restored file.
            memos |= self._open()
            if samples or totals or events or memos:
                with self._file.writing() as db:
                    _write(db, samples, totals, events, memos)
                    totals = []  # or they would be added twice if only the checkpoint fails
            else:
                self._file.catch_up()
        except Exception:
            with self._lock:
                self._samples = deque([*samples, *self._samples], WAITING_SAMPLES)
                self._totals = deque([*totals, *self._totals], WAITING_QUARTERS)
                self._events = deque([*events, *self._events], WAITING_EVENTS)
                self._changed.update(memos)
            raise
        with self._lock:
            for key in memos.keys() - self._changed:
                if memos[key] is None:
                    del self._memos[key]
        if self._failure:
            log.info("history_resumed", message="The history is being written again", path=str(self.path))
        self._failure, self._alive_at = None, time.monotonic()
        self._release(waiters)

    def _keep_up(self) -> None:
        settings, self._upkeep = self._upkeep, None
        if settings is None:
            return
        deadline = time.monotonic() + 0.5
        with self._file.writing() as db:
            while upkeep.roll_up(db) or upkeep.shrink(db, settings):
                if self._wake.is_set() or time.monotonic() > deadline:  # new records go first
                    self.ask_for_upkeep(settings)
                    return
            upkeep.expire(db, settings, time.time())


def _layout_id(db: sqlite3.Connection, layout: Layout) -> int:
    if known := db.execute(
        "SELECT id FROM layouts WHERE id = (SELECT max(id) FROM layouts) AND step = ? AND series = ?",
        (layout.step, layout.text),
    ).fetchone():
        return int(known[0])
    return db.execute("INSERT INTO layouts VALUES (NULL, ?, ?)", (layout.step, layout.text)).lastrowid or 0


def write_samples(db: sqlite3.Connection, samples: Iterable[Sample]) -> None:
    for (layout, _), group in groupby(samples, key=lambda sample: (sample.layout, sample.time // 60)):
        chunk = list(group)
        times = np.array([sample.time for sample in chunk], "<f8")
        row = float(times.min()), _layout_id(db, layout), times.tobytes(), b"".join(s.data for s in chunk)
        db.execute("INSERT INTO samples VALUES (NULL, ?, ?, ?, ?)", row)


def _write(
    db: sqlite3.Connection,
    samples: list[Sample],
    totals: list[Totals],
    events: list[Event],
    memos: dict[tuple[str, str], Any],
) -> None:
    # Either way a commit survives the process. Events also survive a power cut, at the price of a sync.
    db.execute(f"PRAGMA synchronous = {'FULL' if events or memos else 'NORMAL'}")
    with db:
        write_samples(db, samples)
        write_totals(db, totals)
        db.executemany(
            "INSERT INTO events VALUES (NULL, :time, :kind, :action, :subject, :message, :user, :note)",
            map(vars, events),
        )
        for key, memo in memos.items():
            if memo is None:
                db.execute("DELETE FROM memos WHERE owner = ? AND key = ?", key)
            else:
                db.execute("REPLACE INTO memos VALUES (?, ?, ?)", (*key, json.dumps(memo)))
