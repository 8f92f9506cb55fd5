"""`stillwell-sim import`."""

from pathlib import Path
from typing import Annotated

import typer


def import_model(
    network: Annotated[Path, typer.Argument(metavar="NETWORK.inp", help="The EPANET model.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="SITE", help="The site file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace SITE if it exists.")] = False,
) -> None:
    """Make a site file from an EPANET model."""
    raise NotImplementedError
