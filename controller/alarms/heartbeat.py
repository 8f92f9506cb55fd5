"""Tells an outside service each minute that all is running, so that its silence can raise the alarm."""

import threading

import structlog

from controller.alarms.outbox import MOST_HUNG
from controller.alarms.sending import Undelivered, request
from controller.site.secret_urls import SecretUrl

EVERY = 60.0

log = structlog.get_logger()


class Heartbeat:
    def __init__(self) -> None:
        self._due_at = float("-inf")
        self._threads: list[threading.Thread] = []
        self._cause = ""

    def beat(self, url: str, now: float) -> None:
        """Call it often while all is well. It does not wait for the answer."""
        if now < self._due_at:
            return
        self._due_at = now + EVERY
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) < MOST_HUNG:
            thread = threading.Thread(
                target=self._call, args=(SecretUrl(url),), name="heartbeat", daemon=True
            )
            self._threads.append(thread)
            thread.start()

    def _call(self, url: SecretUrl) -> None:
        before = self._cause
        try:
            request(url)
        except Undelivered as failure:
            self._cause = str(failure)
            if self._cause != before:
                log.warning("heartbeat_failed", message=f"The heartbeat was not taken: {self._cause}")
        else:
            self._cause = ""
            if before:
                log.info("heartbeat_resumed", message="The heartbeat is taken again")
