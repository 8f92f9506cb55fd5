"""`stillwell-sim run --replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import UserError
from plant_sim.files import writing

if TYPE_CHECKING:
    from plant_sim.hydraulics import Hydraulics
    from plant_sim.offline.simulate import Trial

ReplayPath = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.inp", help="Write the EPANET model with what Stillwell did as timed controls."
    ),
]


class ReplayFile:
    def __init__(self, path: Path, trial: "Trial") -> None:
        """Refuses, before the run, what controls alone could not repeat."""
        self._path, sim = path, trial.site.sim
        if sim.epanet is None:
            remedy = "make a site from one with stillwell-sim import"
            raise UserError(f'--replay: the site "{trial.site.name}" has no EPANET model; {remedy}')
        extra = [
            f"sim.tanks.{name}.{key}"
            for name, tank in sim.tanks.items()
            for key in ("measured", "leak")
            if getattr(tank, key)
        ]
        events = trial.scenario.events if trial.scenario else ()
        extra += [
            f"the scenario's {one.kind} on {one.subject}" for one in events if one.kind in ("demand", "leak")
        ]
        if extra:
            raise UserError(
                f"--replay: the model does not have the water drawn by {', '.join(dict.fromkeys(extra))},"
                " so EPANET could not repeat the run; remove that, or put it into the model itself"
            )

    def follow(self, water: "Hydraulics") -> None:
        from plant_sim.epanet.plant import ModelPlant

        assert isinstance(water, ModelPlant)
        self._replay = water.record()

    def save(self) -> None:
        text = self._replay.text()
        with writing(self._path):
            self._path.write_bytes(text)
