"""All that waits to be sent: one queue for each channel, so that none holds up another.

A queue holds letters, or the webhook's posts, in their order. It may also have a *caller*, which goes
first. That is asked for its letter only at the moment of sending, so that a call is never stale. A channel
has a thread only while it sends. What waits is kept among the history's memos, which name a channel by its
mark alone.
"""

import base64
import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import structlog

from controller.alarms.channels import WEBHOOK, Channel, channels_of
from controller.alarms.sending import Letter, Undelivered, request, send_letter
from controller.history.recorder import History
from controller.site.model import Site
from controller.site.secret_urls import SecretUrl
from controller.site.units import show_time

FORMAT = 1
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0
LONGEST_PAUSE_FOR_MANY = 900.0
"""Apprise does not say which of a URL's recipients it missed, so the others get every attempt."""
FAILED_AFTER = 20.0
HUNG_AFTER, MOST_HUNG = 60.0, 3
"""A thread cannot be ended, so an attempt that hangs is left behind, but only this many for each channel."""
LATE_AFTER = 120.0
GIVE_UP_AFTER = 3 * 86_400.0
MOST_WAITING, MOST_BYTES = 1000, 10 * 2**20
"""For each channel. The oldest go first."""

Caller: TypeAlias = Callable[[], tuple[Letter, Callable[[], None]] | None]
"""Gives the letter that is due now, if any, and what to call once it is delivered."""
_Job: TypeAlias = tuple[Callable[[], None], Callable[[bool], None]]
"""An attempt, and what to do once it is over for good, with or without success."""
_OWNER = "outbox"

log = structlog.get_logger()


def steady_clock() -> Callable[[], float]:
    """The time of day, which a restart carries on, but which a step of the machine's clock does not move."""
    offset = time.time() - time.monotonic()
    return lambda: time.monotonic() + offset


@dataclass(frozen=True, kw_only=True)
class _Item:
    number: int
    queued_at: float
    content: Mapping[str, Any]
    size: int


@dataclass(kw_only=True)
class _Queue:
    channel: Channel
    items: deque[_Item] = field(default_factory=deque)
    caller: Caller | None = None
    sender: threading.Thread | None = None
    hung: list[threading.Thread] = field(default_factory=list)
    began_at: float = 0.0
    retry_at: float = 0.0
    pause: float = 0.0
    failures: int = 0
    """In a row."""
    failing_since: float = 0.0
    cause: str = ""
    proven: bool = False
    """It has taken a message since the start."""


class Outbox:
    """Safe to use from any thread, and never waits for the disk or the network."""

    def __init__(
        self, history: History, site: Callable[[], Site], observing: bool, clock: Callable[[], float]
    ) -> None:
        self.webhook_failures = 0
        self._history, self._site, self._observing, self._clock = history, site, observing, clock
        self._lock = threading.RLock()
        self._queues: dict[str, _Queue] = {}
        self._followed: Site | None = None
        self._next_number: int | None = None
        self._stopping = False

    def stop(self) -> None:
        """An attempt that is under way is not waited for, so the next start may repeat it."""
        self._stopping = True

    def post(self, to: Iterable[SecretUrl], letter: Letter) -> None:
        """`to` are URLs of the site. An instance that only observes sends no letters."""
        files = {name: base64.b64encode(data).decode() for name, data in letter.attachments.items()}
        for mark in dict.fromkeys(url.mark for url in to):
            self._add(mark, {"subject": letter.subject, "text": letter.text, "attachments": files})

    def post_to_webhook(self, body: Mapping[str, object]) -> None:
        self._add(WEBHOOK, body)

    def call(self, mark: str, caller: Caller) -> None:
        """The caller is asked, as often as it takes, until it has nothing more to say."""
        with self._lock:
            if (queue := self._current().get(mark)) and queue.caller is None:
                queue.caller = caller
                self._start_sender(queue)

    def look(self) -> None:
        """Call it about twice a second. It follows reloads, and starts the attempts that are due."""
        with self._lock:
            for queue in self._current().values():
                if queue.sender and self._clock() - queue.began_at > HUNG_AFTER:
                    queue.hung.append(queue.sender)
                    queue.sender = None
                    self._fail(queue, Undelivered("the server did not answer in time"))
                self._start_sender(queue)

    def failed(self) -> dict[Channel, str]:
        """The channels that have been failing for more than a moment, each with the cause."""
        with self._lock:
            now, found = self._clock(), {}
            for queue in self._current().values():
                if queue.failures > 1 and now - queue.failing_since >= FAILED_AFTER:
                    found[queue.channel] = queue.cause
                elif queue.sender and now - queue.began_at >= FAILED_AFTER:
                    found[queue.channel] = "the server did not answer in time"
            return found

    def unproven(self) -> list[Channel]:
        """Those whose latest attempt failed, or that have had none since the start."""
        with self._lock:
            return [q.channel for q in self._current().values() if q.failures or not q.proven]

    def _current(self) -> dict[str, _Queue]:
        if (site := self._site()) is not self._followed:
            self._followed, before = site, self._queues
            wanted = {
                mark: c for mark, c in channels_of(site).items() if mark == WEBHOOK or not self._observing
            }
            self._queues = {mark: before.pop(mark, _Queue(channel=c)) for mark, c in wanted.items()}
            for mark, queue in self._queues.items():
                queue.channel, queue.retry_at = wanted[mark], 0.0
            for queue in before.values():
                queue.caller = None
                while queue.items:
                    self._drop(queue, queue.items[0], "the site no longer has that channel")
        if self._next_number is None:
            self._restore()
        return self._queues

    def _restore(self) -> None:
        memos = {int(key): memo for key, memo in self._history.memos(_OWNER).items() if key.isdecimal()}
        # The clock keeps new numbers clear of any memos that a slow disk has not yet given.
        self._next_number = max(int(self._clock() * 1000), max(memos, default=0) + 1)
        for number, memo in sorted(memos.items()):
            if memo.get("format") != FORMAT:
                continue  # a later release's, which may come back for it
            if queue := self._queues.get(memo["channel"]):
                queued_at, size = min(memo["queued_at"], self._clock()), len(json.dumps(memo["content"]))
                queue.items.append(
                    _Item(number=number, queued_at=queued_at, content=memo["content"], size=size)
                )
            else:
                self._keep(number, None)

    def _keep(self, number: int, memo: object) -> None:
        self._history.record([], {(_OWNER, str(number)): memo}, wait=False)

    def _add(self, mark: str, content: Mapping[str, Any]) -> None:
        size = len(json.dumps(content))
        with self._lock:
            if (queue := self._current().get(mark)) is None:
                return
            number = self._next_number = (self._next_number or 0) + 1
            item = _Item(number=number, queued_at=self._clock(), content=content, size=size)
            queue.items.append(item)
            if size > MOST_BYTES:
                self._drop(queue, item, f"it is larger than the limit of {MOST_BYTES >> 20} MiB")
                return
            memo = {"format": FORMAT, "channel": mark, "queued_at": item.queued_at, "content": content}
            self._keep(number, memo)
            while len(queue.items) > MOST_WAITING or sum(each.size for each in queue.items) > MOST_BYTES:
                self._drop(queue, queue.items[0], "too many newer ones wait")
            self._start_sender(queue)

    def _drop(self, queue: _Queue, item: _Item, why: str | None = None) -> None:
        if item in queue.items:
            queue.items.remove(item)
            self._keep(item.number, None)
            if why:
                message = f"A message to {queue.channel.name} is dropped, because {why}"
                log.warning("message_dropped", subject=queue.channel.name, message=message)

    def _start_sender(self, queue: _Queue) -> None:
        now = self._clock()
        while queue.items and now - queue.items[0].queued_at > GIVE_UP_AFTER:
            self._drop(queue, queue.items[0], f"it has waited for {show_time(GIVE_UP_AFTER)}")
        queue.hung = [thread for thread in queue.hung if thread.is_alive()]
        held = self._stopping or queue.sender or now < queue.retry_at or len(queue.hung) >= MOST_HUNG
        if (queue.items or queue.caller) and not held:
            sender = threading.Thread(target=self._send_all, args=(queue,), name="outbox", daemon=True)
            sender.start()
            queue.sender, queue.began_at = sender, now

    def _send_all(self, queue: _Queue) -> None:
        me = threading.current_thread()
        try:
            while not self._stopping and (job := self._next_job(queue, me)) and self._try(queue, *job):
                pass
        except Exception as error:  # its text and its traceback could hold the URL
            with self._lock:
                self._fail(queue, Undelivered(f"Stillwell met a fault of its own ({type(error).__name__})"))
        finally:
            with self._lock:
                if queue.sender is me:
                    queue.sender = None

    def _next_job(self, queue: _Queue, me: threading.Thread) -> _Job | None:
        with self._lock:
            if queue.sender is not me:
                return None
            caller, url, queue.began_at = queue.caller, queue.channel.url, self._clock()
        if caller and (call := caller()):  # without the lock, since a caller has one of its own
            letter, delivered = call
            return partial(send_letter, url, letter), lambda _: delivered()
        with self._lock:
            queue.caller = None
            if not queue.items:
                queue.sender = None
                return None
            item = queue.items[0]
        attempt = _post if queue.channel.mark == WEBHOOK else _send
        return (
            partial(attempt, url, item.content, self._clock() - item.queued_at),
            lambda taken: self._drop_safely(queue, item, None if taken else "it was refused"),
        )

    def _drop_safely(self, queue: _Queue, item: _Item, why: str | None) -> None:
        with self._lock:
            self._drop(queue, item, why)

    def _try(self, queue: _Queue, attempt: Callable[[], None], over: Callable[[bool], None]) -> bool:
        """Whether the next may follow at once."""
        try:
            attempt()
        except Undelivered as failure:
            with self._lock:
                if queue.sender is threading.current_thread():
                    self._fail(queue, failure)
            if failure.for_good:
                over(False)
            return failure.for_good
        with self._lock:
            if queue.failures:
                name = queue.channel.name
                log.info("channel_resumed", subject=name, message=f"{name} takes messages again")
                for other in self._queues.values():  # it may be the network that is back
                    other.retry_at = min(other.retry_at, self._clock() + FIRST_PAUSE)
            queue.failures, queue.pause, queue.cause, queue.proven = 0, 0.0, "", True
        over(True)
        return True

    def _fail(self, queue: _Queue, failure: Undelivered) -> None:
        name, cause = queue.channel.name, str(failure)
        if not queue.failures:
            queue.failing_since = queue.began_at
        if cause != queue.cause:
            event = "webhook_failed" if name == WEBHOOK else "sending_failed"
            message = f"{name} did not take a message: {cause}"
            log.warning(event, subject=name, message=message, reason=cause, retrying=not failure.for_good)
        self.webhook_failures += name == WEBHOOK
        queue.failures, queue.cause = queue.failures + 1, cause
        if not failure.for_good:
            longest = LONGEST_PAUSE_FOR_MANY if failure.perhaps_in_part else LONGEST_PAUSE
            queue.pause = min(max(2 * queue.pause, FIRST_PAUSE), longest)
            queue.retry_at = self._clock() + queue.pause


def _post(url: SecretUrl, body: Mapping[str, Any], waited: float) -> None:
    late = {"text": f"{show_time(waited)} ago: {body.get('text')}"} if waited > LATE_AFTER else {}
    request(url, json.dumps({**body, **late, "waited": round(waited, 1)}).encode())


def _send(url: SecretUrl, content: Mapping[str, Any], waited: float) -> None:
    late = f"This message was held up for {show_time(waited)}.\n" if waited > LATE_AFTER else ""
    files = {name: base64.b64decode(data) for name, data in content["attachments"].items()}
    send_letter(url, Letter(subject=content["subject"], text=late + content["text"], attachments=files))
