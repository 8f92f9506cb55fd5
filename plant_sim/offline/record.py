"""What is kept of a run. Rows come in batches and are reduced at once, so memory does not grow with time."""

import csv
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from controller.arrays import Floats
from controller.site.model import Site
from plant_sim.plant.plant import Plant
from plant_sim.plant.settling import Settling

MOST_PLOTTED = 10
SLICES = 1000


@dataclass(frozen=True)
class Batch:
    """A row for each of `times`: the true levels, flows and balance variables."""

    times: Floats
    levels: Floats
    flows: Floats
    balance: Floats


class LevelFigures:
    """Of the time after the warm-up; settling is of the whole run."""

    def __init__(self, plant: Plant, warm_up: float) -> None:
        self._storage, self._warm_up = plant.storage, warm_up
        tanks = len(plant.site.tanks)
        self.lowest, self.highest = np.full(tanks, np.inf), np.full(tanks, -np.inf)
        self.lowest_fill = np.inf
        self.settling = Settling(plant.site, plant.storage)
        self._spread, self._rows = 0.0, 0
        self._at_first = self._at_last = plant.water.levels.copy()

    @property
    def gained(self) -> float:
        """The volume that all tanks together hold now, less that at the start of the run."""
        return float((self._storage.volumes(self._at_last) - self._storage.volumes(self._at_first)).sum())

    @property
    def mean_spread(self) -> float:
        """Between the fullest zone and the emptiest."""
        return self._spread / self._rows

    def note(self, batch: Batch) -> None:
        self.settling.note(batch.times, batch.balance)
        self._at_last = batch.levels[-1]
        levels = batch.levels[batch.times >= self._warm_up]
        if len(levels):
            fills = self._storage.fills(levels)
            self.widen(levels.min(axis=0), levels.max(axis=0))
            self.lowest_fill = min(self.lowest_fill, float(fills.min()))
            self._spread += float(np.ptp(fills, axis=1).sum())
            self._rows += len(levels)

    def widen(self, lowest: Floats, highest: Floats) -> None:
        self.lowest, self.highest = np.minimum(self.lowest, lowest), np.maximum(self.highest, highest)


class Trace:
    """For the plot: the least, mean and greatest in each slice of time, of the first tanks and links."""

    def __init__(self, site: Site, duration: float) -> None:
        self._duration = duration
        columns = 1 + min(len(site.tanks), MOST_PLOTTED) + min(len(site.links), MOST_PLOTTED)
        self._low, self._high = np.full((SLICES, columns), np.inf), np.full((SLICES, columns), -np.inf)
        self._sum, self._count = np.zeros((SLICES, columns)), np.zeros(SLICES)

    def note(self, batch: Batch) -> None:
        rows = np.column_stack([batch.times, batch.levels[:, :MOST_PLOTTED], batch.flows[:, :MOST_PLOTTED]])
        slices = np.minimum((batch.times / self._duration * SLICES).astype(np.intp), SLICES - 1)
        bins, firsts, counts = np.unique(slices, return_index=True, return_counts=True)
        self._low[bins] = np.minimum(self._low[bins], np.minimum.reduceat(rows, firsts))
        self._high[bins] = np.maximum(self._high[bins], np.maximum.reduceat(rows, firsts))
        self._sum[bins] += np.add.reduceat(rows, firsts)
        self._count[bins] += counts

    def series(self, column: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Times, then the least, mean and greatest values. The columns are the tanks, then the links."""
        used = self._count > 0
        mean = self._sum[used] / self._count[used, None]
        return mean[:, 0], self._low[used, column + 1], mean[:, column + 1], self._high[used, column + 1]


class CsvLog:
    """A row for each period, in the site's own units."""

    def __init__(self, site: Site, file: TextIO) -> None:
        self._file, self._units = file, site.units
        levels = [f"{name} level [{site.units.length.symbol}]" for name in site.tanks]
        flows = [f"{name} flow [{site.units.flow.symbol}]" for name in site.links]
        csv.writer(file, lineterminator="\n").writerow(["time [s]", *levels, *flows])

    def note(self, batch: Batch) -> None:
        length, flow = self._units.length.size, self._units.flow.size
        rows = np.column_stack([batch.times, batch.levels / length, batch.flows / flow]) + 0.0
        np.savetxt(self._file, rows, ["%.12g"] + ["%.7g"] * (rows.shape[1] - 1), ",")
