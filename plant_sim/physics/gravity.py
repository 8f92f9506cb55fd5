"""Water that runs by itself: through valves, through uncontrolled pipes, and out of leaks."""

import math

import numpy as np

from controller.arrays import Floats, Ints, total
from controller.site.model import Site
from controller.site.simulation import SimTank
from plant_sim.physics.equipment import Equipment
from plant_sim.physics.storage import Storage

GRAVITY = 9.80665
_MOST_CHANGE = 0.01
"""The share of its depth by which a level may change in one step, were every flow at its greatest."""


class Gravity:
    """Its *edges* are the site's links, then its pipes. Every source is the one node after the zones."""

    def __init__(self, site: Site, storage: Storage, equipment: Equipment) -> None:
        self._storage = storage
        pipes = list(site.sim.pipes.values())
        ends = [(link.tail, link.head) for link in site.links.values()] + [(p.tail, p.head) for p in pipes]
        nodes = np.array([[storage.zone_of.get(end, storage.size) for end in pair] for pair in ends], np.intp)
        self.tails, self.heads = nodes.reshape(-1, 2).T.copy()
        self.pipes = np.array([pipe.coefficient * pipe.area * math.sqrt(2 * GRAVITY) for pipe in pipes])
        self.edges: Ints = np.concatenate([equipment.valves, np.arange(len(site.links), len(ends))])
        """Those that gravity drives."""
        self._from: Ints = self.tails[self.edges]
        self._to: Ints = self.heads[self.edges]
        surface = {name: source.head or 0.0 for name, source in site.sources.items()}
        driven = [ends[edge] for edge in self.edges]
        self._source_drop: Floats = np.array([surface.get(a, 0.0) - surface.get(b, 0.0) for a, b in driven])
        self.leak = np.array([(site.sim.tanks.get(name) or SimTank()).leak for name in site.tanks])
        self._height = np.array([tank.height for tank in site.tanks.values()])
        self.acts = bool(len(self.edges) or self.leak.any())

        # No step may carry one surface past the other, even when all edges of a tank pull the same way.
        shared = self._at_zones(np.ones(len(self.edges)), self.edges)
        give = np.append(shared / storage.narrowest, 0.0)
        self._levelling = 1 / np.maximum(give[self._from] + give[self._to], 1e-30)

        greatest = np.concatenate([equipment.full, self.pipes])
        ranges = [(site.head_range(a), site.head_range(b)) for a, b in driven]
        greatest[self.edges] *= np.sqrt([max(a[1] - b[0], b[1] - a[0]) for a, b in ranges])
        self._traffic = self._at_zones(greatest, np.arange(len(ends)))
        self._touched = shared > 0

    def _at_zones(self, values: Floats, edges: Ints) -> Floats:
        size = self._storage.size + 1
        return (total(self.tails[edges], values, size) + total(self.heads[edges], values, size))[:-1]

    def longest_step(self, demand: Floats, leak: Floats) -> float:
        storage = self._storage
        leaks = storage.by_zone(leak)
        traffic = self._traffic + np.abs(storage.by_zone(demand)) + leaks
        rate = (traffic / storage.capacity)[self._touched | (leaks > 0)].max(initial=1e-30)
        return _MOST_CHANGE / float(rate)

    def drops(self, volumes: Floats) -> Floats:
        heads: Floats = np.concatenate([self._storage.heads(volumes), [0.0]])
        return heads[self._from] - heads[self._to] + self._source_drop

    def carry(self, openness: Floats, volumes: Floats) -> Floats:
        """The volume through each edge in a step, from what it would pass under one metre of head."""
        moved = openness.copy()
        if len(self.edges):
            drops = self.drops(volumes)
            size = np.abs(drops)
            free = openness[self.edges] * np.sqrt(size)
            moved[self.edges] = np.copysign(np.minimum(free, size * self._levelling), drops)
        return moved

    def leaking(self, leak: Floats, volumes: Floats) -> Floats:
        """Each zone's loss, by Torricelli's law."""
        levels = np.maximum(self._storage.levels(volumes), 0.0)
        return self._storage.by_zone(leak * np.sqrt(levels / self._height))
