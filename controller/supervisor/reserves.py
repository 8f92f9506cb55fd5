"""Fills a tank that is below its reserve, whatever a plan says and whatever the price.

The lower the tank, the more of each link's flow is called for, and none is given back until the reserve is
restored with some room to spare. A plan keeps a margin, so this acts only when the plan was wrong.
"""

import numpy as np

from controller.arrays import Bools, Floats, some
from controller.law.law import Law
from controller.planning.bounds import Bounds, reserve_level

_RESTORED = 0.01  # of a tank's range, above its reserve
_FULL_FLOW = 0.02  # likewise, below it
_LEAST_CALL = 0.25


class Reserves:
    def __init__(self, law: Law, bounds: Bounds) -> None:
        self._law, network = law, law.network
        tanks, volume = network.site.tanks.values(), network.shapes.volume
        self._range = volume(network.max_level) - volume(network.min_level)
        self._reserve = volume(np.array([reserve_level(tank) for tank in tanks]))
        doubt = 2 * network.level_tolerance * network.shapes.greatest_area
        self._restored = np.maximum(_RESTORED, doubt / self._range)
        self._ceiling = bounds.ceiling[: network.zones]
        self._forwards = law.aims.serves_head
        self._fills = self._forwards | (network.min_flow < 0)
        self._giver = np.where(self._forwards, network.tails, network.heads)
        self._calls = np.zeros(len(tanks))
        self.short: Bools = self._calls > 0
        """The tanks that are being filled."""

    def update(self, levels: Floats) -> bool:
        """Whether any tank is short. One whose level is not measured is left to the law."""
        depth = (self._reserve - self._law.network.shapes.volume(levels)) / self._range
        if not some(depth > 0) and not some(self.short):
            return False
        call = np.where(depth > 0, np.clip(depth / _FULL_FLOW, _LEAST_CALL, 1), 0)
        self._calls = np.where(depth > -self._restored, np.maximum(self._calls, call), 0)
        self._depth, self.short = depth, self._calls > 0
        return some(self.short)

    def overrule(self, proposed: Floats, free: Bools, volumes: Floats) -> tuple[Floats, Bools, Bools]:
        """The flows to want, the links that fill a reserve, and those that spare one.

        `proposed` is NaN for links that the law drives. Only `free` links are changed.
        """
        law, network = self._law, self._law.network
        calls, depth = np.zeros(network.nodes), np.full(network.nodes, -np.inf)
        np.maximum.at(calls, network.zone_of, self._calls)
        np.fmax.at(depth, network.zone_of, self._depth)
        calls[: network.zones] *= volumes < self._ceiling
        served, sign = law.aims.served, np.where(self._forwards, 1.0, -1.0)
        call = calls[served] * (free & self._fills)
        # Water is not taken from a tank that is worse off.
        call[depth[self._giver] > np.maximum(depth[served], 0)] = 0
        least = np.where(np.isnan(proposed), 1.0, call) * network.max_flow
        for link, station in law.stations.items():
            least[link] = next((flow for flow in station.stages if flow >= least[link]), least[link])
        filling = (call > 0) & ~(sign * proposed >= least)
        sparing = (
            (depth[self._giver] > _FULL_FLOW) & (calls[served] == 0) & self._fills & (sign * proposed > 0)
        )
        return np.where(filling, sign * least, np.where(sparing, 0.0, proposed)), filling, sparing
