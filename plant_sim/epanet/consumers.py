"""Puts measured demand, and a scenario's demands and leaks, into a model.

The tanks of a zone each stand for a share of its consumers. A demand given for a tank takes the place of that
share, and is spread over the zone's junctions as their base demands are. A leak is drawn from the tank
itself, through a tap that is added for it.
"""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Floats, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.zones import base_demands

_FLAT = "~stillwell"  # a pattern of ones: a demand without a pattern would get the model's default
_DROP = 10_000  # from a tank down to its tap, so that a pressure-driven model never cuts a leak


def add_taps(engine: Engine, tank_ids: list[str]) -> None:
    """Add a closed pipe and a junction to each tank. This renumbers the model's tanks and reservoirs."""
    engine.call(en.addpattern, _FLAT)
    tanks = [engine.node_ids.index(tank) for tank in tank_ids]
    floors, ids = engine.node_values(tanks, en.ELEVATION), [engine.call(en.getnodeid, at + 1) for at in tanks]
    premises = list(_node_premises(engine))
    for number, (tank, floor) in enumerate(zip(ids, floors, strict=True)):
        name = f"{_FLAT}{number}"
        engine.call(en.setjuncdata, engine.call(en.addnode, name, en.JUNCTION), floor - _DROP, 0, _FLAT)
        engine.set_link(engine.call(en.addlink, name, en.PIPE, tank, name) - 1, en.INITSTATUS, en.CLOSED)
    # The engine renumbers premises too, but leaves those on its first tank or reservoir with the new node.
    for rule, premise, node in premises:
        engine.call(en.setpremiseindex, rule, premise, engine.call(en.getnodeindex, node))
    engine.read_network()


def _node_premises(engine: Engine) -> Iterator[tuple[int, int, str]]:
    """The numbers of the rule and of the premise, and the node's ID."""
    for rule in range(1, engine.call(en.getcount, en.RULECOUNT) + 1):
        for premise in range(1, engine.call(en.getrule, rule)[0] + 1):
            _, kind, node, *_ = engine.call(en.getpremise, rule, premise)
            if kind == en.R_NODE:
                yield rule, premise, engine.call(en.getnodeid, node)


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
        self.is_pressure_driven: bool = engine.call(en.getdemandmodel)[0] == en.PDA

    def shortfalls(self) -> Floats:
        """Each tank's share of the flow that a pressure-driven model keeps from its zone's consumers."""
        deficits = self._engine.all_node_values(en.DEMANDDEFICIT) * self._engine.flow_unit.size
        by_zone = np.bincount(self._zone_of + 1, deficits)  # a node in no zone is in zone -1
        shortfalls: Floats = by_zone[self._tank_zone + 1] * self._share
        without_tank = max(deficits.sum() - shortfalls.sum(), 0.0)
        return shortfalls + without_tank / len(shortfalls)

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
