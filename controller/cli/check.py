"""`stillwell check`."""

import json
import os
from typing import Annotated

import typer

from controller.cli.shell import SitePath
from controller.site.errors import SiteError


def check(
    path: SitePath,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, in SI units.")] = False,
) -> None:
    """Validate a site and explain it. Exit code 0: fine; 1: valid, but cannot be balanced; 2: invalid."""
    from controller.alarms import unset_variables, unusable_urls
    from controller.cli.review import as_data, as_text
    from controller.cli.review.findings import Review
    from controller.site.load import load_site, require_extras

    try:
        site = require_extras(load_site(path), path)
        if problems := list(unusable_urls(site)):
            raise SiteError(path, problems)
    except SiteError as error:
        if as_json:
            print(json.dumps(as_data.invalid(error), indent=2))
        raise
    # The service's environment is seldom that of this shell.
    for problem in (*unset_variables(site), *site.unset_passwords(os.environ)):
        typer.echo(f"Not checked: {problem}", err=True)
    review = Review(site)
    if as_json:
        print(json.dumps(as_data.valid(review), indent=2, allow_nan=False))
    else:
        typer.echo("\n".join(as_text.report(review)))
    raise typer.Exit(int(bool(review.problems)))
