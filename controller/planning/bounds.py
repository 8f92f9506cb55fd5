"""The volumes between which a plan keeps each band."""

import numpy as np

from controller.arrays import Bools, Floats
from controller.law.aims import Aims
from controller.law.law import Law
from controller.law.network import Network
from controller.planning.stores import Stores
from controller.site.alarm_levels import alarm_levels
from controller.site.model import Tank

_CLEAR_OF_THE_TOP = 0.002  # of a band's range
_LEAST_ROOM = 0.02  # likewise: what a reserve leaves at least, so that there is something to plan with
_TIME_TO_A_SPILL, _MOST_ROOM = 3600.0, 0.3  # room is left for so long of max_inflow, up to this share
_SAMPLES = 21


def reserve_level(tank: Tank) -> float:
    """The reserve is a share of the volume between the limits, which need not be that share of the height."""
    if not tank.reserve:
        return tank.min_level
    levels, volumes = np.array(tank.curve).T
    least, most = np.interp([tank.min_level, tank.max_level], levels, volumes)
    return float(np.interp(least + tank.reserve * (most - least), volumes, levels))


def planned_zones(network: Network) -> Bools:
    """Those that a link with a tariff is there for, and whose level a plan therefore swings."""
    priced = [link.tariff is not None for link in network.site.links.values()]
    return np.isin(np.arange(network.zones), Aims(network).served[priced] if any(priced) else [])


class Bounds:
    """Between `floor` and `ceiling` each reserve is kept, no level limit acts, and no alarm is raised."""

    def __init__(self, stores: Stores, law: Law) -> None:
        self._law = law
        network, guard, site = law.network, law.guard, law.network.site
        low, high, deadband = np.array([alarm_levels(site, name) for name in site.tanks]).T
        for number, tank in enumerate(site.tanks.values()):
            low[number] = max(low[number], tank.low_switch.at if tank.low_switch else 0.0)
            high[number] = min(
                high[number], tank.high_switch.at - deadband[number] if tank.high_switch else np.inf
            )
        reserves = np.array([reserve_level(tank) for tank in site.tanks.values()])
        lowest = np.maximum(reserves, np.maximum(low + deadband, network.min_level))
        highest = np.minimum(high - network.level_tolerance, network.max_level)
        shut = np.isin(list(site.tanks), site.hydraulics.shut_when_full)
        highest = np.where(shut & (high >= network.max_level), network.max_level, highest)

        floor, ceiling = np.zeros((2, stores.count))
        for store in range(stores.count):
            tanks = np.flatnonzero(stores.of_tank == store)
            surface, elevation = network.surface_of(tanks), network.elevation[tanks]
            open_top = ~shut[tanks] if len(tanks) > 1 and not shut[tanks].all() else slice(None)
            floor[store] = surface.volume(float((elevation + lowest[tanks]).max()))
            ceiling[store] = surface.volume(float((elevation + highest[tanks])[open_top].min()))
        self.floor, self.ceiling = stores.bands @ floor, stores.bands @ ceiling

        zones, (least, most), size = slice(network.zones), network.held_volumes, stores.band_usable
        kept = guard.reserves.reshape(2, -1)[:, zones]
        below = guard.buffer[zones] + network.doubt + kept[0]
        self.floor[zones] = np.maximum(self.floor[zones], least + below)
        self.brim = most - kept[1] - network.doubt - _CLEAR_OF_THE_TOP * size[zones]
        self.room_per_flow = (1 + network.flow_tolerance) * (guard.stopping + network.period)
        """A link's flow is not held back while its zone is this times that flow below its `brim`."""
        room = np.zeros(network.nodes)
        for number, link in enumerate(site.links.values()):
            ends = [network.heads[number], *[network.tails[number]] * (link.kind != "pump")]
            room[ends] = np.maximum(room[ends], link.pump_flow * self.room_per_flow[number])
        self.ceiling[zones] = np.minimum(self.ceiling[zones], self.brim - room[zones])
        if not site.hydraulics.effects:  # with them, most of max_inflow is the foreseen flow between zones
            surprise = np.minimum(network.max_inflow * _TIME_TO_A_SPILL, _MOST_ROOM * size[zones])
            self.ceiling[zones] = np.minimum(self.ceiling[zones], most - surprise)
        self.highest = stores.bands @ ceiling
        """The ceiling without regard to the level limits."""
        self.floor = np.minimum(self.floor, self.ceiling - _LEAST_ROOM * size)

    def aims(self) -> Floats:
        """Where the law would hold each band now; halfway for one that it gives no aim."""
        network, aims = self._law.network, self._law.aims
        volumes = (self.floor + self.ceiling) / 2
        held = aims.nominal if aims.shift is None else aims.nominal - aims.shift
        for zone in np.flatnonzero(held == held).tolist():
            samples = np.linspace(network.min_volume[zone], network.max_volume[zone], _SAMPLES)
            volumes[zone] = np.interp(held[zone], [network.balance_at(zone, v) for v in samples], samples)
        return volumes
