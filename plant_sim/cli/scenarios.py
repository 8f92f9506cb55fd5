"""The options and the ending that `serve` and `run` share when they judge a scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import UserError

if TYPE_CHECKING:
    from plant_sim.scenario.judge import Judge

ScenarioPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Play this scenario; exit 1 if an expectation fails.")
]
JunitPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the scenario's verdicts as JUnit XML.")
]


def check_junit(scenario: Path | None, junit: Path | None) -> None:
    if junit and not scenario:
        raise UserError("--junit reports on a scenario; add --scenario FILE")


def pronounce(judge: "Judge", junit: Path | None) -> None:
    from plant_sim.scenario.judge import write_junit

    verdicts = judge.verdicts()
    print(f"Scenario: {judge.scenario.name}", *verdicts, sep="\n  ", flush=True)
    if junit:
        write_junit(junit, judge.scenario, verdicts)
    if any(verdict.failure for verdict in verdicts):
        raise typer.Exit(1)
