"""A copy of a site file that points a master at the simulator, and works from any folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from controller.site.model import Site
from controller.site.sections import Section
from controller.site.text import read_toml
from plant_sim.files import create


def _portable(given: Any, parsed: object) -> Any:
    """`given` with its keys in lower case and its paths made absolute. `parsed` is what it was read as."""
    if isinstance(parsed, Path):
        return str(parsed)
    if isinstance(parsed, Section) and isinstance(given, dict):
        return {k.lower(): _portable(value, getattr(parsed, k.lower(), None)) for k, value in given.items()}
    if isinstance(parsed, Mapping):
        return {name: _portable(value, parsed.get(name)) for name, value in given.items()}
    if isinstance(parsed, tuple) and isinstance(given, list) and len(given) == len(parsed):
        return [_portable(*pair) for pair in zip(given, parsed, strict=True)]
    return given


def write_copy(site: Site, original: Path, urls: Mapping[str, str], copy: Path) -> None:
    table = _portable(read_toml(original), site) | {"name": site.name}
    for name, url in urls.items():
        table["devices"][name]["url"] = url
    with create(copy) as file:
        file.write(tomli_w.dumps(table))
