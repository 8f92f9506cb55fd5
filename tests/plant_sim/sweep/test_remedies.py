"""Each remedy is applied as a user would apply it, and must cure its fault."""

import re
import tomllib
from contextlib import closing

import numpy as np
import pytest

from controller.site.load import parse_site
from plant_sim.scenario.events import parse_event
from plant_sim.sweep.rehearsal import Rehearsal
from plant_sim.sweep.remedies import Remedies
from plant_sim.sweep.single_faults import single_faults
from tests.plant_sim.sites import link, point, tank
from tests.plant_sim.sweep.town import DAY, HOUR, swept, town


def merge(site, changes):
    for key, value in changes.items():
        if isinstance(value, dict) and key in site and key != "fallback":
            merge(site[key], value)
        else:
            site[key] = value


def named_pumps(station, count):
    station.pop("coils", None)
    station["pumps"] = [
        {"name": f"P{n}", "run": point(f"coil:{n}"), "status": point(f"input:{20 + n}", "uint16", ready=[1])}
        for n in range(count)
    ]


def apply(site, remedy):
    words = remedy.words
    if setting := re.match(r"set (.*?)(, and wire .*|, so that .*)?$", words):
        return merge(site, tomllib.loads(setting[1]))
    owner = site[remedy.key[0]][remedy.key[1]]
    count = len(owner.get("coils") or owner.get("pumps") or ())
    if "second level sensor" in words:
        owner["backup_level"] = point("input:9", "uint16", unit="mm", invalid=[65535])
    elif standby := re.match(r"fit a standby pump, with max_running = (\d+)", words):
        named_pumps(owner, count + 1)
        owner["max_running"] = int(standby[1])
    elif "its own status point" in words:
        named_pumps(owner, count)
    elif "as a link beside this one" in words:
        site["links"]["spare"] = owner | {"setpoint": owner["setpoint"] | {"address": "holding:50"}}
    else:
        assert "give the device a watchdog" in words
        owner["watchdog"] = {"address": "holding:99", "timeout": "25 min"}
    return None


def one_status():
    """The tripped pump stops its healthy neighbour."""
    coils, status = [point("coil:0"), point("coil:1")], point("input:5", "uint16", ready=[1])
    return town(max_flow="50 L/s", coils=coils, status=status)


def variable_speed_and_no_watchdog():
    site = town(setpoint=point("holding:0", "uint16", unit="%"))
    del site["links"]["well"]["coils"], site["devices"]["plc"]["watchdog"]
    site["sim"]["patterns"] = {"day": {"step": "6 h", "factors": [0.2, 1.5, 1.5, 1.5]}}
    site["sim"]["tanks"]["tower"]["pattern"] = "day"
    return site


def wet_well():
    site = town(**{"from": "tower", "to": "works"})
    site["tanks"]["tower"] |= {"max_demand": "0 L/s", "mean_demand": "0 L/s", "max_inflow": "15 L/s"}
    site["sim"]["tanks"]["tower"]["demand"] = "-10 L/s"
    return site


def stepped_zone():
    """The hill's floor lies above the level at which a fallback on the tower would start."""
    site = town()
    site["tanks"]["tower"]["zone"] = "town"
    site["tanks"]["hill"] = tank(
        area="100 m^2", elevation="6 m", height="4 m", max_level="3.5 m", zone="town"
    )
    site["tanks"]["hill"]["level"] = point("input:3", "uint16", unit="mm", invalid=[65535], device="rtu")
    site["sources"]["works"]["target"] = "85 %"
    site["sim"]["tanks"] |= {"hill": {"initial_level": "2 m"}}
    site["sim"]["tanks"]["tower"]["initial_level"] = "8 m"
    return site


def small_tank():
    site = town() | {"control": {"period": "4 min"}}
    site["devices"]["plc"]["watchdog"]["timeout"] = "9 min"
    site["tanks"]["tower"]["area"] = "15 m^2"
    return site


@pytest.mark.parametrize(
    "make",
    [
        town,
        *(
            pytest.param(make, marks=pytest.mark.long)
            for make in (one_status, variable_speed_and_no_watchdog, wet_well, stepped_zone, small_tank)
        ),
    ],
)
def test_the_remedy_cures_the_fault(make):
    harmful = [finding for finding in swept(make(), learning=DAY).findings if finding.harms]
    assert len(harmful) >= 3
    left = {}
    for remedies in dict.fromkeys(tuple(finding.remedies) for finding in harmful):
        table, faults = make(), [f.fault for f in harmful if tuple(f.remedies) == remedies]
        for remedy in remedies:
            apply(table, remedy)
        site = parse_site(table)
        # A station of one pump has become one of two, of which only the old one trips.
        keys = [
            f.keys | ({"pump": 1} if f.title == "well: tripped" and site.links["well"].pumps else {})
            for f in faults
        ]
        with closing(Rehearsal(site)) as rehearsal:
            rehearsal.run(DAY)
            tried = rehearsal.try_each([parse_event(site, each) for each in keys], DAY)
        left |= {fault.title: each.harms for fault, each in zip(faults, tried, strict=True) if each.harms}
    assert left == {}


def valved(demands):
    site = town()
    site["tanks"]["tower"]["elevation"] = "50 m"
    site["tanks"]["low town"] = tank(area="20 m^2", max_demand="6 L/s", mean_demand="3 L/s")
    site["links"]["main"] = link(
        "valve", "tower", "low town", kv=20, setpoint=point("holding:0", "uint16", unit="%")
    )
    site["sim"]["patterns"] = {"days": {"step": "4.5 h", "factors": demands}}
    site["sim"]["tanks"]["low town"] = {"demand": "1 L/s", "pattern": "days"}
    return site


def stuck(table):
    """The harm that the valve does, and its remedies. A whole sweep of a site with a valve takes long."""
    site = parse_site(table)
    fault = next(fault for fault in single_faults(site) if fault.title == "main: valve stuck")
    with closing(Rehearsal(site)) as rehearsal:
        flows = rehearsal.run(4 * HOUR).flows
        rehearsal.plant.schedule(fault.event(site))
        harms = rehearsal.run(12 * HOUR).harms
    return [(harm.tank, harm.way) for harm in harms], Remedies(site, flows, DAY).of(fault, harms)


def test_a_valve_that_sticks_nearly_shut_needs_a_second_beside_it():
    harms, (remedy,) = stuck(site := valved([1, 5, 5, 5]))
    assert harms == [("low town", "dry")]
    apply(site, remedy)
    assert stuck(site)[0] == []


def test_a_valve_that_sticks_open_needs_one_in_line():
    harms, (remedy,) = stuck(valved([5, 0, 0, 0]))
    assert (harms, "in line with main" in remedy.words) == ([("low town", "spill")], True)


def test_a_name_that_toml_cannot_take_bare_is_quoted():
    site = parse_site(valved([1]))
    fault = next(fault for fault in single_faults(site) if fault.title == "low town: sensor dead")
    (remedy,) = Remedies(site, np.zeros(2), DAY).of(fault, [])
    assert remedy.words == 'set tanks."low town".on_unknown_level = "estimate"'
