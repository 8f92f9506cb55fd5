"""Writes one device's setpoints and its watchdog counter, and checks them against what is read back."""

import math
import time

import numpy as np

from controller.arrays import Floats, Ints, Words
from controller.field.refusals import Refusals
from controller.field.run_commands import RunCommands
from controller.field.stop_probes import StopProbes
from controller.field.take_back import TakeBack
from controller.field.watchdogs import Counter, OwnTimeout, Witness
from controller.field.write_sequence import Send, WriteJob, WriteState
from controller.modbus.bus import DeviceError
from controller.modbus.plan import Block
from controller.site.model import MAX_PUMPS
from controller.site.points import Address
from controller.supervisor import both_ways

_DISOBEYED = 2  # read-backs in a row that differ from a confirmed write; a reboot causes one
_SAME = 0.005  # of the full setpoint: a device may keep fewer digits than its register has


class Writer:
    def __init__(self, name: str, shared: WriteState, send: Send, witness: Witness | None) -> None:
        self._name, self._shared, self._in_force, self._send = name, shared, shared.in_force, send
        self._device = device = shared.site.devices[name]
        self._window = device.send_window(shared.site.control.period)
        self._links = shared.in_force.links_of[name]
        self._pumps = shared.in_force.pumps_of[name]
        self.runs = RunCommands(name, shared, send)
        # A drive's reference goes before its start.
        self._requests = sorted(shared.requests_of[name], key=self._is_run)
        blocks = [shared.requests[number] for number in self._requests]
        self.points = np.array([n for block in blocks for n in shared.points_of(block)], dtype=np.intp)
        self._places = np.array([b.place + n for b in blocks for n in range(b.count)], dtype=np.intp)
        self._references = {
            number: shared.points_of(block)[0]
            for number, block in zip(self._requests, blocks, strict=True)
            if block.points[0].role == "setpoint" and block.points[0].pump is not None
        }
        """By request, the point of each that holds a drive's reference."""
        self._confirmed: bytes | None = None
        """The registers at `_places`, if their last writes were all confirmed."""
        self._written_at = dict.fromkeys(self._requests, -math.inf)
        self._changed_at = -math.inf
        self._seconds = 0.0
        self.refusals = Refusals(shared)
        self.stops = StopProbes(shared, blocks, self.points)
        falls_back = bool(shared.in_force.has_fallback[self._links].any()) and not shared.observing
        self.take_back = TakeBack(device.watchdog if falls_back else None)
        self._mismatches = 0
        self._excess = self._links[:0]
        """Links on which the device holds more than it confirmed."""
        self._differing = self._links[:0]
        self.counter: Counter | None = None
        self.own_timeout: OwnTimeout | None = None
        if (watchdog := device.watchdog) and watchdog.address:
            self.counter = Counter(
                watchdog.address, shared.plan.place[f"devices.{name}.watchdog"], send, witness
            )
        elif watchdog and self._requests and not shared.observing:
            self.own_timeout = OwnTimeout(device, watchdog.timeout)

    def _is_run(self, request: int) -> bool:
        return self._shared.requests[request].address in self.runs

    @property
    def may_run(self) -> bool:
        """Whether any setpoint of the device may be in force, such as one that it would not lower."""
        held = self._in_force.held[:, self._links].any() or self._in_force.pump_held[self._pumps].any()
        return bool(held or len(self._excess))

    def inherit(self, old: "Writer") -> None:
        self.take_back.inherit(old.take_back)
        self.runs.inherit(old.runs)
        if self.own_timeout and old.own_timeout:
            self.own_timeout.inherit(old.own_timeout)

    def write_all_again(self) -> None:
        self._hold(np.nan, None)

    def forget(self) -> None:
        """The device may have restarted."""
        self.write_all_again()
        self.runs.missed()
        if self.counter:
            self.counter.forget()
        self.take_back.may_have_restarted()

    def read_back(self, image: Words) -> None:
        if alone := self.take_back.is_alone:  # so what it shows is its own choice, and no disobedience
            self._confirmed, self._excess = None, self._links[:0]
        if image[self._places].tobytes() == self._confirmed:
            if self._mismatches:
                self.runs.read_back(self._shared.outputs.decode(image))
                self._mismatches, self._excess = 0, self._links[:0]
                self._report_differing(self._links[:0])
            return
        values = self._shared.outputs.decode(image)
        self.runs.read_back(values)
        self._pumps_hold(values)
        values, drive = values[self.points], self._shared.outputs.drive(values)[self._links]
        bound = np.where(np.abs(drive) <= MAX_PUMPS, both_ways(drive), self._in_force.worst[:, self._links])
        self._in_force.known(self._links, bound)
        if alone and not np.array_equal(values, self._shared.last_known[self.points], equal_nan=True):
            self.take_back.has_news = True
        self._know(values)
        if self._confirmed is None or self._needs_rewriting(values):
            self._hold(values, self._confirmed)

    def _needs_rewriting(self, values: Floats) -> bool:
        """Judge values that differ from those confirmed. A clamped one is not rewritten for ever."""
        outputs, written = self._shared.outputs, self._shared.values[self.points]
        links = outputs.link_of[self.points]
        differs = ~(np.abs(values - written) <= _SAME * outputs.full[self.points])
        self._mismatches = self._mismatches + 1 if differs.any() else 0
        self._excess = links[differs & ~((np.abs(values) < np.abs(written)) & (values * written >= 0))]
        self._report_differing(links[differs & (self._mismatches >= _DISOBEYED)])
        return len(self._excess) > 0 or 0 < self._mismatches <= _DISOBEYED

    def _report_differing(self, links: Ints) -> None:
        """Another device may have a pump of the same station, so only this one's reports are taken back."""
        self._in_force.differs[self._differing] = False
        self._in_force.differs[links], self._differing = True, links

    def _pumps_hold(self, values: Floats, doubtful: bool = False) -> None:
        if len(self._pumps):
            shares = self._shared.outputs.pump_shares(values)[self._pumps]
            self._in_force.pumps_hold(self._pumps, shares, doubtful)

    def is_too_late_for(self, job: WriteJob) -> bool:
        """Whether, at the pace of the last writes, this job would expire but a new one would not."""
        return job.decided_at + self._window - time.monotonic() < self._seconds < self._window

    async def carry_out(self, job: WriteJob) -> None:
        """Raises DeviceError or Expired, and then leaves the counter alone so that the watchdog fires."""
        if self._shared.observing:
            return
        began = time.monotonic()
        job, leaves_alone = self.refusals.spare(job, began), False
        if job.left_alone is not None and (leaves_alone := bool(job.left_alone[self._links].any())):
            # Only a write that succeeds can show that a device takes writes again.
            kept, held = job.left_alone[self._shared.outputs.link_of], np.nan_to_num(self._shared.last_known)
            job = self._shared.with_values(job, np.where(kept, held, job.setting.values))
        waits = self.take_back.waits_for_the_law()
        bound = self._in_force.share(self._name, job.setting.bound)
        # Stops are safe however late they come.
        runs = np.count_nonzero(bound) or (len(self._pumps) and job.setting.values[self.points].any())
        deadline = job.decided_at + self._window if runs else math.inf
        if self.runs and (due := self.runs.due(job.setting.values)):
            self._shared.values[due], self._changed_at = np.nan, time.monotonic()
        if self._requests:
            await self._write_setpoints(job, bound, deadline)
        self._seconds = time.monotonic() - began
        if job.urgent is None:
            if self.own_timeout and not len(self._excess):  # or a long ramp down would end in a trip
                self.own_timeout.obeyed(time.monotonic())
            return
        # A device that ignores a reduction which safety demands is best left to its own watchdog.
        if not (leaves_alone or waits or (len(self._excess) and job.urgent[self._excess].any())):
            if self.own_timeout:
                self.own_timeout.obeyed(min(time.monotonic(), job.decided_at + self._window))
            elif self.counter and await self._count(self.counter, deadline):
                self._doubt_fallbacks()
                await self._write_setpoints(job, bound, deadline)
        if self.runs:
            await self.runs.reset_trips(job.setting.values, job.decided_at + self._window)

    async def send_stops(self, job: WriteJob) -> None:
        """To a silent device. Raises DeviceError."""
        if (stopped := await self.stops.send(job, self._send_stop)) is None:
            return
        self.write_all_again()
        if not self.take_back.is_alone:
            links = np.intersect1d(stopped, self._links).astype(np.intp)
            self._in_force.known(links, np.zeros((2, len(links))))
            pumps = np.intersect1d(self.stops.at_zero - self._shared.outputs.first_switch, self._pumps)
            self._in_force.pumps_hold(pumps, 0.0)

    async def _send_stop(self, address: Address, words: Words, deadline: float) -> None:
        await (self.runs.stop(address) if address in self.runs else self._send(address, words, deadline))

    async def _count(self, counter: Counter, deadline: float) -> bool:
        """Move the counter. True if that may have taken the device back from its fallback."""
        began = time.monotonic()
        try:
            await counter.move(deadline)
        finally:
            self._in_force.fed(self._name, time.monotonic())
        return self.take_back.counted(began)

    async def _write_setpoints(self, job: WriteJob, bound: Floats, deadline: float) -> None:
        setting, shared = job.setting, self._shared
        # The job was sorted against what the devices held then, which a slow device has since changed.
        steps = job.steps if self._changed_at < job.decided_at < math.inf else shared.steps(setting)
        stale = job.decided_at - (self._device.refresh or -math.inf)
        first = [n for n in self._requests if steps.falling[n]]
        if self.runs:
            first.sort(key=self._is_run, reverse=True)
        second = [
            n
            for n in self._requests
            if (steps.rising[n] and (steps.interim is not None or not steps.falling[n]))
            or (not steps.falling[n] and self._written_at[n] <= stale)
        ]
        # A late reduction is better than none.
        only_less = not any(steps.rising[n] for n in first) or (steps.interim is not None and self._confirmed)
        self._in_force.sending(self._name, bound)
        self._pumps_hold(setting.values, doubtful=True)
        self.stops.sending(values := setting.values[self.points])
        try:
            words = setting.words if steps.interim is None else steps.interim
            await self._write(first, words, setting.values, math.inf if only_less else deadline)
            job.reduced.arrive(self._name)
            if any(steps.rising[n] for n in second):
                await job.reduced.wait()
            await self._write(second, setting.words, setting.values, deadline)
        except BaseException:
            self._hold(np.nan, None)
            raise
        finally:
            if deadline < math.inf:
                self._in_force.fed(self._name, time.monotonic())
        self._written_at |= dict.fromkeys(first + second, min(job.decided_at, time.monotonic()))
        if self.take_back.is_alone:
            self._doubt_fallbacks()
        else:
            self._hold(values, setting.words[self._places].tobytes())
            self._know(values)
            self._in_force.confirmed(self._name, bound)
            self._pumps_hold(setting.values)

    def _doubt_fallbacks(self) -> None:
        """A device that is on its own confirms a write without obeying it."""
        self._hold(np.nan, None)
        worst = self._in_force.worst * self._in_force.has_fallback
        self._in_force.sending(self._name, self._in_force.share(self._name, worst))

    def _know(self, values: Floats) -> None:
        self._shared.last_known[self.points] = values
        self.stops.known(values)

    def _hold(self, values: Floats | float, confirmed: bytes | None) -> None:
        self._shared.values[self.points], self._confirmed = values, confirmed
        self._changed_at = time.monotonic()

    async def _write(self, requests: list[int], words: Words, values: Floats, deadline: float) -> None:
        """One refused request must not keep the others, which may be stops, from going out."""
        refusal, not_to_start = None, set()
        for number in requests:
            block = self._shared.requests[number]
            try:
                if self.runs and block.address in self.runs:
                    if _pump(block) in not_to_start:
                        continue
                    await self.runs.write(block.address, values, deadline)
                # A drive that is off keeps its last reference: zero would not stop it, and may be refused.
                elif number not in self._references or values[self._references[number]]:
                    await self._send(block.address, words[block.span], deadline)
            except DeviceError as error:
                if not error.answered:
                    raise
                self.refusals.refused(number, error)
                refusal = refusal or error
                not_to_start.add(_pump(block))
            else:
                self.refusals.taken(number)
        if refusal:
            raise refusal


def _pump(request: Block) -> tuple[str, int | None]:
    return request.points[0].owner, request.points[0].pump
