"""The words of a call. A phone may show only the first lines, so the most urgent matter leads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from controller.alarms.cases import Case, News
from controller.alarms.outlook import Prospect
from controller.alarms.sending import Letter
from controller.site.model import Site
from controller.site.operations import Priority
from controller.site.units import roughly, show_count

MOST_IN_FULL, MOST_NAMED = 3, 8
LONGEST_NOTE = 200
_LEADS: dict[News, str] = {
    "new": "",
    "reminder": "Still unanswered: ",
    "missed": "Came and went: ",
    "cleared": "Cleared: ",
}


@dataclass(frozen=True, kw_only=True)
class Item:
    case: Case
    news: News
    prospect: Prospect | None
    next_step: float | None
    """In how many seconds."""
    alarms: int
    """How many it stands for, which is one unless it is a flood."""


def letter(site: Site, items: Sequence[Item]) -> Letter:
    told = sorted((item for item in items if item.news != "known"), key=_urgency)
    first, others = told[0], sorted(told[1:], key=lambda item: item.alarms == 1)  # a flood must be in sight
    parts = [_details(site, first)]
    parts += [f"{_headline(item)}\n{_details(site, item)}" for item in others[: MOST_IN_FULL - 1]]
    if rest := others[MOST_IN_FULL - 1 :]:
        parts.append("\n".join(map(_headline, rest[:MOST_NAMED])) + "\n..." * (len(rest) > MOST_NAMED))
    closing = []
    if known := len(items) - len(told):
        closing.append(f"Still unanswered: {show_count(known, 'earlier alarm')}.")
    if waits := [item.next_step for item in told if item.news in ("new", "reminder")]:
        soonest = min((wait for wait in waits if wait is not None), default=None)
        then = "" if soonest is None else f", or the next step is called in {roughly(max(soonest, 1))}"
        closing.append(f"Acknowledge in the console{then}.")
    more = f" (+{sum(item.alarms for item in others)} more)" if others else ""
    text = "\n\n".join(filter(None, (*parts, " ".join(closing))))
    return Letter(subject=f"{site.name}: {_headline(first)}{more}", text=text)


def channel_is_back(site: Site) -> Letter:
    return Letter(subject=f"{site.name}: Messages reach you again", text="Earlier ones could not be sent.")


def _urgency(item: Item) -> tuple[bool, int, bool, float, float]:
    case, left = item.case, item.prospect.seconds if item.prospect else math.inf
    return not case.active, get_args(Priority).index(case.priority), item.news != "new", left, case.raised_at


def _split(case: Case) -> tuple[str, str]:
    """An alarm's message is "Title: what is wrong"."""
    title, _, rest = case.message.partition(": ")
    starts_with_name = case.subject and rest.startswith(f"{case.subject.rpartition('/')[0] or case.subject} ")
    return title, (rest if starts_with_name else rest[:1].upper() + rest[1:]).rstrip(".")


def _headline(item: Item) -> str:
    return _LEADS[item.news] + ": ".join(filter(None, (item.case.subject, _split(item.case)[0])))


def _when(site: Site, moment: float) -> str:
    zone = site.calendar.time_zone
    local = (
        datetime.fromtimestamp(moment, ZoneInfo(zone))
        if zone
        else datetime.fromtimestamp(moment).astimezone()
    )
    return f"{local:%a %H:%M}" if zone else f"{local:%a %H:%M %Z}"


def _details(site: Site, item: Item) -> str:
    case, wrong = item.case, _split(item.case)[1]
    raised = _when(site, case.raised_at)
    if case.active:
        again = "" if case.back_at is None else " It comes and goes."
        lines = [wrong and f"{wrong}.", *(item.prospect.lines if item.prospect else ())]
        lines.append(f"{case.priority.capitalize()} priority, since {raised}.{again}")
    else:
        lines = [f"It lasted from {raised} to {_when(site, case.cleared_at)}."]
        if item.news == "missed" and wrong:
            lines.append(f"At the time: {wrong}.")
        if case.acknowledgement:
            lines.append(f"Acknowledged by {' '.join(case.acknowledgement.split()):.{LONGEST_NOTE}}")
    return "\n".join(filter(None, lines))
