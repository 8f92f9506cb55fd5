"""The two ways in which a device is told that its master is alive and in control."""

import math
import random
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np

from controller.arrays import Words
from controller.field.write_sequence import Send
from controller.site.devices import Device
from controller.site.points import Address

_COUNTER_TOP = 32767  # it runs from 1, so it suits a signed register, and zero means a reset
_SURELY = 1.1  # of a device's timeout, since its timer may be slow


class Witness(Protocol):
    """What one of a pair of instances makes of a counter that the other can read."""

    def next_count(self, count: int) -> int: ...

    def counting(self) -> AbstractContextManager[None]: ...

    def opposed(self, times: int) -> None: ...


class Counter:
    """A register that is counted up, or a coil that is toggled."""

    def __init__(self, address: Address, place: int, send: Send, witness: Witness | None) -> None:
        self._address, self._place, self._send, self.witness = address, place, send, witness
        self._value = 0 if witness else random.randint(1, _COUNTER_TOP)  # two masters must not count in step
        self._sent: set[int] = set()
        """What it may hold. Empty if that is not known."""
        self._is_kept = False
        """It was last read to hold what was sent, so a standby sees it move."""
        self._strangers = 0

    @property
    def other_writer(self) -> bool:
        return self._strangers > 0

    def forget(self) -> None:
        self._sent.clear()
        self._strangers, self._is_kept = 0, False

    def check(self, image: Words) -> None:
        if self._sent:
            self._is_kept = (count := int(image[self._place])) in self._sent
            self._strangers = 0 if self._is_kept or not count else self._strangers + 1
            if self._strangers and self.witness:
                self.witness.opposed(self._strangers)

    async def move(self, deadline: float) -> None:
        # A coil whose state is not known surely changes only if it is given both.
        for _ in range(2 if self._address.is_bit and len(self._sent) != 1 else 1):
            self._value = self._next()
            self._sent.add(self._value)
            with self.witness.counting() if self.witness and self._is_kept else nullcontext():
                await self._send(self._address, np.array([self._value], np.uint16), deadline)
        self._sent = {self._value}

    def _next(self) -> int:
        if self.witness:
            return self.witness.next_count(self._value)
        return int(not self._value) if self._address.is_bit else self._value % _COUNTER_TOP + 1


class OwnTimeout:
    """A device's communication timeout, which any request feeds. Only silence can make it fire.

    While the device may be running something, each cycle that it obeys earns one timeout more of requests.
    When that has run out, it gets none until it must have stopped. So a break in the line that the device
    would ride out never makes it trip, and one that obeys nothing stops within two timeouts.
    """

    def __init__(self, device: Device, timeout: float) -> None:
        self._timeout, self._quiet = timeout, _SURELY * timeout + device.exchange_time
        self.talk_until = time.monotonic() + timeout
        self._asked_at, self._keeping_quiet = -math.inf, False

    def inherit(self, old: "OwnTimeout") -> None:
        self.talk_until, self._asked_at = old.talk_until, old._asked_at
        self._keeping_quiet = old._keeping_quiet

    def obeyed(self, at: float) -> None:
        self.talk_until = max(self.talk_until, at + self._timeout)

    def asked(self, now: float) -> None:
        self._asked_at = now

    def has_fired(self, now: float) -> bool:
        """True once, when the silence has lasted long enough."""
        if fired := now > self.talk_until and now > self._asked_at + self._quiet:
            self.talk_until, self._keeping_quiet = now + self._timeout, False
        return fired

    def allows(self, now: float, may_run: bool) -> bool:
        if not (may_run or self._keeping_quiet):
            self.obeyed(now)
        self._keeping_quiet = now > self.talk_until
        return not self._keeping_quiet
