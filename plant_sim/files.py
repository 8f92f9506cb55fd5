"""The files that come with the simulator, and those that it writes for its user."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from controller.errors import UserError

if TYPE_CHECKING:
    from controller.site.model import Site


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def shipped(name: str) -> Path:
    """A file of config/, which lies inside this package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return (package if (package / "config").is_dir() else package.parent) / "config" / name


def data_files(site: "Site") -> list[Path]:
    """The model, the measurements and the prices that a site's plant is made from."""
    tables = [tank.measured.file for tank in site.sim.tanks.values() if tank.measured]
    tables += [tariff.day_ahead.file for tariff in site.tariffs.values() if tariff.day_ahead]
    return [site.sim.epanet.model, *tables] if site.sim.epanet else tables


def _identity(path: Path) -> object:
    """One file can have several names: by links, or where capitals make no difference."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before a long run rather than after it, what could not be written or would destroy a file."""
    taken = {_identity(path) for path in inputs if path}
    for path in filter(None, outputs):
        if _identity(path) in taken:
            raise UserError(
                f"{path} is already used by this run, and would be overwritten; choose another name"
            )
        taken.add(_identity(path))
        if not path.parent.is_dir():
            raise UserError(f"cannot write {path}: there is no folder {path.parent}; make it first")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UserError(
                f"cannot write {path}: it is a folder, or not yours to write; choose another name"
            )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


@contextmanager
def create(path: Path) -> Iterator[TextIO]:
    with writing(path), path.open("w", encoding="utf-8", newline="") as file:
        yield file
