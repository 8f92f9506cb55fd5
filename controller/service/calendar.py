"""Work by the clock: time-of-day targets, roll-ups, retention and the daily report.

Targets are reconciled rather than fired. Each minute, and after a start, a reload or a clock step, the entry
that is due now is applied unless it is the one applied last. So a missed time is caught up, none is applied
twice, and an operator's own target stands until the next entry.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import structlog
from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from controller.history.recorder import History
from controller.history.records import Event
from controller.site.model import Site
from controller.site.operations import time_of_day
from controller.site.units import Quantity, show_time
from controller.supervisor import SetTarget

if TYPE_CHECKING:
    from controller.service.runner import Service

AUTHOR = "calendar"
CLOCK_STEP = 2.0
"""The least jump of the wall clock, in seconds, that counts as a step."""

log = structlog.get_logger()


@dataclass(frozen=True, order=True)
class Entry:
    when: datetime
    """As the site's clocks show it, without a zone."""
    target: float


def around(day: Mapping[str, Quantity], zone: str, now: float) -> tuple[Entry, Entry]:
    """The entry in force and the next.

    When the clocks go forward, a time that they skip is due at the jump. When they go back, a time that
    they repeat is due the first time only.
    """
    local = datetime.fromtimestamp(now, ZoneInfo(zone))
    entries = sorted(
        Entry(datetime.combine(local.date() + timedelta(days), time_of_day(text)), target.value)
        for days in (-1, 0, 1, 2)
        for text, target in day.items()
    )
    last = max(
        number
        for number, entry in enumerate(entries)
        if entry.when <= local.replace(tzinfo=None)
        or entry.when.replace(tzinfo=local.tzinfo).timestamp() <= now
    )
    return entries[last], entries[last + 1]


class _NextMinute(BaseTrigger):  # type: ignore[misc]
    """A cron trigger lists every minute that it missed: millions, when a board's clock is first set."""

    def get_next_fire_time(self, _previous: datetime | None, now: datetime) -> datetime:
        return now.replace(second=0, microsecond=0) + timedelta(minutes=1)


class Calendar:
    def __init__(
        self, service: "Service", history: History, chores: Sequence[Callable[[], None]] = ()
    ) -> None:
        """`chores` are called each minute, and must not wait."""
        self._service, self._history, self._chores = service, history, chores
        self._applied: dict[str, str] = {}
        self._is_current = False
        self._site: Site | None = None
        self._offset = time.time() - time.monotonic()
        # The job never waits, so it runs on the scheduler's own thread, which cannot hold up an exit.
        quiet = logging.getLogger(__name__)
        quiet.setLevel(logging.WARNING)
        self._scheduler = BackgroundScheduler(
            timezone=UTC, executors={"default": DebugExecutor()}, logger=quiet
        )
        self._job = self._scheduler.add_job(
            self._each_minute, _NextMinute(), misfire_grace_time=None, next_run_time=None
        )

    def start(self) -> None:
        self._scheduler.start()

    def stop(self) -> None:
        self._scheduler.shutdown(wait=False)

    def read_memos_again(self) -> None:
        """The other instance of a pair may have applied entries meanwhile."""
        self._site, self._is_current = None, False

    def look(self) -> None:
        """Call this often: the scheduler would sleep through a reload or a step of the clock."""
        offset, site = time.time() - time.monotonic(), self._service.site
        step, self._offset = offset - self._offset, offset
        if stepped := abs(step) > CLOCK_STEP:
            message = f"The clock was set {'forward' if step > 0 else 'back'} by {show_time(abs(step))}"
            log.warning("clock_stepped", message=message, seconds=round(step, 1))
            self._history.record([Event("service", "clock_stepped", "", message)], wait=False)
        if stepped or site is not self._site:
            self._site = site
            self._job.modify(next_run_time=datetime.now(UTC))

    def _each_minute(self) -> None:
        self._history.ask_for_upkeep(self._service.site.history)
        if self._service.is_standby:
            return
        self.reconcile(time.time())
        for chore in self._chores:
            chore()

    def reconcile(self, now: float) -> None:
        site = self._service.site
        if not self._is_current:
            self._applied, self._is_current = self._history.memos(AUTHOR), True
        for source in self._applied.keys() - site.calendar.targets.keys():
            del self._applied[source]
            self._give_back(site, source)
        for source, day in site.calendar.targets.items():
            entry, _ = around(day, site.calendar.time_zone or "UTC", now)
            if self._applied.get(source) != _mark(site, source, entry):
                done = self._service.submit(SetTarget(source, entry.target))
                self._applied[source] = _mark(site, source, entry)
                done.add_done_callback(partial(self._note, site, source, entry))

    def _give_back(self, site: Site, source: str) -> None:
        """Without this, the last entry of a calendar that was removed would hold for ever."""
        forgotten = {(AUTHOR, source): None}
        if source not in site.sources:
            self._history.record([], forgotten, wait=False)
            return
        target = site.sources[source].target.value
        message = f"Target set to {site.balance_unit.show(target)}, as it has no times of day any more"

        def note(done: Future[bool]) -> None:
            if not done.cancelled() and not done.exception():
                event = Event("command", "target", source, message, AUTHOR)
                self._history.record([event], forgotten, wait=False)

        self._service.submit(SetTarget(source, target)).add_done_callback(note)

    def _note(self, site: Site, source: str, entry: Entry, done: Future[bool]) -> None:
        if done.cancelled() or done.exception():
            self._applied[source] = ""  # so that the next minute tries again
            return
        message = f"Target set to {site.balance_unit.show(entry.target)}, as from {entry.when:%H:%M}"
        # A target that a restart would lose must be applied again then.
        lasting = done.result() and not self._service.observing
        memos = {(AUTHOR, source): _mark(site, source, entry) if lasting else None}
        self._history.record([Event("command", "target", source, message, AUTHOR)], memos, wait=False)


def _mark(site: Site, source: str, entry: Entry) -> str:
    """The source's own target and the balance are part of it, since editing either undoes the entry."""
    own = site.sources[source].target.value
    return f"{entry.when:%Y-%m-%dT%H:%M} {entry.target!r} {own!r} {site.control.balance}"
