"""What consumers draw from each tank as time passes: constant, by a pattern, or measured."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints
from controller.site.model import Site


@dataclass(frozen=True)
class _Cycle:
    """Demands that change in steps, and start again after the last."""

    tanks: Ints
    ends: Floats
    """When each step ends, in seconds from the start of the cycle."""
    values: Floats
    """A row for each step."""
    scale: Floats
    """What a row is multiplied by, for each tank."""


class Demand:
    def __init__(self, site: Site) -> None:
        self.notes: list[str] = []
        """What was filled in or assumed in measured demand, for the user to read."""
        self._base = np.zeros(len(site.tanks))
        users: dict[str, list[int]] = {}
        for number, name in enumerate(site.tanks):
            if tank := site.sim.tanks.get(name):
                self._base[number] = tank.demand
                if tank.pattern is not None:
                    users.setdefault(tank.pattern, []).append(number)
        self._cycles = []
        for name, tanks in users.items():
            pattern = site.sim.patterns[name]
            ends = pattern.step * np.arange(1.0, len(pattern.factors) + 1)
            self._cycles.append(_Cycle(np.array(tanks), ends, np.array(pattern.factors), self._base[tanks]))
        self._now = self._base
        self._since, self._until = math.inf, -math.inf

    def at(self, seconds: float) -> Floats:
        """Each tank's demand in m^3/s, in file order. The array is read-only, and the same until a change."""
        if not self._since <= seconds < self._until:
            self._work_out(seconds)
        return self._now

    def _work_out(self, seconds: float) -> None:
        now, self._since, self._until = self._base.copy(), seconds, math.inf
        for cycle in self._cycles:
            into = seconds % cycle.ends[-1]
            step = min(int(np.searchsorted(cycle.ends, into, side="right")), len(cycle.ends) - 1)
            now[cycle.tanks] = cycle.values[step] * cycle.scale
            self._until = min(self._until, seconds - into + cycle.ends[step])
        now.flags.writeable = False
        self._now = now
