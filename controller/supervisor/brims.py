"""Ends a planned run early where the tank has filled sooner than foreseen.

The level limits would do so too, but as an emergency: they ignore min_run, and then keep the pump off until
there is much more room.
"""

import numpy as np

from controller.arrays import Bools, Floats, some, total
from controller.law.law import Law
from controller.planning.bounds import Bounds


class Brims:
    def __init__(self, law: Law, bounds: Bounds) -> None:
        self._law, self._bounds = law, bounds
        self._most = np.full(law.network.links, np.inf)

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
