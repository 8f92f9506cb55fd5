"""Watches the true levels against the site's limits.

A zone of several tanks is limited as one volume. One that starts outside its limits has not crossed them,
unless it gets further out than it began, or comes in and leaves again.
"""

import numpy as np

from controller.arrays import Floats
from controller.site.model import Site
from plant_sim.hydraulics import Hydraulics
from plant_sim.physics.storage import Storage

_ROUNDING = 1e-9


class Limits:
    def __init__(self, site: Site, water: Hydraulics) -> None:
        self._site, self._water = site, water
        self.storage = storage = Storage(site)
        self.least = storage.volumes(np.array([tank.min_level for tank in site.tanks.values()]))
        self.most = storage.volumes(np.array([tank.max_level for tank in site.tanks.values()]))
        start = storage.volumes(water.levels)
        self._floor, self._ceiling = np.minimum(self.least, start), np.maximum(self.most, start)
        self._under, self._over = np.zeros(storage.size), np.zeros(storage.size)
        # The model's record of each tank's extremes says nothing of these zones, so `look` follows them.
        self._followed = (np.bincount(storage.zone) > 1) | (start < self.least) | (start > self.most)
        self._follows = bool(self._followed.any())

    def look(self) -> None:
        if not self._follows:
            return
        volumes = self.storage.volumes(self._water.levels)
        self._floor = np.where(volumes >= self.least, self.least, self._floor)
        self._ceiling = np.where(volumes <= self.most, self.most, self._ceiling)
        self._under = np.maximum(self._under, (self.least - volumes) * (volumes < self._floor))
        self._over = np.maximum(self._over, (volumes - self.most) * (volumes > self._ceiling))

    def fills(self, levels: Floats) -> Floats:
        """Each zone's share of the volume between its limits."""
        return (self.storage.volumes(levels) - self.least) / (self.most - self.least)

    def balance(self, levels: Floats) -> Floats:
        """Each zone's balance variable."""
        if self._site.control.balance == "fill":
            return self.fills(levels)
        heads = self.storage.heads(self.storage.volumes(levels))
        return heads if self._site.control.balance == "head" else heads - self.storage.heads(self.least)

    def crossings(self) -> dict[str, str]:
        """The zones that have left their limits, each with how far."""
        storage, tally = self.storage, self._water.tally
        under = np.where(self._followed, self._under, self.least - storage.volumes(tally.lowest))
        over = np.where(self._followed, self._over, storage.volumes(tally.highest) - self.most)
        found: dict[str, list[str]] = {}
        for limit, beyond, words in (
            (self.least, -under, "below its minimum"),
            (self.most, over, "above its maximum"),
        ):
            distance = np.abs(storage.heads(limit + beyond) - storage.heads(limit))
            outward = under if limit is self.least else over
            for zone in np.flatnonzero(outward > _ROUNDING * storage.capacity):
                far = self._site.units.length.show(distance[zone])
                found.setdefault(storage.names[zone], []).append(f"{far} {words}")
        # A limit at the very floor or rim is crossed by running dry or spilling.
        for lost, words in ((tally.unmet, "ran dry"), (tally.spilled, "spilled")):
            for zone in np.flatnonzero(storage.by_zone(lost) > _ROUNDING * storage.capacity):
                found.setdefault(storage.names[zone], []).append(words)
        return {name: ", ".join(ways) for name, ways in found.items()}
