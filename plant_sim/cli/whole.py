"""The option that runs a site with controllers as one process."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from controller.site.model import Site

Whole = Annotated[bool, typer.Option("--whole", help="Run the site's controllers as one process, not apart.")]


def load(path: Path, whole: bool) -> "Site":
    from controller.site.load import load_site

    site = load_site(path)
    return site.model_copy(update={"controllers": {}}) if whole else site
