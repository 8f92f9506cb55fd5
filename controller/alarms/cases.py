"""One alarm as call-out sees it: who has heard what, and who must hear something now.

the alarm is           the steps           those who were called   those who were due, but not reached
unacknowledged         go on               are reminded            are called
acknowledged, shelved  end                 hear nothing            hear nothing
cleared                wait                hear that it cleared    hear that it came and went, unless
                                                                   somebody has acknowledged it
back, unacknowledged   go on, by the time  are called if they      are called
                       of its first call   heard that it cleared
"""

from collections.abc import Collection, Sequence
from typing import Literal, TypeAlias

from pydantic import BaseModel

from controller.alarms.alarm_list import Alarm
from controller.alarms.keys import Key
from controller.alarms.outbox import GIVE_UP_AFTER
from controller.site.operations import AlarmKind, CallOutStep, Priority

FORMAT = 1
REMINDERS = (900.0, 1800.0, 3600.0)
"""The pauses between the messages to one person. The last repeats."""
SETTLED = 900.0
"""An alarm that came back only briefly must be gone this long before anyone hears that it has cleared."""
OVER_AFTER = 3600.0
"""An unacknowledged alarm that comes back later than this starts again from the first step."""

News: TypeAlias = Literal["new", "reminder", "known", "cleared", "missed"]


class Told(BaseModel):
    round: int
    at: float
    times: int


class Case(BaseModel):
    """`raised_at` and `cleared_at` are for people to read. All other times are on the steady clock."""

    format: int = FORMAT
    kind: AlarmKind
    subject: str
    priority: Priority
    message: str
    raised_at: float
    since: float
    """The steps count from here."""
    round: int = 0
    """It goes up when everybody must hear of it anew."""
    active: bool = True
    answered: bool = False
    shelved: bool = False
    acknowledgement: str = ""
    gone_at: float = 0.0
    cleared_at: float = 0.0
    back_at: float | None = None
    due: set[str] = set()
    """The marks of the channels whose step has come."""
    reached: set[str] = set()
    """Those that have had a message since their step came."""
    told: dict[str, Told] = {}
    """Those who believe that it stands."""

    @property
    def key(self) -> Key:
        return Key(self.kind, self.subject)

    @property
    def calling(self) -> bool:
        return self.active and not self.answered

    def follow(self, alarm: Alarm | None, now: float, time_of_day: float) -> None:
        """None stands for an alarm that is back to normal."""
        active = alarm is not None and alarm.active
        if alarm and calls(alarm):
            if self.answered:
                self.since, self.round, self.back_at, self.acknowledgement = now, self.round + 1, None, ""
                self.due, self.reached = set(), set()
            elif not self.active:
                self.back_at = now
            elif alarm.raised_at != self.raised_at:  # it has taken a turn for the worse
                self.round += 1
        if self.active and not active:
            self.gone_at, self.cleared_at = now, time_of_day
        self.active, self.shelved = active, alarm is not None and alarm.shelved_until is not None
        self.answered = not (alarm and calls(alarm, "cleared"))
        if alarm:
            self.priority, self.message, self.raised_at = alarm.priority, alarm.message, alarm.raised_at
            if alarm.acknowledged_by:
                self.acknowledgement = ": ".join(
                    filter(None, (alarm.acknowledged_by, alarm.acknowledgement_note))
                )

    def advance(self, steps: Sequence[CallOutStep], failed: Collection[str], now: float) -> float | None:
        """Returns the seconds until the next step. It comes at once if nobody so far can be reached."""
        due: set[str] = set()
        wait = None
        for step in sorted((s for s in steps if self.priority in s.priorities), key=lambda s: s.after):
            if step.after > now - self.since and not (due and due.issubset(failed)):
                wait = self.since + step.after - now
                break
            due.update(url.mark for url in step.to)
        self.due = due
        return wait

    def news_for(self, mark: str, now: float) -> News | None:
        told = self.told.get(mark)
        if self.calling and mark in self.due:
            if told is None or told.round != self.round:
                return "new"
            return "reminder" if now - told.at >= REMINDERS[min(told.times, len(REMINDERS)) - 1] else "known"
        chatters = self.back_at is not None and self.gone_at - self.back_at < SETTLED
        if self.active or self.shelved or (chatters and now - self.gone_at < SETTLED):
            return None
        return "cleared" if told else "missed" if mark in self._unaware() else None

    def _unaware(self) -> set[str]:
        # That a channel was down is no news once it is back.
        return set() if self.answered or self.kind == "channel_failed" else self.due - self.reached

    def heard(self, mark: str, news: News, round_: int, now: float) -> None:
        before = self.told.pop(mark, None)
        self.reached.add(mark)
        if news in ("new", "reminder"):
            times = before.times + 1 if before and news == "reminder" else 1
            self.told[mark] = Told(round=round_, at=now, times=times)

    def is_over(self, marks: Collection[str], now: float) -> bool:
        """`marks` are the channels that the site still has."""
        if self.active:
            return False
        if any(mark in marks for mark in (*self.told, *self._unaware())):
            return now - self.gone_at > GIVE_UP_AFTER
        return self.answered or now - self.gone_at > OVER_AFTER


def calls(alarm: Alarm, *also: str) -> bool:
    """Whether it asks for somebody in its own right, as an unacknowledged one does."""
    return alarm.state in ("unacknowledged", *also) and alarm.shelved_until is None and not alarm.folded_under
