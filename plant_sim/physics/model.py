"""The water of a site, moved forward in time. Every volume that leaves one place arrives at another.

Where only pumps and consumers move water, a step of any length has a closed form, and levels are also looked
at inside it, so that a dip between two cycles is seen. Gravity, a dry tank or a spill takes short steps by
the midpoint rule.
"""

import math

import numpy as np

from controller.arrays import Bools, Floats, Ints, total
from controller.planning.power import PowerCurves
from controller.site.model import Site
from plant_sim.demand import Demand
from plant_sim.hydraulics import Setpoints, Tally, Upsets
from plant_sim.physics.equipment import Equipment, pump_links
from plant_sim.physics.gravity import Gravity
from plant_sim.physics.storage import Storage

_LOOKS = np.array([1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])[:, None]
"""Moments inside a step, closest at its start, where a lagging flow still runs the old way."""
_LONGEST_STEP = 60.0  # seconds for which one value of the demand stands
_MOST_STEPS_IN_A_PERIOD = 200
_SWEEPS = 30


def initial_levels(site: Site) -> Floats:
    given = {name: tank.initial_level for name, tank in site.sim.tanks.items()}
    return np.array(
        [
            (tank.min_level + tank.max_level) / 2 if (level := given.get(name)) is None else level
            for name, tank in site.tanks.items()
        ]
    )


def _rationed(held: Floats, givers: Ints, takers: Ints, moved: Floats, drawn: Floats) -> Floats:
    """The share of what is asked of each zone that it has to give; last comes the sources' 1."""
    size = len(held) + 1
    asked = np.maximum(total(givers, moved, size)[:-1] + drawn, 1e-300)
    share = np.ones(size)
    for sweep in range(_SWEEPS + size):
        there = held + total(takers, moved * share[givers], size)[:-1]
        short = np.flatnonzero(asked * share[:-1] > there * (1 + 1e-14) + 1e-300)
        if not len(short):
            break
        # Round a loop of dry tanks the shares shrink for ever, so in the end inflow waits for the next step.
        share[short] = (there if sweep < _SWEEPS else held)[short] / asked[short]
    return share


class Physics:
    """Implements `Hydraulics`."""

    start_clock = 0.0

    def __init__(self, site: Site, demand: Demand | None = None) -> None:
        self._storage = storage = Storage(site)
        self._equipment = Equipment(site)
        self._gravity = gravity = Gravity(site, storage, self._equipment)
        self._demand = demand or Demand(site)
        self._links = len(site.links)
        self._shortest = site.control.period / _MOST_STEPS_IN_A_PERIOD
        self._time = 0.0
        self._volumes = np.minimum(storage.volumes(initial_levels(site)), storage.capacity)
        self._least = np.tile(self._volumes, (len(_LOOKS), 1))
        self._most = self._least.copy()
        self._given: Floats | float = 1.0
        """The share of each link's flow that its tank could give."""
        self._tally = Tally(site)
        self._tally.starts = self._equipment.starts
        self._power = PowerCurves(site) if any(link.power for link in site.links.values()) else None
        self._pump_link, self._metered = pump_links(site), np.zeros(self._links)
        self._perched = np.flatnonzero(storage.empty_at > 0)
        """Tanks that can be empty while their zone still has water."""
        rims = np.array([tank.elevation + tank.height for tank in site.tanks.values()])
        by_rim = np.argsort(rims)
        self._overflow = np.zeros(storage.size, dtype=np.intp)
        self._overflow[storage.zone[by_rim]] = by_rim
        """The tank of each zone that fills last."""
        rows = (storage.size + 1) * np.arange(len(_LOOKS))[:, None]
        self._look_tails, self._look_heads = (rows + gravity.tails).ravel(), (rows + gravity.heads).ravel()
        self._step_length = math.nan
        self._moments = self._left = self._lagging = np.empty(0)

    @property
    def tally(self) -> Tally:
        self._tally.lowest = self._storage.levels(self._least.min(axis=0))
        self._tally.highest = self._storage.levels(self._most.max(axis=0))
        return self._tally

    @property
    def levels(self) -> Floats:
        return self._storage.levels(self._volumes)

    @property
    def flows(self) -> Floats:
        flows, valves = self._equipment.output * self._given, self._equipment.valves
        if len(valves):
            drops = self._gravity.drops(self._volumes)[: len(valves)]
            flows[valves] *= np.copysign(np.sqrt(np.abs(drops)), drops)
        return flows

    @property
    def running(self) -> Bools:
        return self._equipment.running

    def advance(self, seconds: float, setpoints: Setpoints, upsets: Upsets) -> None:
        self._equipment.aim(setpoints, upsets)
        steps = math.ceil(seconds / _LONGEST_STEP)
        for _ in range(steps):
            length = seconds / steps
            usual = self._demand.at(self._time + length / 2)
            demand = np.where(np.isnan(upsets.demand), usual, upsets.demand)
            if self._gravity.acts or np.count_nonzero(upsets.leak):
                self._creep(length, demand, self._gravity.leak + upsets.leak, length)
            elif not self._coast(length, demand):
                self._creep(length, demand, upsets.leak, length / 4)
            self._time += length
            if len(self._perched):
                self._count_empty(length)
            if self._power:
                self._count_energy(self._power, length)

    def _count_energy(self, power: PowerCurves, seconds: float) -> None:
        moved, running = self._tally.moved.copy(), self._pump_link[self._equipment.running]
        watts = power.watts((moved - self._metered) / seconds, np.bincount(running, minlength=self._links))
        self._tally.use_energy(watts * seconds)
        self._metered = moved

    def _count_empty(self, seconds: float) -> None:
        storage, tanks = self._storage, self._perched
        empty = self._volumes[storage.zone[tanks]] <= storage.empty_at[tanks]
        self._tally.dry_time[tanks] += seconds * empty

    def close(self) -> None:
        """There is nothing to release."""

    def _coast(self, seconds: float, demand: Floats) -> bool:
        """Take an exact step, unless a zone would run dry or spill in it."""
        equipment, storage = self._equipment, self._storage
        if seconds != self._step_length:
            self._step_length, self._moments = seconds, seconds * _LOOKS
            left, self._lagging = equipment.memory(self._moments)
            self._left = left[-1]
        gap = equipment.output - equipment.target
        moved = equipment.target * self._moments + gap * self._lagging
        size, flat = len(_LOOKS) * (storage.size + 1), moved.ravel()
        gained = total(self._look_heads, flat, size) - total(self._look_tails, flat, size)
        path = gained.reshape(len(_LOOKS), -1)[:, :-1] - storage.by_zone(demand) * self._moments
        path += self._volumes
        if np.count_nonzero(path <= 0) or np.count_nonzero(path > storage.capacity):
            return False
        equipment.output = equipment.target + gap * self._left
        self._given = 1.0
        self._arrive(path[-1], path, moved[-1])
        return True

    def _arrive(self, volumes: Floats, path: Floats, moved: Floats) -> None:
        self._volumes = volumes
        np.minimum(self._least, path, out=self._least)
        np.maximum(self._most, path, out=self._most)
        self._tally.moved += np.abs(moved)

    def _creep(self, seconds: float, demand: Floats, leak: Floats, longest: float) -> None:
        equipment, gravity = self._equipment, self._gravity
        longest = min(longest, gravity.longest_step(demand, leak))
        while seconds > 0:
            length = max(min(longest, equipment.stroke_step()), self._shortest)
            length = seconds / math.ceil(seconds / length - 1e-9) if length < seconds else seconds
            if len(equipment.valves):
                equipment.travel(length)
            left, lagging = equipment.memory(length)
            gap = equipment.output - equipment.target
            openness = np.concatenate([equipment.target * length + gap * lagging, gravity.pipes * length])
            equipment.output = equipment.target + gap * left
            self._midpoint(length, openness, demand * length, leak * length)
            seconds -= length

    def _midpoint(self, seconds: float, openness: Floats, demand: Floats, leak: Floats) -> None:
        """`demand` and `leak` are volumes over this step."""
        gravity, storage = self._gravity, self._storage
        used, leaks = storage.by_zone(demand), np.count_nonzero(leak)
        halfway = self._volumes
        for _ in range(2 if leaks or len(gravity.edges) else 1):
            moved = gravity.carry(openness, halfway)
            lost = gravity.leaking(leak, halfway) if leaks else 0.0
            volumes = self._volumes + self._gain(moved) - used - lost
            halfway = np.minimum(np.maximum((self._volumes + volumes) / 2, 0.0), storage.capacity)
        self._given = 1.0
        if np.count_nonzero(volumes <= 0):
            moved, volumes = self._run_dry(seconds, moved, demand, lost)
        if np.count_nonzero(volumes > storage.capacity):
            self._tally.spilled[self._overflow] += np.maximum(volumes - storage.capacity, 0.0)
            volumes = np.minimum(volumes, storage.capacity)
        self._arrive(volumes, volumes, moved[: self._links])

    def _gain(self, moved: Floats) -> Floats:
        gravity, size = self._gravity, self._storage.size + 1
        return (total(gravity.heads, moved, size) - total(gravity.tails, moved, size))[:-1]

    def _run_dry(
        self, seconds: float, moved: Floats, demand: Floats, lost: Floats | float
    ) -> tuple[Floats, Floats]:
        """A zone gives only what it has, and all who draw on it go short alike."""
        gravity, storage = self._gravity, self._storage
        givers = np.where(moved < 0, gravity.heads, gravity.tails)
        takers = np.where(moved < 0, gravity.tails, gravity.heads)
        wanted = np.maximum(demand, 0.0)
        held = self._volumes + storage.by_zone(wanted - demand)
        drawn = storage.by_zone(wanted) + lost
        share = _rationed(held, givers, takers, np.abs(moved), drawn)
        denied = np.abs(moved) * (1 - share[givers])
        denied[gravity.edges] = 0.0  # a pipe asks for nothing: it just stops running
        self._tally.starved[self._overflow] += total(givers, denied, storage.size + 1)[:-1]
        moved = moved * share[givers]
        volumes = np.maximum(held + self._gain(moved) - drawn * share[:-1], 0.0)
        self._given = share[givers[: self._links]]
        self._tally.unmet += wanted * (1 - share[storage.zone])
        dry = volumes <= 1e-12 * storage.capacity
        self._tally.dry_time += seconds * (dry[storage.zone] & (storage.empty_at == 0))
        return moved, volumes
