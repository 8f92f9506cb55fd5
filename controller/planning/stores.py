"""The volumes that a plan follows.

A *store* is a zone. Where [hydraulics] tells the tanks of a zone apart, each of them is a store instead.
A *band* is a volume that has bounds: first come the zones, then each tank that is a store beside others.
"""

import numpy as np

from controller.arrays import Bools, Floats, total
from controller.forecast import Consumers
from controller.law.network import Network, column


class Stores:
    def __init__(self, network: Network) -> None:
        self._network, site = network, network.site
        named = {name for effect in site.hydraulics.effects for name in (*effect.inflow, effect.per_fill)}
        self.names: list[str] = []
        store_of: dict[str, int] = {}
        for zone, tanks in site.zones.items():
            apart = len(tanks) > 1 and not named.isdisjoint(tanks)
            store_of |= {tank: len(self.names) + apart * place for place, tank in enumerate(tanks)}
            self.names += tanks if apart else [zone]
        self.count, self.store_of = len(self.names), store_of
        self.of_tank = np.array([store_of[tank] for tank in site.tanks], dtype=np.intp)
        self.zone_of = np.zeros(self.count, dtype=np.intp)
        self.zone_of[self.of_tank] = network.zone_of
        self.has_mates: Bools = np.bincount(self.zone_of)[self.zone_of] > 1

        tanks_, shapes = site.tanks.values(), network.shapes
        self.least = self.volumes(network.min_level)
        self.usable = self.volumes(network.max_level) - self.least
        self.capacity = self.per_store(shapes.volume(column(tanks_, "height")))
        self.mean_demand = self.per_store(column(tanks_, "mean_demand"))
        shut = np.isin(list(site.tanks), site.hydraulics.shut_when_full)
        self.shuts: Bools = (self.per_store(shut.astype(np.float64)) > 0) & self.has_mates
        """Those whose mates get their water once they are full."""
        self.top = np.where(self.shuts, self.least + self.usable, np.inf)
        mates = (self.zone_of[:, None] == self.zone_of) * (1 - np.eye(self.count)) * self.usable
        self.passes_on: Floats = mates / np.maximum(mates.sum(axis=1, keepdims=True), 1e-300)
        """Rows from and columns to: the shares in which they get it."""

        apart_ = np.flatnonzero(self.has_mates)
        in_zone = np.arange(network.zones)[:, None] == self.zone_of
        self.bands: Floats = np.vstack((in_zone, np.eye(self.count)[apart_]))
        """Bands by stores: 1 for the stores that each adds up."""
        self.band_names = [*site.zones, *(self.names[store] for store in apart_)]
        self.band_shuts: Bools = np.append(np.zeros(network.zones, dtype=bool), self.shuts[apart_])
        self.band_usable: Floats = self.bands @ self.usable

    def per_store(self, tank_values: Floats) -> Floats:
        return total(self.of_tank, tank_values, self.count)

    def volumes(self, levels: Floats) -> Floats:
        return self.per_store(self._network.shapes.volume(levels))

    def levels(self, volumes: Floats) -> Floats:
        """Of each tank, for rows of volumes."""
        network, levels = self._network, np.empty((len(volumes), len(self.of_tank)))
        for tank, store in enumerate(self.of_tank.tolist()):
            together = np.flatnonzero(self.of_tank == store)
            heads = network.surface_of(together).heads(volumes[:, store])
            levels[:, tank] = heads - network.elevation[tank]
        return np.clip(levels, 0, column(network.site.tanks.values(), "height"))

    def settled(self, volumes: Floats) -> Floats:
        """Rows of volumes, after full tanks have left what they cannot take to their mates."""
        if not self.shuts.any():
            return volumes
        over = np.maximum(volumes - self.top, 0)
        return volumes - over + over @ self.passes_on

    def consumers(self) -> Consumers:
        """What is learnt of them is saved beside the zones' demand, so they need other names."""
        network, tanks = self._network, self._network.site.tanks.values()
        most = self.per_store(column(tanks, "max_demand"))
        return Consumers(
            names=[f"beyond the effects on {name}" for name in self.names],
            mean=self.mean_demand,
            most=np.maximum(most, 1.001 * self.mean_demand),
            most_inflow=np.zeros(self.count),
            doubt=self.per_store(network.level_tolerance * network.shapes.greatest_area),
            capacity=self.capacity,
        )
