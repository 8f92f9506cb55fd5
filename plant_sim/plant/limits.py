"""Watches the true levels against the site's limits.

A zone of several tanks is limited as one volume, and none of its tanks may run empty. One that starts outside
its limits has not crossed them, unless it gets further out than it began, or comes in and leaves again.
"""

import numpy as np

from controller.site.model import Site
from plant_sim.hydraulics import Hydraulics
from plant_sim.physics.storage import Storage

_ROUNDING = 1e-9


class Limits:
    def __init__(self, site: Site, storage: Storage, water: Hydraulics) -> None:
        self._site, self._water = site, water
        self._storage, self._least, self._most = storage, storage.least, storage.most
        start = storage.volumes(water.levels)
        self._floor, self._ceiling = np.minimum(self._least, start), np.maximum(self._most, start)
        self._under, self._over = np.zeros(storage.size), np.zeros(storage.size)
        # The model's record of each tank's extremes says nothing of these zones, so `look` follows them.
        self._followed = (np.bincount(storage.zone) > 1) | (start < self._least) | (start > self._most)
        self._follows = bool(self._followed.any())
        self._pooled = (np.bincount(storage.zone) > 1)[storage.zone]
        self._first_levels = water.levels.copy()
        self._unmoved = np.flatnonzero(self._pooled)
        self._dry_from_start = np.zeros(len(site.tanks))

    def look(self) -> None:
        if not self._follows:
            return
        levels = self._water.levels
        if len(tanks := self._unmoved):
            tanks = self._unmoved = tanks[np.abs(levels[tanks] - self._first_levels[tanks]) < _ROUNDING]
            self._dry_from_start[tanks] = self._water.tally.dry_time[tanks]
        volumes = self._storage.volumes(levels)
        self._floor = np.where(volumes >= self._least, self._least, self._floor)
        self._ceiling = np.where(volumes <= self._most, self._most, self._ceiling)
        self._under = np.maximum(self._under, (self._least - volumes) * (volumes < self._floor))
        self._over = np.maximum(self._over, (volumes - self._most) * (volumes > self._ceiling))

    def crossings(self) -> dict[str, str]:
        """The zones that have left their limits, each with how far."""
        storage, tally = self._storage, self._water.tally
        under = np.where(self._followed, self._under, self._least - storage.volumes(tally.lowest))
        over = np.where(self._followed, self._over, storage.volumes(tally.highest) - self._most)
        found: dict[str, list[str]] = {}
        for limit, sign, beyond, words in (
            (self._least, -1, under, "below its minimum"),
            (self._most, 1, over, "above its maximum"),
        ):
            distance = np.abs(storage.heads(limit + sign * beyond) - storage.heads(limit))
            for zone in np.flatnonzero(beyond > _ROUNDING * storage.capacity):
                far = self._site.units.length.show(distance[zone])
                found.setdefault(storage.names[zone], []).append(f"went {far} {words}")
        # A limit at the very floor or rim is crossed by running dry or spilling.
        missing = tally.unmet - tally.withheld + tally.starved
        for lost, words in ((missing, "ran dry"), (tally.spilled, "spilled")):
            for zone in np.flatnonzero(storage.by_zone(lost) > _ROUNDING * storage.capacity):
                found.setdefault(storage.names[zone], []).append(words)
        names = list(self._site.tanks)
        for tank in np.flatnonzero(self._pooled & (tally.dry_time > self._dry_from_start)):
            ways = found.setdefault(storage.names[storage.zone[tank]], [])
            if "ran dry" not in ways:
                ways.append(f"let its tank {names[tank]} run empty")
        return {name: ", ".join(ways) for name, ways in found.items()}
