"""Follows a model's tanks, and tells when its results stop being worth anything.

EPANET meets every demand, come what may. When a tank is empty, or consumers are cut off, it takes the water
from nowhere and carries on.
"""

import numpy as np

from controller.arrays import Floats, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine

_AT_LIMIT = 2e-4  # metres; the engine shuts a tank's pipes within 0.0005 ft of a limit
_MOST_INVENTED = 1e-3  # of all storage
_LONGEST_UNSETTLED = 1800  # seconds on end


class Trust:
    def __init__(self, engine: Engine, tanks: Ints, names: list[str]) -> None:
        """Call at time 0."""
        self._engine, self._tanks, self._names = engine, tanks, names
        self._low, self._high = engine.lengths(tanks, en.MINLEVEL), engine.lengths(tanks, en.MAXLEVEL)
        self._allowance = _MOST_INVENTED * engine.usable_volumes(tanks).sum()
        self._invented, self._unsettled = 0.0, 0
        self._has_held_water = np.zeros(len(tanks), dtype=bool)
        self._read()

    def _read(self) -> None:
        self.levels = np.clip(self._engine.levels(self._tanks), self._low, self._high)
        self.empty, self.full = self.levels <= self._low + _AT_LIMIT, self.levels >= self._high - _AT_LIMIT
        self._has_held_water |= self.levels > self._low + 10 * _AT_LIMIT

    def from_nowhere(self, outflows: Floats) -> float:
        """The flow that consumers get although no tank or reservoir gives it."""
        return float(np.maximum(outflows, 0) @ self._engine.cut_off())

    def judge(self, outflows: Floats, settled: bool, seconds: int) -> str | None:
        """Call after each step, with what was solved before it. Returns what went wrong, if anything."""
        from_empty = np.maximum(-outflows[self._tanks], 0) @ self.empty
        self._invented += (self.from_nowhere(outflows) + from_empty) * seconds
        self._unsettled = 0 if settled else self._unsettled + seconds
        self._read()
        # A tank that starts at its minimum has not run empty, unless water is then asked of it.
        emptied = self.empty & (self._has_held_water | (self._invented > self._allowance))
        if emptied.any():
            return f'tank "{self._names[emptied.argmax()]}" ran empty, and EPANET can then create water'
        if self._invented > self._allowance:
            return "consumers were cut off from every tank and reservoir, and EPANET created water for them"
        if self._unsettled > _LONGEST_UNSETTLED:
            return "EPANET had not balanced the network for half an hour"
        return None
