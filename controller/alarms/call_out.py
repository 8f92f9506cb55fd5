"""Calls people about the alarms, in the site's steps, until one of them acknowledges.

It compares the alarm list with what each channel has heard, and writes a letter only when that can be sent.
So a restart or an outage loses no call, and is followed by one letter that says how things stand by then.
"""

import json
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import structlog

from controller.alarms.alarm_list import AlarmList, priority_of
from controller.alarms.call_text import Item, channel_is_back, letter
from controller.alarms.cases import FORMAT, Case, News, calls
from controller.alarms.channels import WEBHOOK, channels_of
from controller.alarms.flood import FLOOD
from controller.alarms.keys import Key
from controller.alarms.outbox import Outbox
from controller.alarms.outlook import Outlook
from controller.alarms.sending import Letter
from controller.history.recorder import History
from controller.history.records import Event
from controller.site.model import Site
from controller.supervisor import Snapshot

GATHER = 2.0
"""The alarms of one cause come within moments of each other, and should share a message."""
BURST, BURST_SECONDS, PACE = 5, 600.0, 120.0
"""After so many messages in so many seconds, a channel gets the next only after this pause."""
_OWNER = "call_out"

log = structlog.get_logger()


class CallOut:
    def __init__(
        self, history: History, alarm_list: AlarmList, outbox: Outbox, clock: Callable[[], float]
    ) -> None:
        self._history, self._alarm_list, self._outbox, self._clock = history, alarm_list, outbox, clock
        self._lock = threading.Lock()
        self._site: Site | None = None
        self._outlook, self._is_stopped = Outlook(), False
        self._cases: dict[Key, Case] = {}
        self._saved: dict[Key, dict[str, Any]] = {}
        self._next_step: dict[Key, float | None] = {}
        self._marks: set[str] = set()
        self._failed: set[str] = set()
        self._doubted: dict[str, str] = {}
        """The name of each channel that is not known to work, by its mark."""
        self._news_since: dict[str, float] = {}
        self._sent_at: dict[str, deque[float]] = defaultdict(partial(deque, maxlen=BURST))

    def look(self, site: Site, snapshot: Snapshot | None) -> None:
        """Call it after each look at the alarms. `snapshot` is None unless it is fresh."""
        with self._lock:
            if self._site is None:
                self._restore()
            self._site = site
            self._outlook.see(snapshot if site.alarms.call_out else None)
            now = self._catch_up(site)
            for mark in self._marks | self._doubted.keys():
                if self._is_due(mark, now):
                    self._outbox.call(mark, partial(self._letter_for, mark))

    def stop(self) -> None:
        """It writes no more letters."""
        with self._lock:
            self._site, self._is_stopped = None, True

    @property
    def works(self) -> bool:
        """Unless a channel has failed, and no other is left that would tell of that.

        On a site without steps, the webhook is all there is.
        """
        with self._lock:
            if self._site is None or self._failed.isdisjoint(self._marks or [WEBHOOK]):
                return True
            alarms = self._site.alarms
            priority = priority_of("channel_failed", alarms)
            steps = (step for step in alarms.call_out if priority in step.priorities)
            return any(url.mark not in self._failed for step in steps for url in step.to)

    def _restore(self) -> None:
        for memo in self._history.memos(_OWNER).values():
            if memo.get("format") == FORMAT:
                case, now = Case.model_validate(memo), self._clock()
                case.since, case.gone_at = min(case.since, now), min(case.gone_at, now)  # the clock went back
                for told in case.told.values():
                    told.at = min(told.at, now)
                self._cases[case.key], self._saved[case.key] = case, {}

    def _catch_up(self, site: Site) -> float:
        now, steps = self._clock(), site.alarms.call_out
        self._marks = {url.mark for step in steps for url in step.to}
        self._failed = {channel.mark for channel in self._outbox.failed()}
        self._doubted = {channel.mark: channel.name for channel in self._outbox.unproven()}
        alarms = {alarm.key: alarm for alarm in self._alarm_list.alarms} if steps else {}
        for key, alarm in alarms.items():
            if key not in self._cases and calls(alarm):
                about = {name: getattr(alarm, name) for name in Case.model_fields.keys() & vars(alarm)}
                self._cases[key] = Case(since=now, **about)
        self._next_step = {}
        for key, case in list(self._cases.items()):
            case.follow(alarms.get(key), now, time.time())
            if case.calling:
                self._next_step[key] = case.advance(steps, self._failed, now)
            if case.is_over(self._marks, now):
                del self._cases[key]
        self._save()
        return now

    def _save(self) -> None:
        # A message may change every few seconds, which is not worth a write.
        current = {key: case.model_dump(exclude={"message"}) for key, case in self._cases.items()}
        changed = [key for key in current.keys() | self._saved if current.get(key) != self._saved.get(key)]
        memos = {
            (_OWNER, json.dumps(key)): self._cases[key].model_dump(mode="json") if key in current else None
            for key in changed
        }
        if memos and not self._is_stopped:
            self._history.record([], memos, wait=False)
        self._saved = current

    def _news(self, mark: str, now: float) -> list[tuple[Case, News]]:
        found = []
        for case in self._cases.values():
            if case.kind == "channel_failed" and case.active:
                # When the network comes back, one channel is first, and the others are about to follow.
                mended = case.subject not in self._doubted.values()
                if mended or mark in self._failed or case.subject == self._doubted.get(mark):
                    continue
            if mark in self._marks and (news := case.news_for(mark, now)):
                found.append((case, news))
        return found

    def _is_on_trial(self, mark: str) -> bool:
        """Only a message can show that a channel works again, so one that has failed always has one due."""
        key = Key("channel_failed", self._doubted.get(mark, WEBHOOK))
        if key.subject == WEBHOOK or key not in self._alarm_list.active:
            return False
        return any(alarm.key == key and alarm.shelved_until is None for alarm in self._alarm_list.alarms)

    def _is_due(self, mark: str, now: float) -> bool:
        if all(news == "known" for _, news in self._news(mark, now)) and not self._is_on_trial(mark):
            self._news_since.pop(mark, None)
            return False
        sent = self._sent_at[mark]
        paced = len(sent) == BURST and now - sent[0] < BURST_SECONDS and now - sent[-1] < PACE
        return now - self._news_since.setdefault(mark, now) >= GATHER and not paced

    def _letter_for(self, mark: str) -> tuple[Letter, Callable[[], None]] | None:
        with self._lock:
            if (site := self._site) is None or not self._is_due(mark, now := self._catch_up(site)):
                return None
            if (channel := channels_of(site).get(mark)) is None:  # a reload is under way
                return None
            found = self._news(mark, now)
            if any(news == "reminder" for _, news in found):  # one reminder serves for all
                found = [(case, "reminder" if news == "known" else news) for case, news in found]
            items = [self._item(case, news) for case, news in found]
            heard = [(case, news, case.round) for case, news in found if news != "known"]
            written = letter(site, items) if heard else channel_is_back(site)
            record = f"Sent to {channel.name}: {written.subject}"
        return written, partial(self._delivered, mark, heard, record)

    def _item(self, case: Case, news: News) -> Item:
        folded = [a.key for a in self._alarm_list.alarms if a.active and a.folded_under == case.key]
        prospect = self._outlook.of([case.key, *folded]) if news in ("new", "reminder") else None
        return Item(
            case=case,
            news=news,
            prospect=prospect,
            next_step=self._next_step.get(case.key),
            alarms=len(folded) if case.key == FLOOD and folded else 1,
        )

    def _delivered(self, mark: str, heard: Sequence[tuple[Case, News, int]], record: str) -> None:
        log.info("called", message=record)
        self._history.record([Event("service", "called", "", record)], {}, wait=False)
        with self._lock:
            now = self._clock()
            for case, news, round_ in heard:
                case.heard(mark, news, round_, now)
                self._cases.setdefault(case.key, case)  # it may have ended while the letter was on its way
            self._sent_at[mark].append(now)
            self._news_since.pop(mark, None)
            self._save()
