"""`stillwell-sim run`."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.shell import SitePath
from controller.errors import UserError
from plant_sim.cli.replay import ReplayFile, ReplayPath
from plant_sim.cli.scenarios import JunitPath, ScenarioPath, check_junit, pronounce
from plant_sim.cli.times import seconds
from plant_sim.cli.whole import Whole, load
from plant_sim.files import check_outputs, create, data_files

if TYPE_CHECKING:
    from controller.site.model import Site
    from plant_sim.offline.simulate import Outcome, Trial

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def run(
    site: SitePath,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long to simulate. Default: 24h, or the scenario's."),
    ] = None,
    warm_up: Annotated[
        str, typer.Option(metavar="TIME", help="Leave this much of the start out of the level figures.")
    ] = "0s",
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every level and flow.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw them: .png, .svg or .pdf.")] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also run plain PI, on/off rules, and an EPANET model's own.")
    ] = False,
    scenario: ScenarioPath = None,
    junit: JunitPath = None,
    replay: ReplayPath = None,
    whole: Whole = False,
) -> None:
    """Run the plant and the controller offline, as fast as they go."""
    from plant_sim.offline.summary import print_summary

    check_junit(scenario, junit)
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise UserError(f"--plot: cannot tell the format of {plot}; end its name in .png, .svg or .pdf")
    trial = _trial(load(site, whole), duration, warm_up, scenario)
    check_outputs([csv, plot, junit, replay], [site, scenario, *data_files(trial.site)])
    outcomes = _run_all(trial, compare, csv, ReplayFile(replay, trial) if replay else None)
    print_summary(trial, outcomes)
    if plot:
        from plant_sim.offline.plot import save_plot

        save_plot(plot, trial, outcomes)
    if outcomes[0].judge:
        pronounce(outcomes[0].judge, junit)
    if outcomes[0].tally.failure:
        raise typer.Exit(1)


def _trial(site: "Site", duration: str | None, warm_up: str, scenario_path: Path | None) -> "Trial":
    from plant_sim.offline.field import without_effect
    from plant_sim.offline.simulate import Trial
    from plant_sim.scenario.file import load_scenario

    scenario = load_scenario(scenario_path, site) if scenario_path else None
    length = scenario.duration if scenario and duration is None else seconds("--duration", duration or "24h")
    left_out = seconds("--warm-up", warm_up, may_be_zero=True)
    if left_out >= length:
        raise UserError(f'--warm-up: "{warm_up}" leaves nothing to measure; make it shorter than the run')
    if scenario and length < scenario.duration:
        raise UserError(f'--duration: "{duration}" would cut the scenario short; leave it out')
    for event in scenario.events if scenario else ():
        if without_effect(site, event):
            print(f"The {event.kind} event on {event.subject} has no effect offline; use `serve` to try it.")
    return Trial(site, length, left_out, scenario)


def _run_all(trial: "Trial", compare: bool, csv: Path | None, replay: ReplayFile | None) -> list["Outcome"]:
    from rich.console import Console
    from rich.progress import Progress

    from plant_sim.offline.controllers import Contender, Stillwell
    from plant_sim.offline.record import Batch, CsvLog
    from plant_sim.offline.rivals import OnOff, PlainPi
    from plant_sim.offline.simulate import simulate

    rivals: list[type[Contender]] = [PlainPi, OnOff, Contender] if trial.site.sim.epanet else [PlainPi, OnOff]
    console = Console(stderr=True)
    with ExitStack() as stack:
        bar = stack.enter_context(Progress(console=console, transient=True, disable=not console.is_terminal))
        logs = [CsvLog(trial.site, stack.enter_context(create(csv))).note] if csv else []
        task = bar.add_task(Stillwell.title, total=trial.duration)

        def show(batch: Batch) -> None:
            bar.update(task, completed=batch.times[-1])

        outcomes = [simulate(trial, Stillwell, [show, *logs], replay.follow if replay else None)]
        if replay:
            replay.save()
        for rival in rivals if compare else ():
            bar.reset(task, description=rival.title)
            outcomes.append(simulate(trial, rival, [show]))
    return outcomes
