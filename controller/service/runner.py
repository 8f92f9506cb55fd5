"""The service: one cycle each period, on the monotonic clock, until it is told to stop."""

import asyncio
import gc
import math
import queue
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

import structlog

from controller.errors import UserError
from controller.planning.prices import Prices
from controller.service.demand_file import DemandFile
from controller.service.fault_log import FaultLog
from controller.service.local_clock import local_clock
from controller.service.logs import log_event
from controller.service.planning import Planning
from controller.service.price_files import PriceFiles
from controller.service.reload import Reloader, load_to_run, prepare
from controller.service.state_file import StateFile
from controller.service.systemd import Heartbeat, notify
from controller.site.model import Site
from controller.site.units import show_count, show_time
from controller.supervisor import (
    Command,
    CommandError,
    Snapshot,
    capture,
    is_urgent,
    listing,
    restore,
    restore_tags,
)

_SAVE_EVERY = 5.0  # seconds
_SOON = 0.25  # seconds
_TICK = 1e-6  # seconds by which the loop's timers may fire early

log = structlog.get_logger()


class Service:
    """Its public attributes may be read, and `submit` called, from any thread."""

    def __init__(self, site_path: Path, state_dir: Path, observing: bool = False) -> None:
        """Raises UserError before any device is touched."""
        self.state_dir, self.observing = state_dir, observing
        self._rig = prepare(load_to_run(site_path, observing), observing)
        self._reloader = Reloader(site_path, observing, self._hurry)
        self._state_file = StateFile(state_dir)
        self._demand_file = DemandFile(state_dir)
        self._demand_file.recall(self._rig.supervisor)
        if state := self._state_file.load():
            for note in restore(self._rig.supervisor, state, time.time()):
                log.warning("command_undone", message=note)
            log.info("state_restored", message=f"integrals and modes are restored from {state_dir}")
        elif self._state_file.modes_lost:
            if state := self._state_file.last_with_tags():
                for note in restore_tags(self._rig.supervisor, state):
                    log.warning("command_undone", message=note)
            self._rig.supervisor.forget_modes()
        self._price_files = PriceFiles(self.site)
        self._planning = Planning(self._hurry_from_afar)
        self.latest: Snapshot | None = None
        self.on_cycle: list[Callable[[Snapshot], None]] = []
        """Each is given every snapshot, on the cycle's thread, so it may only put it in a queue."""
        self.cycles = self.overruns = 0
        self.cycle_seconds = 0.0
        self._fault_log = FaultLog(log_event)
        self._commands: queue.SimpleQueue[tuple[Command, Future[bool]]] = queue.SimpleQueue()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._wake = asyncio.Event()
        self._stopping = self._hurried = False
        self._save_at = 0.0
        self._latched: set[tuple[int, int]] = set()
        self.stops_unconfirmed = False

    @property
    def site(self) -> Site:
        return self._rig.supervisor.site

    @property
    def prices(self) -> Prices:
        """Another object whenever a price has changed. On the cycle's thread, they are those of `site`."""
        return self._price_files.prices

    @property
    def price_faults(self) -> dict[str, str]:
        return self._price_files.faults(time.time())

    @property
    def state_error(self) -> str | None:
        return None if self.observing else self._state_file.fault or self._demand_file.fault

    def submit(self, command: Command) -> Future[bool]:
        """Done once the command is applied; True if it is also on the disk. Its error is a CommandError."""
        future: Future[bool] = Future()
        self._commands.put((command, future))
        if self._stopping:
            self._take_commands()
        else:
            self._rouse()
        return future

    def stop(self) -> None:
        self._stopping = True
        self._rouse()

    def _rouse(self) -> None:
        if (loop := self._loop) and not loop.is_closed():
            loop.call_soon_threadsafe(self._wake.set)

    def _take_commands(self) -> None:
        while True:
            try:
                command, future = self._commands.get_nowait()
            except queue.Empty:
                return
            if not future.set_running_or_notify_cancel():
                continue
            try:
                if self._stopping:
                    raise CommandError("the service is stopping; try again when it is back")
                self._rig.supervisor.apply(command)
            except UserError as error:
                future.set_exception(error)
                continue
            if is_urgent(command):
                self._hurry()
            if self.observing:
                future.set_result(False)
            else:
                self._state_file.save(capture(self._rig.supervisor, time.time()), future.set_result)

    async def run(self) -> None:
        """However it ends, every link is told to stop."""
        self._loop = loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.request)
        try:
            await self._rig.field.start(self._hurry)
            await self._keep_time()
        finally:
            self._stopping = True
            notify("STOPPING=1")
            self._take_commands()
            await self._shut_down()

    async def _keep_time(self) -> None:
        heartbeat, deadline = Heartbeat(self.site.control.period), time.monotonic()
        reloaded = False
        while not self._stopping:
            began, period = time.monotonic(), self.site.control.period
            snapshot = await self._cycle()
            self.cycle_seconds = time.monotonic() - began
            if self.cycles == 1:
                self._announce()
            heartbeat.beat(_status(snapshot))
            if rig := await self._reloader.advance(self._rig):
                self._price_files.follow(rig.supervisor.site)
                self._rig, self._save_at, reloaded = rig, 0.0, True
                heartbeat, deadline = Heartbeat(self.site.control.period), time.monotonic()
                continue
            if reloaded:
                # The old rig refers to itself, and too little else is garbage to prompt a full collection.
                gc.collect()
                reloaded = False
            if began >= deadline - _TICK:  # otherwise this cycle was an extra one
                deadline = self._next_deadline(deadline + period, period)
            await self._sleep_until(deadline)

    def _next_deadline(self, deadline: float, period: float) -> float:
        if (behind := time.monotonic() - deadline) <= 0:
            return deadline
        skipped = math.ceil(behind / period)
        self.overruns += skipped
        message = f"a cycle ended {show_time(behind)} after its period; late cycles are skipped"
        self._fault_log.see("overrun", {"cycle": message})
        return deadline + skipped * period

    async def _sleep_until(self, deadline: float) -> None:
        timer = asyncio.get_running_loop().call_at(deadline, self._wake.set)
        while not self._stopping:
            self._wake.clear()
            self._take_commands()
            left = deadline - time.monotonic()
            # An extra cycle is pointless, and would delay the regular one, when that is about to begin.
            if left <= _TICK or (self._hurried and left > max(_SOON, 2 * self.cycle_seconds)):
                break
            await self._wake.wait()
        timer.cancel()

    def _hurry(self) -> None:
        self._hurried = True
        self._wake.set()

    def _hurry_from_afar(self) -> None:
        self._hurried = True
        self._rouse()

    async def _cycle(self) -> Snapshot:
        supervisor, field = self._rig.supervisor, self._rig.field
        readings = await field.read()
        self._take_commands()
        self._hurried = False
        self._planning.before_step(supervisor.follower)
        snapshot = supervisor.step(readings, time.monotonic(), local_clock(self.site, time.time()))
        if not self._stopping:
            await field.write(snapshot, supervisor.unbound_links())
        self.latest, self.cycles = snapshot, self.cycles + 1
        self._planning.after_step(supervisor.follower, snapshot, self.prices)
        for take in self.on_cycle:
            take(snapshot)
        self._fault_log.note(snapshot)
        self._fault_log.see("request_refused", field.refusals())
        self._fault_log.see("other_writer", field.other_writers())
        self._fault_log.see("price_file", self.price_faults)
        if error := self.state_error:
            self._fault_log.see("state_not_saved", {"state": error})
        latched = {pump for pump, fault in snapshot.links.pump_faults.items() if fault.latched}
        newly_latched, self._latched = latched - self._latched, latched
        if (newly_latched or snapshot.time >= self._save_at) and not self.observing:
            self._state_file.save(capture(supervisor, time.time()))
            self._demand_file.keep_up(supervisor, snapshot.time)
            self._save_at = snapshot.time + _SAVE_EVERY
        return snapshot

    def _announce(self) -> None:
        site = self.site
        doing = "observing, and writing nothing to," if self.observing else "controlling"
        size = f"{show_count(len(site.tanks), 'tank')}, {show_count(len(site.links), 'link')}"
        message = f"{doing} {site.name}: {size}, every {show_time(site.control.period)}"
        log.info("started", message=message, state_dir=str(self.state_dir))
        for name, device in site.devices.items() if self.observing else ():
            if device.watchdog and device.watchdog.address is None:
                message = (
                    f"reading {name} feeds its communication timeout, so while this instance observes, "
                    "the device does not stop if its master fails"
                )
                log.warning("feeds_timeout", subject=name, message=message)
        notify("READY=1")

    async def _shut_down(self) -> None:
        failed = await self._rig.field.stop()
        self.stops_unconfirmed = bool(failed)
        for name, reason in failed.items():
            message = f"cannot stop the links of {name}, so {_fate(self.site, name)}: {reason}"
            log.error("stop_failed", subject=name, message=message)
        self._price_files.close()
        self._planning.close()
        self._demand_file.close(None if self.observing else self._rig.supervisor.learnt_demand())
        self._state_file.close(None if self.observing else capture(self._rig.supervisor, time.time()))
        done = "stopped" if failed or self.observing else "stopped, with every link at rest"
        if not self.observing and (alone := _with_fallback(self.site)):
            done += f"{'; ' if failed else ' for now; '}once their watchdogs fire, the devices run "
            done += f"{listing(alone)} alone, whatever the mode"
            tagged = {list(self.site.links)[link] for link, _ in self._rig.supervisor.tags.on}
            if at_risk := [name for name in alone if name in tagged]:
                message = (
                    f"without the service, the fallback can start what is tagged out in {listing(at_risk)}"
                )
                log.error("tag_not_binding", message=message)
        log.info("stopped", message=done, cycles=self.cycles, overruns=self.overruns)


def _with_fallback(site: Site, device: str | None = None) -> list[str]:
    return [name for name, link in site.links.items() if link.fallback and device in (None, link.device)]


def _fate(site: Site, device: str) -> str:
    if alone := _with_fallback(site, device):
        return f"once its watchdog has fired it runs {listing(alone)} alone, and stops any others"
    return "its watchdog must stop them" if site.devices[device].watchdog else "they may still run"


def _status(snapshot: Snapshot) -> str:
    doing = "Observing" if snapshot.observing else "Controlling"
    lost, blind = len(snapshot.devices.lost), int((snapshot.tanks.quality != 0).sum())
    return f"{doing} {snapshot.site.name}" + (
        f"; devices lost: {lost}; levels unknown: {blind}" if lost or blind else ""
    )
