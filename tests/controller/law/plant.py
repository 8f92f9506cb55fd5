"""A small plant that judges the law. Its physics shares no code with the law or the simulator.

Flows follow their setpoints with an exact first-order lag. Nothing stops a tank at its floor or its brim, so
a crossing is never hidden. The tanks of a zone have one water surface.
"""

import numpy as np

from controller.law.guard import Doubts


class Plant:
    def __init__(self, site, levels, slices=1):
        """A period is cut into `slices`; a setpoint can be late by a whole number of them."""
        tanks, links = list(site.tanks.values()), list(site.links.values())
        self.site, self.slices = site, slices
        zone = {name: number for number, names in enumerate(site.zones.values()) for name in names}
        self._zone_of = np.array([zone[name] for name in site.tanks])
        node = zone | {name: len(site.zones) + number for number, name in enumerate(site.sources)}
        self._tails = np.array([node[link.tail] for link in links], dtype=int)
        self._heads = np.array([node[link.head] for link in links], dtype=int)
        self._source_heads = np.array([source.head or 0.0 for source in site.sources.values()])
        self._floors = np.array([tank.elevation for tank in tanks])
        self._tables = [_table([site.tanks[name] for name in names]) for names in site.zones.values()]
        self._is_straight = all(len(surfaces) == 2 for surfaces, _ in self._tables)
        self._base = np.array([surfaces[0] for surfaces, _ in self._tables])
        self._area = np.array(
            [volumes[1] / (surfaces[1] - surfaces[0]) for surfaces, volumes in self._tables]
        )

        self._valve = np.array([link.kind == "valve" for link in links], dtype=bool)
        self._equal = np.array([link.characteristic == "equal_percentage" for link in links], dtype=bool)
        self._rangeability = np.array([link.rangeability for link in links])
        self._kv = np.array([link.kv or 0.0 for link in links])
        self._speed = np.array([1 / (link.stroke_time or 1e-30) for link in links])
        self.lag = np.array([link.lag for link in links])
        self.flow_error = np.zeros(len(links))
        self.demand = np.zeros(len(site.zones))
        self.flows, self.openings, self._setpoints = np.zeros((3, len(links)))

        self.minimum = self.volumes_at([tank.min_level for tank in tanks])
        self.maximum = self.volumes_at([tank.max_level for tank in tanks])
        self.volumes = self.volumes_at(levels)
        self.lowest, self.highest = self.fills, self.fills
        self.moved = np.zeros(len(links))

    def volumes_at(self, levels):
        curves = (np.array(tank.curve).T for tank in self.site.tanks.values())
        each = [np.interp(level, *curve) for level, curve in zip(levels, curves, strict=True)]
        return np.bincount(self._zone_of, each)

    def _surfaces(self):
        if self._is_straight:
            return self._base + self.volumes / self._area
        return np.array([np.interp(v, t[1], t[0]) for v, t in zip(self.volumes, self._tables, strict=True)])

    @property
    def levels(self):
        return self._surfaces()[self._zone_of] - self._floors

    @property
    def fills(self):
        return (self.volumes - self.minimum) / (self.maximum - self.minimum)

    def run(self, setpoints, late=0, seconds=None):
        """One period, or `seconds`. Setpoints are flows, or valves' openings, and act `late` slices late."""
        span = (seconds or self.site.control.period) / self.slices
        lag = np.maximum(self.lag, 1e-30)
        decay = np.exp(-span / lag)
        nodes = len(self.volumes) + len(self._source_heads)
        for part in range(self.slices):
            goal = self._driven(np.where(part >= late, setpoints, self._setpoints), span)
            goal = goal * (1 + self.flow_error)
            moved = goal * span + (self.flows - goal) * lag * (1 - decay)
            self.flows = goal + (self.flows - goal) * decay
            gained = np.bincount(self._heads, moved, nodes) - np.bincount(self._tails, moved, nodes)
            self.volumes = self.volumes + gained[: len(self.volumes)] - self.demand * span
            self.moved += np.abs(moved)
            fills = self.fills
            self.lowest, self.highest = np.minimum(self.lowest, fills), np.maximum(self.highest, fills)
        self._setpoints = np.array(setpoints)

    def _driven(self, setpoints, span):
        if not self._valve.any():
            return setpoints
        travel = np.clip(setpoints - self.openings, -self._speed * span, self._speed * span)
        self.openings = np.where(self._valve, self.openings + travel, 0.0)
        is_open = self.openings > 1e-12
        share = np.where(self._equal & is_open, self._rangeability ** (self.openings - 1), self.openings)
        surfaces = np.concatenate((self._surfaces(), self._source_heads))
        bar = (surfaces[self._tails] - surfaces[self._heads]) * 9806.65 / 1e5
        return np.where(self._valve, self._kv / 3600 * share * np.sign(bar) * np.sqrt(np.abs(bar)), setpoints)


def _table(tanks):
    """Water surfaces and the volumes that `tanks` hold together at each."""
    curves = [np.array(tank.curve).T + np.array([[tank.elevation], [0]]) for tank in tanks]
    surfaces = np.unique(np.concatenate([curve[0] for curve in curves]))
    return surfaces, sum(np.interp(surfaces, *curve) for curve in curves)


def setpoints(step):
    return np.where(np.isnan(step.openings), step.flows, step.openings)


def control(controller, plant, periods, noise=None):
    """Close the loop, and return the flows that were sent. `noise()` gives the error of each reading."""
    sent = []
    for _ in range(periods):
        step = controller.step(plant.levels + (noise() if noise else 0))
        plant.run(setpoints(step))
        sent.append(step.flows)
    return np.array(sent)


def step(law, levels, manual=np.nan, stopped=False):
    """One period of a law whose setpoints all arrive at once."""
    network = law.network
    drive, zones = law.sent / network.max_flow, np.zeros(network.zones)
    doubts = Doubts(np.maximum((drive, -drive), 0), np.zeros(len(levels)), zones, zones)
    modes = np.full(network.links, stopped), np.full(network.links, manual, dtype=float)
    return law.step(np.array(levels, dtype=float), doubts, network.period, *modes)
