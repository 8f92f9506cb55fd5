"""Tells the log and the alarm list that nothing is being published, and why, without repeating itself."""

import time

import structlog

from controller.mqtt.times import Times

log = structlog.get_logger()


class Outage:
    """An outage lasts from the start, or from a failure, until a session has proved steady."""

    def __init__(self, times: Times) -> None:
        self._times = times
        self._since: float | None = time.monotonic()
        self._reason = "no broker has been reached yet"
        self._publishing = self._told_of_success = False
        self._told: set[str] = set()

    @property
    def is_over(self) -> bool:
        return self._since is None

    def note(self, reason: str) -> None:
        self._reason, self._publishing = reason, False
        self._since = self._since or time.monotonic()
        if reason not in self._told:
            self._told.add(reason)
            self._told_of_success = False
            log.warning("mqtt_lost", message=self._message())

    def note_success(self, url: str, lasted: float) -> None:
        if not self._publishing and not self._told_of_success:
            self._told_of_success = True
            log.info("mqtt_publishing", message=f"Publishing to {url}", url=url)
        self._publishing = True
        if lasted >= self._times.steady:
            self._since = None
            self._told.clear()

    def alarm(self, standing: bool) -> str | None:
        """The alarm's message, while its condition holds."""
        if (since := self._since) is None:
            return None
        is_long = not self._publishing and time.monotonic() - since >= self._times.lost
        return self._message() if standing or is_long else None

    def _message(self) -> str:
        return f"MQTT lost: {self._reason}. Control goes on, and changes are kept to be sent later"
