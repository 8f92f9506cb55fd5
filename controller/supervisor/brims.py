"""Overrules a plan where a tank is fuller than foreseen: it ends runs that fill it, and starts its drains.

The level limits would stop the first too, but as an emergency: they ignore min_run, and then keep the pump
off until there is much more room. They never start a drain.
"""

import numpy as np

from controller.arrays import Bools, Floats, some, total
from controller.law.law import Law
from controller.planning.bounds import Bounds

_OVER, _UNDER = 0.01, 0.02  # of a zone's range, from its ceiling: where its drains start, and stop again


class Brims:
    def __init__(self, law: Law, bounds: Bounds) -> None:
        self._law, self._bounds = law, bounds
        self._most = np.full(law.network.links, np.inf)
        self._drains, self._draining = ~law.aims.serves_head, np.zeros(law.network.zones, dtype=bool)

    def forget(self) -> None:
        """A new plan knows how full the tanks are."""
        self._most[:] = np.inf

    def cut(self, proposed: Floats, volumes: Floats) -> tuple[Floats, Bools]:
        """The flows, and the links that were cut. In each cycle, each full zone loses one more pump."""
        network, bounds, zones = self._law.network, self._bounds, len(volumes)
        flows = np.minimum(proposed, self._most)
        filling = np.fmax(flows, 0)
        room = total(network.heads, filling * bounds.room_per_flow, network.nodes)[:zones]
        full = (room > 0) & (volumes > np.minimum(bounds.brim - room, bounds.highest[:zones]))
        for zone in np.flatnonzero(full).tolist() if some(full) else ():
            into = np.flatnonzero((network.heads == zone) & (filling > 0))
            link = int(into[filling[into].argmin()])
            stages = self._law.stations[link].stages if link in self._law.stations else ()
            flows[link] = self._most[link] = max((flow for flow in stages if flow < flows[link]), default=0.0)
        return flows, flows < proposed

    def drain(self, proposed: Floats, volumes: Floats) -> tuple[Floats, Bools]:
        """The flows, and the links that now run flat out against the plan."""
        network = self._law.network
        over = (volumes - self._bounds.ceiling[: network.zones]) / network.usable
        self._draining = over > np.where(self._draining, -_UNDER, _OVER)
        if not some(self._draining):
            return proposed, np.zeros(network.links, dtype=bool)
        called = (
            self._drains
            & np.isin(network.tails, np.flatnonzero(self._draining))
            & (proposed < network.max_flow)
        )
        return np.where(called, network.max_flow, proposed), called
