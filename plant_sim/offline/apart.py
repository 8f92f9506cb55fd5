"""Where one controller's part lies in the whole plant: its share of the readings, and of the setpoints."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from controller.arrays import Ints
from controller.site.model import Site
from controller.supervisor import FoundSetpoints, LevelReadings, PumpReadings, Readings
from plant_sim.hydraulics import Setpoints
from plant_sim.plant.plant import Plant


def _places(names: Iterable[str], among: Iterable[str]) -> Ints:
    number = {name: n for n, name in enumerate(among)}
    return np.array([number[name] for name in names], dtype=np.intp)


class Excerpt:
    def __init__(self, plant: Plant, part: Site) -> None:
        self._plant, self._devices = plant, part.devices
        self._tanks, self._links = (
            _places(part.tanks, plant.site.tanks),
            _places(part.links, plant.site.links),
        )
        self._pumps = np.flatnonzero(np.isin(plant.pump_link, self._links))
        self._own_number = {link: own for own, link in enumerate(self._links.tolist())}

    def readings(self, whole: Readings) -> Readings:
        links, pumps, found, own = self._links, whole.pumps, whole.found, self._own_number
        return Readings(
            levels=self._levels(whole.levels),
            meters=whole.meters[links],
            ready=whole.ready[links],
            lost={name: cause for name, cause in whole.lost.items() if name in self._devices},
            backup_levels=whole.backup_levels and self._levels(whole.backup_levels),
            switches=None if whole.switches is None else whole.switches[:, self._tanks],
            pumps=pumps and PumpReadings(ready=pumps.ready[self._pumps], running=pumps.running[self._pumps]),
            found=found and FoundSetpoints(drive=found.drive[links], running=found.running[self._pumps]),
            not_ready_as={
                (own[link], pump): why for (link, pump), why in whole.not_ready_as.items() if link in own
            },
        )

    def _levels(self, whole: LevelReadings) -> LevelReadings:
        return replace(whole, **{key: values[self._tanks] for key, values in vars(whole).items()})

    def setpoints(self, own: Setpoints) -> Setpoints:
        """The other links keep what they have."""
        drive, running = self._plant.setpoints.drive.copy(), self._plant.setpoints.running.copy()
        drive[self._links], running[self._pumps] = own.drive, own.running
        return Setpoints(drive, running)
