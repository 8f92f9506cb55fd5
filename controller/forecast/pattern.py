"""Each zone's consumption by the hour, and what it says of an hour to come.

An hour is expected to be like the same hour of the last two weeks. Each day counts less than the one after
it, and the same weekday counts far more than the others, so weekends sort themselves out from the second week
on. Hours are numbered from some Monday at 00:00 and kept in a ring, so no step of the clock can wipe them
out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Bools, Floats

HOURS_KEPT = 3 * 7 * 24
_DAYS_BACK = np.arange(1, 15)
_WEIGHTS = 0.75**_DAYS_BACK * np.where(_DAYS_BACK % 7 == 0, 10, 1)


@dataclass(frozen=True, kw_only=True)
class LearntDemand:
    zones: list[str]
    hourly: NDArray[np.float32]
    """A row for each zone, of HOURS_KEPT mean flows in m^3/s; negative for inflow, and NaN where not seen."""


class Pattern:
    def __init__(self, mean: Floats, most: Floats, most_inflow: Floats) -> None:
        """The three are the zones' declared mean_demand, max_demand and max_inflow."""
        self._least, self._most = -most_inflow, most
        # mean_demand is max_demand unless the site gives it. A day's mean is then taken as half its peak.
        self._declared = (mean < most) & (most_inflow == 0)
        self._mean = np.where(mean < most, mean, most / 2) - most_inflow / 2
        self.hourly = np.full((len(mean), HOURS_KEPT), np.nan, dtype=np.float32)

    def learnt(self, hour: int, ahead: int = 0) -> Floats:
        """NaN for a zone that has never been seen at this time of day. `ahead`: hours from now to `hour`."""
        past = self.hourly[:, (hour - 24 * _DAYS_BACK) % HOURS_KEPT]
        seen = (past == past) & (ahead < 24 * _DAYS_BACK)
        weight = seen @ _WEIGHTS
        expected: Floats = np.where(seen, past, 0) @ _WEIGHTS / np.where(weight > 0, weight, np.nan)
        return expected

    def guessed(self, hour: int) -> tuple[Floats, Floats]:
        """For an hour that has not been learnt: the likeliest flow, and how far the truth may be from it."""
        day = self.hourly[:, (hour - np.arange(1, 25)) % HOURS_KEPT]
        seen: Bools = day == day
        count, total = seen.sum(axis=1), np.where(seen, day, 0).sum(axis=1, dtype=np.float64)
        so_far = total / np.maximum(count, 1)
        # A declared mean says what the rest of the day must take. A guessed one yields to what was seen.
        rest = np.clip((24 * self._mean - total) / np.maximum(24 - count, 1), self._least, self._most)
        flow = np.where(
            self._declared, rest, np.where(np.abs(so_far) > np.abs(self._mean), so_far, self._mean)
        )
        return flow, np.maximum(np.maximum(self._most - flow, flow - self._least), np.abs(flow) / 2)

    def typical(self, hour: int) -> Floats:
        """The mean size of the last week's flows; 0 if none was seen."""
        week = np.abs(self.hourly[:, (hour - np.arange(1, 169)) % HOURS_KEPT])
        size: Floats = np.nansum(week, axis=1, dtype=np.float64) / np.maximum((week == week).sum(axis=1), 1)
        return size
