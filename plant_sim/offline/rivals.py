"""The usual alternatives to Stillwell, which an offline run compares it with."""

import numpy as np

from controller.arrays import Bools, Floats
from controller.law.network import Network
from controller.law.tuning import tune
from controller.supervisor import Readings
from plant_sim.hydraulics import Setpoints
from plant_sim.offline.controllers import Contender
from plant_sim.plant.own_targets import own_targets
from plant_sim.plant.plant import Plant


class _Rival(Contender):
    """Its nodes are the zones, then the sources. A link with an unknown level at either end stops."""

    own_rules = False

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        site, storage = plant.site, plant.storage
        links = list(site.links.values())
        node = storage.zone_of | {name: storage.size + n for n, name in enumerate(site.sources)}
        self._tails = np.array([node[link.tail] for link in links], dtype=np.intp)
        self._heads = np.array([node[link.head] for link in links], dtype=np.intp)
        self._valve = np.array([link.kind == "valve" for link in links], dtype=bool)
        self._pump = np.array([link.kind == "pump" for link in links], dtype=bool)
        self._source_heads = np.array([source.head or 0.0 for source in site.sources.values()])
        self._rank = np.arange(len(plant.pump_link)) - np.searchsorted(plant.pump_link, plant.pump_link)
        """Each fixed-speed pump's place in its station."""
        self._most_running = np.array([link.max_running for link in links], dtype=np.intp)[plant.pump_link]
        self._on_duty: Bools = self._rank < self._most_running
        self._own_targets = np.full((2, len(links)), np.nan)
        """Of the tank that each link serves: in the first row if that is its tail, else in the second."""
        aims = own_targets(site)
        for number, (name, link) in enumerate(site.links.items()):
            if aim := aims.get(name):
                self._own_targets[int(aim.tank == link.head), number] = aim.value

    def _levels(self, readings: Readings) -> Floats:
        return np.where(readings.levels.quality, np.nan, readings.levels.values)

    def _drive(self, share: Floats, levels: Floats) -> Floats:
        """What each link can do towards a signed share of its capacity."""
        storage = self._plant.storage
        if self._valve.any():
            heads = np.concatenate([storage.heads(storage.volumes(levels)), self._source_heads])
            share = np.where(self._valve, share * np.sign(heads[self._tails] - heads[self._heads]), share)
        return np.clip(np.where(np.isnan(share), 0.0, share), np.where(self._valve | self._pump, 0, -1), 1)


class PlainPi(_Rival):
    """PI on each link with our gains, saturated by capacity alone: no level limits and no anti-windup."""

    title = "Plain PI"

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        site, links = plant.site, list(plant.site.links.values())
        self._gains = tune(Network(site))
        self._targets = np.array([source.target.value for source in site.sources.values()])
        self._integral = np.array([link.initial_bias / link.max_flow for link in links])
        self._least = np.array([link.min_flow / link.max_flow for link in links])
        # A pump runs once the wanted flow is nearer to the stage with it than to the stage without.
        # A drive joins in once those before it are at full speed.
        stages = [(np.array(link.flows_by_count) / link.max_flow, link.has_drives) for link in links]
        self._thresholds = np.concatenate(
            [[], *(each[:-1] if drives else (each[1:] + each[:-1]) / 2 for each, drives in stages)]
        )

    def step(self, readings: Readings, now: float) -> Setpoints:
        plant, levels = self._plant, self._levels(readings)
        balance = np.concatenate([plant.storage.balance(levels), self._targets])
        ends, others = balance[[self._tails, self._heads]], self._own_targets[::-1]
        tail, head = np.where(np.isnan(others + ends), ends, others)
        error = (tail - head) / self._gains.band
        drive = self._drive(error + self._integral, levels)
        drive[self._pump & (drive < self._least / 2)] = 0.0
        self._integral += np.nan_to_num(error) * plant.site.control.period / self._gains.integral_time
        return Setpoints(drive, self._on_duty & (drive[plant.pump_link] > self._thresholds))


class OnOff(_Rival):
    """Float switches. A link runs flat out from when the tank it fills is down to START until it is at STOP.

    It also stops while the tank it draws from is nearly empty. Into a drain, it empties its tank from STOP to
    START. Each further pump of a station has its switches lower. A tank with its own target has them either
    side of that, but no higher than HIGHEST and no lower than EMPTY.
    """

    title = "On/off"
    START, STOP, EMPTY, RECOVERED, HIGHEST = 0.4, 0.8, 0.1, 0.2, 0.95

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        site, zones = plant.site, plant.storage.size
        # One switch for each link forwards, one for each backwards, and one for each fixed-speed pump.
        self._givers = np.concatenate([self._tails, self._heads, self._tails[plant.pump_link]])
        self._takers = np.concatenate([self._heads, self._tails, self._heads[plant.pump_link]])
        self._drains = self._takers >= zones
        self._idle = np.zeros(len(self._givers), dtype=bool)
        self._idle[len(site.links) : 2 * len(site.links)] = self._tails >= zones
        """Water is never sent back into a supply."""
        self._idle[2 * len(site.links) :] = ~self._on_duty
        self._lower = np.concatenate(
            [np.zeros(2 * len(site.links)), (self.START - self.EMPTY) * self._rank / self._most_running]
        )
        raised = self._raised()
        raised = np.concatenate([raised, raised, raised[plant.pump_link]])
        self._lower += np.where(self._drains, raised, -raised)
        self._wanted: Bools = np.zeros(len(self._givers), dtype=bool)
        self._starved: Bools = np.zeros(len(self._givers), dtype=bool)

    def _raised(self) -> Floats:
        """How far each link's switches move up for its tank's own target, in fill."""
        storage, fills = self._plant.storage, np.linspace(0, 1, 21)
        volumes = (storage.least + fill * (storage.most - storage.least) for fill in fills)
        balances = np.array([storage.balance(storage.levels(each)) for each in volumes])
        raised = np.zeros(len(self._tails))
        for end, link in np.argwhere(~np.isnan(self._own_targets)):
            zone = (self._tails, self._heads)[end][link]
            fill = np.interp(self._own_targets[end, link], balances[:, zone], fills)
            raised[link] = fill - (self.START + self.STOP) / 2
        return np.clip(raised, self.EMPTY - self.START, self.HIGHEST - self.STOP)

    def step(self, readings: Readings, now: float) -> Setpoints:
        levels, links = self._levels(readings), len(self._tails)
        fills = np.concatenate([self._plant.storage.fills(levels), np.ones(len(self._source_heads))])
        giver = fills[self._givers]
        need = np.where(self._drains, self.START + self.STOP - giver, fills[self._takers]) + self._lower
        self._wanted = (need < self.START) | (self._wanted & (need < self.STOP))
        self._starved = ~(giver > self.EMPTY) | (self._starved & (giver < self.RECOVERED))
        on = self._wanted & ~self._starved & ~self._idle
        return Setpoints(self._drive(1.0 * on[:links] - on[links : 2 * links], levels), on[2 * links :])
