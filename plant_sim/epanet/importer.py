"""From an .inp file to a site file."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path

from controller.errors import UserError
from controller.site.errors import suggest
from controller.site.hydraulics import MAX_PLANNED_TANKS
from controller.site.load import parse_site
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.crossings import Crossings
from plant_sim.epanet.design import Design
from plant_sim.epanet.effects import Effects
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.report import report
from plant_sim.epanet.site_text import SiteText
from plant_sim.epanet.survey import Surveyor
from plant_sim.epanet.zones import Layout

USUAL_RESERVE = 0.25
_LEAST_MOMENTS = 200


def convert(
    network: Path, site: Path, reserve: float = USUAL_RESERVE, pressures: Mapping[str, float] | None = None
) -> tuple[str, str]:
    """The text of a site file that is to be saved at `site`, and the report. `pressures` go by junction."""
    with closing(Engine(network)) as engine:
        named = {_junction(engine, name): head for name, head in (pressures or {}).items()}
        design = _design(engine, named)
        text, effects = SiteText(design, reserve).text(_seen_from(site, network)), None
        if (
            design.walk
            and len(design.walk.counts) >= _LEAST_MOMENTS
            and len(design.walk.tanks) <= MAX_PLANNED_TANKS
        ):
            effects = Effects(design, design.walk, parse_site(tomllib.loads(text), site), named)
            text = SiteText(design, reserve).text(_seen_from(site, network), effects)
        summary = report(design, effects)
    text = "".join(f"# {line}".rstrip() + "\n" for line in summary.splitlines()) + text
    parse_site(tomllib.loads(text), site)
    return text, summary


def _junction(engine: Engine, name: str) -> int:
    junctions = [
        one for one, kind in zip(engine.node_ids, engine.node_types, strict=True) if kind == en.JUNCTION
    ]
    if name not in junctions:
        raise UserError(f'--pressure: {engine.path} has no junction "{name}"; {suggest(name, junctions)}')
    return engine.node_ids.index(name)


def _design(engine: Engine, watched: Iterable[int]) -> Design:
    controls = Controls(engine)
    layout = Layout(engine, controls)
    if not any(zone.tanks for zone in layout.zones):
        remedy = "add the network's tanks to [TANKS], each with a MaxLevel above its MinLevel"
        raise UserError(f"{engine.path} has no tank, so there is no level to control; {remedy}")
    crossings = Crossings(engine, controls, layout)
    survey = Surveyor(engine, controls, layout, crossings.found).run()
    if not survey.moments:
        raise UserError(f"{engine.path} does not run: {survey.failure}; mend it in EPANET first")
    return Design(engine, controls, layout, crossings, survey, watched)


def _seen_from(site: Path, network: Path) -> str:
    """Relative where the two are near each other, so that their folder can be moved."""
    folder, model = site.absolute().parent.resolve(), network.resolve()
    near = model.is_relative_to(folder.parent) and len(folder.parent.parts) > 1
    return Path(os.path.relpath(model, folder) if near or model.is_relative_to(folder) else model).as_posix()
