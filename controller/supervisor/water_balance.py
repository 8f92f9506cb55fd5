"""Each zone's water balance: the flow of its links against the change in its level.

The difference is the *unmetered* inflow: demand, leaks and the links' errors. It is learnt only when the
reading changes. So while a reading stands still, the balance says where the level should be by now.
"""

import numpy as np

from controller.arrays import Bools, Floats, Ints, some
from controller.law.network import Network

_CLEAR_TOLERANCES = 3.0
_CLEAR_SHARE = 0.01  # of the usable volume, for a sensor that is declared exact
_PRECISION = 0.01  # of the flow around a zone: the noise allowed in its trend
_QUICKEST = 5  # periods: the shortest time over which a trend is taken
_SETTLED = 4 * _QUICKEST
_CARRIED = ("unmetered", "anchor", "since", "moved", "_noise", "learnt", "_unbroken", "_shown")


class WaterBalance:
    def __init__(self, network: Network) -> None:
        self._network, zones = network, network.zones
        around = network.throughput(network.max_flow)
        self.precision = self.finest = _PRECISION * np.where(around > 0, around, network.usable / 3600)
        """About how far `unmetered` may be off."""
        self.clearly: Floats = _CLEAR_TOLERANCES * network.doubt + _CLEAR_SHARE * network.usable
        """A volume whose movement no working sensor could miss."""
        self.learning = np.ones(zones, dtype=bool)
        self.unmetered, self.trend = np.zeros(zones), np.full(zones, np.nan)
        self.anchor = np.full(zones, np.nan)
        self.since, self.moved = np.zeros(zones), np.zeros(zones)
        """The volume when the reading last changed, the time since, and what the links have brought in it."""
        self.learnt = np.zeros(zones)
        """The seconds of readings that `unmetered` rests on."""
        self._noise, self._surprises, self._stepped_at = np.zeros((3, zones))
        self._unbroken, self._shown = np.zeros((2, zones), dtype=bool)

    def update(self, volumes: Floats, net: Floats, elapsed: float) -> Bools | None:
        """The zones whose reading has not changed, or is unknown; None if there is none."""
        self.since += elapsed
        self.moved += net * elapsed
        known = volumes == volumes
        changed = known & (volumes != self.anchor)
        self._learn(volumes, changed & self._unbroken)
        trend = net + self.unmetered
        self.trend = trend * (np.abs(trend) > 3 * self.precision)
        self._unbroken = known & (changed | self._unbroken)
        still: Bools = ~changed
        if not some(still):
            self.anchor = volumes
            self.since[:] = self.moved[:] = 0
            return None
        self.anchor = np.where(changed, volumes, self.anchor)
        self.since *= still
        self.moved *= still
        self.trend *= np.abs(self.trend) * self.since <= self.clearly
        self.trend[~known] = np.nan
        return still

    def _learn(self, volumes: Floats, zones: Bools) -> None:
        surprise = np.where(zones, volumes - self.anchor - self.moved - self.unmetered * self.since, 0.0)
        self.learnt += self.since * zones
        self._noise += (np.abs(surprise) - self._noise) * (
            np.maximum(self.since / (self.learnt + 1e-300), 0.05) * zones
        )
        span = np.maximum(self._noise / self.finest, _QUICKEST * self._network.period) + self.since
        so_far = self.learnt + _QUICKEST * self._network.period
        self.learning, span = so_far < span - self.since, np.minimum(span, so_far)
        self.unmetered += surprise / span
        self.precision = np.maximum(self.finest, self._noise / span)
        # Surprises that add up to more than noise can are a change in demand, which is taken at once.
        self._surprises += surprise
        if some(stepped := np.abs(self._surprises) > self.clearly):
            self.unmetered[stepped] += self._surprises[stepped] / (self.learnt - self._stepped_at)[stepped]
            self._surprises[stepped], self._stepped_at[stepped] = 0, self.learnt[stepped]

    def known_trend(self) -> Floats:
        """`trend`, but NaN until the readings have shown it. Before that it is only the links' flows.

        A steady level needs more readings than a moving one, since noise may hide a slow movement. A reading
        that does not change shows it only once the least flow that counts would have moved it.
        """
        if not some(~self._shown):
            return self.trend
        settled = self.learnt > _SETTLED * self._network.period
        stood = self._unbroken & (3 * self.precision * self.since > self.clearly)
        self._shown = self._shown | stood | (settled & ~self.learning)
        return np.where(self._shown | (settled & (self.trend != 0)), self.trend, np.nan)

    @property
    def consumers(self) -> Floats:
        """The part of `unmetered` that no other controller's links can account for."""
        if self._network.part is None:
            return self.unmetered
        taken, brought = self._network.others
        own: Floats = np.minimum(self.unmetered + taken, 0) + np.maximum(self.unmetered - brought, 0)
        return own

    @property
    def last_demand(self) -> Floats:
        """The consumption when the reading last changed; NaN until enough readings have shown it."""
        return np.where(
            (self.learnt > _SETTLED * self._network.period) & ~self.learning, -self.unmetered, np.nan
        )

    def break_off(self, zone: int) -> None:
        """The zone's next change says nothing of its demand: it follows a fault or a new sensor."""
        self._unbroken[zone] = False

    def hold(self, zone: int, volume: float) -> None:
        """Count the zone's next reading as a change unless it is this volume; NaN takes any as new."""
        self.anchor = self.anchor.copy()
        self.anchor[zone], self._unbroken[zone] = volume, False

    def inherit(self, old: "WaterBalance", new_zones: Ints, old_zones: Ints) -> None:
        for key in _CARRIED:
            getattr(self, key)[new_zones] = getattr(old, key)[old_zones]
