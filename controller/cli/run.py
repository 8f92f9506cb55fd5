"""`stillwell run`."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.shell import ControllerName, SitePath, StateDir

_STOPS = (signal.SIGTERM, signal.SIGINT)
_STOP_NOT_CONFIRMED = 3  # not 2, after which systemd leaves the unit down


def run(
    path: SitePath,
    state_dir: StateDir = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where the console listens.", show_default="127.0.0.1:8080"),
    ] = None,
    observe: Annotated[bool, typer.Option("--observe", help="Compute and show, but write nothing.")] = False,
    controller: ControllerName = None,
) -> None:
    """Control the site. SIGTERM or Ctrl-C stops every link; SIGHUP reloads the site file.

    With a standby at hand, a stop hands the links over instead. It exits with 3 if a stop is not confirmed.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in _STOPS:  # until the cycle starts, nothing has been written
        signal.signal(number, lambda *_: sys.exit(0))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads that spin would only add jitter
    _serve(path, state_dir, listen, observe, controller)


def _serve(
    path: Path, state_dir: Path | None, listen: str | None, observe: bool, controller: str | None
) -> None:
    import asyncio
    import gc

    gc.disable()  # loading the libraries makes little garbage, and looking for it takes a tenth of the start
    from controller.mqtt.publisher import publishing
    from controller.service.logs import logging_to_stderr
    from controller.service.runner import Service
    from controller.service.state_dirs import default_state_dir
    from controller.web.console import console

    with logging_to_stderr():
        service = Service(path, state_dir or default_state_dir(path, controller), observe, controller)
        with console(service, listen, beside=publishing), asyncio.Runner() as runner:
            gc.enable()
            gc.collect()
            gc.freeze()  # or each full collection would walk every library's objects in the middle of a cycle
            gc.collect()  # or the next one would wait for garbage in proportion to all that was frozen
            runner.run(service.run())
            for number in (
                *_STOPS,
                signal.SIGHUP,
            ):  # a second signal must not cut the console's last save short
                runner.get_loop().remove_signal_handler(number)
                signal.signal(number, signal.SIG_IGN)
    if service.stops_unconfirmed:
        raise typer.Exit(_STOP_NOT_CONFIRMED)
