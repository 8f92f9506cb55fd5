"""One Sparkplug session: connect, subscribe, wait for the primary host, then births and data until the death.

It sends in rounds, each of a birth or of current and historical values, and then waits for the broker's
receipt. So a slow broker has one round on its way, and all else waits in the journal, which is bounded.
"""

import time
from collections.abc import Callable

import structlog

from controller.mqtt import payload
from controller.mqtt.bd_seq import BdSeq
from controller.mqtt.connection import Connection
from controller.mqtt.journal import Changes, Journal
from controller.mqtt.offer import Offer
from controller.mqtt.outage import Outage
from controller.mqtt.primary_host import PrimaryHost
from controller.mqtt.times import Times

log = structlog.get_logger()


class Session:
    def __init__(self, offer: Offer, journal: Journal, outage: Outage, times: Times) -> None:
        self._offer, self._journal, self._outage, self._times = offer, journal, outage, times
        settings = offer.settings
        self._metrics = frozenset(offer.metrics)
        self._connection = Connection(settings, times.patience, self._receive)
        self._host = PrimaryHost(settings.primary_host) if settings.primary_host else None
        self._birth_wanted, self._has_ignored = True, False
        self._bd_seq = self._seq = 0
        self._first_born_at: float | None = None
        self._born_at = float("-inf")

    def run(self, bd_seq: BdSeq, wanted: Callable[[], Offer | None]) -> None:
        """Returns once it is no longer `wanted`, or its host has gone. Raises as `Connection` does."""
        connection, self._bd_seq = self._connection, bd_seq.next
        try:
            connection.open(self._topic("NDEATH"), payload.death(self._bd_seq), bd_seq.use)
            if not self._answered(wanted):
                return
            connection.subscribe([self._topic("NCMD"), *([self._host.topic] if self._host else [])])
            if self._answered(wanted) and self._host_has_come(wanted):
                self._publish_while(wanted)
            connection.leave(self._topic("NDEATH"), payload.death(self._bd_seq))
            self._note_receipt()
        finally:
            connection.close()
            self._journal.take_back()

    def _topic(self, kind: str) -> str:
        return f"spBv1.0/{self._offer.settings.group}/{kind}/{self._offer.settings.node}"

    def _goes_on(self, wanted: Callable[[], Offer | None]) -> bool:
        """The first birth of a session names all its metrics, so other metrics need another session."""
        if (offer := wanted()) is not self._offer:
            if offer is None or offer != self._offer:
                return False
            self._offer, self._birth_wanted = offer, True
        return True

    def _answered(self, wanted: Callable[[], Offer | None]) -> bool:
        while not self._connection.answered:
            if not self._goes_on(wanted):
                return False
            self._connection.exchange(self._times.look)
        return True

    def _host_has_come(self, wanted: Callable[[], Offer | None]) -> bool:
        began = time.monotonic()
        while self._host and not self._host.online:
            waited = time.monotonic() - began
            # Starting over forgets the host's last timestamp, which its clock may never reach again.
            if not self._goes_on(wanted) or waited > self._times.for_the_host:
                return False
            if waited > self._times.for_subscribers:
                self._miss_the_host()
            self._connection.exchange(self._times.look)
        return True

    def _miss_the_host(self) -> None:
        settings = self._offer.settings
        self._outage.note(f"the primary host {settings.primary_host} is not online at {settings.url}")

    def _publish_while(self, wanted: Callable[[], Offer | None]) -> None:
        while self._goes_on(wanted):
            if self._host and not self._host.online:
                self._miss_the_host()
                return
            if self._connection.answered:
                self._note_receipt()
                if self._send_round():
                    self._connection.ask_for_receipt(self._topic("DCMD") + "/+")
            self._connection.exchange(self._times.look)

    def _note_receipt(self) -> None:
        if self._connection.answered and self._first_born_at is not None:
            now = time.monotonic()
            # The broker has it all, but takes a while to notice that the host's own line has died.
            self._journal.forget(now - self._times.host_unnoticed if self._host else now)
            self._outage.note_success(str(self._offer.settings.url), now - self._first_born_at)

    def _send_round(self) -> bool:
        now = time.monotonic()
        if self._birth_wanted:
            if now - self._born_at < self._times.between_births:
                return False
            self._birth_wanted, self._seq, self._born_at = False, 0, now
            self._first_born_at = self._first_born_at or now
            birth = payload.birth(self._bd_seq, self._journal.birth(self._offer.metrics))
            self._connection.publish(self._topic("NBIRTH"), birth)
            return True
        current, missed = self._journal.take_current(self._metrics), []
        if self._host or now - (self._first_born_at or now) >= self._times.for_subscribers:
            missed = self._journal.take_missed(self._metrics)
            if not missed and (dropped := self._journal.take_dropped()):
                message = f"The MQTT buffer was full, so the oldest {dropped:,} changes are not sent"
                log.warning("mqtt_changes_dropped", message=message, count=dropped)
        self._send_data(current, historical=False)
        self._send_data(missed, historical=True)
        return bool(current or missed)

    def _send_data(self, batches: list[Changes], *, historical: bool) -> None:
        if batches:
            self._seq = (self._seq + 1) % 256
            data = payload.data(self._seq, batches, historical=historical)
            self._connection.publish(self._topic("NDATA"), data)

    def _receive(self, topic: str, message: bytes) -> None:
        if self._host and topic == self._host.topic:
            self._host.hear(message)
        elif payload.asks_for_rebirth(message):
            self._birth_wanted = True
        elif not self._has_ignored:
            self._has_ignored = True
            log.warning("mqtt_command_ignored", message="An MQTT command is ignored: only rebirth is taken")
