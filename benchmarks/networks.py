"""Public networks and measured demand: C-Town's week, every sample for a day, two months of ten districts.

Usage: python -m benchmarks.networks [FOLDER]. docs/epanet.md names the files that FOLDER must hold.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.table import row
from controller.site.load import parse_site
from plant_sim.offline.controllers import Contender
from plant_sim.offline.simulate import Trial, simulate
from tests.support.samples import DATA

DAY = 86400
INFLOWS = "bwdf-inflow-2021-10-11.csv"
# For each district: the one that feeds it, or 0 for the works; and how many fixed-speed pumps do, or 0 for
# one with a variable speed.
DISTRICTS = {
    5: (0, 4), 4: (5, 3), 7: (5, 0), 10: (5, 2), 8: (4, 2),
    9: (7, 0), 1: (8, 2), 2: (9, 1), 6: (10, 0), 3: (2, 1),
}  # fmt: skip


def imported(model):
    from plant_sim.epanet.importer import convert  # needs the engine

    site = Path("site.toml")
    return parse_site(tomllib.loads(convert(model, site)[0]), site)


def without_prices(model, folder):
    """A copy, whose import is held at its target and not planned."""
    lines = model.read_text().splitlines()
    (folder / model.name).write_text("\n".join(line for line in lines if "Price" not in line))
    return folder / model.name


def c_town(model):
    trial = Trial(imported(model), 7 * DAY, warm_up=DAY)
    both = simulate(trial), simulate(trial, Contender)
    sound = not any(outcome.tally.failure or outcome.crossings for outcome in both)
    ours, theirs = (outcome.levels.lowest_fill for outcome in both)
    figures = f"{ours:.2f}", f"own rules {theirs:.2f}", f"{ours:.2f}"
    row("C-Town: lowest fill", *figures, "0.40 or more", sound and ours >= 0.4)
    for work, form, most, (ours, theirs) in (
        ("mean spread", "{:.2f}", 0.6, [outcome.levels.mean_spread for outcome in both]),
        ("pump starts", "{}", 1.5, [outcome.tally.starts.sum() for outcome in both]),
        ("energy", "{:,.0f} kWh", 1.1, [outcome.tally.energy / 3.6e6 for outcome in both]),
    ):
        figures = form.format(ours), f"own rules {form.format(theirs)}", f"{ours / theirs:.2f} times"
        row(f"C-Town: {work}", *figures, f"{most} times or less", sound and ours <= most * theirs)


def districts(inflows, period):
    """A made-up network for the measured districts. A tank holds eight hours of the mean flow through it, and
    its pumps can match the peak; the gains are the automatic ones."""
    measured = np.genfromtxt(inflows, delimiter=",", skip_header=1)[:, 1:]
    through = dict(enumerate(np.nan_to_num(measured).T, 1))
    for district, (feeder, _) in reversed(DISTRICTS.items()):
        through[feeder] = through.get(feeder, 0) + through[district]
    tanks, links, truths = {}, {}, {}
    for district, (feeder, pumps) in DISTRICTS.items():
        name, flows = f"DMA {district}", through[district]
        tanks[name] = {"height": "5 m", "min_level": "0.5 m", "max_level": "4.5 m", "tolerance": "2 cm"}
        tanks[name]["area"] = f"{flows.mean() / 1000 * 8 * 3600 / 4:.0f} m2"
        tanks[name]["max_demand"] = f"{np.nanmax(measured[:, district - 1]):.4f} L/s"
        link = {"kind": "pump", "from": f"DMA {feeder}" if feeder else "works", "to": name, "lag": "20 s"}
        link |= {"pumps": pumps, "min_run": "10 min", "min_rest": "10 min"} if pumps else {}
        links[name] = link | {"max_flow": f"{flows.max():.0f} L/s"}
        truths[name] = {"measured": {"file": str(inflows), "column": name, "unit": "L/s"}, "noise": "1 cm"}
    table = {"format": 1, "control": {"period": period}, "sources": {"works": {"target": "70 %"}}}
    return parse_site(table | {"tanks": tanks, "links": links, "sim": {"tanks": truths}})


def main(folder):
    if not (folder / "CTOWN.INP").exists():
        print(f"networks: skipped, since {folder} does not hold the public data", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as scratch:
        c_town(without_prices(folder / "CTOWN.INP", Path(scratch)))
    for model in sorted(path for path in folder.iterdir() if path.suffix.lower() == ".inp"):
        outcome = simulate(Trial(imported(model), DAY))
        fault = outcome.tally.failure or ", ".join(outcome.crossings)
        row(f"{model.name} for a day", fault or "within its limits", "", "", "runs", not fault)
    outcome = simulate(Trial(districts(folder / INFLOWS, "2 min"), 61 * DAY + 3600))
    levels = f"{outcome.tally.lowest.min():.2f} to {outcome.tally.highest.max():.2f} m"
    crossed = f"{len(outcome.crossings)} limits crossed"
    row(
        "Ten districts, 61 days of measured demand",
        levels,
        "",
        crossed,
        "0.5 to 4.5 m",
        not outcome.crossings,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else DATA)
