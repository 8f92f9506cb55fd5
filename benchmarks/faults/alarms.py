"""How many alarms each single fault raises, and which are raised when there is no fault."""

import sys
from collections import Counter
from contextlib import closing

from benchmarks.faults.equipping import C_TOWN, equip, table
from benchmarks.faults.outages import districts
from benchmarks.networks import DAY, INFLOWS
from benchmarks.table import row
from controller.site.load import parse_site
from plant_sim.sweep.findings import DURATION, LEARNING
from plant_sim.sweep.rehearsal import Rehearsal
from plant_sim.sweep.single_faults import single_faults
from tests.controller.alarms.region import region
from tests.support.samples import DATA


def _sites():
    for name in ("tower", "zones", "gravity", "c-town") if C_TOWN.exists() else ("tower", "zones", "gravity"):
        yield name, table(name)
        yield f"{name}, equipped", equip(table(name), "switches")
    yield "41 tanks on two devices", region()
    yield "the same, with estimates", region(on_unknown_level="estimate", estimate_for="12 h")


def floods():
    for name, plain in _sites():
        site = parse_site(plain)
        # The villages are all alike, so the first stands for the rest.
        faults = [f for f in single_faults(site) if "village" not in f.title or "village 1:" in f.title]
        with closing(Rehearsal(site)) as rehearsal:
            rehearsal.run(LEARNING)
            tried = rehearsal.try_each([fault.event(site) for fault in faults], DURATION)
        most, worst = max((each.most_alarms, fault.title) for fault, each in zip(faults, tried, strict=True))
        work = f"{name}: most alarms in ten minutes, of {len(faults)} faults"
        row(work, most, "", worst, "10", most <= 10)


def _weeks(name, site, count):
    kinds, calm = Counter(), 0
    with closing(Rehearsal(site)) as rehearsal:
        for week in range(count):
            alarms = rehearsal.run(7 * DAY).alarms
            for alarm in alarms:
                day = 7 * week + alarm.time / DAY
                print(f"{name}, day {day:.2f}, {alarm.subject}: {alarm.message}", file=sys.stderr)
            kinds.update(alarm.kind for alarm in alarms)
            calm += not alarms
    row(f"{name}: weeks without an alarm", f"{calm} of {count}", "", dict(kinds), "all", calm == count)


def quiet():
    if not (DATA / INFLOWS).exists():
        print(f"faults: the quiet weeks are skipped, since {DATA / INFLOWS} is absent", file=sys.stderr)
        return
    _weeks("ten districts, pumps for the peak", districts(DATA / INFLOWS), 8)
    _weeks("ten districts, pumps for 1.3 times the mean", districts(DATA / INFLOWS, 1.3), 8)
    _weeks("c-town", parse_site(table("c-town")), 1)
