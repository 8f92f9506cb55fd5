"""The service: one cycle each period until it is told to stop. One of a pair stands by between its terms."""

import asyncio
import gc
import math
import queue
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller.errors import UserError
from controller.planning.prices import Prices
from controller.service import notices
from controller.service.demand_file import DemandFile
from controller.service.fault_log import FaultLog
from controller.service.local_clock import local_clock
from controller.service.logs import log_event
from controller.service.pacing import Pace
from controller.service.pairing import Memos, Pairing
from controller.service.planning import Planning
from controller.service.price_files import PriceFiles
from controller.service.reload import Reloader, load_to_run, prepare
from controller.service.saving import Then, when_both
from controller.service.state_file import StateFile
from controller.service.systemd import Heartbeat, notify
from controller.service.term_file import note_run_alone
from controller.site.model import Site
from controller.site.units import show_time
from controller.supervisor import Command, CommandError, RemoveTag, Snapshot, capture, is_urgent

_SAVE_EVERY = 5.0  # seconds
_STANDBY_PAUSE = 0.25  # seconds

log = structlog.get_logger()


@dataclass(frozen=True)
class SwitchOver:
    """Hands control to the standby. It is done once that is active."""


class Service:
    """Its public attributes may be read, and `submit` and `share_memos` called, from any thread."""

    def __init__(
        self, site_path: Path, state_dir: Path, observing: bool = False, controller: str | None = None
    ) -> None:
        """Raises UserError before any device is touched."""
        self.state_dir, self.observing, self._pace = state_dir, observing, Pace()
        self._rig = prepare(load_to_run(site_path, observing, controller), observing)
        self._reloader = Reloader(site_path, observing, self._pace.hurry)
        self._state_file, self._demand_file = files = StateFile(state_dir), DemandFile(state_dir)
        self._demand_file.recall(self._rig.supervisor)
        saved = self._state_file.recall(self._rig.supervisor)
        self.pairing: Pairing | None = None
        if self.site.standby and not observing:
            self.pairing = Pairing(state_dir, self._rig.supervisor, saved, files, self._pace.hurry)
        elif not observing:
            note_run_alone(state_dir)
        self._price_files = PriceFiles(self.site)
        self._planning = Planning(self._pace.hurry)
        self.latest: Snapshot | None = None
        self.on_cycle: list[Callable[[Snapshot], None]] = []
        """Each is given the snapshot of every cycle, on the cycle's thread, so it may only queue it."""
        self.cycles = self.overruns = 0
        self.cycle_seconds = 0.0
        self.terms = 0
        """Rises with the first cycle after each takeover."""
        self._fault_log = FaultLog(log_event)
        self._commands: queue.SimpleQueue[tuple[Command | SwitchOver, Future[bool]]] = queue.SimpleQueue()
        self._switches: list[Future[bool]] = []
        self._stopping = self._in_term = False
        self._save_at, self._pumps_saved = 0.0, b""
        self._latched: set[tuple[int, int]] = set()
        self._last_words = "stopped"
        self.stops_unconfirmed = False

    @property
    def site(self) -> Site:
        return self._rig.supervisor.site

    @property
    def is_standby(self) -> bool:
        return self.pairing is not None and not (self._in_term and self._has_permit)

    @property
    def _has_permit(self) -> bool:
        return (permit := self._rig.permit) is None or permit.is_current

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

    def submit(self, command: Command | SwitchOver) -> Future[bool]:
        """Done once the command is applied; True if it is also saved. Its error is a CommandError."""
        future: Future[bool] = Future()
        self._commands.put((command, future))
        if self._stopping:
            self._take_commands()
        else:
            self._pace.wake()
        return future

    def share_memos(self, memos: Memos) -> Future[bool]:
        """True once the other instance would have them."""
        future: Future[bool] = Future()
        if self.pairing and (loop := self._pace.loop) and not loop.is_closed():
            loop.call_soon_threadsafe(self.pairing.share_memos, memos, future.set_result)
        else:
            future.set_result(False)
        return future

    def stop(self) -> None:
        self._stopping = True
        self._pace.wake()

    def _take_commands(self) -> None:
        while True:
            try:
                command, future = self._commands.get_nowait()
            except queue.Empty:
                return
            if future.set_running_or_notify_cancel():
                try:
                    self._carry_out(command, future)
                except UserError as error:
                    future.set_exception(error)

    def _carry_out(self, command: Command | SwitchOver, future: Future[bool]) -> None:
        if self._stopping:
            raise CommandError("the service is stopping; try again when it is back")
        if self.is_standby:
            raise CommandError("this instance has become the standby; use the active one")
        if isinstance(command, SwitchOver):
            if why := self.pairing.pair.view().why_no_switch if self.pairing else "this site has no standby":
                raise CommandError(f"there is nothing to switch over to, since {why}")
            self._switches.append(future)
            return
        self._rig.supervisor.apply(command)
        if is_urgent(command):
            self._pace.hurry()
        if self.observing:
            future.set_result(False)
        else:
            self._save(future.set_result, stops=is_urgent(command) and not isinstance(command, RemoveTag))

    def _save(self, then: Then | None = None, stops: bool = False) -> None:
        state = capture(self._rig.supervisor, time.time())
        if self.pairing:
            then, shared = when_both(then) if then else (None, None)
            self.pairing.share(self._rig.supervisor, state, shared, stops)
        self._state_file.save(state, then)

    async def run(self) -> None:
        """However it ends, every link is told to stop, unless the other instance of a pair has it."""
        self._pace.loop = loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.request)
        in_control = self.pairing is None
        try:
            if pairing := self.pairing:
                pairing.pair.start()
                notify("READY=1")
                while in_control := await self._stand_by(pairing):
                    await self._control()
                    if in_control := not await self._stand_down(pairing):
                        break
            else:
                await self._control()
        finally:
            self._stopping = True
            notify("STOPPING=1")
            self._take_commands()
            await self._shut_down(in_control)

    async def _control(self) -> None:
        pace, heartbeat, reloaded = self._pace, Heartbeat(self.site.control.period), False
        await self._rig.field.start(pace.hurry, running=self._rig.supervisor.carried_on)
        pace.restart()
        while not self._is_over():
            began, period = time.monotonic(), self.site.control.period
            if (snapshot := await self._cycle()) is None:
                return
            self.cycle_seconds = time.monotonic() - began
            heartbeat.beat(notices.status(snapshot))
            if rig := await self._reloader.advance(self._rig):
                self._price_files.follow(rig.supervisor.site)
                self._rig, self._save_at, reloaded = rig, 0.0, True
                if self.pairing:
                    self.pairing.pair.use(self.site)
                heartbeat = Heartbeat(self.site.control.period)
                pace.restart()
                continue
            if reloaded:
                # The old rig refers to itself, and too little else is garbage to prompt a full collection.
                gc.collect()
                reloaded = False
            if behind := pace.advance(began, period):
                self.overruns += math.ceil(behind / period)
                message = f"a cycle ended {show_time(behind)} after its period; late cycles are skipped"
                self._fault_log.see("overrun", {"cycle": message})
            await self._sleep()

    async def _sleep(self) -> None:
        def attend() -> bool:
            self._take_commands()
            return self._is_over()

        await self._pace.sleep(self.cycle_seconds, attend)

    def _is_over(self) -> bool:
        if self._stopping or self.pairing is None:
            return self._stopping
        self.pairing.pair.check()
        return not self._has_permit or bool(self._switches) or self.pairing.should_give_way(self._rig)

    async def _cycle(self) -> Snapshot | None:
        """None if the permit has run out, so that a pause never passes for a fault of the devices."""
        supervisor, field = self._rig.supervisor, self._rig.field
        readings = await field.read()
        self._take_commands()
        if not self._has_permit:
            return None
        self._pace.hurried = False
        self._planning.before_step(supervisor.follower)
        snapshot = supervisor.step(readings, time.monotonic(), local_clock(self.site, time.time()))
        if not self._stopping:
            await field.write(snapshot, supervisor.unbound_links())
        self._publish(snapshot, active=True)
        self._planning.after_step(supervisor.follower, snapshot, self.prices)
        for take in self.on_cycle:
            take(snapshot)
        self._fault_log.note(snapshot)
        self._fault_log.see("request_refused", field.refusals())
        self._fault_log.see("other_writer", field.other_writers())
        self._fault_log.see("price_file", self.price_faults)
        if error := self.state_error:
            self._fault_log.see("state_not_saved", {"state": error})
        if not self.observing:
            self._keep(snapshot)
        return snapshot

    def _publish(self, snapshot: Snapshot, active: bool) -> None:
        first, self.latest = self.latest is None, snapshot
        self.cycles += active
        if active and not self._in_term:
            self.terms, self._in_term = self.terms + 1, True
            if self.pairing:
                log.info("took_over", message=f"this instance is now the active one of {self.site.name}")
        if first:
            notices.started(self.site, self.state_dir, self.observing, active)
            notify("READY=1")

    def _keep(self, snapshot: Snapshot) -> None:
        latched = {pump for pump, fault in snapshot.links.pump_faults.items() if fault.latched}
        newly_latched, self._latched = bool(latched - self._latched), latched
        switched = False
        if self.pairing:
            self.pairing.pair.fed()
            before, self._pumps_saved = self._pumps_saved, self._rig.supervisor.law.pumps_running()
            switched = before != self._pumps_saved
        if newly_latched or switched or snapshot.time >= self._save_at:
            self._save(stops=newly_latched and snapshot.cycle > 1)
            self._demand_file.keep_up(self._rig.supervisor, snapshot.time)
            self._save_at = snapshot.time + _SAVE_EVERY

    async def _stand_by(self, pairing: Pairing) -> bool:
        """True once this instance has taken over; False if it is to stop."""
        pair, pace, heartbeat = pairing.pair, self._pace, Heartbeat(self.site.control.period)
        await pairing.look_out(self.site)
        while (succession := pair.succession) is None:
            pair.check()
            self._take_commands()
            if pair.is_followed:
                self._answer_switches(None)
            if self._stopping and not pair.awaits_successor:
                self.stops_unconfirmed = not (pair.willing or pair.is_followed)
                self._last_words += ", and the other instance goes on" * pair.is_followed
                return False
            pace.hurried = False
            if pair.is_settled and (snapshot := pairing.view(self.site)):
                self._publish(snapshot, active=False)
            heartbeat.beat(f"Standing by for {self.site.name}")
            if rig := self._reloader.advance_idle(self._rig):
                self._rig = rig
                self._price_files.follow(self.site)
                pair.use(self.site)
                await pairing.look_out(self.site)
            pace.deadline = time.monotonic() + _STANDBY_PAUSE
            await pace.sleep(0.0, lambda: pace.hurried or not self._commands.empty())
        pair.succession = None
        self._reloader.postpone()
        self._answer_switches("the other instance has not taken over, so this one goes on")
        self._rig, self._save_at = await pairing.take_over(self.site, succession), 0.0
        return True

    def _answer_switches(self, refusal: str | None) -> None:
        while self._switches:
            future = self._switches.pop()
            future.set_exception(CommandError(refusal)) if refusal else future.set_result(True)

    async def _stand_down(self, pairing: Pairing) -> bool:
        """False if the service is stopping, and there is nobody to hand the links to."""
        pair, permit = pairing.pair, self._rig.permit
        assert permit
        by_choice = permit.holds()
        if self._stopping and by_choice and (pair.successor is None or not pair.willing):
            return False
        pair.willing, self._in_term = not self._stopping, False
        self._reloader.postpone()
        await self._rig.field.leave()
        if self._rig.supervisor.has_stepped:
            self._save()
        why = permit.ended or "it is stopping" * self._stopping or "an operator has asked it to switch over"
        why = why if self._switches or self._stopping or not by_choice else "it has lost all its devices"
        log.warning("stood_down", message=f"this instance is no longer the active one: {why}")
        pair.stand_down(hand_over=by_choice)
        return True

    async def _shut_down(self, in_control: bool) -> None:
        supervisor, keeps = self._rig.supervisor, in_control and not self.observing
        if self.pairing:
            self.pairing.pair.willing = False
        if in_control:
            failed = await self._rig.field.stop()
            self.stops_unconfirmed = bool(failed)
            self._last_words = "stopped" if self.observing else notices.links_stopped(supervisor, failed)
        elif self.stops_unconfirmed:
            message = (
                "the other instance is not known to have taken over, so the watchdogs must stop the links"
            )
            log.error("stop_failed", message=message)
        state = capture(supervisor, time.time(), stopped=True) if keeps else None
        if self.pairing:
            if state:
                self.pairing.share(supervisor, state)
            await self.pairing.close()
        self._answer_switches("the service is stopping")
        self._price_files.close()
        self._planning.close()
        self._demand_file.close(supervisor.learnt_demand() if keeps else None)
        self._state_file.close(state)
        log.info("stopped", message=self._last_words, cycles=self.cycles, overruns=self.overruns)
