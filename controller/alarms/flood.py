"""Keeps the alarms that ask for an operator to ten in ten minutes, which ISA-18.2 takes as a flood.

The first few are raised as usual. Further ones are folded under one alarm, the flood's, which is raised again
at a steady pace for as long as new ones join it.
"""

from collections.abc import Sequence

from controller.alarms.keys import Key
from controller.supervisor import listing

FLOOD = Key("flood", "")
WINDOW = 600.0
MOST_ALONE = 6
PACE = 200.0
"""With `MOST_ALONE`, this makes ten in a window."""


class Flood:
    def __init__(self) -> None:
        self.untold: set[Key] = set()
        """Those that have joined since it was last raised."""
        self._raised_alone: dict[Key, float] = {}
        self._raised_at = float("-inf")

    def has_room_for(self, key: Key, now: float) -> bool:
        """If so, it is counted. One alarm that comes and goes counts once, or it would crowd out the rest."""
        self._raised_alone = {k: at for k, at in self._raised_alone.items() if now - at <= WINDOW}
        if room := key in self._raised_alone or len(self._raised_alone) < MOST_ALONE:
            self._raised_alone[key] = now
        return room

    def is_due(self, now: float) -> bool:
        """If so, it counts as raised."""
        if due := bool(self.untold) and now - self._raised_at >= PACE:
            self.untold, self._raised_at = set(), now
        return due


def flood_message(members: Sequence[tuple[str, str]]) -> str:
    """`members` are the subject and the message of each, the most urgent first."""
    by_title: dict[str, list[str]] = {}
    for subject, message in members:
        by_title.setdefault(message.partition(": ")[0], []).append(subject or "the site")
    parts = "; ".join(f"{title} at {listing(subjects)}" for title, subjects in by_title.items())
    return f"Many alarms at once: {parts}"
