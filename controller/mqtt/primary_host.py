"""Whether the primary host is online, by the STATE messages of one connection."""

import json


class PrimaryHost:
    def __init__(self, host_id: str) -> None:
        self.topic = f"spBv1.0/STATE/{host_id}"
        self.online = False
        self._timestamp = 0

    def hear(self, payload: bytes) -> None:
        """The will of a host's earlier session can come after its new birth, but bears an earlier time."""
        try:
            state = json.loads(payload)
        except (ValueError, RecursionError):
            return
        match state:
            case {"online": bool(online), "timestamp": int(timestamp)} if timestamp >= self._timestamp:
                self.online, self._timestamp = online, timestamp
