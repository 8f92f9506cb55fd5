"""The right to talk to the devices, which runs out by itself. docs/standby.md says why each source is safe.

    it is extended by                                      to a quarter of the lease short of
    a renewal of the lease, with this process as holder    the end of that lease
    a move of a witness's counter                          the stillness that a standby waits for
    the standby's promise not to take over                 the end of that promise

Each counts from when its request was sent. A permit that has run out stays so.

The counter also tells the standby what etcd cannot: its value is 1 + 512 t + 256 u + c, where t is the term
modulo 63, u is 1 while a stop has not reached etcd, and c counts from 0 to 255.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from controller.modbus.bus import Forbidden
from controller.site.standby import Standby

_TERMS, _COUNTS = 63, 256
_STRANGERS = 3  # readings in a row of another's count; a late request of a replaced instance causes one


def now() -> float:
    """A monotonic clock that also counts the time for which the machine was suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def is_of_term(count: int, term: int) -> bool:
    return count > 0 and (count - 1) // (2 * _COUNTS) == term % _TERMS


def tells_of_unshared_stop(count: int) -> bool:
    return count > 0 and (count - 1) // _COUNTS % 2 == 1


class Permit:
    """It belongs to the event loop, but `is_current` may be read from any thread."""

    def __init__(self, settings: Standby, period: float, term: int, since: float, leased: bool) -> None:
        self._settings, self.period, self._term = settings, period, term
        self._margin = settings.lease / 4
        self._until = since + settings.lease - self._margin
        self._leased_until = self._until if leased else 0.0
        self.ended: str | None = None
        """Why, in words."""
        self.was_opposed = False
        self.has_unshared_stop = False
        self.counted_at = 0.0

    @property
    def is_current(self) -> bool:
        return self.ended is None and now() < self._until

    def holds(self) -> bool:
        if not self.is_current:
            self.end("it can no longer be sure that it is the active one")
        return self.ended is None

    def end(self, why: str) -> None:
        self.ended = self.ended or why

    def check(self) -> None:
        """Before each request."""
        if not self.holds():
            raise Forbidden

    def _extend(self, until: float) -> None:
        if self.holds():
            self._until = max(self._until, until - self._margin)

    def renewed(self, asked_at: float) -> None:
        self._leased_until = asked_at + self._settings.lease - self._margin
        self.promised(asked_at)

    def promised(self, asked_at: float) -> None:
        self._extend(asked_at + self._settings.lease)

    def next_count(self, count: int) -> int:
        return 1 + _COUNTS * (2 * (self._term % _TERMS) + self.has_unshared_stop) + count % _COUNTS

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Round the move of a counter that was last seen to hold this instance's own count."""
        asked_at = now()
        yield
        self.counted_at = asked_at
        self._extend(asked_at + self._settings.stillness(self.period))

    def opposed(self, times: int) -> None:
        """A counter has shown somebody else's count, so many times in a row."""
        if times >= _STRANGERS or now() > self._leased_until:
            self.was_opposed = True
            self.end("another master writes a watchdog counter")
