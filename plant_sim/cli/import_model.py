"""`stillwell-sim import`."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import UserError

_MOST_HEAD = 1000


def import_model(
    network: Annotated[Path, typer.Argument(metavar="NETWORK.inp", help="The EPANET model.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="SITE", help="The site file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace SITE if it exists.")] = False,
    reserve: Annotated[
        str, typer.Option(metavar="SHARE", help="What a plan keeps in each tank, between its limits.")
    ] = "25 %",
    pressure: Annotated[
        list[str] | None,
        typer.Option(
            metavar="JUNCTION=HEAD", help="A pressure that a plan keeps, such as J55=42m. Repeat it for more."
        ),
    ] = None,
) -> None:
    """Make a site file from an EPANET model."""
    from plant_sim.epanet import need_engine

    need_engine()
    from plant_sim.epanet.importer import convert

    try:
        _check_output(network, output, force)
        text, report = convert(network, output, _reserve(reserve), _pressures(pressure or []))
        _write(output, text)
    except OSError as error:
        raise UserError(f"{output} cannot be written ({error.strerror}); choose another place") from None
    site = shlex.quote(str(output))
    print(f"{report}\n\nWrote {output}. Next:\n  stillwell check {site}")
    print(f"  stillwell-sim run {site} --duration 7d --warm-up 1d --compare --plot compare.png")


def _reserve(text: str) -> float:
    from controller.site.units import parse_quantity

    try:
        share = parse_quantity(text, "percentage").value
    except ValueError as error:
        raise UserError(f"--reserve: {error}") from None
    if not 0 <= share < 1:
        raise UserError(f'--reserve: "{text}" must be from 0 % to under 100 %')
    return share


def _pressures(given: list[str]) -> dict[str, float]:
    from controller.site.hydraulics import MAX_PRESSURES
    from controller.site.units import METRE_OF_WATER, parse_quantity

    if len(given) > MAX_PRESSURES:
        raise UserError(f"--pressure: at most {MAX_PRESSURES} may be named")
    heads: dict[str, float] = {}
    for text in given:
        junction, _, head = (part.strip() for part in text.rpartition("="))
        if not junction:
            raise UserError(f'--pressure: "{text}" names no junction; write it as J55=42m')
        if junction in heads:
            raise UserError(f'--pressure: "{junction}" is named twice; name it once')
        try:
            quantity = parse_quantity(head, "length", "pressure")
        except ValueError as error:
            raise UserError(f"--pressure {junction}: {error}") from None
        heads[junction] = quantity.value / (METRE_OF_WATER if quantity.unit.dimension == "pressure" else 1)
        if not 0 <= heads[junction] <= _MOST_HEAD:
            raise UserError(f'--pressure {junction}: "{head}" must be from 0 to {_MOST_HEAD} m of water')
    return heads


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
