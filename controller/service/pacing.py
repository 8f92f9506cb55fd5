"""Keeps the period on the monotonic clock: a late cycle is skipped, and an urgent one comes early."""

import asyncio
import math
import time
from collections.abc import Callable

_SOON = 0.25  # seconds
_TICK = 1e-6  # seconds by which the loop's timers may fire early


class Pace:
    def __init__(self) -> None:
        self.loop: asyncio.AbstractEventLoop | None = None
        self._wake = asyncio.Event()
        self.hurried = False
        self.deadline = 0.0

    def restart(self) -> None:
        self.deadline = time.monotonic()

    def wake(self) -> None:
        """From any thread."""
        if (loop := self.loop) and not loop.is_closed():
            loop.call_soon_threadsafe(self._wake.set)

    def hurry(self) -> None:
        """Ask for a cycle ahead of its time. From any thread."""
        self.hurried = True
        self.wake()

    def advance(self, began: float, period: float) -> float:
        """After a cycle that began then. Returns by how long it has overrun its period, if it has."""
        if began < self.deadline - _TICK:  # it was an extra one
            return 0.0
        self.deadline += period
        behind = max(time.monotonic() - self.deadline, 0.0)
        self.deadline += math.ceil(behind / period) * period
        return behind

    async def sleep(self, cycle_seconds: float, attend: Callable[[], bool]) -> None:
        """Until the next cycle. `attend` is called at each waking, and says whether to stop waiting."""
        timer = asyncio.get_running_loop().call_at(self.deadline, self._wake.set)
        while True:
            self._wake.clear()
            if attend():
                break
            left = self.deadline - time.monotonic()
            # An extra cycle is pointless, and would delay the regular one, when that is about to begin.
            if left <= _TICK or (self.hurried and left > max(_SOON, 2 * cycle_seconds)):
                break
            await self._wake.wait()
        timer.cancel()
