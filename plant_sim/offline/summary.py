"""The outcomes of a run, side by side, as text."""

from collections.abc import Iterator, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from controller.site.model import Site
from controller.site.tariffs import JOULES_PER_KWH
from controller.site.units import Unit, show_power, show_time
from plant_sim.offline.bill import Bill
from plant_sim.offline.simulate import Outcome, Trial

_MOST_TANKS = 40


def amount(value: float, unit: Unit) -> str:
    return f"{value / unit.size:,.0f} {unit.symbol}" if value >= 1000 * unit.size else unit.show(value)


def _settling_time(since: float | None, duration: float) -> str:
    """Levels that swing may happen to be passing through the band at the end, which is not settling."""
    return "not settled" if since is None or since > 0.9 * duration else show_time(since)


def figures(trial: Trial, outcome: Outcome) -> dict[str, str]:
    site, tally, levels = trial.site, outcome.tally, outcome.levels
    volume, settling = site.units.volume, levels.settling
    pumped = tally.moved[[link.kind != "valve" for link in site.links.values()]].sum() if site.links else 0
    rows = {
        "Limits crossed": str(len(outcome.crossings) or "none"),
        "Lowest zone fill": f"{100 * levels.lowest_fill:.1f} %",
        "Mean spread of fills": f"{100 * levels.mean_spread:.1f} %",
        f"Settling time (within {site.balance_unit.show(settling.band)})": (
            _settling_time(settling.since, trial.duration)
        ),
        "Pumped volume": amount(float(pumped), volume),
        "Pump starts": f"{tally.starts.sum():,}",
        "Spill": amount(tally.spilled.sum(), volume),
        "Unmet demand": amount(tally.unmet.sum(), volume),
    }
    if tally.energy is not None:
        rows["Energy"] = amount(tally.energy, Unit("kWh", "volume", JOULES_PER_KWH))
    if outcome.bill:
        # A run that ends with less water has put some of its cost off.
        rows["Change in stored volume"] = "-+"[levels.gained >= 0] + amount(abs(levels.gained), volume)
        rows |= _costs(site, outcome.bill)
    return rows


def _money(site: Site, value: float) -> str:
    figures = f"{value:,.2f}" if abs(value) >= 10 or not value else f"{value:#.4g}"
    return f"{figures} {site.currency}" if site.currency else figures


def _costs(site: Site, bill: Bill) -> dict[str, str]:
    kwh = bill.energy / JOULES_PER_KWH
    rows = {"Mean price of a kWh": _money(site, bill.energy_cost / kwh) if kwh else ""}
    if bill.peaks:
        rows |= {f"Peak power on {name}": show_power(watts) for name, watts in bill.peaks.items()}
        rows |= {
            "Energy charge": _money(site, bill.energy_cost),
            "Peak charge": _money(site, bill.peak_charge),
        }
    return rows | {"Cost": _money(site, bill.total)}


def _table(first: Sequence[str], outcomes: Sequence[Outcome]) -> Table:
    table = Table(*first, box=box.SIMPLE_HEAD, pad_edge=False)
    for outcome in outcomes:
        table.add_column(outcome.controller.title, justify="right")
    for column in table.columns:
        column.overflow = "fold"
    return table


def _figure_table(trial: Trial, outcomes: Sequence[Outcome]) -> Table:
    table, columns = _table([""], outcomes), [figures(trial, outcome) for outcome in outcomes]
    for label in columns[0]:
        table.add_row(label, *(column.get(label, "") for column in columns))
    return table


def _level_table(trial: Trial, outcomes: Sequence[Outcome]) -> Table:
    unit, tanks = trial.site.units.length, list(trial.site.tanks.items())
    digits = max(0, 2 - int(np.log10(max(tank.height for _, tank in tanks) / unit.size / 3)))

    def span(low: float, high: float) -> str:
        return f"{low / unit.size:.{digits}f} to {high / unit.size:.{digits}f}"

    table = _table([f"Lowest to highest level ({unit.symbol})", "Limits"], outcomes)
    room = [
        min(outcomes[0].levels.lowest[n] - tank.min_level, tank.max_level - outcomes[0].levels.highest[n])
        for n, (_, tank) in enumerate(tanks)
    ]
    for number in sorted(np.argsort(room)[:_MOST_TANKS]):
        name, tank = tanks[number]
        spans = (span(each.levels.lowest[number], each.levels.highest[number]) for each in outcomes)
        table.add_row(name, span(tank.min_level, tank.max_level), *spans)
    if len(tanks) > _MOST_TANKS:
        table.caption = f"the {_MOST_TANKS} of {len(tanks):,} tanks that came nearest to a limit"
    return table


def _remarks(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        title, crossed = outcome.controller.title, list(outcome.crossings.items())
        yield from (f"{title}: {name} {how}" for name, how in crossed[:10])
        if len(crossed) > 10:
            yield f"{title}: and {len(crossed) - 10:,} more tanks crossed a limit"
        if outcome.tally.failure:
            yield f"{title}: FAILED, so its figures cannot be trusted: {outcome.tally.failure}"
    ours = outcomes[0].controller
    if ours.events:
        yield "Events:"
    for moment, event in ours.events:
        yield f"  {show_time(moment):>9}  {event.level:<7}  {event.message}"
    if ours.events_dropped:
        yield f"  and {ours.events_dropped:,} more"


def print_summary(trial: Trial, outcomes: Sequence[Outcome]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    after = f"; levels, fills and spread leave out the first {show_time(trial.warm_up)}" * bool(trial.warm_up)
    console.print(f"{trial.site.name}: {show_time(trial.duration)} simulated{after}")
    console.print(_figure_table(trial, outcomes), _level_table(trial, outcomes))
    bill = outcomes[0].bill
    for line in (*outcomes[0].notes, *(bill.notes() if bill else ()), *_remarks(outcomes)):
        console.print(line, soft_wrap=True)
