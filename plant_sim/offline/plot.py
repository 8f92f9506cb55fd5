"""Levels with their limits, flows, and cost: a panel for each tank and link, a colour for each controller."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.site.units import Unit, parse_unit, show_time
from plant_sim.files import writing
from plant_sim.offline.bill import Bill
from plant_sim.offline.record import MOST_PLOTTED
from plant_sim.offline.simulate import Outcome, Trial

_COLOURS = ("#0b5cad", "#e08a1e", "#8a8f98", "#1b9e77")
_PRICE_COLOURS = ("#222222", "#8e44ad", "#a6761d", "#e7298a")
_COST_HEIGHT = 2.0  # inches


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


def _draw_prices(axes: Axes, bill: Bill, clock: Unit) -> None:
    start, end = bill.times[[0, -1]]
    for name, colour in zip(bill.tariffs, _PRICE_COLOURS, strict=False):
        edges = np.array([start, *bill.prices.changes(name, start, end), end])
        edges = min(edges, bill.times, key=len)
        prices = bill.prices.mean(name, edges)
        axes.stairs(prices, (edges - start) / clock.size, baseline=None, color=colour, lw=1.0)
    shown = bill.tariffs[: len(_PRICE_COLOURS)]
    axes.set_title("Price" if shown[1:] else f"Price on {shown[0]}", loc="left")
    if shown[1:]:
        axes.legend(axes.patches, shown, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, frameon=False)


def _draw_cost(price: Axes, cost: Axes, bills: Sequence[Bill], clock: Unit, currency: str) -> None:
    _draw_prices(price, bills[0], clock)
    for number, bill in enumerate(bills):
        times = (bill.times - bill.times[0]) / clock.size
        cost.plot(times, bill.so_far, color=_COLOURS[number], lw=0.8 if number else 1.6, zorder=10 - number)
    cost.set_title("Cost so far", loc="left")
    for axes, unit in ((price, f"{currency} per kWh".strip()), (cost, currency)):
        axes.set(xlabel=f"Time ({clock.symbol})", ylabel=unit)
        axes.spines[["top", "right"]].set_visible(False)


def _figure(trial: Trial, outcomes: Sequence[Outcome]) -> Figure:
    site = trial.site
    tanks, links = list(site.tanks.items())[:MOST_PLOTTED], list(site.links)[:MOST_PLOTTED]
    clock = parse_unit(show_time(trial.duration).split()[1])
    bills = [outcome.bill for outcome in outcomes if outcome.bill]
    heights = [1.4 * max(len(tanks), len(links), 2)] + [_COST_HEIGHT] * bool(bills)
    figure = Figure(figsize=(12, 1.4 + sum(heights)), layout="constrained")
    halves = figure.add_gridspec(len(heights), 2 if links or bills else 1, height_ratios=heights)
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
    if bills:
        _draw_cost(
            figure.add_subplot(halves[2]), figure.add_subplot(halves[3]), bills, clock, site.currency or ""
        )
    some = max(len(site.tanks), len(site.links)) > MOST_PLOTTED
    for axes in figure.axes:
        axes.set_xlim(0, trial.duration / clock.size)
    figure.suptitle(site.name + f" (the first {MOST_PLOTTED} tanks and links)" * some, fontsize=13)
    figure.legend(*levels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def save_plot(path: Path, trial: Trial, outcomes: Sequence[Outcome]) -> None:
    with rc_context({"font.size": 9, "text.parse_math": False}), writing(path):
        _figure(trial, outcomes).savefig(path, dpi=100)
