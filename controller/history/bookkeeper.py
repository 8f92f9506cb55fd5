"""Counts every cycle into the totals. The cycle only queues its snapshot; another thread does the sums."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.history.recorder import History
from controller.history.tally import Tally
from controller.history.totals import VALUE, Figure, Totals
from controller.planning.prices import Prices
from controller.site.model import Site
from controller.supervisor import Snapshot, stale_after

STORE_SECONDS = 10.0
WAITING_CYCLES = 1000


@dataclass(frozen=True, kw_only=True)
class Books:
    """The figures of links and pumps since the service started."""

    site: Site
    column: Mapping[Figure, int]
    gained: Floats
    lost: Floats
    """Both only rise, and a figure is their difference."""
    rates: Floats
    """In a second, between the last two cycles; NaN if unknown."""


class Bookkeeper:
    """Safe to use from any thread."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._waiting: deque[tuple[Snapshot, float, Prices]] = deque(maxlen=WAITING_CYCLES)
        self._lock = threading.Lock()
        self._tally: Tally | None = None
        self._last: tuple[Snapshot, float, Prices] | None = None
        self._open: Totals | None = None
        self._stored_at = 0.0
        self._counted: Floats = np.zeros((2, 0))

    def take(self, snapshot: Snapshot, when: float, prices: Prices) -> None:
        """`when` is the snapshot's time on the wall clock."""
        self._waiting.append((snapshot, when, prices))

    def catch_up(self) -> None:
        with self._lock:
            while self._waiting:
                self._book(*self._waiting.popleft())

    def store(self) -> float:
        """Hand all that is counted to the history. Returns the time up to which it is complete."""
        self.catch_up()
        with self._lock:
            self._store()
            now = time.time()
            if self._last and 0 <= now - self._last[1] <= stale_after(self._last[0].network.period):
                return self._last[1]
            return now

    def since_start(self) -> Books | None:
        self.catch_up()
        with self._lock:
            if (tally := self._tally) is None:
                return None
            gained, lost = self._counted.copy()
            site, column = tally.network.site, tally.figures.column
            return Books(site=site, column=column, gained=gained, lost=lost, rates=tally.rates)

    def _book(self, snapshot: Snapshot, when: float, prices: Prices) -> None:
        last, self._last = self._last, (snapshot, when, prices)
        if last is None or self._tally is None or self._tally.network is not snapshot.network:
            self._follow(snapshot)
            return
        before, _, prices_then = last
        # Nobody knows what the plant did while the cycle stood still: its watchdogs may have fired.
        in_time = 0 < snapshot.time - before.time <= stale_after(snapshot.network.period)
        if not in_time or snapshot.cycle != before.cycle + 1:
            return
        for part in self._tally.between(before, snapshot, when, prices_then):
            amounts = part.data[VALUE, : self._counted.shape[1]]
            self._counted += np.maximum((amounts, -amounts), 0)
            if self._open and self._open.time == part.time:
                part.figures.fold(self._open.data, part.data)
            else:
                self._store()
                self._open = part
        if snapshot.time - self._stored_at >= STORE_SECONDS:
            self._store()
            self._stored_at = snapshot.time

    def _follow(self, snapshot: Snapshot) -> None:
        self._store()
        earlier, self._tally = self._tally, Tally(snapshot.network, self._tally)
        kept = dict(zip(earlier.figures.column, self._counted.T, strict=False)) if earlier else {}
        figures = list(self._tally.figures.column)[: self._tally.figures.span["cost"].stop]
        self._counted = np.array([kept.get(figure, (0.0, 0.0)) for figure in figures]).T

    def _store(self) -> None:
        if self._open:
            self._history.add_totals(self._open)
            self._open = None
