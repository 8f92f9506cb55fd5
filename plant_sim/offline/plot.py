"""Levels with their limits, and flows: a panel for each tank and link, a colour for each controller."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.site.units import Unit, parse_unit, show_time
from plant_sim.files import writing
from plant_sim.offline.record import MOST_PLOTTED
from plant_sim.offline.simulate import Outcome, Trial

_COLOURS = ("#0b5cad", "#e08a1e", "#8a8f98", "#1b9e77")


def _draw(axes: Axes, outcomes: Sequence[Outcome], column: int, clock: Unit, unit: Unit) -> None:
    for number, outcome in enumerate(outcomes):
        times, *values = outcome.trace.series(column)
        low, mean, high = (each / unit.size for each in values)
        colour, order = _COLOURS[number], 10 - number
        axes.fill_between(times / clock.size, low, high, color=colour, alpha=0.2, linewidth=0, zorder=order)
        width = 0.8 if number else 1.6
        axes.plot(
            times / clock.size, mean, color=colour, lw=width, zorder=order, label=outcome.controller.title
        )
    axes.set_ylabel(unit.symbol)
    axes.spines[["top", "right"]].set_visible(False)


def _figure(trial: Trial, outcomes: Sequence[Outcome]) -> Figure:
    site = trial.site
    tanks, links = list(site.tanks.items())[:MOST_PLOTTED], list(site.links)[:MOST_PLOTTED]
    clock = parse_unit(show_time(trial.duration).split()[1])
    figure = Figure(figsize=(12, 1.4 + 1.4 * max(len(tanks), len(links), 2)), layout="constrained")
    halves = figure.add_gridspec(1, 2 if links else 1)
    levels = halves[0].subgridspec(len(tanks), 1).subplots(sharex=True, squeeze=False)[:, 0]
    for column, (axes, (name, tank)) in enumerate(zip(levels, tanks, strict=True)):
        _draw(axes, outcomes, column, clock, site.units.length)
        for limit, label in ((tank.min_level, "Limits"), (tank.max_level, None)):
            axes.axhline(limit / site.units.length.size, color="#c0392b", lw=0.9, ls="--", label=label)
        axes.set_title(f"Level of {name}", loc="left")
    levels[-1].set_xlabel(f"Time ({clock.symbol})")
    if links:
        flows = halves[1].subgridspec(len(links), 1).subplots(sharex=True, squeeze=False)[:, 0]
        for column, (axes, name) in enumerate(zip(flows, links, strict=True), len(tanks)):
            _draw(axes, outcomes, column, clock, site.units.flow)
            axes.set_title(f"Flow in {name}", loc="left")
        flows[-1].set_xlabel(f"Time ({clock.symbol})")
    some = max(len(site.tanks), len(site.links)) > MOST_PLOTTED
    for axes in figure.axes:
        axes.set_xlim(0, trial.duration / clock.size)
    figure.suptitle(site.name + f" (the first {MOST_PLOTTED} tanks and links)" * some, fontsize=13)
    figure.legend(*levels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def save_plot(path: Path, trial: Trial, outcomes: Sequence[Outcome]) -> None:
    with rc_context({"font.size": 9, "text.parse_math": False}), writing(path):
        _figure(trial, outcomes).savefig(path, dpi=100)
