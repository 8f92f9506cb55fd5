"""The [tariffs] tables: what electricity costs, and when. Prices stay per kWh, and charges per kW."""

import re
from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from controller.site import fields as f
from controller.site.operations import TimeZone, time_of_day
from controller.site.sections import Section
from controller.site.table_column import TableColumn

MAX_TARIFFS = 1000
MAX_WHEN = 100
MAX_PRICE = 1e9
"""Of any sum of money: room for any currency, and far below where a solver loses its precision."""
JOULES_PER_KWH = 3.6e6

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_LEAP_YEAR = 2024


def day_of_year(month: int, day: int) -> int:
    """From 0, as in a leap year, so that a date has the same number in every year."""
    return (date(_LEAP_YEAR, month, day) - date(_LEAP_YEAR, 1, 1)).days


def _weekday(given: object) -> int:
    word = given.strip().capitalize() if isinstance(given, str) else ""
    for number, name in enumerate(WEEKDAYS):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise ValueError(f'{given!r:.40} is not a day of the week; list each day, such as ["Sat", "Sun"]')


def _date(given: object) -> tuple[int, int]:
    if isinstance(given, str) and (match := re.fullmatch(r"([0-9]{2})-([0-9]{2})", given.strip())):
        month, day = int(match[1]), int(match[2])
        try:
            day_of_year(month, day)
        except ValueError:
            pass
        else:
            return month, day
    raise ValueError(f'"{given!s:.40}" is not a month and day; write "MM-DD" in quotes, such as "10-31"')


def _one_day(prices: dict[str, float]) -> dict[str, float]:
    if not prices:
        raise ValueError('is empty; give it times and prices per kWh, such as { "00:00" = 0.2 }')
    seen = set()
    for text in prices:
        if (time := time_of_day(text)) in seen:
            raise ValueError(f'gives "{time:%H:%M}" twice; remove one')
        seen.add(time)
    return {f"{time_of_day(text):%H:%M}": prices[text] for text in sorted(prices, key=time_of_day)}


def _a_table(given: object) -> object:
    if type(given) in (int, float):
        raise ValueError(f'must be a table; for one price all day, write {{ "00:00" = {given} }}')
    return given


def _energy_unit(given: object) -> object:
    return {"kwh": "kWh", "mwh": "MWh"}.get(given.strip().lower(), given) if isinstance(given, str) else given


def _currency(text: str) -> str:
    if not 0 < len(text := text.strip()) <= 12 or not text.isprintable():
        raise ValueError('must have 1 to 12 printable characters, such as "EUR" or "$"')
    return text


Currency = Annotated[str, AfterValidator(_currency)]
_Money = Annotated[f.Number, Field(ge=-MAX_PRICE, le=MAX_PRICE)]
_DayPrices = Annotated[dict[str, _Money], BeforeValidator(_a_table), AfterValidator(_one_day)]
"""Once loaded, its keys are "HH:MM", in order."""
_Weekday = Annotated[int, PlainValidator(_weekday), f.as_text('Such as "Sat" or "Saturday"')]
_Date = Annotated[tuple[int, int], PlainValidator(_date), f.as_text('A month and day such as "10-31"')]


class When(Section):
    """Other prices for some days of the week, for a season, or for those days in that season."""

    days: Annotated[tuple[_Weekday, ...], Field(min_length=1, max_length=7)] | None = None
    """Default: every day."""
    first: _Date | None = Field(default=None, alias="from")
    """The season's first day."""
    last: _Date | None = Field(default=None, alias="until")
    """The season's last day. If it is before `from`, the season runs over the new year."""
    prices: _DayPrices
    """Per kWh, from each time of day on. The last one also holds from midnight to the first."""

    @property
    def calendar(self) -> int:
        """The days that it covers, as bits. `day_bit` gives the place of each."""
        first, last = day_of_year(*self.first or (1, 1)), day_of_year(*self.last or (12, 31))
        from_first, to_last = (1 << 366) - (1 << first), (2 << last) - 1
        season = from_first & to_last if first <= last else from_first | to_last
        return sum(season << 366 * weekday for weekday in set(self.days or range(7)))


def day_bit(day: date) -> int:
    return 366 * day.weekday() + day_of_year(day.month, day.day)


class DayAhead(TableColumn):
    """One column of a CSV or xlsx file of market prices, which has a time on each row."""

    per: Annotated[Literal["kWh", "MWh"], BeforeValidator(_energy_unit)]
    """What the file's prices are for."""
    scale: Annotated[f.Number, Field(gt=0, le=MAX_PRICE)] = 1.0
    """Multiplies the file's prices: 0.01 for cents, or a tax or an exchange rate."""
    adder: _Money = 0.0
    """Per kWh, added last: grid fees and levies."""
    time_zone: TimeZone | None = None
    """Of times that have no offset from UTC. Default: the one in their heading, or else the site's."""


class Tariff(Section):
    prices: _DayPrices
    """Per kWh, from each time of day on. The last one also holds from midnight to the first."""
    when: tuple[When, ...] = ()
    """Other prices for some days. The first table that covers a day gives all of its prices."""
    peak_charge: Annotated[f.Number, Field(ge=0, le=MAX_PRICE)] = 0.0
    """Per kW of each calendar month's highest mean power, of all the links on this tariff together."""
    peak_interval: f.PositiveTime = Field(default_factory=lambda: 900.0)
    """The time over which that mean is taken. Default 15 min."""
    day_ahead: DayAhead | None = None
    """Its prices take the place of the fixed ones, for the times that it has."""
