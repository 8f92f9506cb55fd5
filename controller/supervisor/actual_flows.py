"""What the links are really carrying, as far as can be told from their setpoints and their meters."""

import numpy as np

from controller.arrays import Bools, Floats
from controller.law.network import Network, column

_METER_SLACK = 0.05  # of max_flow, beyond the link's tolerance
_PATIENCE = 3  # cycles for which a meter must disagree


class ActualFlows:
    def __init__(self, network: Network) -> None:
        self._network = network
        links = network.site.links.values()
        self._lag = np.maximum(network.lag + column(links, "stroke_time") / 2, 1e-300)
        self._longest = network.lag + column(links, "stroke_time") + 2 * network.period
        self._metered = any(link.meter for link in links)
        self._followed = np.zeros(network.links)
        self._low, self._high = -network.max_flow, network.max_flow
        self._disagreed = np.zeros(network.links, dtype=np.intp)
        self.likely, self.doubt = np.zeros(network.links), np.zeros(network.links)
        self.rated = self.likely
        """What was sent; the meter's flow only where that says little."""
        self.disagrees = self.runs_away = np.zeros(network.links, dtype=bool)
        """Links whose meter has shown another flow than they were asked for; and of those, a greater one."""

    def update(self, sent: Floats, unsure: Bools, meters: Floats, elapsed: float) -> None:
        """`sent` was asked for `elapsed` seconds ago. On `unsure` links it says little about the flow."""
        network = self._network
        self.rated, behind = sent, sent - self._followed
        self.likely = self._followed = self._followed - behind * np.expm1(-elapsed / self._lag)
        self.doubt = np.abs(sent) * network.flow_tolerance + np.abs(behind) + network.max_flow * unsure
        if self._metered:
            self._compare(sent, unsure, meters, elapsed)

    def _compare(self, sent: Floats, unsure: Bools, meters: Floats, elapsed: float) -> None:
        network, decay = self._network, np.exp(-elapsed / self._longest)
        # The flow may be anywhere between the setpoint and where the slowest response would have got to.
        self._low = sent + np.minimum(self._low - sent, 0) * decay
        self._high = sent + np.maximum(self._high - sent, 0) * decay
        slack = np.abs(meters) * network.flow_tolerance + _METER_SLACK * network.max_flow
        slack += np.abs(sent) * network.flow_tolerance**2
        outside = ((meters < self._low - slack) | (meters > self._high + slack)) & ~unsure
        self._disagreed = (self._disagreed + 1) * outside
        self.disagrees = self._disagreed >= _PATIENCE
        self.runs_away = self.disagrees & ((np.abs(meters) > np.abs(sent)) | (meters * sent < 0))
        read = meters == meters
        self.rated = np.where(read & (unsure | self.disagrees), meters, sent)
        self.likely = np.where(read, meters, self.likely)
        self.doubt = np.where(read, slack, self.doubt)
