"""Judges each level on its own: too old, out of range, or moving faster than water can."""

import numpy as np

from controller.arrays import Floats, Ints, some
from controller.law.network import Network, column
from controller.site.model import Site
from controller.site.points import Point
from controller.supervisor.readings import LevelReadings, Quality

HOLD = 3  # readings for which a jump must hold before it is believed
_LEAST_JUMP = 0.02  # of the height; pipes and leaks that the site does not declare move water too
_MARGIN = 1.5  # on the flow that the site declares


def longest_age(site: Site, point: Point | None) -> float:
    period = site.control.period
    return site.devices[point.device].age_limit(period) if point else 2 * period


class Plausibility:
    """For one sensor of each tank: the tank's key `sensor`."""

    def __init__(self, network: Network, sensor: str = "level") -> None:
        site = network.site
        height, tolerance = column(site.tanks.values(), "height"), network.level_tolerance
        self._points: dict[str, Point | None] = {name: getattr(t, sensor) for name, t in site.tanks.items()}
        self.longest_age = np.array([longest_age(site, point) for point in self._points.values()])
        self._middle, self._half_range = height / 2, height / 2 * (1 + 1e-6) + tolerance
        self._least_jump = 2 * tolerance + _LEAST_JUMP * height
        flow = network.throughput(network.max_flow * (1 + network.flow_tolerance))
        self._speed = _MARGIN * flow[network.zone_of] / network.shapes.least_area
        self.believed, self.believed_at = np.full(len(height), np.nan), np.full(len(height), -np.inf)
        """Each tank's last level that passed, and when it was read."""
        self._doubted, self._doubted_at = self.believed.copy(), self.believed_at.copy()
        self._step = np.zeros(len(height))
        self._held = np.zeros(len(height), dtype=np.intp)
        self._calm = self._all_good = False
        self.jumped: list[int] = []
        """The tanks whose jump has just held for long enough to be believed."""

    def judge(self, readings: LevelReadings, now: float) -> Ints:
        """The quality of each level."""
        self.jumped.clear()
        levels, read_at, quality = readings.values, readings.read_at, readings.quality
        inside = np.abs(levels - self._middle) <= self._half_range
        timely = now - read_at <= self.longest_age
        near = np.abs(levels - self.believed) <= self._least_jump
        if self._calm and not some(~(inside & timely & near) | (quality != 0)):
            self.believed, self.believed_at = levels, read_at
            self._all_good = True
            return quality
        quality = np.where(quality == Quality.GOOD, ~inside * Quality.OUT_OF_RANGE, quality)
        quality[~timely] = Quality.NO_REPLY
        for tank in np.flatnonzero((quality == Quality.GOOD) & (~near | (self._held > 0))).tolist():
            if not self._plausible(tank, levels[tank], read_at[tank]):
                quality[tank] = Quality.JUMPED
        good = quality == Quality.GOOD
        self.believed = np.where(good, levels, self.believed)
        self.believed_at = np.where(good, read_at, self.believed_at)
        self._calm, self._all_good = not self._held.any(), not some(~good)
        return quality

    def usable(self, now: float) -> Floats:
        """The levels to go by. One bad reading is ridden out on the last good one, until its age limit."""
        if self._all_good:
            return self.believed
        return np.where(now - self.believed_at <= self.longest_age, self.believed, np.nan)

    def _plausible(self, tank: int, level: float, read_at: float) -> bool:
        def within_reach(start: float, since: float, momentum: float) -> bool:
            reach = self._least_jump[tank] + self._speed[tank] * (read_at - since)
            return bool(abs(level - start) <= reach + 2 * abs(momentum) * ((level - start) * momentum > 0))

        held, believed = self._held[tank], self.believed[tank]
        if np.isnan(believed) or within_reach(
            believed, self.believed_at[tank], self._step[tank] * (not held)
        ):
            self._held[tank] = 0
            return True
        if read_at > self._doubted_at[tank]:
            # A level that runs on at a steady pace holds too: that is a burst, not a loose wire.
            holds = held and within_reach(self._doubted[tank], self._doubted_at[tank], self._step[tank])
            self._held[tank] = held + 1 if holds else 1
            self._step[tank] = level - (self._doubted[tank] if held else believed)
            self._doubted[tank], self._doubted_at[tank] = level, read_at
        if self._held[tank] <= HOLD:
            return False
        self._held[tank] = 0
        self.jumped.append(tank)
        return True

    def inherit(self, old: "Plausibility") -> None:
        """Go on judging the sensors that a reload has left as they were."""
        place = {name: number for number, name in enumerate(old._points)}
        for tank, name in enumerate(self._points):
            if name in place and old._points[name] == self._points[name]:
                self.believed[tank] = old.believed[place[name]]
                self.believed_at[tank] = old.believed_at[place[name]]
