"""Judges a pump that has neither a `running` point nor a meter by the water in the zones at its ends.

Over a stretch of time, a zone's level, its other links and its declared demand and inflow leave a range for
the volume that the pump can have moved. Each verdict begins a new stretch.

    the pump is    and that range lies clearly                    so it
    asked to run   above nothing                                  is as told
    asked to run   below what was asked, and takes in nothing     shows no flow
    asked to run   above what was asked, and the water that       is as told
                   went missing has been made good
    asked to stop  above what its lag explains                    runs unbidden
    asked to stop  (its middle) below half of the pump's least    is as told

A verdict stands until the opposite one. A stuck sensor or a burst main can look just like a dead pump, so "no
flow" is only ever reported: the level limits and the frozen-sensor check go on counting the pump's flow.
"""

from collections.abc import Mapping

import numpy as np

from controller.arrays import Bools, Floats, Ints, some
from controller.law.network import Network
from controller.law.staging import staging
from controller.supervisor.actual_flows import ActualFlows


class FlowByBalance:
    """Its arrays have an entry for each end of a judged link that is not a source."""

    def __init__(
        self, network: Network, start_times: Mapping[int, float], clearly: Floats, latency: float
    ) -> None:
        """`start_times` has the links to judge. `clearly` is the volume that no zone's sensors could miss.

        `latency` is the longest time from a setpoint to the reading that shows it.
        """
        self._network, links = network, list(network.site.links.values())
        ends = [
            (link, nodes[link], sign)
            for link in start_times
            for nodes, sign in ((network.heads, 1), (network.tails, -1))
            if nodes[link] < network.zones
        ]
        self._links, self._zones, self._sign = np.array(ends, dtype=np.intp).reshape(-1, 3).T
        zones, fills = self._zones, self._sign > 0
        self._hidden = np.where(fills, network.unseen_outflow[zones], network.unseen_inflow[zones])
        self._feigned = np.where(fills, network.unseen_inflow[zones], network.unseen_outflow[zones])
        self._margin = clearly[zones] + network.around(network.max_flow)[zones] * latency
        self._ramp = np.array([start_times[j] * links[j].max_flow for j in self._links.tolist()])
        self._least = np.array([staging(links[j]).start[1] for j in self._links.tolist()])
        self._brim = (network.max_volume - network.doubt)[zones]
        self._asked = np.zeros(len(zones), dtype=bool)
        self._began = np.full(len(zones), np.nan)
        self._sums = np.zeros((5, len(zones)))
        self._since_dead = np.full(len(zones), np.nan)
        """What has been seen since the stretch began that showed no flow; NaN without that verdict."""
        self.no_flow: set[int] = set()
        self.unbidden: set[int] = set()

    def update(self, volumes: Floats, net: Floats, flows: ActualFlows, asked: Bools, elapsed: float) -> None:
        """`volumes` are as measured, `net` is the links' inflow to each zone, and `asked` goes by link."""
        links, zones, sign = self._links, self._zones, self._sign
        own, own_doubt = flows.likely[links], flows.doubt[links]
        doubt = self._network.around(flows.doubt)[zones] - own_doubt
        self._sums += elapsed * np.array((sign * net[zones] - own, doubt, own, own_doubt, np.ones(len(own))))
        by_others, doubt, sent, sent_doubt, seconds = self._sums
        volumes, asked = volumes[zones], asked[links]
        # What spills from a full tank is seen nowhere.
        volumes = np.where(volumes < self._brim, volumes, np.nan)
        seen = np.where(asked == self._asked, sign * (volumes - self._began) - by_others, np.nan)
        least, most = seen - doubt - self._feigned * seconds, seen + doubt + self._hidden * seconds
        spare, margin = most - (sent - sent_doubt), self._margin
        flowing = asked & (least > margin)
        dead = asked & (spare < -margin - self._ramp) & (least <= margin / 2)
        unbidden = ~asked & (least - sent - sent_doubt > margin + self._ramp)
        at_rest = ~asked & (seen < self._least * seconds / 2 - margin)
        plausible = asked & (spare > margin)
        if some(over := flowing | dead | unbidden | at_rest | plausible | (seen != seen)):
            self._since_dead[dead & np.isnan(self._since_dead)] = 0
            self._since_dead += np.nan_to_num(seen) * over
            # A drive that just meets the demand holds the level still, and so never shows a flow outright.
            flowing |= plausible & (self._since_dead > -margin / 2)
            self._since_dead[np.isin(links, links[flowing])] = np.nan
            self.no_flow = _changed(self.no_flow, links[dead], links[flowing])
            self.unbidden = _changed(self.unbidden, links[unbidden], links[at_rest | asked])
            self._began[over], self._sums[:, over], self._asked = volumes[over], 0.0, asked


def _changed(links: set[int], more: Ints, fewer: Ints) -> set[int]:
    return links.difference(fewer.tolist()).union(more.tolist())
