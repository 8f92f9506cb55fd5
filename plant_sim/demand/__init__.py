"""What consumers draw from each tank as time passes: constant, by a pattern, or measured."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from controller.arrays import Floats, Ints
from controller.errors import UserError
from controller.site.model import Site
from controller.site.simulation import Measured
from controller.site.units import show_time
from controller.tables.sheets import Book
from controller.tables.times import EPOCH, show
from plant_sim.demand.series import Series, read_series


@dataclass(frozen=True)
class _Cycle:
    """Demands that change in steps, and start again after the last."""

    tanks: Ints
    ends: Floats
    """When each step ends, in seconds from the start of the cycle."""
    values: Floats
    scale: Floats
    """What the values are multiplied by, for each tank."""


class Demand:
    def __init__(self, site: Site) -> None:
        self.notes: list[str] = []
        """What was filled in or assumed in measured demand, for the user to read."""
        self.measured_from: datetime | None = None
        """The time in the files at which the simulation starts."""
        self._base = np.zeros(len(site.tanks))
        users: dict[str, list[int]] = {}
        measured: dict[Measured, list[int]] = {}
        for number, name in enumerate(site.tanks):
            if tank := site.sim.tanks.get(name):
                self._base[number] = tank.demand
                if tank.pattern is not None:
                    users.setdefault(tank.pattern, []).append(number)
                if tank.measured is not None:
                    measured.setdefault(tank.measured, []).append(number)
        self._cycles = self._read(measured) if measured else []
        for name, tanks in users.items():
            pattern = site.sim.patterns[name]
            ends = pattern.step * np.arange(1.0, len(pattern.factors) + 1)
            self._cycles.append(_Cycle(np.array(tanks), ends, np.array(pattern.factors), self._base[tanks]))
        self._now = self._base
        self._since, self._until = math.inf, -math.inf

    def _read(self, measured: dict[Measured, list[int]]) -> list[_Cycle]:
        """The simulation starts when all columns have begun, and goes round again when the first one ends."""
        book = cache(Book)
        series: list[Series] = [read_series(book(source.file), source) for source in measured]
        files = " and ".join(dict.fromkeys(source.file.name for source in measured))
        if len({one.zoned for one in series}) > 1:
            raise UserError(f"Of {files}, only some give an offset from UTC; write their times alike")
        start, end = max(one.times[0] for one in series), min(one.times[-1] for one in series)
        if end <= start:
            raise UserError(f"The demands in {files} have no time in common; use files for the same period")
        self.measured_from = (EPOCH + timedelta(seconds=start)).replace(
            tzinfo=UTC if series[0].zoned else None
        )
        span = f"{show_time(end - start)} from {show(start)}{' UTC' * series[0].zoned}"
        self.notes.append(f"{files}: measured demand covers {span}, and then repeats")
        cycles = []
        for one, tanks in zip(series, measured.values(), strict=True):
            self.notes += one.notes
            used = (one.times[1:] > start) & (one.times[:-1] < end)
            ends = np.minimum(one.times[1:][used], end) - start
            cycles.append(_Cycle(np.array(tanks), ends, one.flows[used], np.ones(len(tanks))))
        return cycles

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
