"""Notices to systemd, as sd_notify(3) describes them. Outside systemd they do nothing."""

import os
import socket
import time
from contextlib import suppress

_WATCHDOG_PERIODS = 3


def notify(*notices: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        text = "\n".join(notice.replace("\n", " ") for notice in notices)
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(text.encode(), "\0" + address[1:] if address[0] == "@" else address)


class Heartbeat:
    """Feeds systemd's watchdog, and keeps the unit's status line current."""

    def __init__(self, period: float) -> None:
        given = os.environ.get("WATCHDOG_USEC", "")
        self._next, self._status = 0.0, ""
        self._every = min(int(given) / 4e6, 1.0) if given.isdecimal() else 1.0
        if given.isdecimal():  # a long period must not look like a hang
            notify(f"WATCHDOG_USEC={max(int(given), round(_WATCHDOG_PERIODS * period * 1e6))}")

    def beat(self, status: str) -> None:
        """Call when a cycle is complete."""
        if (now := time.monotonic()) >= self._next or status != self._status:
            notify("WATCHDOG=1", f"STATUS={status}")
            self._next, self._status = now + self._every, status
