"""`stillwell-sim faults`."""

import json
import signal
import sys
import time
from typing import Annotated

import typer

from controller.cli.shell import SitePath
from plant_sim.cli.whole import Whole, load

_REFRESH = 0.1  # seconds
_MANY_CYCLES = 2_000_000


def faults(
    site: SitePath,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON, in SI units.")] = False,
    whole: Whole = False,
) -> None:
    """Try every single fault for a day; exit 1 if one lets a tank run dry or spill."""
    from rich.console import Console
    from rich.progress import Progress

    from plant_sim.sweep.as_data import as_data
    from plant_sim.sweep.as_text import print_sweep
    from plant_sim.sweep.findings import DURATION, LEARNING, sweep
    from plant_sim.sweep.single_faults import single_faults

    loaded, console = load(site, whole), Console(stderr=True)
    count = len(list(single_faults(loaded)))
    if (cycles := (LEARNING + (count + 1) * DURATION) / loaded.control.period) > _MANY_CYCLES:
        remedy = "a copy of the site with a longer period is quicker"
        print(f"This takes {cycles / 1e6:,.0f} million cycles; {remedy}. Ctrl-C stops.", file=sys.stderr)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that it cleans up
    # The bar must not have a thread of its own, because this process forks.
    with Progress(
        console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
    ) as bar:
        task, shown = bar.add_task(f"Learning, then {count} faults", total=1), 0.0

        def show(share: float) -> None:
            nonlocal shown
            if time.monotonic() - shown > _REFRESH:
                shown = time.monotonic()
                bar.update(task, completed=share, refresh=True)

        found = sweep(loaded, show)
    if as_json:
        print(json.dumps(as_data(found), indent=2))
    else:
        print_sweep(found)
    if not found.passed:
        raise typer.Exit(1)
