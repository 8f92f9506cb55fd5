"""A site's controllers, run apart by the offline loop, with all that each of them judges."""

import subprocess
import tomllib

import numpy as np
import pytest

from controller.site.load import parse_site
from plant_sim.files import shipped
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.loop import Loop
from plant_sim.offline.simulate import Trial, simulate
from plant_sim.plant.plant import Plant
from plant_sim.scenario.events import parse_event
from plant_sim.sweep.findings import sweep
from plant_sim.sweep.rehearsal import Rehearsal
from tests.plant_sim.sites import happen
from tests.support import sites
from tests.support.cases import case
from tests.support.processes import PATIENCE, command

HOUR = 3600


def apart(table):
    return table | {"controllers": {f"at_{name}": {"links": [name]} for name in table["links"]}}


@pytest.mark.long
def test_the_papers_five_tanks_agree_with_one_controller_for_each_link():
    table = apart(tomllib.loads(shipped("five-tanks.toml").read_text()))
    outcome = simulate(Trial(parse_site(table), 8, warm_up=7.5))
    assert len(outcome.controller.processes) == 7
    assert outcome.crossings == {}
    assert [*outcome.levels.lowest, *outcome.levels.highest] == pytest.approx([0.7] * 10, abs=0.02)


def test_when_one_is_dead_its_link_stops_and_the_others_go_on():
    plant = Plant(parse_site(tomllib.loads(shipped("stations.toml").read_text())))
    loop, flows = Loop(plant, Stillwell(plant)), {}
    happen(plant, "service_down", controller="hill", at="60 s", duration="30 s")
    for moment in np.arange(0.25, 150.1, 0.25):
        loop.cycle(moment)
        flows[moment] = plant.water.flows.copy()
    assert np.mean([flows[t] for t in flows if 75 < t < 90], axis=0) == pytest.approx(
        [0.003, 0.0015, 0], abs=5e-4
    )
    assert plant.watchdogs.trips == {"intake_plc": 0, "valley_plc": 0, "hill_plc": 1}
    assert plant.storage.fills(plant.water.levels) == pytest.approx([0.6] * 3, abs=0.02)
    assert plant.limits.crossings() == {}


def test_an_event_must_name_a_controller_that_runs_apart():
    with pytest.raises(Exception, match="one process for the whole site"):
        parse_event(parse_site(case("zones")), {"kind": "service_down", "controller": "east"})


def through(level=1.0, town="5 L/s", **sensor):
    """The river fills a tank that has no consumers, from which another controller supplies a town."""
    table = sites.blank("30 s")
    table["sources"]["river"] = {"target": "50 %"}
    for device in ("up", "down"):
        sites.add_device(table, device, watchdog="70 s")
    sites.add_tank(table, "middle", "up", level, area="20 m^2")
    sites.add_tank(table, "town", "down", 1.0, town, area="20 m^2", max_demand="8 L/s")
    table["sim"]["tanks"]["middle"] |= sensor
    sites.add_link(table, "feed", "up", "river", "middle")
    sites.add_link(table, "onward", "down", "middle", "town")
    return apart(table)


@pytest.mark.parametrize(("level", "sensor"), [(1.0, {}), (0.8, {"resolution": "1 cm"})], ids=str)
def test_another_controllers_pump_is_no_frozen_sensor_even_if_it_matches_ours_exactly(level, sensor):
    rehearsal = Rehearsal(parse_site(through(level, **sensor)))
    happen(rehearsal.plant, "demand", tank="town", flow="0 L/s", at="4 h", duration="2 h")
    stretch = rehearsal.run(8 * HOUR)
    assert (stretch.alarms, stretch.harms) == ([], [])
    assert rehearsal.plant.storage.fills(rehearsal.plant.water.levels) == pytest.approx([0.5] * 2, abs=0.03)


def test_a_sensor_that_does_freeze_in_a_shared_tank_is_found_before_any_harm():
    rehearsal = Rehearsal(parse_site(through(noise="5 mm")))
    rehearsal.run(HOUR)
    happen(rehearsal.plant, "sensor_stuck", tank="middle")
    stretch = rehearsal.run(HOUR / 2)
    assert [(alarm.kind, alarm.subject) for alarm in stretch.alarms][:2] == [("bad_sensor", "middle")] * 2
    assert rehearsal.plant.limits.crossings().keys() <= {"town"}


@pytest.mark.long
def test_days_of_other_stations_starting_and_stopping_raise_no_alarm():
    rehearsal = Rehearsal(parse_site(apart(case("zones"))))
    stretch = rehearsal.run(4 * 24 * HOUR)
    assert (stretch.alarms, stretch.harms, rehearsal.plant.limits.crossings()) == ([], [], {})


def test_the_sweep_kills_each_controller_and_names_the_remedy_for_its_links_alone():
    found = sweep(parse_site(through(noise="5 mm")), lambda share: None, learning=600, duration=1.5 * HOUR)
    deaths = {each.fault.title: each for each in found.findings if each.fault.part == "service"}
    assert deaths.keys() == {"controller at_feed down", "controller at_onward down"}
    onward = deaths["controller at_onward down"]
    assert [(harm.tank, harm.way) for harm in onward.harms] == [("town", "dry")]
    assert [remedy.key for remedy in onward.remedies] == [("links", "onward", "fallback")]


def test_the_command_runs_them_apart_unless_it_is_told_to_run_the_site_whole(tmp_path):
    event = {"kind": "service_down", "controller": "hill", "at": "1 s", "duration": "1 s"}
    scenario = sites.save({"format": 1, "duration": "3 s", "events": [event]}, tmp_path / "scenario.toml")
    line = command("stillwell-sim", "run", shipped("stations.toml"), "--scenario", scenario)
    split, whole = (
        subprocess.run([*line, *more], capture_output=True, text=True, timeout=PATIENCE)
        for more in ([], ["--whole"])
    )
    assert (split.returncode, whole.returncode) == (0, 2)
    assert "one process for the whole site" in whole.stderr
