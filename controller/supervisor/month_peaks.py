"""The month's highest mean power on each tariff that charges for it. Up to there, more power is free."""

import numpy as np

from controller.law.law import Law
from controller.planning.plan import Plan
from controller.planning.power import PowerCurves


class MonthPeaks:
    """It goes by what was commanded since the service started, so it errs on the low side."""

    def __init__(self, law: Law) -> None:
        self._law, site = law, law.network.site
        self._curves = PowerCurves(site)
        self._tariffs = {
            name: (tariff.peak_interval, np.array([link.tariff == name for link in site.links.values()]))
            for name, tariff in site.tariffs.items()
            if tariff.peak_charge
        }
        self.watts: dict[str, float] = {}
        self._joules: dict[str, tuple[float, float]] = {}
        """The number of the interval, and the energy so far in it."""
        self._month_end, self._posix = np.inf, 0.0

    def go_by(self, plan: Plan) -> None:
        self._month_end, self._posix = plan.month_end, plan.posix

    def update(self, now: float, elapsed: float) -> None:
        if not self._tariffs:
            return
        if now >= self._month_end:
            self.watts, self._joules, self._month_end = {}, {}, np.inf
        running = np.zeros(len(self._law.sent))
        for link, station in self._law.stations.items():
            running[link] = sum(pump.running for pump in station.pumps)
        watts = self._curves.watts(self._law.sent, running)
        for name, (interval, links) in self._tariffs.items():
            number, (before, joules) = (now + self._posix) // interval, self._joules.get(name, (np.nan, 0.0))
            joules = joules * (number == before) + float(watts[links].sum()) * min(elapsed, interval)
            self._joules[name] = number, joules
            self.watts[name] = max(self.watts.get(name, 0.0), joules / interval)
