"""When the service would raise its alarms, by its own conditions and its own alarm list."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from controller.alarms import FLOOD_WINDOW, Alarm, AlarmList, Key, PlantConditions
from controller.history.records import Event
from controller.supervisor import Snapshot


@dataclass(frozen=True, kw_only=True)
class RaisedAlarm:
    time: float
    kind: str
    subject: str
    message: str


class _NoHistory:
    def record(self, events: Iterable[Event], memos: Mapping[tuple[str, str], Any]) -> bool:
        return True

    def memos(self, owner: str) -> dict[str, Any]:
        return {}


def most_in_ten_minutes(times: Sequence[float]) -> int:
    """`times` are in their order."""
    return max((bisect_right(times, time + FLOOD_WINDOW) - n for n, time in enumerate(times)), default=0)


class AlarmWatch:
    """Nobody acknowledges anything here."""

    def __init__(self) -> None:
        self.raised: dict[Key, RaisedAlarm] = {}
        """The first time for each alarm, since `forget`."""
        self.times: list[float] = []
        """Every time at which one was raised."""
        self.alarm_list = AlarmList(_NoHistory(), self._hear)
        self._conditions: PlantConditions | None = None
        self._now = 0.0

    def forget(self) -> None:
        self.raised, self.times = {}, []

    def note(self, snapshot: Snapshot) -> None:
        if self._conditions is None or self._conditions.network is not snapshot.network:
            self._conditions = PlantConditions(snapshot.network)
        conditions, site, active = self._conditions, snapshot.site, self.alarm_list.active
        holding = dict(conditions.find(snapshot, active))
        unsure = conditions.unsure(snapshot, active)
        # The service goes on looking at this snapshot until the next, so a delay may end in between.
        in_between = site.alarms.delay % site.control.period + 1e-6
        for later in (0.0, in_between) if holding or active else (0.0,):
            self._now = snapshot.time + later
            self.alarm_list.update(holding, site.alarms, self._now, unsure, conditions.causes)

    def _hear(self, alarm: Alarm, event: Event) -> None:
        if event.action == "raised":
            self.times.append(time := round(self._now, 4))
            raised = RaisedAlarm(time=time, kind=alarm.kind, subject=alarm.subject, message=alarm.message)
            self.raised.setdefault(alarm.key, raised)
