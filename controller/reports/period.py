"""A day or a month, as the site's clocks have it."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import cached_property

from controller.errors import UserError

FIRST_YEAR, LAST_YEAR = 1971, 2199


@dataclass(frozen=True, kw_only=True)
class Period:
    first: date
    is_month: bool = False
    zone: tzinfo | None
    """None is the machine's local time."""

    @classmethod
    def named(cls, text: str, zone: tzinfo | None) -> "Period":
        match = re.fullmatch(r"([0-9]{4})-([0-9]{2})(?:-([0-9]{2}))?", text.strip())
        try:
            if match and FIRST_YEAR <= int(match[1]) <= LAST_YEAR:
                first = date(int(match[1]), int(match[2]), int(match[3] or 1))
                return cls(first=first, is_month=not match[3], zone=zone)
        except ValueError:
            pass
        raise UserError(
            f'"{text:.40}" is not a day or a month from {FIRST_YEAR} to {LAST_YEAR}; '
            "write a day as 2026-03-29, or a month as 2026-03"
        )

    @classmethod
    def yesterday(cls, now: float, zone: tzinfo | None) -> "Period":
        return cls(first=datetime.fromtimestamp(now, zone).date() - timedelta(1), zone=zone)

    @property
    def name(self) -> str:
        return f"{self.first:%Y-%m}" if self.is_month else self.first.isoformat()

    @property
    def title(self) -> str:
        month = f"{self.first:%B %Y}"
        return month if self.is_month else f"{self.first:%A} {self.first.day} {month}"

    @cached_property
    def start(self) -> float:
        return self._midnight(self.first)

    @cached_property
    def end(self) -> float:
        following = (
            (self.first + timedelta(31)).replace(day=1) if self.is_month else self.first + timedelta(1)
        )
        return self._midnight(following)

    def _midnight(self, day: date) -> float:
        """Where the clocks skip it, the day begins at the jump; where they repeat it, at the first one."""
        return datetime.combine(day, time(), self.zone).timestamp()

    def local(self, moment: float) -> datetime:
        return (
            datetime.fromtimestamp(moment, self.zone)
            if self.zone
            else datetime.fromtimestamp(moment).astimezone()
        )
