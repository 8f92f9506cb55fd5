"""Two small sites with measured demand, beside a plan that knows the future; and the time of a large plan.

Usage: python -m benchmarks.foresight [FOLDER]. FOLDER holds data/ and cases/control/.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.networks import DAY, INFLOWS
from benchmarks.table import best_time, duration, row
from controller.site.load import parse_site
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.simulate import Trial, simulate
from tests.support.foresight import least_cost
from tests.support.planned import DAY_NIGHT, PlannedLoop, pump, tank, town
from tests.support.samples import DATA

DAYS = 14
DISTRICTS = {"tower": {"tower": 2}, "zones": {"low": 9, "mid": 6, "high": 3}}
"""For each tank, a district whose peak is within its max_demand."""


def priced(folder, name, reserve):
    table = tomllib.loads((folder / "cases/control" / f"{name}.toml").read_text())
    table["tariffs"] = {"day_night": {"prices": {"07:00": 0.28, "21:00": 0.07}}}
    for link in table["links"].values():
        link |= {"tariff": "day_night", "power": f"{0.6 * float(link['max_flow'].split()[0])} kW"}
    for each, district in DISTRICTS[name].items():
        table["tanks"][each]["reserve"] = reserve
        truth = table["sim"]["tanks"][each]
        del truth["demand"], truth["pattern"]
        truth["measured"] = {
            "file": str(folder / "data" / INFLOWS),
            "column": f"DMA {district}",
            "unit": "L/s",
        }
    return parse_site(table)


class Unplanned(Stillwell):
    def __init__(self, plant):
        super().__init__(plant)
        self.processes[0].supervisor.follower = None


def large_plan():
    """A tree of 30 tanks, each filled by a station of two pumps, with a charge on the peak."""
    table = town(tariff=DAY_NIGHT | {"peak_charge": 8}) | {"tanks": {}, "links": {}, "sim": {}}
    below = dict.fromkeys(range(31), 1)
    for n in range(30, 0, -1):
        below[n // 2] += below[n]
        table["tanks"][f"t{n}"] = tank(40 * below[n], 10, mean_demand="5 L/s")
        keys = {"pumps": 2, "min_run": "10 min", "tariff": "grid", "power": f"{6 * below[n]} kW"}
        table["links"][f"p{n}"] = pump(f"t{n // 2}" if n > 1 else "works", f"t{n}", 12 * below[n], **keys)
    loop = PlannedLoop(table)
    seconds = best_time(loop.run, 1)
    row("A plan for 30 tanks and 60 pumps", duration(seconds), "", "", "20 s", seconds < 20)


def main(folder):
    large_plan()
    if not (folder / "data" / INFLOWS).exists():
        print(f"foresight: skipped, since {folder} does not hold the public data", file=sys.stderr)
        return
    for name in DISTRICTS:
        trial, over, starts = Trial(priced(folder, name, "30 %"), DAYS * DAY), [], []
        for contender in (Stillwell, Unplanned):
            batches = []
            outcome = simulate(trial, contender, [batches.append])
            assert not outcome.crossings
            first, last = batches[0].levels[0], batches[-1].levels[-1]
            best = least_cost(trial.site, outcome.bill.times[0], trial.duration, first, last)
            over.append(outcome.bill.total / best - 1)
            starts.append(np.sum(outcome.tally.starts) / DAYS)
        ours, law = (
            f"{more:+.1%}, {count:.1f} starts a day" for more, count in zip(over, starts, strict=True)
        )
        row(f"{name}: cost over foresight", ours, f"no plan {law}", f"{over[0]:.1%}", "5 %", over[0] <= 0.05)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else DATA.parent)
