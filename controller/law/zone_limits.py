"""The tanks of a zone share one water surface, so each tank's limits are limits on the zone's volume."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Floats

if TYPE_CHECKING:
    from controller.site.model import Tank

_LEAST_COMMON = 0.25  # of the narrowest tank's range: with less in common, tanks cannot be held together


class Surface:
    """A zone's volume at each height of its water. A tank that is full or empty stays so."""

    def __init__(self, tanks: Sequence[Tank]) -> None:
        self._tanks = tanks
        self._floors = np.array([tank.elevation for tank in tanks])
        self._heights = np.array([tank.height for tank in tanks])
        curves = [np.array(tank.curve).T for tank in tanks]
        marks = [
            t.elevation + np.minimum(levels, t.height) for t, (levels, _) in zip(tanks, curves, strict=True)
        ]
        self._heads = np.unique(np.concatenate(marks))
        self._volumes = np.zeros(len(self._heads))
        for tank, (levels, volumes) in zip(tanks, curves, strict=True):
            inside = np.minimum(self._heads - tank.elevation, tank.height)
            self._volumes += np.interp(inside, levels, volumes - volumes[0])

    def volume(self, head: float) -> float:
        return float(np.interp(head, self._heads, self._volumes))

    def head(self, volume: float) -> float:
        return float(np.interp(volume, self._volumes, self._heads))

    def heads(self, volumes: Floats) -> Floats:
        heads: Floats = np.interp(volumes, self._volumes, self._heads)
        return heads

    def levels(self, volume: float) -> Floats:
        levels: Floats = np.minimum(np.maximum(self.head(volume) - self._floors, 0), self._heights)
        return levels

    def held_heads(self) -> tuple[float, float]:
        """The lowest and highest surface at which every tank is inside its limits; NaN where none is.

        If only one side can be held, it is the minimum: a full tank can be shut off, and an empty one cannot.
        """
        low = max(tank.elevation + tank.min_level for tank in self._tanks)
        tops = [tank.elevation + tank.max_level for tank in self._tanks]
        least = _LEAST_COMMON * min(tank.max_level - tank.min_level for tank in self._tanks)
        if min(tops) - low >= least:
            return low, min(tops)
        # Tanks that lie one above the other: to hold the upper would leave no use for the lower.
        return (low if min(tops) > low else np.nan), np.nan
