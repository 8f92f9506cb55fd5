"""One offline run, from a site and a controller to its outcome."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from controller.site.model import Site
from plant_sim.hydraulics import Hydraulics, Tally
from plant_sim.offline.bill import Bill, billed_tariffs
from plant_sim.offline.controllers import Contender, Stillwell
from plant_sim.offline.loop import Loop
from plant_sim.offline.record import Batch, LevelFigures, Trace
from plant_sim.plant.plant import Plant
from plant_sim.scenario.file import Scenario
from plant_sim.scenario.judge import Judge

_BATCH_ROWS = 256
_BATCH_VALUES = 100_000


@dataclass(frozen=True)
class Trial:
    """What is the same for every controller that is compared."""

    site: Site
    duration: float
    warm_up: float = 0.0
    scenario: Scenario | None = None


@dataclass(frozen=True)
class Outcome:
    controller: Contender
    notes: list[str]
    tally: Tally
    crossings: dict[str, str]
    levels: LevelFigures
    trace: Trace
    judge: Judge | None
    bill: Bill | None


def _batches(plant: Plant, controller: Contender, duration: float, bill: Bill | None) -> Iterator[Batch]:
    site, water, loop = plant.site, plant.water, Loop(plant, controller)
    period = site.control.period
    steps = max(math.ceil(duration / period - 1e-9), 1)
    size = min(_BATCH_ROWS, 1 + _BATCH_VALUES // (len(site.tanks) + len(site.links)))
    for first in range(0, steps + 1, size):
        numbers = np.arange(first, min(first + size, steps + 1))
        times = np.where(numbers == steps, duration, numbers * period)
        levels, flows = np.empty((len(times), len(site.tanks))), np.empty((len(times), len(site.links)))
        for row, moment in enumerate(times.tolist()):
            if moment:
                loop.cycle(moment)
            levels[row], flows[row] = water.levels, water.flows
            if bill:
                bill.read_meters()
        yield Batch(times, levels, flows, plant.storage.balance(levels))


def simulate(
    trial: Trial,
    contender: type[Contender] = Stillwell,
    listeners: Sequence[Callable[[Batch], None]] = (),
    on_start: Callable[[Hydraulics], None] | None = None,
) -> Outcome:
    plant = Plant(trial.site, contender.own_rules)
    with closing(plant.water):
        if on_start:
            on_start(plant.water)
        judge = Judge(trial.scenario, plant) if trial.scenario else None
        controller = contender(plant)
        levels, trace = LevelFigures(plant, trial.warm_up), Trace(trial.site, trial.duration)
        bill = Bill(plant, trial.duration) if billed_tariffs(trial.site) else None
        for batch in _batches(plant, controller, trial.duration, bill):
            for listener in (levels.note, trace.note, *listeners):
                listener(batch)
            if bill:
                bill.note(batch)
            if judge:
                judge.note(batch.times, batch.balance)
        tally = plant.water.tally
        if not trial.warm_up:
            levels.widen(tally.lowest, tally.highest)  # the model also looks between two cycles
        return Outcome(controller, plant.notes, tally, plant.limits.crossings(), levels, trace, judge, bill)
