"""What a kWh costs at each moment. Times are POSIX seconds.

A fixed price follows the clock on the wall, as a meter does. When the clocks go forward, a time that they
skip is due at the jump. When they go back, the hour that comes twice has its prices twice.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from types import MappingProxyType
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Floats
from controller.site.model import Site
from controller.site.tariffs import Tariff, day_bit

_DAY = 86_400
_EPOCH = date(1970, 1, 1)


def site_zone(site: Site, otherwise: tzinfo | None = UTC) -> tzinfo | None:
    """As in `datetime`, None is the machine's local time."""
    return ZoneInfo(site.calendar.time_zone) if site.calendar.time_zone else otherwise


@dataclass(frozen=True, eq=False)
class MarketPrices:
    """Each price, per kWh, holds from its edge to the next. It is NaN where the market gave none."""

    edges: Floats
    prices: Floats

    def __post_init__(self) -> None:
        self.edges.flags.writeable = self.prices.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MarketPrices)
            and np.array_equal(self.edges, other.edges)
            and np.array_equal(self.prices, other.prices, equal_nan=True)
        )

    def at(self, times: ArrayLike) -> Floats:
        """NaN outside its edges, too."""
        place = np.searchsorted(self.edges, np.asarray(times), side="right") - 1
        return np.where(
            (place >= 0) & (place < len(self.prices)), self.prices.take(place, mode="clip"), np.nan
        )


class _Fixed:
    """The prices that the site file gives for one tariff."""

    def __init__(self, tariff: Tariff) -> None:
        self._usual = self._steps(tariff.prices)
        self._others = [(when.calendar, self._steps(when.prices)) for when in tariff.when]

    @staticmethod
    def _steps(prices: dict[str, float]) -> list[tuple[int, float]]:
        steps = {3600 * int(text[:2]) + 60 * int(text[3:]): price for text, price in prices.items()}
        return list(({0: steps[max(steps)]} | steps).items())

    def on(self, day: int) -> list[tuple[int, float]]:
        """Seconds from midnight, and the price from then on. `day` counts from 1970."""
        bit = day_bit(_EPOCH + timedelta(day)) if self._others else 0
        return next((steps for calendar, steps in self._others if calendar >> bit & 1), self._usual)


class Prices:
    """It never changes, so threads may share it, and another object means other prices."""

    def __init__(
        self,
        site: Site,
        day_ahead: Mapping[str, MarketPrices] = MappingProxyType({}),
        default_zone: tzinfo | None = UTC,
    ) -> None:
        """`default_zone` is for a site that names none. None is the machine's local time."""
        self._zone, self._day_ahead = site_zone(site, default_zone), dict(day_ahead)
        self._fixed = {name: _Fixed(tariff) for name, tariff in site.tariffs.items()}

    @property
    def zone(self) -> tzinfo | None:
        return self._zone

    @property
    def day_ahead(self) -> Mapping[str, MarketPrices]:
        return MappingProxyType(self._day_ahead)

    def at(self, tariff: str, time: float) -> float:
        return float(self._steps(tariff, time, time)[1][0])

    def mean(self, tariff: str, edges: ArrayLike) -> Floats:
        """Weighted by time, from each of the rising `edges` to the next. Equal edges give the price there."""
        edges = np.asarray(edges, dtype=np.float64)
        if len(edges) < 2:
            return np.zeros(0)
        times, prices = self._steps(tariff, edges[0], edges[-1])
        step = np.searchsorted(times, edges, side="right") - 1
        summed = np.append(0.0, np.cumsum(prices[:-1] * np.diff(times)))[step]
        summed += prices[step] * (edges - times[step])
        # Where one price holds throughout, it is given exactly, so that equal prices compare as equal.
        changing = np.searchsorted(times, edges[1:]) - 1 > step[:-1]
        means: Floats = np.divide(np.diff(summed), np.diff(edges), out=prices[step[:-1]], where=changing)
        return means

    def changes(self, tariff: str, start: float, end: float) -> Floats:
        """The moments after `start` and before `end` at which the price changes."""
        times = self._steps(tariff, start, max(start, end))[0][1:]
        moments: Floats = times[times < end]
        return moments

    def month(self, time: float) -> tuple[float, float]:
        """The start and the end of the calendar month, on the site's clocks."""
        local = datetime.fromtimestamp(math.floor(time), self._zone)
        first = datetime(local.year, local.month, 1, tzinfo=self._zone)
        return first.timestamp(), (first + timedelta(32)).replace(day=1).timestamp()

    def _steps(self, tariff: str, start: float, end: float) -> tuple[Floats, Floats]:
        """Rising times from `start` up to `end`, and the price from each on. Each differs from the last."""
        steps: dict[float, float] = {}
        for since, until, offset in self._offsets(start, end):
            for day in range(int((since + offset) // _DAY), int((min(until, end) + offset) // _DAY) + 1):
                for second, price in self._fixed[tariff].on(day):
                    if (time := day * _DAY + second - offset) < until and time <= end:
                        steps[max(time, since)] = price
        times, prices = np.array(list(steps), dtype=np.float64), np.array(list(steps.values()))
        if (market := self._day_ahead.get(tariff)) is not None:
            first, last = np.searchsorted(market.edges, [start, end], side="right")
            every = np.union1d(times, market.edges[first:last])
            quoted, fixed = market.at(every), prices[np.searchsorted(times, every, "right") - 1]
            times, prices = every, np.where(np.isnan(quoted), fixed, quoted)
        is_new = np.append(True, prices[1:] != prices[:-1])
        return times[is_new], prices[is_new]

    def _offsets(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """From when until when each offset from UTC holds. Clocks change at most once in a day."""
        since, early, offset = start, math.floor(start), self._offset(math.floor(start))
        while early < math.floor(end):
            late = min(early + _DAY, math.floor(end))
            if self._offset(late) != offset:
                while late - early > 1:
                    middle = (early + late) // 2
                    early, late = (middle, late) if self._offset(middle) == offset else (early, middle)
                yield since, late, offset
                since, offset = late, self._offset(late)
            early = late
        yield since, math.inf, offset

    def _offset(self, time: int) -> float:
        return datetime.fromtimestamp(time, self._zone).replace(tzinfo=UTC).timestamp() - time
