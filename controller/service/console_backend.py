"""All that stands behind the console's pages: the service, its history, its alarms and its calendar."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import structlog

from controller.alarms import Alarm, AlarmList, CallOut, Condition, Heartbeat, Outbox, steady_clock
from controller.history.bookkeeper import Bookkeeper
from controller.history.recorder import History
from controller.history.records import Event
from controller.history.sampler import Sampler, wall_time
from controller.planning.prices import Prices
from controller.service.alarm_scan import AlarmScan
from controller.service.calendar import Calendar
from controller.service.overrides import OverrideWatch
from controller.service.report_mail import ReportMail
from controller.supervisor import Snapshot, stale_after

if TYPE_CHECKING:
    from controller.service.pairing import Memos
    from controller.service.runner import Service

LOOK_SECONDS = 0.5
_OVERRIDES = "override"
_SHARED = ("alarm", "call_out", "calendar", "reports", _OVERRIDES)
"""The owners of the memos that follow the active instance of a pair."""
_TO_SHARE = 10.0  # seconds
_TOOK_OVER = "took_over", "This instance became the active one"

log = structlog.get_logger()


@contextmanager
def _repeating(name: str, work: Callable[[], object], pause: Callable[[], float]) -> Iterator[None]:
    stopping = threading.Event()

    def run() -> None:
        failed = False
        while not stopping.is_set():
            try:
                work()
                failed = False
            except Exception:  # a fault in one look must not end all later ones
                if not failed:
                    log.exception(
                        "console_task_failed", message=f"The {name} task failed, and goes on", task=name
                    )
                failed = True
            stopping.wait(pause())

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(1)


class ConsoleBackend:
    """The cycle only hands over its snapshot. These threads work on it at their own pace."""

    def __init__(self, service: "Service") -> None:
        self.service = service
        # Flows that were never sent must not pass for the plant's record.
        self.history = History(
            service.state_dir / f"history{'-observed' if service.observing else ''}.sqlite3"
        )
        self.books = Bookkeeper(self.history)
        self._clock = clock = steady_clock()
        self.outbox = Outbox(self.history, lambda: service.site, service.observing, clock)
        self.alarm_list = AlarmList(self.history, self._announce)
        self._call_out = CallOut(self.history, self.alarm_list, self.outbox, clock)
        self._heartbeat = Heartbeat()
        self.conditions: list[Callable[[], Iterable[Condition]]] = []
        """Each gives the alarm conditions of a part that runs beside the console."""
        self.stops = 0
        """How often all links were told to stop, which ends any long command that is under way."""
        mail = ReportMail(service, self.history, self.books, self.outbox.post)
        self._calendar = Calendar(service, self.history, [mail.look])
        self._scan: AlarmScan | None = None
        self._overrides: OverrideWatch | None = None
        self._turn, self._sharing = threading.RLock(), threading.Lock()
        self._role: tuple[int, bool] | None = None
        self._followed: Memos | None = None
        self._shared: tuple[Memos, Future[bool]] | None = None
        self.newest: tuple[Snapshot, Prices] | None = None
        if service.latest:
            self._take(service.latest)
        service.on_cycle.append(self._take)

    def _take(self, snapshot: Snapshot) -> None:
        """Only on the cycle's thread are the prices sure to be those of the snapshot's site."""
        self.newest = snapshot, self.service.prices
        self.books.take(snapshot, wall_time(snapshot), self.service.prices)

    @property
    def stale(self) -> bool:
        """No cycle has finished lately."""
        latest = self.service.latest
        return latest is None or time.monotonic() - latest.time > stale_after(latest.network.period)

    @contextmanager
    def running(self) -> Iterator[None]:
        sampler = Sampler(self.history)

        def sample() -> None:
            if (newest := self.newest) and not self.service.is_standby:
                sampler.look(*newest)

        with ExitStack() as stack:
            for part in (self.history, self._calendar):
                part.start()
                stack.callback(part.stop)
            stack.callback(self.outbox.stop)
            self._note(
                "started", "The service started" + (", observing only" if self.service.observing else "")
            )
            stack.callback(self._note, "stopped", "The service stopped")
            stack.callback(self.books.store)
            stack.enter_context(_repeating("totals", self.books.catch_up, lambda: LOOK_SECONDS))
            stack.enter_context(_repeating("sampler", sample, lambda: sampler.pause))
            stack.enter_context(_repeating("alarms", self._look, lambda: LOOK_SECONDS))
            yield

    def _note(self, action: str, message: str) -> None:
        self.history.record([Event("service", action, "", message)], wait=False)

    def follow_role(self) -> None:
        """The alarms and the calls go on from the memos, whichever instance of a pair has written them."""
        service = self.service
        with self._turn:
            role, followed = (
                (service.terms, service.is_standby),
                service.pairing.memos if service.pairing else None,
            )
            if self._scan and (not service.pairing or (role == self._role and followed is self._followed)):
                return
            if self._scan:
                self._call_out.stop()
            if followed is not self._followed and followed is not None:
                for owner in _SHARED:
                    self.history.replace_memos(owner, followed.get(owner, {}))
            alarm_list = AlarmList(self.history, self._announce) if self._scan else self.alarm_list
            alarm_list.restore(time.monotonic())
            if self._role is not None and role[1] != self._role[1]:
                self._note(*(("stood_down", "This instance became the standby") if role[1] else _TOOK_OVER))
            self.alarm_list, self._call_out = (
                alarm_list,
                CallOut(self.history, alarm_list, self.outbox, self._clock),
            )
            self._scan = AlarmScan(
                service, self.history, alarm_list, time.monotonic(), self.outbox, self.conditions
            )
            self._role, self._followed, self._overrides, self._shared = role, followed, None, None
            self._calendar.read_memos_again()

    @property
    def speaks(self) -> bool:
        """A standby calls people only to say that no instance is in control."""
        pairing = self.service.pairing
        return not (pairing and self.service.is_standby) or "no_active" in pairing.pair.view().troubles

    def change_alarms(self, change: Callable[[AlarmList], bool]) -> bool:
        """`change` says whether it is on the disk. True if the other instance of a pair would have it too."""
        with self._turn:
            self.follow_role()
            saved = change(self.alarm_list)
        try:
            return saved and (not self.service.pairing or self._share_memos(anew=True).result(_TO_SHARE))
        except TimeoutError:
            return False

    def _share_memos(self, anew: bool = False) -> Future[bool]:
        with self._sharing:  # or an older set could overtake a newer
            memos = {owner: self.history.memos(owner) for owner in _SHARED}
            if anew or (shared := self._shared) is None or shared[0] != memos:
                self._shared = shared = memos, self.service.share_memos(memos)
            return shared[1]

    def _look(self) -> None:
        service = self.service
        with self._turn:
            self.follow_role()
            assert self._scan
            self._scan.look(time.monotonic())
            self.outbox.look()
            if self.speaks and not service.observing:  # an observer must not pass for the instance in charge
                self._tell_people()
            self._calendar.look()
            if (snapshot := service.latest) and not service.is_standby:
                self._record_overrides(snapshot)
                if service.pairing and self._role == (service.terms, False):
                    self._share_memos()

    def _tell_people(self) -> None:
        site, snapshot = (
            self.service.site,
            None if self.stale or self.service.is_standby else self.service.latest,
        )
        self._call_out.look(site, snapshot)
        if site.alarms.heartbeat and snapshot and self._call_out.works:
            self._heartbeat.beat(site.alarms.heartbeat, time.monotonic())

    def _record_overrides(self, snapshot: Snapshot) -> None:
        """The command is the record of a start. A memo lets the end be recorded after a restart too."""
        ahead = wall_time(snapshot) - snapshot.time
        if self._overrides is None:
            memos = self.history.memos(_OVERRIDES)
            self._overrides = OverrideWatch({link: end - ahead for link, end in memos.items()})
        for change in self._overrides.changes(snapshot):
            if (end := self._overrides.ends.get(change.link)) is not None:
                self.history.record([], {(_OVERRIDES, change.link): end + ahead}, wait=False)
            else:
                message = change.message[0].upper() + change.message[1:]
                event = Event("command", change.action, change.link, message)
                self.history.record([event], {(_OVERRIDES, change.link): None}, wait=False)

    def _announce(self, alarm: Alarm, event: Event) -> None:
        fields = {
            "kind": alarm.kind,
            "subject": alarm.subject,
            "priority": alarm.priority,
            "user": event.user,
        }
        write = log.warning if event.action == "raised" else log.info
        write(f"alarm_{event.action}", message=alarm.message, **fields)
        if not self.speaks:
            return
        site = self.service.site.name
        text = ": ".join(filter(None, (site, alarm.subject, event.message)))
        told = {"format": 1, "site": site, "time": event.time, "action": event.action, "text": text}
        more = {"state": alarm.state, "message": alarm.message, "observing": self.service.observing}
        self.outbox.post_to_webhook(told | fields | more | {"folded_under": alarm.folded_under})
