"""`stillwell-sim demo`."""

from typing import Annotated

import typer

from plant_sim.cli.times import seconds


def demo(
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="End after this long, such as 60s. Default: at Ctrl-C.")
    ] = None,
) -> None:
    """Watch the service balance virtual tanks over real Modbus TCP, ride out a fault, and plan."""
    from plant_sim.demo.show import run_demo

    run_demo(None if duration is None else seconds("--duration", duration))
