"""`stillwell-sim serve`."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.shell import SitePath
from plant_sim.cli.scenarios import JunitPath, ScenarioPath, check_junit, pronounce
from plant_sim.files import check_outputs, data_files


def serve(
    site: SitePath,
    bind: Annotated[
        str | None, typer.Option(metavar="HOST", help="Listen on this address instead of loopback.")
    ] = None,
    free_ports: Annotated[
        Path | None,
        typer.Option(metavar="COPY", help="Use free ports, and write a copy of the site that names them."),
    ] = None,
    wait_for_master: Annotated[
        bool, typer.Option("--wait-for-master", help="Hold the water still until the first request.")
    ] = False,
    scenario: ScenarioPath = None,
    junit: JunitPath = None,
) -> None:
    """Serve the plant as the Modbus devices that the site names."""
    from plant_sim.devices.session import Session

    check_junit(scenario, junit)
    session = Session(site, scenario, wait_for_master)
    check_outputs([free_ports, junit], [site, scenario, *data_files(session.site)])
    session.run(bind, free_ports)
    if session.judge:
        pronounce(session.judge, junit)
