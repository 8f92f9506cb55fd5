"""How long the edge node waits for what."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Times:
    """In seconds."""

    look: float = 0.1
    """Between two looks for changes."""
    patience: float = 30.0
    """For an answer of the broker."""
    first_pause: float = 1.0
    longest_pause: float = 10.0
    """Between two attempts to connect."""
    lost: float = 30.0
    """Until an outage is an alarm."""
    steady: float = 15.0
    """Until a session ends an outage. Two nodes with one name oust each other sooner than this."""
    between_births: float = 1.0
    for_subscribers: float = 3.0
    """For hosts to come back to a broker that has restarted, before they are sent what they missed."""
    for_the_host: float = 600.0
    """For the primary host, in one session."""
    host_unnoticed: float = 120.0
    """For the broker to notice that the primary host is gone."""
