"""The offline cycle: read, decide, write, and let time pass."""

from plant_sim.offline.controllers import Contender
from plant_sim.offline.field import OfflineField
from plant_sim.plant.plant import Plant


class Loop:
    def __init__(self, plant: Plant, controller: Contender) -> None:
        self._plant, self._machines = plant, [_Machine(plant, each) for each in controller.processes]

    def cycle(self, until: float) -> None:
        for machine in self._machines:
            machine.cycle()
        self._plant.advance_to(until)


class _Machine:
    def __init__(self, plant: Plant, process: Contender) -> None:
        self._plant, self._process = plant, process
        self._field = OfflineField(plant, process.devices)
        self._deaths = 0

    def cycle(self) -> None:
        plant, process, now = self._plant, self._process, self._plant.time
        if plant.faults.is_down(process.name):
            return
        if self._deaths != (deaths := plant.faults.deaths_of(process.name)):
            self._deaths, self._field = deaths, OfflineField(plant, process.devices)
            process.restart()
        process.delivered(now, self._field.write(process.step(self._field.read(), now)))
