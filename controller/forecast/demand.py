"""Learns each zone's consumption from its level and the flows of its links, and foretells it.

Consumption is what the links are thought to have brought, less the rise of the level. A pump that gives less
than it should therefore shows as demand, and its error cancels when the level is later worked out backwards.
It is taken over stretches of five minutes, and a stretch is dropped if the level or a flow was in doubt.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.forecast.pattern import HOURS_KEPT, LearntDemand, Pattern
from controller.forecast.unusual import UnusualConsumption, UnusualDemand
from controller.law.network import Network

_HOUR, _STRETCH = 3600.0, 300.0
_MOST_IN_DOUBT = 0.1  # of a stretch
_BIAS_HOURS, _BIAS_FADES = 8, 12 * _HOUR  # a day that has been busier than its pattern goes on so for a while
_LAST_SEEN_FADES = _HOUR
_SOONER = 6  # times as fast does the doubt return, as a morning's peak can come within minutes
_SCATTER_HOURS = 168
_FIRST_SCATTER, _FIRST_SCATTER_HOURS = 0.15, 3  # of the flow, and the hours that this guess is worth
_SPREAD = 1.6, 0.05  # times the scatter, plus times the flow: covers 49 in 50 days of measured districts
_DOUBT_OF_A_GIVEN_DAY = 0.2  # of its mean flow
_HOURS_TO_JUDGE = 24  # compared with the pattern, before any is called unusual
_REPLAYED = 7 * 24  # hours, from which a restart works out the bias, the scatter and what is unusual


@dataclass(frozen=True, kw_only=True)
class Consumers:
    """What the site declares of each zone whose demand is learnt."""

    names: list[str]
    mean: Floats
    most: Floats
    most_inflow: Floats
    doubt: Floats
    """Of a volume that is worked out from readings."""
    capacity: Floats

    @classmethod
    def of(cls, network: Network) -> "Consumers":
        return cls(
            names=list(network.site.zones),
            mean=network.mean_demand,
            most=network.max_demand,
            most_inflow=network.max_inflow,
            doubt=network.doubt,
            capacity=network.capacity,
        )


class Demand:
    def __init__(self, consumers: Consumers) -> None:
        self._consumers, zones = consumers, len(consumers.names)
        self._pattern = Pattern(consumers.mean, consumers.most, consumers.most_inflow)
        self._unusual = UnusualConsumption(zones)
        self.hours_learnt = 0
        self._hour: int | None = None
        self._stretch = np.nan
        self._start = np.full(zones, np.nan)
        self._lasted = 0.0
        self._brought, self._in_doubt, self._used, self._seconds = np.zeros((4, zones))
        self._bias, self._scatter, self._compared, self._typical = np.zeros((4, zones))
        self._surprises = np.zeros((24, zones))
        self.expected, self.spread = np.zeros((2, zones))
        self.is_learnt: Bools = np.zeros(zones, dtype=bool)
        """Zones for which this time of day has been seen."""
        self.all_learnt = False

    @property
    def unusual(self) -> dict[int, UnusualDemand]:
        return self._unusual.found

    def observe(self, net: Floats, guesswork: Floats | None, elapsed: float) -> None:
        """Each step: the links' net inflow during `elapsed`, and how much of it is only a guess."""
        self._brought += net * elapsed
        self._lasted += elapsed
        if guesswork is not None:
            self._in_doubt += (guesswork > 0) * elapsed

    def is_due(self, clock: float) -> bool:
        return clock // _STRETCH != self._stretch

    def close_stretch(self, volumes: Floats, still_for: Floats, clock: float) -> None:
        """`volumes` is NaN where it tells nothing of consumption. `still_for`: since each reading changed."""
        used = self._brought - (volumes - self._start)
        sound = (used == used) & (self._in_doubt <= _MOST_IN_DOUBT * self._lasted)
        self._used += np.where(sound, used, 0.0)
        self._seconds += sound * self._lasted
        self._stretch, self._start, self._lasted = clock // _STRETCH, volumes, 0.0
        self._brought[:] = self._in_doubt[:] = 0
        if (hour := int(clock // _HOUR)) == self._hour:
            return
        if self._hour is None:
            self._replay(hour)
        else:
            flows = self._used / np.where(self._seconds >= _HOUR / 2, self._seconds, np.nan)
            self._pattern.hourly[:, self._hour % HOURS_KEPT] = flows
            self._compare(self._hour, flows, still_for < 2 * _STRETCH)
            self.hours_learnt += 1
        self._used[:] = self._seconds[:] = 0
        self._hour = hour
        self._look_ahead(hour)

    def _replay(self, hour: int) -> None:
        if np.isnan(self._pattern.hourly).all():
            return
        self._typical = self._pattern.typical(hour)
        for past in range(hour - _REPLAYED, hour):
            self._compare(past, self._pattern.hourly[:, past % HOURS_KEPT].astype(np.float64), True)

    def _compare(self, hour: int, flows: Floats, moving: Bools | bool) -> None:
        """Only a reading that is `moving` may bend the forecast, since one that is not may prove frozen."""
        surprise = flows - self._pattern.learnt(hour)
        judged = np.where(self._compared >= _HOURS_TO_JUDGE, surprise, np.nan)
        self._unusual.note(judged, self._typical, self._scatter, 4 * self._consumers.doubt / _HOUR)
        seen = surprise == surprise
        self._surprises[hour % 24] = surprise = np.where(seen, surprise, 0.0)
        self._bias += (surprise - self._bias) * (seen & moving) / _BIAS_HOURS
        self._compared += seen
        # A burst must not teach that bursts are usual.
        seen &= ~self._unusual.rising
        self._scatter += (
            (np.abs(surprise) - self._scatter) * seen / np.clip(self._compared, 1, _SCATTER_HOURS)
        )

    def _look_ahead(self, hour: int) -> None:
        learnt, self._typical = self._pattern.learnt(hour), self._pattern.typical(hour)
        self.is_learnt = learnt == learnt
        self.all_learnt = bool(self.is_learnt.all())
        self.expected, self.spread = learnt, self._usual_spread()
        if not self.all_learnt:
            guess, doubt = self._pattern.guessed(hour)
            self.expected = np.where(self.is_learnt, learnt, guess)
            self.spread = np.where(self.is_learnt, self.spread, doubt)

    def _usual_spread(self) -> Floats:
        trust = self._compared / (self._compared + _FIRST_SCATTER_HOURS)
        scatter = trust * self._scatter + (1 - trust) * _FIRST_SCATTER * self._typical
        return _SPREAD[0] * scatter + _SPREAD[1] * self._typical

    def now(self, age: Floats, last_seen: Floats) -> tuple[Floats, Floats]:
        """The consumption, and how far it may be off, `age` seconds after it was `last_seen` (NaN: never)."""
        flow = self.expected + self._bias * np.exp(age / -_BIAS_FADES)
        if self.all_learnt:
            return flow, self.spread
        recent = np.exp(age / -_LAST_SEEN_FADES) * (~self.is_learnt & (last_seen == last_seen))
        lean = np.where(recent > 0, last_seen - flow, 0.0)
        return flow + recent * lean, self.spread * (1 - 0.8 * recent**_SOONER)

    def ahead(self, hours: int, daily: Floats | None = None) -> tuple[Floats, Floats]:
        """A row for this hour and each after it: the consumption, and how far it may be off.

        `daily` has a row for each hour of the day. Where it is not NaN, it serves until that hour is learnt.
        """
        now = self._hour or 0
        learnt = np.array([self._pattern.learnt(now + hour, ahead=hour) for hour in range(hours)])
        bias = np.outer(np.exp(np.arange(hours) * _HOUR / -_BIAS_FADES), self._bias)
        guess, doubt = self._pattern.guessed(now)
        if daily is not None:
            given = daily[(now + np.arange(hours)) % 24]
            guess = np.where(given == given, given, guess)
            doubt = np.where(given == given, _DOUBT_OF_A_GIVEN_DAY * np.abs(daily).mean(axis=0), doubt)
        seen = learnt == learnt
        return np.where(seen, learnt + bias, guess), np.where(seen, self._usual_spread(), doubt)

    def over(self, seconds: float) -> tuple[Floats, Floats]:
        """The volume consumed in the `seconds` before now, and how far it may be off."""
        hours = max(min(round(seconds / _HOUR), 48), 1)
        learnt = np.array([self._pattern.learnt((self._hour or 0) - back) for back in range(hours)])
        return np.where(learnt == learnt, learnt, self.expected).mean(axis=0) * seconds, self.spread * seconds

    def unexplained(self, zone: int) -> tuple[float, float]:
        """What the last day's readings say was consumed beyond the pattern, and how much of that is usual."""
        if self._compared[zone] < 24:
            return 0.0, float(self._consumers.capacity[zone])
        return float(self._surprises[:, zone].sum()) * _HOUR, float(self.spread[zone]) * 24 * _HOUR

    def drop_stretch(self, zone: int) -> None:
        """The zone's level has just moved by something other than water."""
        self._in_doubt[zone] = np.inf

    def unlearn(self, zone: int, seconds: float) -> None:
        """Forget what the zone's readings of the last `seconds` have taught, as they have proved wrong."""
        hours = (self._hour or 0) - np.arange(1, min(int(seconds // _HOUR) + 2, HOURS_KEPT))
        self._pattern.hourly[zone, hours % HOURS_KEPT] = np.nan
        self._surprises[hours % 24, zone] = self._used[zone] = self._seconds[zone] = 0
        weights = (1 - 1 / _BIAS_HOURS) ** np.arange(24) / _BIAS_HOURS
        self._bias[zone] = weights @ self._surprises[((self._hour or 0) - np.arange(1, 25)) % 24, zone]
        self.drop_stretch(zone)
        self._unusual.forget(np.arange(len(self._start)) == zone)

    def learnt(self) -> LearntDemand:
        return LearntDemand(zones=self._consumers.names, hourly=self._pattern.hourly.copy())

    def recall(self, learnt: LearntDemand) -> None:
        """Before the first step. Zones go by name."""
        if learnt.hourly.shape != (len(learnt.zones), HOURS_KEPT):
            raise ValueError(f"it does not have {HOURS_KEPT} hours for each zone")
        row = {name: number for number, name in enumerate(learnt.zones)}
        for zone, name in enumerate(self._consumers.names):
            if name in row:
                hours = learnt.hourly[row[name]]
                self._pattern.hourly[zone] = np.where(np.isfinite(hours), hours, np.nan)
