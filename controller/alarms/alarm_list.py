"""The state of every alarm, after ISA-18.2.

    from             raised           cleared   acknowledged
    normal           unacknowledged   .         .
    unacknowledged   .                cleared   acknowledged
    acknowledged     unacknowledged   normal    .
    cleared          unacknowledged   .         normal

A condition must last for the delay to be raised, and be gone as long to be cleared. One that stands is
raised again only if it takes a turn for the worse. A shelved alarm goes on following its condition but
calls for nobody; if it still stands when the shelf expires, it is unacknowledged again. Every change is on
the disk before anyone sees it, unless the disk has failed.

An alarm that follows from another, or comes in a flood, is *folded* under that one instead of being raised.
It is in the list like any other, but calls for nobody itself, and is acknowledged together with that one.
"""

import json
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias, get_args

from controller.alarms.conditions import has_worsened
from controller.alarms.flood import FLOOD, Flood, flood_message
from controller.alarms.keys import Key
from controller.errors import UserError
from controller.history.records import Event
from controller.site.operations import AlarmKind, Alarms, Priority
from controller.site.units import show_time

State: TypeAlias = Literal["normal", "unacknowledged", "acknowledged", "cleared"]

LONGEST_SHELF = 86_400.0
REDESCRIBE_SECONDS = 5.0
PRIORITIES: dict[AlarmKind, Priority] = {
    "low_level": "high",
    "high_level": "high",
    "device_lost": "high",
    "stalled": "high",
    "estimate_ending": "high",
    "modes_unknown": "high",
    "pump_fault": "high",
    "link_tripped": "high",
    "channel_failed": "high",
    "flood": "high",
    "no_active": "high",
    "no_standby": "medium",
    "etcd_lost": "medium",
    "sensors_disagree": "medium",
    "unusual_demand": "medium",
    "shortage": "medium",
    "local_mode": "medium",
    "bad_sensor": "medium",
    "not_followed": "medium",
    "state_not_saved": "medium",
    "history_failed": "medium",
    "not_ready": "low",
    "overrun": "low",
    "mqtt_lost": "low",
    "price_file": "low",
    "no_plan": "low",
}
_NEXT: dict[tuple[State, str], State] = {
    ("normal", "raised"): "unacknowledged",
    ("unacknowledged", "cleared"): "cleared",
    ("unacknowledged", "acknowledged"): "acknowledged",
    ("acknowledged", "raised"): "unacknowledged",
    ("acknowledged", "cleared"): "normal",
    ("cleared", "raised"): "unacknowledged",
    ("cleared", "acknowledged"): "normal",
}
_OWNER = "alarm"
_CAUSES = ("device_lost", "pump_fault", "link_tripped")


def priority_of(kind: AlarmKind, settings: Alarms) -> Priority:
    return settings.priorities.get(kind, PRIORITIES[kind])


def _rank(priority: Priority) -> int:
    return get_args(Priority).index(priority)


class Store(Protocol):
    """What the list needs of the history."""

    def record(self, events: Iterable[Event], memos: Mapping[tuple[str, str], Any]) -> bool: ...

    def memos(self, owner: str) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Alarm:
    kind: AlarmKind
    subject: str
    priority: Priority
    state: State
    message: str
    raised_at: float
    shelved_until: float | None = None
    acknowledged_by: str | None = None
    acknowledged_at: float | None = None
    acknowledgement_note: str | None = None
    """These three are None unless the state is acknowledged."""
    folded_under: Key | None = None
    """The kind and subject of the alarm that calls for an operator in its place."""

    @property
    def key(self) -> Key:
        return Key(self.kind, self.subject)

    @property
    def active(self) -> bool:
        return self.state in ("unacknowledged", "acknowledged")


class AlarmList:
    """Safe to use from any thread. `announce` is told of every change that is not hidden by a shelf."""

    def __init__(self, history: Store, announce: Callable[[Alarm, Event], None]) -> None:
        self.alarms: tuple[Alarm, ...] = ()
        """All that are not normal or are shelved, the most urgent first. A new tuple after each change."""
        self.active: frozenset[Key] = frozenset()
        self._history, self._announce = history, announce
        self._lock = threading.Lock()
        self._all: dict[Key, Alarm] = {}
        self._differs_since: dict[Key, float] = {}
        self._shelf_ends: dict[Key, float] = {}  # on the monotonic clock, which no clock step moves
        self._changes: list[tuple[Alarm, Event]] = []
        self._described_at = self._now = 0.0
        self._flood = Flood()

    def restore(self, now: float) -> None:
        with self._lock:
            self._now = now
            for memo in self._history.memos(_OWNER).values():
                alarm = Alarm(**memo)
                alarm = replace(alarm, folded_under=alarm.folded_under and Key(*alarm.folded_under))
                self._all[alarm.key] = alarm
                if alarm.shelved_until is not None:
                    self._shelf_ends[alarm.key] = now + min(alarm.shelved_until - time.time(), LONGEST_SHELF)
            told_at = self._all[FLOOD].raised_at if FLOOD in self._all else 0.0
            self._flood.untold = {a.key for a in self._under(FLOOD) if a.raised_at > told_at}
            self._publish()

    def update(
        self,
        holding: Mapping[Key, Callable[[], str]],
        settings: Alarms,
        now: float,
        unsure: Collection[Key] = (),
        causes: Mapping[Key, Key] = {},
    ) -> None:
        """`holding` describes each condition that holds. The alarms in `unsure` stay as they are.

        `causes` gives, for each condition that says nothing new, the alarm that it follows from.
        """
        with self._lock:
            self._now = now
            differing = (holding.keys() ^ self.active).difference(unsure, [FLOOD])
            self._differs_since = {key: self._differs_since.get(key, now) for key in differing}
            due = [key for key, since in self._differs_since.items() if now - since >= settings.delay]
            due.sort(key=lambda key: (key.kind not in _CAUSES, _rank(priority_of(key.kind, settings)), key))
            for key in due:
                del self._differs_since[key]
                if key in holding:
                    self._raise(key, holding[key](), settings, causes.get(key))
                else:
                    self._change(self._all[key], "cleared")
            for key in sorted((self.active & holding.keys()).difference(causes)):
                if self._all[key].folded_under not in (None, FLOOD):
                    self._raise(key, holding[key](), settings)
            for key in [key for key, end in self._shelf_ends.items() if end <= now]:
                self._unshelve(key, "", "the time on the shelf ran out")
            redescribed = self._redescribe(holding, settings)
            if FLOOD in self._all or self._flood.untold:
                redescribed |= self._follow_flood(settings)
            if redescribed or self._changes:
                self._publish()

    def acknowledge(self, keys: Iterable[Key], user: str, note: str) -> bool:
        """Those that wait for no acknowledgement are passed over. True once it is on the disk."""
        with self._lock:
            for key in keys:
                if (alarm := self._all.get(key)) and (alarm.state, "acknowledged") in _NEXT:
                    for each in (alarm, *(a for a in self._under(key) if a.key not in self._flood.untold)):
                        if (each.state, "acknowledged") in _NEXT:
                            self._change(each, "acknowledged", user, note)
            return self._publish()

    def shelve(self, key: Key, seconds: float, user: str, note: str) -> bool:
        with self._lock:
            if key not in self._all:
                raise UserError(f'there is no {key.kind} alarm on "{key.subject}" to shelve')
            self._shelf_ends[key] = self._now + seconds
            alarm = replace(self._all[key], shelved_until=time.time() + seconds)
            self._change(alarm, "shelved", user, note, f" for {show_time(seconds)}")
            return self._publish()

    def unshelve(self, key: Key, user: str, note: str) -> bool:
        with self._lock:
            if key in self._shelf_ends:
                self._unshelve(key, user, note)
            return self._publish()

    def _under(self, key: Key) -> list[Alarm]:
        return [alarm for alarm in self._all.values() if alarm.folded_under == key]

    def _raise(self, key: Key, message: str, settings: Alarms, cause: Key | None = None) -> None:
        priority = priority_of(key.kind, settings)
        before = self._all.get(key) or Alarm(*key, priority, "normal", message, 0.0)
        alarm = replace(before, priority=priority, message=message, raised_at=time.time(), folded_under=None)
        over = self._all.get(cause) if cause else None
        if key in self._shelf_ends:
            self._change(alarm, "raised")
        elif over and over.active and over.shelved_until is None and _rank(over.priority) <= _rank(priority):
            self._fold(replace(alarm, state=over.state), over.key)
        elif FLOOD in self._shelf_ends or self._flood.has_room_for(key, self._now):
            self._change(alarm, "raised")
        else:
            self._flood.untold.add(key)
            self._fold(replace(alarm, state="unacknowledged"), FLOOD)

    def _fold(self, alarm: Alarm, under: Key) -> None:
        detail = " under " + " of ".join(filter(None, under))
        self._change(replace(alarm, folded_under=under), "folded", detail=detail)

    def _follow_flood(self, settings: Alarms) -> bool:
        """Whether it is described anew."""
        members = [alarm for alarm in self._under(FLOOD) if alarm.active and alarm.shelved_until is None]
        members.sort(key=lambda alarm: (_rank(alarm.priority), alarm.key not in self._flood.untold))
        self._flood.untold &= {alarm.key for alarm in members if alarm.state == "unacknowledged"}
        flood = self._all.get(FLOOD)
        if not members:
            if flood and flood.active:
                self._change(flood, "cleared")
            return False
        priority = settings.priorities.get("flood", members[0].priority)
        message = flood_message([(alarm.subject, alarm.message) for alarm in members])
        if FLOOD in self._shelf_ends:  # nobody has chosen to shelve those that they were never told of
            for alarm in (alarm for alarm in members if alarm.key in self._flood.untold):
                self._raise(alarm.key, alarm.message, settings)
        elif self._flood.is_due(self._now):
            flood = flood or Alarm(*FLOOD, priority, "normal", message, 0.0)
            self._change(replace(flood, priority=priority, message=message, raised_at=time.time()), "raised")
        elif flood and flood.active and (priority, message) != (flood.priority, flood.message):
            self._all[FLOOD] = replace(flood, priority=priority, message=message)
            return True
        return False

    def _unshelve(self, key: Key, user: str, note: str) -> None:
        del self._shelf_ends[key]
        alarm = self._all[key]
        state: State = "unacknowledged" if alarm.active else "normal"
        self._change(
            replace(alarm, state=state, shelved_until=None, folded_under=None), "unshelved", user, note
        )

    def _change(self, alarm: Alarm, action: str, user: str = "", note: str = "", detail: str = "") -> None:
        alarm = replace(alarm, state=_NEXT.get((alarm.state, action), alarm.state))
        if alarm.state != "acknowledged":
            alarm = replace(alarm, acknowledged_by=None, acknowledged_at=None, acknowledgement_note=None)
        elif action == "acknowledged":
            alarm = replace(
                alarm, acknowledged_by=user, acknowledged_at=time.time(), acknowledgement_note=note
            )
        self._all[alarm.key] = alarm
        if alarm.state == "normal" and alarm.shelved_until is None:
            del self._all[alarm.key]
        message = f"{action.capitalize()}{detail}. {alarm.message}"
        self._changes.append((alarm, Event("alarm", action, alarm.subject, message, user, note)))

    def _redescribe(self, holding: Mapping[Key, Callable[[], str]], settings: Alarms) -> bool:
        if self._now - self._described_at < REDESCRIBE_SECONDS:
            return False
        self._described_at, changed = self._now, False
        for key in self.active & holding.keys():
            alarm, priority = self._all[key], priority_of(key.kind, settings)
            if has_worsened(alarm.message, message := holding[key]()):
                self._raise(key, message, settings)
            elif (message, priority) != (alarm.message, alarm.priority):
                self._all[key], changed = replace(alarm, message=message, priority=priority), True
        return changed

    def _publish(self) -> bool:
        changes, self._changes = self._changes, []
        memos = {
            (_OWNER, json.dumps(alarm.key)): vars(alarm) if alarm.key in self._all else None
            for alarm, _ in changes
        }
        saved = not changes or self._history.record([event for _, event in changes], memos)
        self.alarms = tuple(sorted(self._all.values(), key=_urgency))
        self.active = frozenset(key for key, alarm in self._all.items() if alarm.active)
        for alarm, event in changes:
            if alarm.shelved_until is None or event.action == "shelved":
                self._announce(alarm, event)
        return saved


def _urgency(alarm: Alarm) -> tuple[bool, bool, bool, int, float]:
    shelved, folded = alarm.shelved_until is not None, alarm.folded_under is not None
    return shelved, alarm.state != "unacknowledged", folded, _rank(alarm.priority), -alarm.raised_at
