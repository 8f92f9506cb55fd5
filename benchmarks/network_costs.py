"""A planned week on each public network, judged by replaying it in plain EPANET with a step of two minutes.

Usage: python -m benchmarks.network_costs [NAME ...], with the models in ../shared/data.
"""

import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.networks import without_prices
from benchmarks.table import row
from controller.planning.planner import Planner
from controller.site.load import parse_site
from plant_sim.offline.simulate import Trial, simulate
from tests.support.samples import DATA

DAY, WEEK = 86400, 7 * 86400
LOW, MIDDLE, HIGH = 0.0672, 0.1094, 0.2768
WEEKDAY = [LOW] * 7 + [MIDDLE] * 3 + [HIGH] * 7 + [MIDDLE] * 4 + [LOW] * 3
WEEKLY = WEEKDAY * 5 + [LOW] * 7 + [MIDDLE] * 13 + [LOW] * 21 + [MIDDLE] * 4 + [LOW] * 3


class Case(NamedTuple):
    reserve: float
    cost: float
    """For a day; with the weekly tariff, as a share of the cost under the model's own rules."""
    starts: int
    weekly: bool = False
    pressures: tuple = ()


CASES = {
    "van_zyl.inp": Case(0.05, 335, 63),
    "any-town.inp": Case(0.05, 357_554, 63, pressures=(("55", 42), ("90", 51), ("170", 30))),
    "CTOWN.INP": Case(0.15, 0.88, 150, weekly=True),
    "Net3.inp": Case(0.30, 0.92, 30, weekly=True),
}


def with_weekly_tariff(model, folder):
    lines = without_prices(model, folder).read_text().split("[END]")[0].splitlines()
    lines += ["[PATTERNS]", *(f"weekly {price}" for price in WEEKLY)]
    lines += ["[ENERGY]", "Global Price 1", "Global Pattern weekly", "[END]"]
    (folder / model.name).write_text("\n".join(lines))
    return folder / model.name


class Figures(NamedTuple):
    cost: float
    starts: int
    lowest: np.ndarray
    """Each tank's fill, after the first day."""
    gained: float
    pressures: dict
    """The least at each node."""
    consumers: list


def in_plain_epanet(model, seconds=WEEK):
    """The model's own controls run it."""
    from plant_sim.epanet import toolkit as en  # needs the engine
    from plant_sim.epanet.engine import Engine
    from plant_sim.epanet.zones import base_demands

    engine = Engine(model)
    pumps, tanks = np.flatnonzero(engine.link_types == en.PUMP), np.flatnonzero(engine.node_types == en.TANK)
    patterns = [
        int(each or engine.call(en.getoption, en.GLOBALPATTERN))
        for each in engine.link_values(pumps, en.PUMP_EPAT)
    ]
    prices = [
        each or engine.call(en.getoption, en.GLOBALPRICE) for each in engine.link_values(pumps, en.PUMP_ECOST)
    ]
    step, offset = (engine.call(en.gettimeparam, code) for code in (en.PATTERNSTEP, en.PATTERNSTART))
    cost, starts, ran, water, least = 0.0, 0, np.zeros(len(pumps), bool), {}, np.inf
    engine.start()
    while True:
        engine.solve()
        water[engine.time] = engine.usable_volumes(tanks, up_to=en.TANKVOLUME)
        if engine.time >= seconds:
            break
        least, runs = (
            np.minimum(least, engine.pressures()),
            engine.link_values(pumps, en.PUMP_STATE) != en.PUMP_CLOSED,
        )
        starts, ran, at = starts + np.count_nonzero(runs > ran), runs, (engine.time + offset) // step
        factors = [
            engine.call(en.getpatternvalue, p, at % engine.call(en.getpatternlen, p) + 1) for p in patterns
        ]
        cost += engine.link_values(pumps, en.ENERGY) @ np.multiply(prices, factors) * engine.step(120) / 3600
    consumers = [
        name for name, bases in zip(engine.node_ids, base_demands(engine), strict=True) if any(bases)
    ]
    least, usable = dict(zip(engine.node_ids, least, strict=True)), engine.usable_volumes(tanks)
    engine.close()
    lowest = np.min([each for when, each in water.items() if when >= DAY], axis=0) / usable
    gained = (water[max(water)].sum() - water[0].sum()) / usable.sum()
    return Figures(cost, starts, lowest, gained, least, consumers)


def planned_week(model, case, folder, listeners=()):
    """Returns the replay, the outcome, the seconds that the run took, and those of each plan."""
    from plant_sim.epanet.importer import convert

    site = parse_site(
        tomllib.loads(convert(model, folder / "site.toml", case.reserve, dict(case.pressures))[0]),
        folder / "site.toml",
    )
    replays, plans, plan = [], [], Planner.plan

    def timed(*arguments):
        began = time.perf_counter()
        made = plan(*arguments)
        plans.append(time.perf_counter() - began)
        return made

    Planner.plan, began = timed, time.perf_counter()
    outcome = simulate(
        Trial(site, WEEK), listeners=listeners, on_start=lambda water: replays.append(water.record())
    )
    Planner.plan = plan
    (folder / "replay.inp").write_bytes(replays[0].text())
    return folder / "replay.inp", outcome, time.perf_counter() - began, plans


def judge(name, folder, listeners=()):
    case = CASES[name]
    model = with_weekly_tariff(DATA / name, folder) if case.weekly else DATA / name
    replay, outcome, seconds, plans = planned_week(model, case, folder, listeners)
    cost, starts, lowest, gained, least, consumers = in_plain_epanet(replay)
    own_cost, own_starts, _, _, own_least, _ = in_plain_epanet(model)
    cost, form = (cost / own_cost, "{:.3f} of own rules") if case.weekly else (cost / 7, "{:,.1f} a day")
    sound = not outcome.tally.failure
    row(f"{name}: cost", form.format(cost), "", "", form.format(case.cost), sound and cost <= case.cost)
    row(f"{name}: starts", starts, f"own rules {own_starts}", "", case.starts, starts <= case.starts)
    floor = case.reserve - 0.03
    row(f"{name}: lowest tank", f"{lowest.min():.1%}", "", "", f"{floor:.0%}", lowest.min() >= floor)
    row(f"{name}: water gained", f"{gained:+.1%}", "", "", "-5 %", gained >= -0.05)
    needs = {node: min(own_least[node], 20) - 2 for node in consumers} | dict(case.pressures)
    spare, node = min((least[node] - need, node) for node, need in needs.items())
    row(f"{name}: pressure to spare", f"{spare:.2f} m at {node}", "", "", "0 m", spare >= 0)
    times = f"{seconds:.0f} s", f"{len(plans)} plans, {np.mean(plans):.2f} s each, {max(plans):.2f} s at most"
    row(f"{name}: time", *times, "", "180 s, and 2 s", seconds < 180 and max(plans) < 2)
    return outcome


if __name__ == "__main__":
    for each in sys.argv[1:] or CASES:
        if not (DATA / each).exists():
            print(f"network_costs: {each} skipped, since {DATA} does not hold it", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as scratch:
            judge(each, Path(scratch))
