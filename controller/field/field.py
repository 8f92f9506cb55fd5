"""All of a site's devices, polled side by side. A slow or silent one delays none of the others."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from controller.arrays import Bools, Floats
from controller.field.device_worker import DeviceWorker
from controller.field.inputs import Image, Inputs
from controller.field.line import Line
from controller.field.rendezvous import Rendezvous
from controller.field.shutdown import stop_links
from controller.field.watchdogs import Witness
from controller.field.write_sequence import Setting, WriteJob, WriteState
from controller.law.network import column
from controller.modbus.bus import Bus, Forbidden
from controller.modbus.plan import Plan
from controller.site.machines import witnesses
from controller.site.model import Site
from controller.supervisor import (
    FoundSetpoints,
    PumpReadings,
    Readings,
    SetpointsInForce,
    Snapshot,
    both_ways,
)

# Shares of the period for which a cycle waits. A device that takes longer goes on at its own pace.
_FOR_READS, _FOR_REDUCTIONS, _IN_ALL = 0.5, 0.25, 0.8
_FIRST_CONTACT = 3.0  # seconds, at most


def _first_contact(site: Site) -> float:
    """After a takeover, the watchdogs are about to fire."""
    timeouts = [device.watchdog.timeout for device in site.devices.values() if device.watchdog]
    if not (site.standby and timeouts):
        return _FIRST_CONTACT
    spare = min(timeouts) - site.standby.least_watchdog(site.control.period)
    return min(_FIRST_CONTACT, max(spare, 0.0) / 2 + 0.5)


class Field:
    """Make it anywhere; `start` and all that follows belong to the event loop."""

    def __init__(
        self,
        site: Site,
        in_force: SetpointsInForce,
        buses: dict[str, Bus],
        observing: bool,
        witness: Witness | None = None,
    ) -> None:
        self._witnessed = dict.fromkeys(witnesses(site), witness) if witness else {}
        self._site, self.buses, self._observing, self._period = site, buses, observing, site.control.period
        plan = Plan(site)
        self._inputs, self._image = Inputs(site, plan), Image(plan)
        self._shared = WriteState(site, plan, in_force, observing)
        self._outputs = self._shared.outputs
        devices = [site.devices[link.device or ""] for link in site.links.values()]
        varies = [link.has_drives or not link.pumps for link in site.links.values()]
        self._deadband = column(devices, "deadband") * varies
        self._refresh = np.array([device.refresh or 0.0 for device in devices])
        self._drive, self._refresh_at, self._counts = np.zeros((3, len(devices)))
        self._lines = {bus: Line(bus, count, self._period) for bus, count in Counter(buses.values()).items()}
        self._workers: list[DeviceWorker] = []
        self._with_runs: list[DeviceWorker] = []
        self._began = 0.0

    async def start(
        self,
        hurry: Callable[[], None] = lambda: None,
        old: "Field | None" = None,
        running: Collection[int] = (),
    ) -> None:
        """Start the workers, and give the devices time to connect before the first cycle.

        `hurry` asks for a cycle ahead of its time. After a reload links are running, so only the devices
        that were healthy in the `old` field get more than half a period. The pumps in `running` are taken
        over from another instance, with no break in which a device could have stopped them.
        """
        self._workers = [
            DeviceWorker(name, self._lines[bus], self._shared, self._image, hurry, self._witnessed.get(name))
            for name, bus in self.buses.items()
        ]
        self._with_runs = [worker for worker in self._workers if worker.writer.runs]
        if old is None:
            for worker in self._with_runs:
                worker.writer.runs.presume(running)
            await self._poll(list(self.buses), _first_contact(self._site))
            return
        before = {(r.device.url, r.device.unit_id): r for r in old._workers if not r.lost}
        healthy = []
        for worker in self._workers:
            if same := before.get((worker.device.url, worker.device.unit_id)):
                worker.inherit(same)
                healthy.append(worker.name)
        watchdogs = [device.watchdog.timeout / 3 for device in self._site.devices.values() if device.watchdog]
        await self._poll(healthy, min([_FIRST_CONTACT, *watchdogs]))
        if waiting := [worker.name for worker in self._workers if worker.lost and worker.busy]:
            await self._poll(waiting, min([_FOR_READS * self._period, _FIRST_CONTACT, *watchdogs]))

    async def _poll(self, awaited: list[str], seconds: float) -> None:
        rendezvous = Rendezvous(awaited, seconds)
        for worker in self._workers:
            if worker.task.done() and not worker.closed:
                worker.task.result()  # a worker ends only by a fault in this program
            worker.poll(rendezvous)
        await rendezvous.wait()

    def _prompt(self) -> list[str]:
        quick = _FOR_READS * self._period
        idle = (r for r in self._workers if not (r.busy or r.silence or r.closed))
        return [r.name for r in idle if r.read_seconds <= quick]

    async def read(self) -> Readings:
        self._began = time.monotonic()
        await self._poll(self._prompt(), _FOR_READS * self._period)
        lost = {worker.name: reason for worker in self._workers if (reason := worker.lost)}
        readings = self._inputs.readings(self._image, lost, time.monotonic())
        for worker in self._with_runs:
            worker.writer.runs.see(readings.pumps)
            if worker.name in lost or self._observing:
                worker.writer.runs.drop_resets()
        if met := self._newly_in_touch(lost):
            return replace(readings, found=self._found(met, readings.pumps, lost))
        return readings

    def _newly_in_touch(self, lost: Mapping[str, str]) -> list[DeviceWorker]:
        met = []
        for worker in self._workers:
            is_lost, take_back = worker.name in lost, worker.writer.take_back
            if not is_lost and (worker.was_lost or take_back.has_news):
                take_back.reported()
                met.append(worker)
            worker.was_lost = is_lost
        return met

    def _found(
        self, workers: list[DeviceWorker], pumps: PumpReadings | None, lost: Mapping[str, str]
    ) -> FoundSetpoints | None:
        """What these devices read back; failing that, what their pumps' `running` points say."""
        outputs, in_force, first = self._outputs, self._shared.in_force, self._outputs.first_switch
        read_back, turning = np.zeros((2, len(outputs.points)), dtype=bool)
        for worker in workers:
            (read_back if worker.has_read_back else turning)[worker.writer.points] = True
        running = pumps.running if pumps else np.full(len(outputs.station_of), np.nan)
        known = np.zeros(len(self._site.links), dtype=bool)
        known[outputs.link_of[read_back]] = True
        known[outputs.station_of[turning[first:] & ~np.isnan(running)]] = True
        if not known.any():
            return None
        values = np.where(turning, outputs.with_running(running == 1), self._shared.last_known)
        on = outputs.running(values) & known[outputs.station_of]
        if pumps:  # a drive that has tripped, or timed out, goes on holding its command
            on &= (running != 0) & (pumps.ready != 0)
        for name in lost:
            on[in_force.pumps_of[name]] = False
        values[first:] = on
        drive = np.clip(outputs.drive(values), -in_force.worst[1], 1)
        return FoundSetpoints(drive=np.where(known, drive, np.nan), running=outputs.running(values))

    async def write(self, snapshot: Snapshot, unbound: Bools) -> None:
        """`unbound` links threaten no limit even at full flow."""
        if not self._observing:
            decision, prompt = snapshot.decision, self._prompt()
            drive = self._within_deadband(snapshot, unbound) if self._deadband.any() else decision.drive
            setting = Setting(*self._outputs.encode(drive, decision.running), both_ways(drive))
            reduced = Rendezvous(prompt, _FOR_REDUCTIONS * self._period)
            done = Rendezvous(prompt, self._began + _IN_ALL * self._period - time.monotonic())
            job = WriteJob(
                decided_at=snapshot.time,
                setting=setting,
                steps=self._shared.steps(setting),
                urgent=~unbound | (drive == 0),
                reduced=reduced,
                done=done,
                lost=snapshot.devices.lost,
                left_alone=self._left_alone(snapshot),
            )
            for worker in self._workers:
                worker.send(job)
            await job.done.wait()
        for line in self._lines.values():
            line.idle.set()

    def _left_alone(self, snapshot: Snapshot) -> Bools | None:
        if not (snapshot.devices.lost and self._shared.in_force.has_fallback.any()):
            return None
        lost = np.array([device in snapshot.devices.lost for device in snapshot.link_devices])
        stopped = (np.array(snapshot.links.modes) == "off") | (snapshot.links.manual == 0)
        stopped[[link for link, _ in snapshot.links.tags]] = True  # or a tagged pump's start is written again
        left: Bools = self._shared.in_force.has_fallback & lost & ~stopped
        return left

    def _within_deadband(self, snapshot: Snapshot, unbound: Bools) -> Floats:
        """A small change waits for the refresh, unless it is an operator's or a limit may be behind it."""
        drive, last = snapshot.decision.drive, self._drive
        small = (np.abs(drive - last) < self._deadband) & (drive * last > 0) & np.isnan(snapshot.links.manual)
        waits = small & (unbound | (np.abs(drive) > np.abs(last))) & (snapshot.time < self._refresh_at)
        if len(self._outputs.references):
            before, self._counts = self._counts, self._outputs.counts(snapshot.decision.running)
            waits &= self._counts == before
        self._refresh_at = np.where(waits, self._refresh_at, snapshot.time + self._refresh)
        self._drive = np.where(waits, last, drive)
        return self._drive

    def _stop_job(self) -> WriteJob:
        """A stop is safe however late it is sent, and moves no counter."""
        words, values = self._outputs.image(np.zeros(len(self._outputs.points)))
        setting = Setting(words, values, np.zeros((2, len(self._site.links))))
        steps, nobody = self._shared.steps(setting), Rendezvous((), 0)
        return WriteJob(
            decided_at=math.inf, setting=setting, steps=steps, urgent=None, reduced=nobody, done=nobody
        )

    def refusals(self) -> dict[str, str]:
        """Devices that answer and are not lost, but failed a request in their last cycle."""
        faults = ((r, r.write_fault or r.writer.refusals.cause or r.read_refusal) for r in self._workers)
        return {r.name: f"device {r.name}: {why}" for r, why in faults if why and not (r.silence or r.lost)}

    def other_writers(self) -> dict[str, str]:
        remedy = (
            "another master writes its watchdog counter; stop the other one, or it will fight over the links"
        )
        counted = (r for r in self._workers if r.writer.counter and r.writer.counter.other_writer)
        return {r.name: f"device {r.name}: {remedy}" for r in counted}

    @property
    def has_been_in_touch(self) -> bool:
        return any(worker.heard_at > -math.inf for worker in self._workers)

    def is_cut_off(self, seconds: float) -> bool:
        """Whether every device is lost, or has been silent for so long."""
        since = time.monotonic() - seconds
        return bool(self._workers) and all(
            r.silence and (r.lost or r.heard_at < since) for r in self._workers
        )

    def pause_silent(self) -> asyncio.Future[list[None]] | None:
        """Before `pause`, while cycles go on: a probe may take longer than another device's watchdog."""
        closing = [worker.close() for worker in self._workers if worker.silence or worker.lost]
        return asyncio.gather(*closing) if closing else None

    async def pause(self) -> None:
        """End the workers, leaving the setpoints and the connections as they are."""
        await asyncio.gather(*(worker.close() for worker in self._workers))

    async def leave(self) -> None:
        """Disconnect, and leave the setpoints to another instance."""
        await self.pause()
        for bus in self._lines:
            bus.close()

    def _last_pumps(self) -> PumpReadings | None:
        pumps = self._inputs.readings(self._image, {}, time.monotonic()).pumps
        for worker in self._with_runs:
            worker.writer.runs.see(pumps)
        return pumps

    async def stop(self) -> dict[str, str]:
        """Stop every link and disconnect. Returns the devices with a stop not confirmed, and why."""
        await self.pause()
        left = [] if self._observing else sorted(self._workers, key=lambda worker: worker.silence is not None)
        try:
            failed = await stop_links(left, self._stop_job(), self._shared, self._last_pumps)
        except Forbidden:
            failed = dict.fromkeys(self.buses, "this instance is no longer the active one")
        for bus in self._lines:
            bus.close()
        return failed
