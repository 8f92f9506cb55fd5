"""Noise filter for the PI terms. The level limits never see it.

Each zone's balance variable is predicted from the flows that were sent, then nudged towards the reading (an
alpha-beta filter, whose second state is the flow that nobody sent). The controller's own action therefore
passes with no delay, and heavy filtering costs no stability.
"""

import numpy as np

from controller.arrays import Floats
from controller.law.network import Network

_LEASH = 3.0  # tolerances: the farthest that the estimate may stray from the reading


class Estimator:
    def __init__(self, network: Network, smoothing: Floats) -> None:
        self._network = network
        self._smoothing = smoothing
        self._noise = network.slope * network.doubt
        self._leash = _LEASH * self._noise
        self._flows = np.zeros(network.links)
        self._follow = 1 - np.exp(-network.period / np.maximum(network.lag, 1e-300))
        self._estimate = np.full(network.zones, np.nan)
        self._drift = np.zeros(network.zones)
        self._readings = np.zeros(network.zones)
        self._warm = False
        self.unsettled: Floats | None = None
        """While a zone has had few readings: how far its estimate may be off, beyond the usual."""

    def update(self, measured: Floats, sent: Floats, elapsed: float) -> Floats:
        """The estimate, NaN where `measured` is. `sent` are the flows asked for `elapsed` seconds ago."""
        network = self._network
        self._flows += (sent - self._flows) * self._follow
        predicted = self._estimate + (network.slope * network.net_inflow(self._flows) + self._drift) * elapsed
        surprise = measured - predicted
        weight = self._smoothing
        if not self._warm or np.isnan(surprise.sum()):
            # A zone starts again at its first reading after a gap, with a plain running mean.
            fresh = np.isnan(surprise)
            predicted, surprise = np.where(fresh, measured, predicted), np.where(fresh, 0.0, surprise)
            self._readings = np.where(fresh, 1.0, self._readings + 1)
            weight = np.maximum(weight, 1 / self._readings)
            self._warm = bool((weight == self._smoothing).all())
            self.unsettled = (
                None if self._warm else self._noise * (np.sqrt(weight) - np.sqrt(self._smoothing))
            )
        self._drift += self._smoothing**2 / (4 * network.period) * surprise
        estimate = predicted + weight * surprise
        self._estimate = np.minimum(np.maximum(estimate, measured - self._leash), measured + self._leash)
        return self._estimate

    def inherit(self, old: "Estimator", new_zones: list[int], old_zones: list[int]) -> None:
        """Go on from what `old` knew of the same zones."""
        self._estimate[new_zones] = old._estimate[old_zones]
        self._drift[new_zones] = old._drift[old_zones]
        self._readings[new_zones] = old._readings[old_zones]
