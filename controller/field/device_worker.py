"""One device's worker: it reads when asked, writes the newest job, and probes when no reply comes.

    state      entered when                              the worker
    healthy    a read and the last writes succeeded      reads and writes each cycle, and tries a miss again
    refusing   three writes in a row failed              reads and writes each cycle
    silent     no reply came, or no read succeeded       probes with back-off, and sends the law's stops

A device that is not healthy is *lost* to the law once its patience has run out, and the law then stops its
links. When it is back, such a job is dropped, so that the law first learns what the device holds.
"""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress

from controller.arrays import Words
from controller.field.inputs import Image
from controller.field.line import Line
from controller.field.rendezvous import Rendezvous
from controller.field.watchdogs import Witness
from controller.field.write_sequence import WriteJob, WriteState
from controller.field.writer import Writer
from controller.modbus.bus import DeviceError, Expired, Forbidden, with_address
from controller.site.points import Address

_FAILED_WRITES = 3
_TOO_LATE = 0.5  # of a failure: on a busy line it may be another unit's fault
_COUNTER_EVERY = 1.0  # seconds


class _Closed(Exception):
    """Ends a worker between two requests. A cancellation could fall inside one."""


class DeviceWorker:
    def __init__(
        self,
        name: str,
        line: Line,
        shared: WriteState,
        image: Image,
        hurry: Callable[[], None],
        witness: Witness | None,
    ) -> None:
        """`hurry` asks for a cycle ahead of its time."""
        self.name, self._line, self._image, self._hurry = name, line, image, hurry
        self.device, self._shared = shared.site.devices[name], shared
        self._in_force = shared.in_force
        blocks = shared.plan.blocks_of.get(name, [])
        self._blocks = [block for block in blocks if self.device.read_back or not block.is_read_back]
        self._usual_blocks = [b for b in self._blocks if any(p.role != "watchdog" for p in b.points)]
        self._counter_due = 0.0
        self._reads_back = any(block.is_read_back for block in self._blocks)
        self.writer = Writer(name, shared, self._send, witness)
        self._counter_every = 0.0 if witness else _COUNTER_EVERY
        self.silence: str | None = None
        self._patience = self.device.patience(shared.site.control.period)
        self._read_at = self._written_at = self._asked_at = -math.inf
        """When the last good round of reads began, the last good writes, and the last request."""
        self.was_lost = True
        """The law has yet to hear that it is back."""
        self.has_read_back = False
        self.read_refusal: str | None = None
        self.write_fault: str | None = None
        self._failed_writes = 0.0
        self._probes = 0
        self.read_seconds = 0.0
        self.busy = False
        self._poll: Rendezvous | None = None
        self._job: WriteJob | None = None
        self._newest: WriteJob | None = None
        self._waiting: asyncio.Timeout | None = None
        self._wake = asyncio.Event()
        self._talking = self.closed = False
        self.task = asyncio.create_task(self._work(), name=f"device {name}")

    @property
    def lost(self) -> str | None:
        now, overdue = time.monotonic(), None
        if self._read_at == -math.inf:
            return self.silence or self._addressed("it has not answered yet")
        if now - self._read_at > self._patience:
            if self._talking and now - self._asked_at > self.device.exchange_time:  # as behind dead units
                overdue = self._addressed("it has not answered in time")
            if self.silence or overdue:
                return self.silence or overdue
        refusing = self._failed_writes >= _FAILED_WRITES and now - self._written_at > self._patience
        return self.write_fault if refusing else None

    @property
    def heard_at(self) -> float:
        return self._read_at

    def _addressed(self, cause: str) -> str:
        return with_address(cause, f"{self.device.url} unit {self.device.unit_id}")

    def inherit(self, old: "DeviceWorker") -> None:
        """After a reload, go on with a device that `old` was in touch with."""
        self._read_at, self._written_at, self.was_lost = old._read_at, old._written_at, old.was_lost
        self.writer.inherit(old.writer)

    def poll(self, rendezvous: Rendezvous) -> None:
        self._poll = rendezvous
        self._wake.set()

    def send(self, job: WriteJob) -> None:
        self._job = self._newest = job
        self._wake.set()
        if self._waiting and not self._waiting.expired() and self._has_new_stop():
            self._waiting.reschedule(0)

    def _has_new_stop(self) -> bool:
        return self._newest is not None and self.writer.stops.any_untried(self._newest)

    async def close(self) -> None:
        self.closed = True
        if not self._talking:
            self.task.cancel()
        await asyncio.wait([self.task])

    async def stop_links(self, job: WriteJob) -> str | None:
        """After `close`: write every stop, and read it back. Returns why that failed, if it did."""
        self.closed = False
        self.writer.write_all_again()
        await self._write(job)
        if self._reads_back and not self.write_fault:
            await self._read()
            if self.silence and self.writer.runs:
                return self.silence
        if self.write_fault or not self.writer.may_run:
            return self.write_fault
        if self.writer.take_back.is_alone:
            return "it may be on its own, and then it obeys no setpoint"
        return "it confirms the stops, but keeps its setpoints"

    async def stop_and_look(self, job: WriteJob) -> None:
        """After `stop_links`, while a pump may still be turning."""
        await self._read()
        if self.writer.runs:
            await self._write(job)

    async def _work(self) -> None:
        with suppress(_Closed, Forbidden):
            while not self.closed:
                await (self._probe() if self.silence else self._serve())

    async def _serve(self) -> None:
        await self._wake.wait()
        self._wake.clear()
        self.busy = True
        if self._poll:
            await self._read()
            if self.silence and not self._has_new_stop():
                await self._read()
                if self.silence:
                    self._line.tried_again()
            # A newer poll may have come meanwhile; these readings serve it as well.
            self._poll.arrive(self.name)
            self._poll = None
        if self._job and not self.silence and self.writer.is_too_late_for(self._job):
            self._job = None  # the next one comes sooner than this one could be written in vain
            while not (self._job or self.closed):
                self._wake.clear()
                await self._wake.wait()
            self._wake.set()
        await self._take_job()
        self.busy = False

    async def _take_job(self) -> None:
        job, self._job = self._job, None
        if job is None or self.closed:
            return
        try:
            if self.silence or (self.name in job.lost and not self.lost):
                return
            was_healthy = not self._failed_writes
            await self._write(job)
            if self.silence and was_healthy:
                newer, self._job = self._job, None
                if await self._write(newer or job) and self.silence:
                    self._line.tried_again()
        finally:
            job.reduced.arrive(self.name)
            job.done.arrive(self.name)

    async def _probe(self) -> None:
        self._line.silent.add(self.name)
        in_turn = await self._wait_for_turn()
        try:
            self._probes += 1
            # Its requests may still get through although its replies do not, so every other probe is a stop.
            await self._knock(with_stops=not in_turn or self._probes % 2 == 0)
            if not self.silence:
                self._line.silent.discard(self.name)
                self._probes = 0
            self._line.probed(found=not self.silence)
        finally:
            if in_turn:
                self._line.end_turn()
        if not self.silence:
            await self._take_job()
            if self.was_lost and not self.lost:
                self._hurry()

    async def _wait_for_turn(self) -> bool:
        """False as soon as the law asks for a new stop, which waits for no turn."""
        if self._has_new_stop():
            return False
        try:
            async with asyncio.timeout(None) as self._waiting:
                await self._line.take_turn()
        except TimeoutError:
            return False
        finally:
            self._waiting = None
        return True

    async def _knock(self, with_stops: bool) -> None:
        if job := self._newest:
            try:
                if with_stops:
                    await self.writer.send_stops(job)
            except DeviceError as error:
                if not error.answered:
                    return
            if not self._blocks:
                self._job = None
                await self._write(job)
                if self.write_fault:
                    return
        await self._read()

    async def _read(self) -> None:
        bus, image, began = self._line.bus, self._image, time.monotonic()
        refusal, read_back, answers = None, self._reads_back, 0
        # Another master is as well found by a look at the counter now and then.
        with_counter = began >= self._counter_due or self.silence is not None
        for block in self._blocks if with_counter else self._usual_blocks:
            asked_at = time.monotonic()
            try:
                image.words[block.span] = await bus.read(
                    self.device, block.address, block.count, self._talk()
                )
                image.good[block.number], image.read_at[block.number] = True, asked_at
                answers += 1
            except (DeviceError, Expired) as failure:
                error = failure if isinstance(failure, DeviceError) else self._kept_quiet()
                image.good[block.number], refusal = False, refusal or str(error)
                read_back &= not block.is_read_back
                if not error.answered:
                    self._fall_silent(error)
                    return
            finally:
                self._end_talk()
        if self.writer.runs:
            self.writer.runs.was_read(after_long=began - self._read_at > self._patience)
        self.silence, self.read_refusal = (None, refusal) if answers else (refusal, None)
        self.read_seconds, self.has_read_back = time.monotonic() - began, read_back
        if not self.silence:
            self._read_at = began
        if read_back:
            self.writer.read_back(image.words)
            if with_counter and self.writer.counter:
                self.writer.counter.check(image.words)
        elif self.silence:
            self.writer.forget()
        else:
            self.writer.take_back.read_without_setpoints()
        if with_counter:
            self._counter_due = began + self._counter_every * (refusal is None)

    def _fall_silent(self, error: DeviceError) -> None:
        # The first failure names the request at fault, but it must not go on saying that nothing came.
        self.silence, self.read_refusal = str(error) if error.heard else self.silence or str(error), None
        self._image.good[[block.number for block in self._blocks]] = False
        self.writer.forget()

    async def _write(self, job: WriteJob) -> bool:
        """False if it was too late to be sent."""
        try:
            await self.writer.carry_out(job)
            self.silence = self.write_fault = None
            self._failed_writes, self._written_at = 0, time.monotonic()
        except DeviceError as error:
            self.write_fault, self._failed_writes = str(error), self._failed_writes + 1
            if not error.answered:
                self._fall_silent(error)
        except Expired:
            self._failed_writes += _TOO_LATE
            self.write_fault = self._addressed(
                "its setpoints could not all be sent in time; lengthen the period, or speed up the line"
            )
            return False
        return True

    async def _send(self, address: Address, words: Words, deadline: float) -> None:
        silent_from = self._talk()
        try:
            await self._line.bus.write(self.device, address, words, min(deadline, silent_from))
        except Expired:
            if deadline <= silent_from:
                raise
            raise self._kept_quiet() from None
        finally:
            self._end_talk()

    def _talk(self) -> float:
        """Before each request. Returns the time by which it must have left."""
        if self.closed:
            raise _Closed
        now, timeout, runs = time.monotonic(), self.writer.own_timeout, self.writer.runs
        if timeout and timeout.has_fired(now):
            self._in_force.expire(self.name, now)
            runs.timed_out()
        if timeout and not timeout.allows(now, self.writer.may_run or runs.any_turning):
            raise self._kept_quiet()
        self._talking, self._asked_at = True, now
        return timeout.talk_until if timeout else math.inf

    def _end_talk(self) -> None:
        if self._talking and (timeout := self.writer.own_timeout):
            timeout.asked(now := time.monotonic())
            if self.writer.may_run:
                self._in_force.fed(self.name, now)
        self._talking = False

    def _kept_quiet(self) -> DeviceError:
        cause = "it has not obeyed, so it is sent nothing until its own timeout has stopped it"
        return DeviceError(f"{self.device.url} unit {self.device.unit_id}", cause, answered=False)
