"""The current value of every metric, and the changes that may not have reached the host.

    a change is     and becomes       when
    fresh           sent              it is published as current
    fresh           missed            a birth overtakes it, or too many others wait with it
    missed          sent              it is published as historical
    sent            missed            the session ends before it is forgotten

The oldest changes are dropped to stay within the bound. The current values never are.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter

from controller.mqtt.metric import Metric, Value

MOST_BYTES = 32_000_000
MESSAGE_VALUES = 500
"""A message takes no further batch once it has this many values."""
_JUST_NOW = 1.0  # seconds


@dataclass(frozen=True, kw_only=True, slots=True)
class Changes:
    """Values that were seen at one time."""

    serial: int
    """Gives their order, whatever the clock does."""
    milliseconds: int
    metrics: tuple[Metric, ...]
    values: tuple[Value, ...]

    def items(self) -> Iterator[tuple[Metric, Value]]:
        return zip(self.metrics, self.values, strict=True)

    @property
    def size(self) -> int:
        """In memory, in bytes."""
        return 250 + sum(sys.getsizeof(value) + 16 if isinstance(value, str) else 48 for value in self.values)


class Journal:
    """Safe to use from any thread."""

    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self._dropped = 0
        self._room = most_bytes
        self._lock = threading.Lock()
        self._serials = count()
        self._current: dict[Metric, Value] = {}
        self._recorded_at = 0.0
        self._fresh: list[Changes] = []
        self._fresh_values = 0
        self._overtaken: set[Metric] = set()
        """Metrics whose latest change went from fresh to missed without a birth."""
        self._missed: deque[Changes] = deque()
        self._sent: deque[tuple[float, Changes]] = deque()

    def record(self, current: dict[Metric, Value]) -> None:
        """`current` has every metric, and must not be changed afterwards."""
        before = self._current
        changed = {metric: value for metric, value in current.items() if before.get(metric, ...) != value}
        with self._lock:
            self._current = current
            if not changed:
                return
            if self._fresh_values >= MESSAGE_VALUES:
                self._overtaken.update(metric for changes in self._fresh for metric in changes.metrics)
                self._overtaken &= current.keys()
                self._missed.extend(self._take_fresh())
            self._fresh.append(changes := self._stamped(changed))
            self._fresh_values += len(changed)
            self._recorded_at = time.monotonic()
            self._room -= changes.size
            while self._room < 0 and (self._missed or self._sent):
                self._drop_oldest()

    def birth(self, metrics: Sequence[Metric]) -> Changes:
        """The current values, stamped now: a host ignores any that are older than the last death."""
        with self._lock:
            fresh = self._take_fresh()
            if fresh and time.monotonic() - self._recorded_at < _JUST_NOW:
                self._note_sent([fresh.pop()])
            self._missed.extend(fresh)
            self._overtaken.clear()
            return self._stamped({metric: self._current.get(metric) for metric in metrics})

    def take_current(self, born: frozenset[Metric]) -> list[Changes]:
        """What brings a host that knows the metrics `born` up to date."""
        with self._lock:
            self._note_sent(batches := self._take_fresh())
            if self._overtaken:
                behind = self._overtaken.union(*(changes.metrics for changes in batches))
                batches = [self._stamped({m: v for m, v in self._current.items() if m in behind})]
                self._overtaken.clear()
        return _only(born, batches)

    def take_missed(self, born: frozenset[Metric]) -> list[Changes]:
        """The oldest, for one message."""
        with self._lock:
            batches, values = [], 0
            while self._missed and values < MESSAGE_VALUES:
                batches.append(self._missed.popleft())
                values += len(batches[-1].values)
            self._note_sent(batches)
        return _only(born, batches)

    def take_dropped(self) -> int:
        """How many values the bound has cost since the last call."""
        with self._lock:
            dropped, self._dropped = self._dropped, 0
        return dropped

    def forget(self, sent_until: float) -> None:
        """What was sent until this time of the monotonic clock has arrived."""
        with self._lock:
            while self._sent and self._sent[0][0] <= sent_until:
                self._room += self._sent.popleft()[1].size

    def take_back(self) -> None:
        """The session is over, so all that was sent and not forgotten may have been lost."""
        with self._lock:
            if self._sent:
                unsure = (changes for _, changes in self._sent)
                self._missed = deque(sorted([*unsure, *self._missed], key=attrgetter("serial")))
                self._sent.clear()

    def _stamped(self, values: Mapping[Metric, Value]) -> Changes:
        return Changes(
            serial=next(self._serials),
            milliseconds=time.time_ns() // 1_000_000,
            metrics=tuple(values),
            values=tuple(values.values()),
        )

    def _take_fresh(self) -> list[Changes]:
        fresh, self._fresh, self._fresh_values = self._fresh, [], 0
        return fresh

    def _note_sent(self, batches: list[Changes]) -> None:
        now = time.monotonic()
        self._sent.extend((now, changes) for changes in batches)

    def _drop_oldest(self) -> None:
        """What was sent has probably arrived, so it goes first."""
        if self._sent:
            changes = self._sent.popleft()[1]
        else:
            changes = self._missed.popleft()
            self._dropped += len(changes.values)
        self._room += changes.size


def _only(born: frozenset[Metric], batches: list[Changes]) -> list[Changes]:
    """A reload may have changed the metrics, and a host refuses any that the birth did not have."""
    kept = []
    for changes in batches:
        if known := {metric: value for metric, value in changes.items() if metric in born}:
            kept.append(replace(changes, metrics=tuple(known), values=tuple(known.values())))
    return kept
