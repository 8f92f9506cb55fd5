"""Each tank's low and high switch: when they change, and whether they are to be obeyed.

An active switch stops the links that push further. One that has stuck would do so for ever and dry out the
town, so it is ignored until it next changes once any of these has shown that it is wrong:

- the sensor and the water balance both say that the water has moved so far away that it had to let go;
- the tank's other switch is active too, and the sensor sides with that one;
- for a quarter of an hour the level has been well clear of it, by two sensors that agree, or by one that
  puts it at the opposite limit, from where it cannot move further away.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, some
from controller.law.network import Network, column

SIDES = ("low", "high")
TOWARDS = (-1.0, 1.0)
"""The way in which a level moves to make each active."""

# Shares of the tank's range between its limits.
_PLAY = 0.05  # a float's hysteresis, and waves
_LET_GO, _LEAST_LET_GO = 0.15, 0.03
_OUTVOTED = 900.0  # seconds


@dataclass
class _Active:
    reading: float
    """The sensor's, when the switch was first seen active."""
    lets_go: float
    """How far the level can move away from there before the switch must let go."""
    has_room: bool
    """Whether the level limits let it move that far."""
    moved: float = 0.0
    """How far the water balance says that it has, or that other controllers' links may have moved it."""
    outvoted: float = 0.0


class LevelSwitches:
    """Arrays have rows low and high, and a column for each tank."""

    def __init__(self, network: Network) -> None:
        self._network, tanks = network, network.site.tanks.values()
        self._height, self._span = column(tanks, "height"), network.max_level - network.min_level
        self.at = np.array([[s.at if s else np.nan for s in (t.low_switch, t.high_switch)] for t in tanks]).T
        flow = network.throughput(network.max_flow)
        travel = 2 * network.period * flow[network.zone_of] / network.shapes.least_area
        self.play = 2 * network.level_tolerance + _PLAY * self._span + travel
        """How far a sensor and a switch may be apart without disagreeing."""
        self.ignored = np.zeros(self.at.shape, dtype=bool)
        self.obeyed = np.full(self.at.shape, np.nan)
        """1 or 0; NaN for a switch that is absent, unread or ignored."""
        self.changed: list[tuple[int, int]] = []
        self._last, self._was_read = self.obeyed.copy(), self.ignored.copy()
        self._active: dict[tuple[int, int], _Active] = {}

    def update(
        self, switches: Floats, levels: Floats, confirmed: Bools, gained: Floats, elapsed: float
    ) -> None:
        """`levels` are the sensors'. `gained` is each zone's volume in this step, by the water balance."""
        known, self.changed = switches == switches, []
        if some(news := known & (switches != self._last)):
            for row, tank in np.argwhere(news).tolist():
                self.ignored[row, tank] = False
                self._active.pop((row, tank), None)
                # One that changed while it could not be read says nothing of where the water is now.
                self.changed += [(row, tank)] * bool(self._was_read[row, tank])
            self._last = np.where(known, switches, self._last)
        if some(active := (switches == 1) & (levels == levels)):
            for row, tank in np.argwhere(active).tolist():
                self._follow(row, tank, float(levels[tank]), bool(confirmed[tank]), gained, elapsed)
        self.obeyed, self._was_read = np.where(self.ignored, np.nan, switches), known

    def _follow(
        self, row: int, tank: int, level: float, confirmed: bool, gained: Floats, elapsed: float
    ) -> None:
        network, away = self._network, -TOWARDS[row]
        if (row, tank) not in self._active:
            self._active[row, tank] = self._newly_active(row, tank, level)
        state, zone = self._active[row, tank], network.zone_of[tank]
        state.moved += (away * gained[zone] + network.others[1 - row, zone] * elapsed) / network.area[zone]
        clear = away * (level - self.at[row, tank]) > self.play[tank]
        state.outvoted = (state.outvoted + elapsed) * (clear and (confirmed or not state.has_room))
        left = away * (level - state.reading) > state.lets_go and state.moved > 0.7 * state.lets_go
        contradicted = self._last[1 - row, tank] == 1
        self.ignored[row, tank] |= clear and (left or contradicted or state.outvoted >= _OUTVOTED)

    def _newly_active(self, row: int, tank: int, level: float) -> _Active:
        network, span = self._network, self._span[tank]
        # One that was found active may be as far under water as the rim, or as far clear of it as the floor.
        beyond = (
            0.0
            if (row, tank) in self.changed
            else (self.at[0, tank], self._height[tank] - self.at[1, tank])[row]
        )
        room = (network.max_level[tank] - level, level - network.min_level[tank])[row]
        least = 2 * network.level_tolerance[tank] + _LEAST_LET_GO * span
        return _Active(
            level, float(max(min(beyond + _LET_GO * span, 0.6 * room), least)), bool(room > 2 * least)
        )

    def misfits(self, levels: Floats) -> list[tuple[int, int]]:
        """The switches whose state does not fit these levels."""
        past = (levels - self.at) * np.array(TOWARDS)[:, None]
        wrong = np.where(self._last == 1, -past, past + 0 * self._last) > self.play
        return [(row, tank) for row, tank in np.argwhere(wrong).tolist()] if some(wrong) else []

    def words(self, row: int, tank: int, level: float) -> str:
        show, state = (
            self._network.site.units.length.show,
            "active" if self._last[row, tank] else "not active",
        )
        switch = f"its {SIDES[row]} switch at {show(self.at[row, tank])} is {state}"
        ignored = "; the switch is ignored until it changes" * bool(self.ignored[row, tank])
        return f"its sensor reads {show(level)}, but {switch}{ignored}"

    def recall_ignored(self, row: int, tank: int) -> None:
        if self.at[row, tank] == self.at[row, tank]:
            self.ignored[row, tank], self._last[row, tank] = True, 1

    def overrule(self, tank: int, level: float) -> None:
        """An operator vouches for the sensor, which reads `level`."""
        clear = (self.at[:, tank] - level) * TOWARDS > self.play[tank]
        self.ignored[:, tank] |= (self._last[:, tank] == 1) & clear
