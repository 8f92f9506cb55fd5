"""Mails each day's report once, after the hour that the site names.

Like the calendar's targets, it is reconciled rather than fired: each minute, the days that are due are
compared with those that were sent. So no restart or change of the clocks skips a day or repeats one.
"""

import threading
import time
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import structlog

from controller.alarms import Letter
from controller.history.bookkeeper import Bookkeeper
from controller.history.database import TIERS, HistoryError, oldest
from controller.history.recorder import History
from controller.history.records import Event
from controller.law.network import Network
from controller.reports.as_csv import as_csv
from controller.reports.as_page import as_letter, as_page, heading
from controller.reports.period import Period
from controller.reports.summing import sum_up
from controller.site.operations import time_of_day
from controller.site.secret_urls import SecretUrl

if TYPE_CHECKING:
    from controller.service.runner import Service

CATCH_UP_DAYS = 7
LARGEST_ATTACHMENT = 2 * 2**20
_REMEMBERED = 60  # days; more than are caught up on, for a clock that is stepped back
_MEMO = "reports", "daily"
_FORMAT = 1

log = structlog.get_logger()


def last_due(at: str, zone: ZoneInfo, now: float) -> date:
    """A time that the clocks skip is due at the jump, and one that they repeat is due the first time."""
    local = datetime.fromtimestamp(now, zone)
    due = datetime.combine(local.date(), time_of_day(at))
    passed = due <= local.replace(tzinfo=None) or due.replace(tzinfo=zone).timestamp() <= now
    return local.date() - timedelta(1 if passed else 2)


class ReportMail:
    def __init__(
        self,
        service: "Service",
        history: History,
        books: Bookkeeper,
        post: Callable[[tuple[SecretUrl, ...], Letter], None],
    ) -> None:
        self._service, self._history, self._books, self._post = service, history, books, post
        self._thread: threading.Thread | None = None
        self._failure = ""

    def look(self) -> None:
        """It returns at once. An instance that only observes mails nothing."""
        if self._service.observing or (self._thread and self._thread.is_alive()):
            return
        if self._service.site.reports.daily:
            self._thread = threading.Thread(target=self._run, name="report_mail", daemon=True)
            self._thread.start()
        elif self._history.memos(_MEMO[0]):  # or asking again would bring the days in between
            self._history.record([], {_MEMO: None}, wait=False)

    def _run(self) -> None:
        while self._service.latest is None:
            time.sleep(0.5)
        try:
            self.reconcile(self._books.store())
            self._failure = ""
        except Exception as error:  # whatever it is, the next minute tries again
            if str(error) != self._failure:
                message = f"The daily report waits, because it cannot be made: {error}"
                log.error("report_failed", message=message, exc_info=not isinstance(error, HistoryError))
            self._failure = str(error)

    def reconcile(self, now: float) -> None:
        """`now` is the time up to which the history has been given everything."""
        snapshot = self._service.latest
        if snapshot is None or (daily := snapshot.site.reports.daily) is None:
            return
        if error := self._history.error:  # so it may not know what was sent
            raise HistoryError(f"the history is not being recorded ({error})")
        zone = ZoneInfo(snapshot.site.calendar.time_zone or "UTC")
        yesterday, last = Period.yesterday(now, zone).name, last_due(daily.at, zone, now)
        if (memo := self._history.memos(_MEMO[0]).get(_MEMO[1])) is None:
            memo = {"format": _FORMAT, "since": yesterday, "sent": []}
            self._history.record([], {_MEMO: memo})
        for back in reversed(range(CATCH_UP_DAYS)):
            period = Period(first=last - timedelta(back), zone=zone)
            if period.name < min(memo["since"], yesterday) or period.name in memo["sent"]:
                continue
            # A clock that ran ahead must not use up a day's one mail on a report with nothing in it.
            mark = period.name if self._has_records(period) else f"{period.name} empty"
            if mark == period.name or (back == 0 and mark not in memo["sent"]):
                self._post(daily.to, self._letter(snapshot.network, period, now))
                memo = memo | {"sent": [*memo["sent"], mark][-_REMEMBERED:]}
                message = f"The report for {period.name} was queued for mailing"
                log.info("report_queued", message=message)
                self._history.record([Event("service", "report_queued", "", message)], {_MEMO: memo})

    def _has_records(self, period: Period) -> bool:
        with self._history.reading() as db:
            tables = (*(tier.table for tier in TIERS), "totals")
            return any(oldest(db, table, period.start) < period.end for table in tables)

    def _letter(self, network: Network, period: Period, now: float) -> Letter:
        self._history.record([])
        report = next(filter(None, sum_up(self._history, network, period, now, observing=False)))
        text, attachments = as_letter(report), {}
        for ending, write in (("html", as_page), ("csv", as_csv)):
            if len(data := write(report).encode()) <= LARGEST_ATTACHMENT:
                attachments[f"report-{period.name}.{ending}"] = data
            else:
                text += f"\nThe {ending.upper()} file is too large to attach; the console has it."
        return Letter(subject=heading(report), text=text, attachments=attachments)
