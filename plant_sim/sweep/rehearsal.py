"""A site under Stillwell that can be run on, or have faults tried on copies of the state it has reached."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from controller.arrays import Floats
from controller.site.model import Site
from controller.supervisor import Snapshot
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.loop import Loop
from plant_sim.plant.plant import Plant
from plant_sim.scenario.events import Event
from plant_sim.sweep.alarm_watch import AlarmWatch, RaisedAlarm, most_in_ten_minutes
from plant_sim.sweep.forks import Progress, in_forks

_CYCLES_IN_A_REPORT = 50


@dataclass(frozen=True, kw_only=True)
class Harm:
    tank: str
    way: Literal["dry", "spill"]
    after: float
    volume: float
    """Unserved, or lost over the rim."""


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """What happened in some time. Times count from its start, and lists are in their order."""

    harms: list[Harm]
    alarms: list[RaisedAlarm]
    most_alarms: int
    """In any ten minutes."""
    flows: Floats
    """Each link's mean, either way."""
    failure: str | None
    """Why an EPANET model's results cannot be trusted from some moment of it on."""


class _Watched(Stillwell):
    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.alarms = {process.name: AlarmWatch() for process in self.processes}

    def note(self, snapshot: Snapshot) -> None:
        self.alarms[snapshot.site.controller].note(snapshot)


def _unwatched(share: float) -> None:
    """For a caller that shows no progress."""


class Rehearsal:
    def __init__(self, site: Site) -> None:
        self.plant = Plant(site)
        self._controller = _Watched(self.plant)
        self._loop = Loop(self.plant, self._controller)

    def close(self) -> None:
        self.plant.water.close()

    def run(self, seconds: float, progress: Progress = _unwatched) -> Stretch:
        plant, watches = self.plant, self._controller.alarms.values()
        tally, start, period = plant.water.tally, plant.time, plant.site.control.period
        before = np.array([tally.dry_time, tally.spilled])
        volumes, moved, failure = np.array([tally.unmet, tally.spilled]), tally.moved.copy(), tally.failure
        first = np.full(before.shape, np.inf)
        for watch in watches:
            watch.forget()
        cycles = max(math.ceil(seconds / period - 1e-9), 1)
        for cycle in range(1, cycles + 1):
            self._loop.cycle(start + cycle * period)
            if np.count_nonzero(harmed := (tally.dry_time, tally.spilled) > before):
                first[harmed], before[harmed] = cycle * period, np.inf
            if cycle % _CYCLES_IN_A_REPORT == 0:
                progress(cycle / cycles)
        progress(1.0)
        volumes, names = (tally.unmet, tally.spilled) - volumes, list(plant.site.tanks)
        harms = [
            Harm(
                tank=names[tank],
                way="spill" if row else "dry",
                after=float(first[row, tank]),
                volume=max(float(volumes[row, tank]), 0.0),
            )
            for row, tank in np.argwhere(np.isfinite(first))
        ]
        raised = (alarm for watch in watches for alarm in watch.raised.values())
        alarms = [replace(alarm, time=max(alarm.time - start, 0.0)) for alarm in raised]
        return Stretch(
            harms=sorted(harms, key=lambda harm: harm.after),
            alarms=sorted(alarms, key=lambda alarm: (alarm.time, alarm.kind, alarm.subject)),
            most_alarms=most_in_ten_minutes(sorted(time for watch in watches for time in watch.times)),
            flows=(tally.moved - moved) / (cycles * period),
            failure=None if failure else tally.failure,
        )

    def try_each(
        self, events: Sequence[Event | None], seconds: float, progress: Progress = _unwatched
    ) -> list[Stretch]:
        """Each from the present state, which stays as it is. None stands for no fault."""
        return in_forks([partial(self._suffer, event, seconds) for event in events], progress)

    def _suffer(self, event: Event | None, seconds: float, progress: Progress) -> Stretch:
        if event:
            self.plant.schedule(event)
        return self.run(seconds, progress)
