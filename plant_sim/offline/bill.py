"""What the electricity of a run costs. The meters are read each period, and power is even within one."""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from controller.arrays import Floats, total
from controller.planning.prices import Prices
from controller.site.model import Site
from controller.site.tariffs import JOULES_PER_KWH, Tariff
from controller.site.units import show_time
from plant_sim.offline.record import SLICES, Batch
from plant_sim.plant.plant import Plant


def usual_tariff(site: Site) -> str:
    """The one that most links name; of equals, the first in the file."""
    named = Counter(link.tariff for link in site.links.values())
    return max(site.tariffs, key=named.__getitem__)


def billed_tariffs(site: Site) -> list[str]:
    used = {link.tariff for link in site.links.values()}
    if site.sim.epanet and site.tariffs:
        used.add(usual_tariff(site))
    return [name for name in site.tariffs if name in used]


class _Peaks:
    """Each month's highest mean power on one tariff, over intervals that count from the month's start."""

    def __init__(self, tariff: Tariff, prices: Prices) -> None:
        self._tariff, self._prices = tariff, prices
        self.watts: dict[tuple[float, float], float] = {}
        self._at_last_edge = 0.0

    def note(self, times: Floats, energy: Floats) -> None:
        interval, since = self._tariff.peak_interval, times[0]
        while since < times[-1]:
            start, end = month = self._prices.month(since)
            until = min(end, times[-1])
            edges = start + interval * np.arange(
                (since - start) // interval + 1, (until - start) // interval + 1
            )
            # The interval that is still open has taken at least what it has so far.
            readings = np.append(self._at_last_edge, np.interp(np.append(edges, until), times, energy))
            self.watts[month] = max(self.watts.get(month, 0.0), np.diff(readings).max() / interval)
            self._at_last_edge, since = readings[-1 if until == end else -2], until

    def charge(self, times: Floats) -> Floats:
        """From the first of `times` to each. A part of a month pays that part of the month's charge."""
        charge = np.zeros(len(times))
        for (start, end), watts in self.watts.items():
            passed = np.clip(times, start, end)
            charge += self._tariff.peak_charge * watts / 1000 * (passed - passed[0]) / (end - start)
        return charge


class Bill:
    """For a site that has `billed_tariffs`. Call `read_meters` at each row, and `note` with each batch."""

    def __init__(self, plant: Plant, duration: float) -> None:
        site = self._site = plant.site
        self.prices, self.tariffs, self._tally = plant.prices, billed_tariffs(site), plant.water.tally
        self.times = plant.start + np.linspace(0, duration, SLICES + 1)
        """POSIX times, at which `so_far` gives the cost."""
        # The last meter is for the links that have no tariff.
        meter = {name: number for number, name in enumerate([*self.tariffs, None])}
        self._meter_of = np.array([meter[link.tariff] for link in site.links.values()], dtype=np.intp)
        self._usual = meter.get(usual_tariff(site), -1)
        self._peaks = {
            name: _Peaks(tariff, self.prices)
            for name in self.tariffs
            if (tariff := site.tariffs[name]).peak_charge
        }
        self._readings: list[Floats] = [np.zeros(len(meter))]
        self._read_at = plant.start
        self.energy_cost = 0.0
        self._energy_costs = np.zeros(len(self.times))

    def read_meters(self) -> None:
        energy = total(self._meter_of, self._tally.link_energy, len(self.tariffs) + 1)
        energy[self._usual] += self._tally.other_energy
        self._readings.append(energy)

    def note(self, batch: Batch) -> None:
        times, readings = np.append(self._read_at, self.times[0] + batch.times), np.array(self._readings)
        costs = np.zeros(len(batch.times))
        for name, energy in zip(self.tariffs, readings.T, strict=False):
            costs += np.diff(energy) / JOULES_PER_KWH * self.prices.mean(name, times)
            if peaks := self._peaks.get(name):
                peaks.note(times, energy)
        summed, later = self.energy_cost + np.append(0.0, np.cumsum(costs)), self.times > times[0]
        self._energy_costs[later] = np.interp(self.times[later], times, summed)
        self.energy_cost, self._read_at, self._readings = float(summed[-1]), times[-1], [readings[-1]]

    @property
    def energy(self) -> float:
        """The joules that are paid for."""
        return float(self._readings[-1][:-1].sum())

    @property
    def peaks(self) -> dict[str, float]:
        """In watts, for each tariff that charges for it: the highest of the run."""
        return {name: max(peaks.watts.values(), default=0.0) for name, peaks in self._peaks.items()}

    @property
    def so_far(self) -> Floats:
        return sum((peaks.charge(self.times) for peaks in self._peaks.values()), self._energy_costs)

    @property
    def total(self) -> float:
        return float(self.so_far[-1])

    @property
    def peak_charge(self) -> float:
        return self.total - self.energy_cost

    def notes(self) -> Iterator[str]:
        """What the reader must know to judge the cost."""
        site, (start, end), zone = self._site, self.times[[0, -1]], self.prices.zone
        yield f"The run starts on {datetime.fromtimestamp(start, zone):%A %Y-%m-%d at %H:%M %Z}."
        for name in filter(self.prices.day_ahead.__contains__, self.tariffs):
            market = self.prices.day_ahead[name]
            covered = float(np.diff(np.clip(market.edges, start, end)) @ ~np.isnan(market.prices))
            if not math.isclose(covered, end - start, abs_tol=1e-3):
                rest = f"the fixed prices apply to the other {show_time(end - start - covered)}"
                yield f"The day-ahead prices of {name} cover {show_time(covered)} of the run; {rest}."
        if self._peaks:
            yield "A part of a month pays that part of the charge for its own peak."
        if self._tally.other_energy:
            yield f"The model's pumps that the site does not drive are on the tariff {usual_tariff(site)}."
        if unpaid := self._readings[-1][-1] / JOULES_PER_KWH:
            yield f"The cost leaves out links without a tariff, which took {unpaid:,.1f} kWh under Stillwell."
