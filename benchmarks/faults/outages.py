"""A day without its sensor, ten times for each of ten districts with measured demand."""

import sys
from contextlib import closing

import numpy as np

from benchmarks.networks import DAY, INFLOWS
from benchmarks.table import row
from controller.site.load import parse_site
from plant_sim.scenario.events import parse_event
from plant_sim.sweep.rehearsal import Rehearsal
from tests.support.samples import DATA

FIRST, APART = 7 * DAY, 5 * DAY + 7 * 3600  # so that the hour and the weekday both move on


def districts(inflows, times_mean=None):
    """Each has a tank that holds 10 hours of its mean demand up to the rim, and one pump that can match its
    peak, or else give `times_mean` its mean. The pump gives 3 % less than the site says."""
    tanks, links, truths = {}, {}, {}
    for number, flows in enumerate(np.genfromtxt(inflows, delimiter=",", skip_header=1)[:, 1:].T, 1):
        name, mean, peak = f"DMA {number}", np.nanmean(flows), f"{np.nanmax(flows):.2f} L/s"
        tanks[name] = {"area": f"{mean * 36 / 5:.1f} m2", "height": "5 m", "min_level": "0.5 m"}
        tanks[name] |= {"max_level": "4.7 m", "max_demand": peak, "mean_demand": f"{mean:.2f} L/s"}
        links[name] = {
            "kind": "pump",
            "from": "works",
            "to": name,
            "max_flow": f"{times_mean * mean:.2f} L/s" if times_mean else peak,
            "pumps": 1,
            "lag": "5 s",
        }
        truths[name] = {"measured": {"file": str(inflows), "column": name, "unit": "L/s"}, "noise": "1 cm"}
    sim = {"tanks": truths, "links": {name: {"flow_error": "-3 %"} for name in links}}
    top = {"format": 1, "control": {"period": "2 min", "on_unknown_level": "estimate"}, "sim": sim}
    return parse_site(top | {"sources": {"works": {"target": "70 %"}}, "tanks": tanks, "links": links})


def outages():
    if not (DATA / INFLOWS).exists():
        print(f"faults: the outages are skipped, since {DATA / INFLOWS} is absent", file=sys.stderr)
        return
    site, held = districts(DATA / INFLOWS), []
    events = [parse_event(site, {"kind": "sensor_invalid", "tank": name}) for name in site.tanks]
    with closing(Rehearsal(site)) as rehearsal:
        for number in range(10):
            rehearsal.run(APART if number else FIRST)
            for stretch in rehearsal.try_each(events, DAY):
                held.append(not stretch.harms)
                for harm in stretch.harms:
                    words = f"{harm.tank} {harm.way} after {harm.after / 3600:.1f} h"
                    print(f"outage from day {rehearsal.plant.time / DAY:.2f}: {words}", file=sys.stderr)
    figure = f"{sum(held)} of {len(held)} without harm"
    row("Sensor outages with measured demand", figure, "", "", "97 or more", sum(held) >= 97)
