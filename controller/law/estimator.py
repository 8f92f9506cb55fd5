"""Noise filter for the PI terms. The level limits never see it.

Each zone's balance variable is predicted from the flows that were sent, then nudged towards the reading (an
alpha-beta filter, whose second state is the flow that nobody sent). The controller's own action therefore
passes with no delay, and heavy filtering costs no stability. The water that lagging links have still to
deliver is added, as in a Smith predictor. That lead fades, so that a steady flow leaves no offset.

Another controller's flows cannot be predicted, and a heavy filter would show them late. So where they act,
the filter turns light as soon as the readings leave the prediction, and slowly grows heavy again.
"""

import numpy as np

from controller.arrays import Floats, some
from controller.law.network import Lag, Network

_FADE = 4.0  # lags; under a high gain this settles critically damped, with a time constant of two lags
_CHANCE = 1.5  # tolerances over the root of the readings so far: 3.7 sigma across a link
_LEASH = 2.0  # tolerances: the farthest that the estimate may stray from the reading

_LEAN_WEIGHT, _CHANCE_LEAN = 0.05, 0.22  # the second is in tolerances: 2.4 sigma of what noise gives
_QUICKEST = 0.25
_CALMING = 0.3  # so the weight falls as about 3 over the readings since, much as that of a fitted line does


class Estimator:
    def __init__(self, network: Network, smoothing: Floats) -> None:
        self._network = network
        self._smoothing = smoothing
        self._drift_weight = smoothing**2 / (4 * network.period)
        self._noise = network.slope * network.doubt
        self._leash = _LEASH * self._noise
        self._flows = Lag(network.lag, np.zeros(network.links))
        self._usual_flows = Lag(_FADE * network.lag, np.zeros(network.links))
        self.estimate: Floats = np.full(network.zones, np.nan)
        self._drift = np.zeros(network.zones)
        self._readings = np.zeros(network.zones)
        self._lean, self._quick = np.zeros((2, network.zones))
        self._warm = False
        self.unsettled: Floats | None = None
        """While a zone has had few readings: how far its estimate may be off, beyond the usual."""

    def update(self, measured: Floats, sent: Floats, elapsed: float) -> Floats:
        """The estimate with its lead; NaN where `measured` is. `sent` was asked for `elapsed` seconds ago."""
        network = self._network
        flows = self._flows.follow(sent, elapsed)
        predicted = self.estimate + (network.slope * network.net_inflow(flows) + self._drift) * elapsed
        surprise = measured - predicted
        weight = self._smoothing
        if not self._warm or some(np.isnan(surprise)):
            # A zone starts again at its first reading after a gap, with a plain running mean.
            fresh = np.isnan(surprise)
            predicted, surprise = np.where(fresh, measured, predicted), np.where(fresh, 0.0, surprise)
            self._readings = np.where(fresh, 1.0, self._readings + 1)
            weight = np.maximum(weight, 1 / self._readings)
            self._warm = bool((weight == self._smoothing).all())
            chance = np.minimum(_CHANCE * (np.sqrt(weight) - np.sqrt(self._smoothing)), 1)
            self.unsettled = None if self._warm else self._noise * chance
        if network.part:
            quick = self._for_unseen_flows(surprise)
            self._drift += np.maximum(quick**2 / (4 * network.period), self._drift_weight) * surprise
            weight = np.maximum(weight, quick)
        else:
            self._drift += self._drift_weight * surprise
        estimate = predicted + weight * surprise
        self.estimate = np.minimum(np.maximum(estimate, measured - self._leash), measured + self._leash)
        coming = network.lag * (flows - self._usual_flows.follow(flows, elapsed))
        return self.estimate + network.slope * network.net_inflow(coming)

    def _for_unseen_flows(self, surprise: Floats) -> Floats:
        """A greater weight for the shared zones whose readings have lately erred to one side."""
        self._lean += _LEAN_WEIGHT * (np.nan_to_num(surprise) - self._lean)
        evidence = np.abs(self._lean) / (self._noise + 1e-300)
        needed = _QUICKEST * np.clip((evidence - _CHANCE_LEAN) / _CHANCE_LEAN, 0, 1)
        self._quick = np.maximum(needed, self._quick / (1 + _CALMING * self._quick)) * self._network.is_shared
        return self._quick

    def inherit(self, old: "Estimator", new_links: list[int], old_links: list[int]) -> None:
        """Go on from what `old` knew of the same links, and of the zones with the same names."""
        self._flows.value[new_links] = old._flows.value[old_links]
        self._usual_flows.value[new_links] = old._usual_flows.value[old_links]
        before = {name: number for number, name in enumerate(old._network.site.zones)}
        new_zones = [number for number, name in enumerate(self._network.site.zones) if name in before]
        old_zones = [before[self._network.names[number]] for number in new_zones]
        self.estimate[new_zones] = old.estimate[old_zones]
        self._drift[new_zones] = old._drift[old_zones]
        self._readings[new_zones] = old._readings[old_zones]
