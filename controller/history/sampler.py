"""Picks the snapshots that become samples."""

import time

from controller.history.recorder import History
from controller.history.records import Layout
from controller.planning.prices import Prices
from controller.supervisor import Snapshot


def wall_time(snapshot: Snapshot) -> float:
    return time.time() - (time.monotonic() - snapshot.time)


class Sampler:
    def __init__(self, history: History) -> None:
        self._history = history
        self._last: Snapshot | None = None
        self._layout: Layout | None = None
        self._due = float("-inf")

    @property
    def pause(self) -> float:
        """How often to look, so as to miss no sample."""
        return min(self._layout.step / 3, 1.0) if self._layout else 0.05

    def look(self, snapshot: Snapshot, prices: Prices) -> None:
        if snapshot is self._last:
            return
        if not self._layout or not self._last or snapshot.network is not self._last.network:
            self._layout, self._due = Layout(snapshot.site), float("-inf")
        self._last, step = snapshot, self._layout.step
        # Half a period early is on time: else jitter would drop every other sample when the two are equal.
        if snapshot.time >= self._due - snapshot.network.period / 2:
            self._due = (self._due if snapshot.time - self._due < step else snapshot.time) + step
            self._history.add(self._layout.sample(snapshot, wall_time(snapshot), prices))
