"""What the `stillwell` and `stillwell-sim` commands have in common."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import UserError

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
StateDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Where state, history and users are kept.",
        show_default="a folder for this site under ~/.local/state/stillwell",
    ),
]
ControllerName = Annotated[
    str | None,
    typer.Option(
        "--controller", metavar="NAME", help="One of the site's controllers.", show_default="the whole site"
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"stillwell {version('stillwell')}")
        raise typer.Exit


def application(summary: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    option = typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")

    @app.callback(help=summary)
    def _options(version: Annotated[bool, option] = False) -> None:
        pass

    return app


def _exit_code(error: UserError) -> int:
    """The units stay failed after code 2, so under systemd it is kept for what only a person can mend.

    What the operating system refused may pass by itself: a port in use, a lock, a disk not yet mounted.
    """
    may_pass = isinstance(error.__context__, OSError)  # `raise ... from None` hides it, but keeps it
    return os.EX_TEMPFAIL if may_pass and os.environ.get("NOTIFY_SOCKET") else 2


def launch(app: typer.Typer) -> None:
    """Run `app`. A user's mistake ends it with a message and exit code 2, not a traceback."""
    for stream in (sys.stdout, sys.stderr):  # a name with an accent must not crash a terminal that lacks it
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # or every library's objects would be walked once more on the way out
    try:
        app()
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(_exit_code(error))
