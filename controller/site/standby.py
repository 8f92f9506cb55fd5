"""The `[standby]` table, and the times that follow from its lease."""

from typing import Annotated

from pydantic import Field, PlainValidator

from controller.site import fields as f
from controller.site.logins import Login, Server, parse_server

SHORTEST_LEASE, LONGEST_LEASE = 2, 300  # seconds; etcd grants none under 2 s with its usual settings
_MOST_MEMBERS = 9
_FORMS = "http://HOST:PORT, or https://HOST:PORT for TLS"


def _member(given: object) -> Server:
    if server := parse_server(given, "standby", {"http": 2379, "https": 2379}):
        return server
    raise ValueError(f"is not the URL of an etcd member; write {_FORMS}")


class Standby(Login):
    """Two machines run the same command. One is active, and the other takes over when that one fails."""

    etcd: Annotated[
        tuple[Annotated[Server, PlainValidator(_member), f.as_text(_FORMS)], ...],
        Field(min_length=1, max_length=_MOST_MEMBERS),
    ]
    """The client URLs of the cluster's members."""
    lease: f.PositiveTime = Field(default_factory=lambda: 5.0)
    """How long the active instance may be silent before the other takes over. Default 5 s."""

    def stillness(self, period: float) -> float:
        """For so long the watchdog counters must stand still before a standby takes over."""
        return self.lease + period

    def takeover(self, period: float) -> float:
        """The longest time from the death of the active instance to the other's first writes."""
        return self.lease + 2 * period + 1.0

    def least_watchdog(self, period: float) -> float:
        """The last feed may be a period before the death, and the first may be slow to arrive."""
        return self.takeover(period) + period + 0.5
