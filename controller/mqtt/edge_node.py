"""Keeps a session with the broker, on a thread of its own, for as long as the site asks for one."""

import threading
from pathlib import Path

import structlog

from controller.errors import UserError
from controller.mqtt.bd_seq import BdSeq
from controller.mqtt.journal import Journal
from controller.mqtt.offer import Offer
from controller.mqtt.outage import Outage
from controller.mqtt.session import Session
from controller.mqtt.times import Times

log = structlog.get_logger()


class EdgeNode:
    def __init__(self, state_dir: Path, journal: Journal, offer: Offer, times: Times) -> None:
        self.outage = Outage(times)
        self._state_dir, self._journal, self._times = state_dir, journal, times
        self._offer: Offer | None = offer
        self._changed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def offer(self, offer: Offer) -> None:
        self._offer = offer
        self._changed.set()

    def stop(self, seconds: float) -> None:
        """If the broker takes longer than this to accept the death, it is left with the will."""
        self._offer = None
        self._changed.set()
        self._thread.join(seconds)

    def _run(self) -> None:
        bd_seq, pause, has_failed = BdSeq(self._state_dir), self._times.first_pause, False
        while offer := self._offer:
            reason = None
            try:
                Session(offer, self._journal, self.outage, self._times).run(bd_seq, lambda: self._offer)
            except (OSError, UserError) as error:
                reason = (isinstance(error, OSError) and error.strerror) or str(error)
            except Exception as error:  # paho lets some malformed packets through to its own code
                reason = f"an exchange failed with {type(error).__name__}"
                if not has_failed:
                    log.exception("mqtt_failed", message="An MQTT session failed, and another will be tried")
                has_failed = True
            if self.outage.is_over:
                pause = self._times.first_pause
            if reason:
                self.outage.note(f"cannot publish to {offer.settings.url}: {reason}")
            self._changed.clear()
            if self._offer == offer:
                self._changed.wait(pause)
                pause = min(2 * pause, self._times.longest_pause)
