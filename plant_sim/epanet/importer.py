"""From an .inp file to a site file."""

import os
import tomllib
from contextlib import closing
from pathlib import Path

from controller.errors import UserError
from controller.site.load import parse_site
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.design import Design
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.report import report
from plant_sim.epanet.site_text import SiteText
from plant_sim.epanet.survey import Surveyor
from plant_sim.epanet.zones import Layout


def convert(network: Path, site: Path) -> tuple[str, str]:
    """The text of a site file that is to be saved at `site`, and the report."""
    with closing(Engine(network)) as engine:
        controls = Controls(engine)
        layout = Layout(engine, controls)
        if not any(zone.tanks for zone in layout.zones):
            remedy = "add the network's tanks to [TANKS], each with a MaxLevel above its MinLevel"
            raise UserError(f"{network} has no tank, so there is no level to control; {remedy}")
        survey = Surveyor(engine, controls, layout).run()
        if not survey.moments:
            raise UserError(f"{network} does not run: {survey.failure}; mend it in EPANET first")
        design = Design(engine, layout, survey)
        summary = report(design)
        text = SiteText(design).text(_seen_from(site, network), summary)
    parse_site(tomllib.loads(text), site)
    return text, summary


def _seen_from(site: Path, network: Path) -> str:
    """Relative where the two are near each other, so that their folder can be moved."""
    folder, model = site.absolute().parent.resolve(), network.resolve()
    near = model.is_relative_to(folder.parent) and len(folder.parent.parts) > 1
    return Path(os.path.relpath(model, folder) if near or model.is_relative_to(folder) else model).as_posix()
