"""A day after each single fault, from several times of day."""

import copy
import sys
from contextlib import closing

from benchmarks.faults.equipping import C_TOWN, equip, table
from benchmarks.table import row
from controller.site.load import parse_site
from plant_sim.sweep.findings import DURATION, LEARNING
from plant_sim.sweep.rehearsal import Rehearsal
from plant_sim.sweep.single_faults import single_faults

HOURS = (0, 8, 16)
PLANNED_HOURS = (7, 20)  # when a plan has the tanks fullest and emptiest
GROUPS = {
    None: {
        "dead sensor": "sensor_invalid",
        "frozen sensor": "sensor_stuck",
        "tripped pump": "tripped",
        "silent device": "silent",
        "dead service": "service_down",
    },
    "backup": {"drifting sensor, with a backup": "sensor_drift"},
    "switches": {"drifting sensor, with switches": "sensor_drift"},
}


def _in_words(stretch):
    harms = [f"{harm.tank} {harm.way} after {harm.after / 3600:.1f} h" for harm in stretch.harms]
    return ", ".join(harms) or stretch.failure


def _try(name, site, groups, hours):
    """Prints a row for each group, and each failure on standard error."""
    faults = [fault for fault in single_faults(site) if fault.keys["kind"] in groups.values()]
    events, results = [fault.event(site) for fault in faults], []
    with closing(Rehearsal(site)) as rehearsal:
        for hour in hours:
            if harm := _in_words(rehearsal.run(LEARNING + 3600 * hour - rehearsal.plant.time)):
                row(f"{name}: no fault, before {hour:02}:00", harm, "", "", "no harm", False)
            for fault, stretch in zip(faults, rehearsal.try_each(events, DURATION), strict=True):
                results.append((fault.keys["kind"], harm := _in_words(stretch)))
                if harm:
                    print(f"{name}, from {hour:02}:00, {fault.title}: {harm}", file=sys.stderr)
    for group, kind in groups.items():
        held = [not harm for each, harm in results if each == kind]
        row(f"{name}: {group}", f"{sum(held)} of {len(held)} without harm", "", "", "all", all(held))


def with_tariff(site):
    """Its tanks have no reserve, so that only the planner's own caution keeps water in them."""
    site["tariffs"] = {"day_night": {"prices": {"07:00": 0.28, "21:00": 0.07}}}
    for link in site["links"].values():
        if link.get("kind") == "pump":
            link |= {"tariff": "day_night", "power": f"{0.6 * float(link['max_flow'].split()[0])} kW"}
    return site


def survival(name, hours, planned=False):
    if name == "c-town" and not C_TOWN.exists():
        print(f"faults: C-Town is skipped, since {C_TOWN} is absent", file=sys.stderr)
        return
    plain = table(name)
    if planned:
        name, plain = f"planned {name}", with_tariff(plain)
    for guard, groups in GROUPS.items():
        _try(name, parse_site(equip(copy.deepcopy(plain), guard)), groups, hours)
    if name == "tower":  # its pump's device does not read the level, so it may have only a timer
        timed = equip(plain)
        timed["links"]["pump"]["fallback"] = {"run": "24 min", "every": "1 h"}
        _try(name, parse_site(timed), {"dead service, with a timer": "service_down"}, hours)
