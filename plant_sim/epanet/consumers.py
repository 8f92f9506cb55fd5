"""Puts measured demand, and a scenario's demands and leaks, into a model.

The tanks of a zone each stand for a share of its consumers. A demand given for a tank takes the place of that
share, and is spread over the zone's junctions as their base demands are. A leak is drawn from the tank
itself, through a tap that is added for it.
"""

import numpy as np

from controller.arrays import Floats, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.zones import base_demands

_FLAT = "~stillwell"  # a pattern of ones: a demand without a pattern would get the model's default


def add_taps(engine: Engine, tank_ids: list[str]) -> None:
    """Add a closed pipe and a junction to each tank. This renumbers the model's tanks and reservoirs."""
    engine.call(en.addpattern, _FLAT)
    floors = engine.node_values(map(engine.node_ids.index, tank_ids), en.ELEVATION)
    for number, (tank, floor) in enumerate(zip(tank_ids, floors, strict=True)):
        name = f"{_FLAT}{number}"
        engine.call(en.setjuncdata, engine.call(en.addnode, name, en.JUNCTION), floor - 100, 0, _FLAT)
        engine.set_link(engine.call(en.addlink, name, en.PIPE, tank, name) - 1, en.INITSTATUS, en.CLOSED)
    engine.read_network()


class Consumers:
    def __init__(self, engine: Engine, zone_of: Ints, tanks: Ints, volumes: Floats) -> None:
        """`zone_of` is for each node of the model, `volumes` for each of `tanks`."""
        self._engine, self._zone_of, self._tank_zone = engine, zone_of, zone_of[tanks]
        self._share = volumes / np.bincount(self._tank_zone, volumes)[self._tank_zone]
        self._bases = base_demands(engine)
        self._weight = np.array([sum(max(base, 0.0) for base in bases) for bases in self._bases])
        names = [f"{_FLAT}{number}" for number in range(len(tanks))]
        self._taps = [(engine.node_ids.index(name), engine.link_ids.index(name)) for name in names]
        self._scale = engine.flow_unit.size * engine.call(en.getoption, en.DEMANDMULT)
        self._demand, self._tapped = np.full(len(tanks), np.nan), np.zeros(len(tanks))
        self._deserted = np.array([not self._weight[zone_of == zone].any() for zone in self._tank_zone])

    def set(self, demand: Floats, leak: Floats) -> None:
        """For each tank; `demand` is NaN where the model's own holds."""
        changed = (demand != self._demand) & ~(np.isnan(demand) & np.isnan(self._demand))
        if changed.any():
            self._demand = demand.copy()
            for zone in np.unique(self._tank_zone[changed & ~self._deserted]):
                self._spread(zone)
        tapped = leak + np.nan_to_num(demand) * self._deserted if self._deserted.any() else leak
        for tank in (tapped != self._tapped).nonzero()[0]:
            junction, pipe = self._taps[tank]
            self._set_base(junction, 0, tapped[tank] / self._scale)
            if bool(tapped[tank]) != bool(self._tapped[tank]):
                self._engine.set_link(pipe, en.STATUS, en.OPEN if tapped[tank] else en.CLOSED)
            self._tapped[tank] = tapped[tank]

    def _spread(self, zone: int) -> None:
        given = (self._tank_zone == zone) & ~np.isnan(self._demand)
        kept = max(1 - self._share[given].sum(), 0.0)
        junctions = ((self._zone_of == zone) & (self._weight > 0)).nonzero()[0]
        each = self._demand[given].sum() / self._scale / self._weight[junctions].sum()
        for junction in junctions.tolist():
            bases = self._bases[junction]
            if self._engine.call(en.getnumdemands, junction + 1) == len(bases):
                self._engine.call(en.adddemand, junction + 1, 0.0, _FLAT, "")
            for category, base in enumerate(bases):
                self._set_base(junction, category, base * kept if base > 0 else base)
            self._set_base(junction, len(bases), each * self._weight[junction])

    def _set_base(self, junction: int, category: int, base: float) -> None:
        self._engine.call(en.setbasedemand, junction + 1, category + 1, float(base))
