"""One device's worker: it reads when asked, writes the newest order, and probes when no reply comes.

    state      entered when                              the worker
    healthy    a read and the last writes succeeded      reads and writes each cycle
    refusing   two cycles' writes in a row failed        reads each cycle, and writes only stops
    silent     no reply came, or no read succeeded       probes with back-off, and tries to stop its links

A device that is not healthy is *lost* to the law.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from controller.arrays import Words
from controller.modbus.bus import Bus, DeviceError, Expired
from controller.service.field.inputs import Image
from controller.service.field.orders import Books, Gate, Order
from controller.service.field.writer import Writer
from controller.site.points import Address

_FAILED_WRITES = 2
_COUNTER_EVERY = 1.0  # seconds
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class _Closed(Exception):
    """Ends a worker between two requests. A cancellation could fall inside one."""


class Line:
    """A bus, and the turns that its silent devices take, which leave most of its time to the others."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.remotes: list[Remote] = []
        self.probing = asyncio.Lock()
        self.idle = asyncio.Event()
        """Set when a cycle's writes are done."""
        self._pause = 0.0

    async def wait_to_probe(self, period: float) -> None:
        await asyncio.sleep(self._pause)
        if period <= _LONGEST_PAUSE and not all(remote.silence for remote in self.remotes):
            self.idle.clear()
            await self.idle.wait()

    def probed(self, found: bool) -> None:
        silent = sum(remote.silence is not None for remote in self.remotes)
        longest = _LONGEST_PAUSE / max(silent, 1) if silent < len(self.remotes) else _LONGEST_PAUSE / 4
        self._pause = 0.0 if found else min(max(2 * self._pause, _SHORTEST_PAUSE), longest)


class Remote:
    def __init__(
        self, name: str, line: Line, books: Books, image: Image, stop_order: Callable[[], Order]
    ) -> None:
        self.name, self._line, self._image, self._stop_order = name, line, image, stop_order
        self.device, self._period = books.site.devices[name], books.site.control.period
        self._ledger = books.ledger
        blocks = books.plan.blocks_of.get(name, [])
        self._blocks = [block for block in blocks if self.device.read_back or not block.is_read_back]
        self._usual_blocks = [b for b in self._blocks if any(p.role != "watchdog" for p in b.points)]
        self._counter_due = 0.0
        self._reads_back = any(block.is_read_back for block in self._blocks)
        self.writer = Writer(name, books, self._send)
        line.remotes.append(self)
        self.silence: str | None = None
        self._has_answered = False
        self.read_refusal: str | None = None
        self.write_fault: str | None = None
        self._failed_writes = 0
        self.read_seconds = 0.0
        self.busy = False
        self._poll: Gate | None = None
        self._order: Order | None = None
        self._wake = asyncio.Event()
        self._talking = self._closed = False
        self.task = asyncio.create_task(self._work(), name=f"device {name}")

    @property
    def lost(self) -> str | None:
        if not self._has_answered:
            return self.silence or f"{self.device.url} unit {self.device.unit_id} has not answered yet"
        return self.silence or (self.write_fault if self._failed_writes >= _FAILED_WRITES else None)

    def poll(self, gate: Gate) -> None:
        self._poll = gate
        self._wake.set()

    def send(self, order: Order) -> None:
        self._order = order
        self._wake.set()

    async def close(self) -> None:
        self._closed = True
        if not self._talking:
            self.task.cancel()
        await asyncio.wait([self.task])

    async def stop_links(self) -> str | None:
        """After `close`: write every stop. Returns why that failed, if it did."""
        self._closed = False
        self.writer.forget()
        await self._write(self._stop_order())
        return self.write_fault

    async def _work(self) -> None:
        with suppress(_Closed):
            while not self._closed:
                if self.silence:
                    await self._probe()
                    continue
                await self._wake.wait()
                self._wake.clear()
                self.busy = True
                if self._poll:
                    await self._read()
                    # A newer poll may have come meanwhile; these readings serve it as well.
                    self._poll.arrive(self.name)
                    self._poll = None
                if self._order and not self.silence and not self._closed:
                    order, self._order = self._order, None
                    await self._write(order)
                self.busy = False

    async def _probe(self) -> None:
        self._order = None
        self.writer.forget()
        async with self._line.probing:
            await self._line.wait_to_probe(self._period)
            await self._read()
            # Its requests may still get through although its replies do not.
            running = self._ledger.running()[self._ledger.links_of[self.name]].any()
            if self.silence and running:
                await self._write(self._stop_order())
            self._line.probed(found=not self.silence)
        self._order = None

    async def _read(self) -> None:
        image, began = self._image, time.monotonic()
        refusal, read_back, answers = None, self._reads_back, 0
        # Another master is as well found by a look at the counter now and then.
        with_counter = began >= self._counter_due or self.silence is not None
        for block in self._blocks if with_counter else self._usual_blocks:
            asked_at = time.monotonic()
            try:
                self._talk()
                image.words[block.span] = await self._line.bus.read(self.device, block.address, block.count)
                image.good[block.number], image.read_at[block.number] = True, asked_at
                answers += 1
            except DeviceError as error:
                image.good[block.number], refusal = False, refusal or str(error)
                read_back &= not block.is_read_back
                if not error.answered:
                    self._fall_silent(error)
                    return
            finally:
                self._talking = False
        self.silence, self.read_refusal = (None, refusal) if answers else (refusal, None)
        self.read_seconds, self._has_answered = time.monotonic() - began, True
        if read_back:
            self.writer.read_back(image.words)
            if with_counter:
                self.writer.check_counter(image.words)
        if with_counter:
            self._counter_due = began + _COUNTER_EVERY * (refusal is None)

    def _fall_silent(self, error: DeviceError) -> None:
        self.silence, self.read_refusal = self.silence or str(error), None
        self._image.good[[block.number for block in self._blocks]] = False

    async def _write(self, order: Order) -> None:
        try:
            await self.writer.carry_out(order)
            self.write_fault, self._failed_writes = None, 0
        except DeviceError as error:
            self.write_fault, self._failed_writes = str(error), self._failed_writes + 1
            if not error.answered:
                self._fall_silent(error)
        except Expired:
            self._failed_writes += 1
            self.write_fault = (
                f"{self.device.url} unit {self.device.unit_id}: its setpoints could not all be sent in time; "
                "lengthen the period, or speed up the line"
            )
        finally:
            order.reduced.arrive(self.name)
            order.done.arrive(self.name)

    async def _send(self, address: Address, words: Words, deadline: float) -> None:
        try:
            self._talk()
            await self._line.bus.write(self.device, address, words, deadline)
        finally:
            self._talking = False

    def _talk(self) -> None:
        if self._closed:
            raise _Closed
        self._talking = True
