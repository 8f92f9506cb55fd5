"""Teaches a `Demand` hourly consumptions, as a tank whose level is held still would show them."""

import numpy as np

from controller.forecast import Consumers, Demand
from controller.law.network import Network
from tests.controller.law.networks import make_site, tank

HOUR = 3600.0


class Feed:
    def __init__(self, zones=1, first_hour=0, **keys):
        self.network = Network(make_site([tank(area=100, tolerance="0 m", **keys)] * zones, []))
        self.demand, self.hour, self._zeros = Demand(Consumers.of(self.network)), first_hour, np.zeros(zones)
        self.demand.close_stretch(self._zeros, self._zeros, first_hour * HOUR)

    def hours(self, rows):
        """Each row has a flow for each zone, or NaN for an hour in which its flows were not known."""
        for row in rows:
            flows, self.hour = row + self._zeros, self.hour + 1
            self.demand.observe(np.nan_to_num(flows), 1.0 * np.isnan(flows), HOUR)
            self.demand.close_stretch(self._zeros, self._zeros, self.hour * HOUR)

    def blind_day(self):
        """The volume foretold for the next 24 hours with no reading, and its spread. It uses up this feed."""
        volume = spread = 0
        for hour in range(24):
            flow, doubt = self.demand.now(self._zeros + (hour + 0.5) * HOUR, self._zeros + np.nan)
            volume, spread = volume + flow * HOUR, spread + doubt * HOUR
            self.hours([np.nan])
        return volume, spread
