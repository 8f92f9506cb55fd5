"""`stillwell-sim import`."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import UserError


def import_model(
    network: Annotated[Path, typer.Argument(metavar="NETWORK.inp", help="The EPANET model.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="SITE", help="The site file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace SITE if it exists.")] = False,
) -> None:
    """Make a site file from an EPANET model."""
    from plant_sim.epanet import need_engine

    need_engine()
    from plant_sim.epanet.importer import convert

    try:
        _check_output(network, output, force)
        text, report = convert(network, output)
        _write(output, text)
    except OSError as error:
        raise UserError(f"{output} cannot be written ({error.strerror}); choose another place") from None
    site = shlex.quote(str(output))
    print(f"{report}\n\nWrote {output}. Next:\n  stillwell check {site}")
    print(f"  stillwell-sim run {site} --duration 7d --warm-up 1d --compare --plot compare.png")


def _check_output(network: Path, output: Path, force: bool) -> None:
    if not output.parent.is_dir():
        raise UserError(f"There is no folder {output.parent}; make it, or choose another place")
    if not output.exists():
        return
    if not output.is_file():
        raise UserError(f"{output} is not a file; name one, such as site.toml")
    if network.exists() and output.samefile(network):
        raise UserError(f"{output} is the model itself; name another file, such as site.toml")
    if not force:
        raise UserError(f"{output} exists; name another file, or add --force to replace it")


def _write(output: Path, text: str) -> None:
    """Whole or not at all, so that a full disk costs nobody their old file."""
    output = output.resolve()
    with tempfile.TemporaryDirectory(dir=output.parent) as folder:
        draft = Path(folder, output.name)
        draft.write_text(text, encoding="utf-8")
        draft.replace(output)
