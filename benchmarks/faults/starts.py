"""Pump starts with tuned gains, beside those of level switches."""

from benchmarks.faults.equipping import table
from benchmarks.table import row
from controller.site.load import parse_site
from plant_sim.offline.rivals import OnOff
from plant_sim.offline.simulate import Trial, simulate

DAYS = {"tower": 7, "zones": 7, "gravity": 7, "short-cycle": 2, "wet-well": 0.5}


def starts():
    for name, days in DAYS.items():
        trial = Trial(parse_site(table(name)), days * 86400)
        both = simulate(trial), simulate(trial, OnOff)
        ours, theirs = (outcome.tally.starts.sum() / days for outcome in both)
        crossed, most = both[0].crossings, 1.5 * theirs + 1
        figures = f"{ours:.1f}", f"On/off {theirs:.1f}", f"{len(crossed)} limits crossed"
        row(f"{name}: starts a day", *figures, f"{most:.1f} or less", ours <= most and not crossed)
