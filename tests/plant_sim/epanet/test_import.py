import json
import math
import re
import tomllib

import numpy as np
import pytest
from jsonschema import Draft202012Validator

from controller.cli.schema import schema
from controller.errors import UserError
from controller.site.load import load_wired_site
from plant_sim.epanet import toolkit as en
from plant_sim.offline.simulate import Trial, simulate
from tests.plant_sim.epanet.models import DAY, HILL, HOUR, NO_CONTROLS, import_file, imported, run

BOOSTER = " booster  foot    hill  HEAD small\n"
BOOSTER_CONTROLS = (HILL[HILL.index(" LINK booster OPEN") : HILL.index("[TIMES]")], "")
LOW_TANK = "[JUNCTIONS]\ndell 5 3 day\n[TANKS]\npond 15 1 0.2 4 8 0\n[PIPES]\np7 dell pond 100 150 120\n"


def test_zones_stations_and_sources(tmp_path):
    site, report = imported(tmp_path)
    assert site.zones == {"east_west": ["east", "west"], "tower": ["tower"]}
    assert {name: (link.tail, link.head, link.pumps) for name, link in site.links.items()} == {
        "duty_standby": ("works", "east", 2),
        "booster": ("east", "tower", 1),
    }
    tower = site.tanks["tower"]
    assert (tower.diameter, tower.elevation, tower.min_level, tower.max_level) == (7, 75, 0.3, 4)
    assert load_wired_site(tmp_path / "site.toml").devices["plc"].watchdog
    for said in ("Tanks east, west float", "Pumps duty, standby are one", "reducer: no tank on one side"):
        assert said in report
    assert "Little is left" not in report


def test_demands_are_those_of_the_junctions(tmp_path):
    site, _ = imported(tmp_path)
    for tanks, base in ((("east", "west"), 0.012 + 0.008 + 0.002), (("tower",), 0.005)):
        assert sum(site.sim.tanks[tank].demand for tank in tanks) == pytest.approx(base, rel=0.01)
        assert sum(site.tanks[tank].mean_demand for tank in tanks) == pytest.approx(base, rel=0.01)
        assert 1.4 * base <= sum(site.tanks[tank].max_demand for tank in tanks) <= 1.43 * base


def test_the_site_runs_within_its_limits_and_its_declared_flows(tmp_path):
    site, _ = imported(tmp_path)
    batches = []
    outcome = simulate(Trial(site, DAY), listeners=[batches.append])
    assert (outcome.tally.failure, outcome.crossings) == (None, {})
    flows = np.concatenate([batch.flows for batch in batches])
    for link, seen in zip(site.links.values(), flows.T, strict=True):
        off = np.abs(seen[seen > 0, None] / np.array(link.stage_flows) - 1).min(axis=1)
        assert 0 < off.max() <= link.tolerance < 0.6


@pytest.mark.parametrize("unit", "CFS GPM MGD IMGD AFD LPM MLD CMH CMD CMS".split())  # noqa: SIM905
def test_every_flow_unit_gives_the_same_site(tmp_path, unit):
    metric, _ = imported(tmp_path)
    project, other = en.createproject(), tmp_path / "other.inp"
    en.open(project, str(tmp_path / "hill.inp"), str(tmp_path / "report"), "")
    en.setflowunits(project, getattr(en, unit))
    en.saveinpfile(project, str(other))
    en.deleteproject(project)
    site, _ = import_file(other, tmp_path)
    for name, tank in metric.tanks.items():
        assert np.array(site.tanks[name].curve) == pytest.approx(np.array(tank.curve), rel=1e-4)
        assert site.tanks[name].max_demand == pytest.approx(tank.max_demand, rel=0.02)
    for name, link in metric.links.items():
        assert site.links[name].stage_flows == pytest.approx(link.stage_flows, rel=0.02)
    assert run(site, 2 * HOUR).levels == pytest.approx(run(metric, 2 * HOUR).levels, abs=0.01)


@pytest.mark.parametrize(
    "curve",
    ["0 0|2 40|4 200", "0.3 6|2 40|5 280", "0.2 0|2 36|4 196", "0 10|2 50|4 210", "0 0|0.1 0|2 38|4 198"],
)
def test_volume_curves(tmp_path, curve):
    points = "".join(f"bowl {point}\n" for point in curve.split("|"))
    site, _ = imported(tmp_path, ("4    7         0", "4 7 0 bowl"), f"[CURVES]\n{points}")
    volumes = np.interp([0.3, 2, 4], *np.array(site.tanks["tower"].curve).T)
    assert np.diff(volumes) == pytest.approx([34, 160], rel=1e-4)


def test_a_reservoir_inside_a_zone(tmp_path):
    site, report = imported(tmp_path, "[RESERVOIRS]\nspring 80\n[PIPES]\np7 spring hill 2000 80 120")
    assert list(site.sources) == ["works"]
    assert "Reservoir spring is inside the zone tower" in report
    assert site.sim.tanks["tower"].demand < 0.005


@pytest.mark.parametrize(
    ("changes", "left"),
    [
        (["[JUNCTIONS]\ntop 70 1\n[PUMPS]\nlift hill top HEAD small"], "lift: no tank on one side"),
        (["[PUMPS]\nstir foot market HEAD small\n[STATUS]\nstir closed"], "stir: both its ends are nearest"),
        (["[RESERVOIRS]\nlake 60\n[PUMPS]\nout foot lake HEAD small"], "out: it fills no tank"),
        ([("500     150       120", "500 150 120 0 CV")], "booster: some consumers have no other supply"),
        ([(" small  12  38", " small 12 8")], "booster: it mostly delivers nothing"),
        ([LOW_TANK + "[VALVES]\nfeed main dell 100 PRV 12"], "feed: it regulates pressure"),
        ([LOW_TANK + "[VALVES]\nfeed dell main 100 FCV 5"], "feed: water can run backwards"),
        (["[CONTROLS]\nLINK p3 CLOSED AT TIME 900"], "p3: a pipe that the model opens and closes"),
        (["[VALVES]\ngate main market 100 TCV 3"], "gate: never moved"),
        (["[STATUS]\nreducer OPEN"], "reducer: never moved"),
    ],
)
def test_what_is_left_to_the_model_is_reported(tmp_path, changes, left):
    site, report = imported(tmp_path, *changes)
    assert left in report
    assert left.partition(":")[0] not in site.links


def test_a_closed_pipe_or_a_bypass_does_not_join_two_zones(tmp_path):
    site, report = imported(
        tmp_path, "[PIPES]\nshut foot hill 9 99 99 0 Closed\nround foot hill 9 99 99 0 CV"
    )
    assert len(site.zones) == 2
    assert "booster" in site.links
    assert "round: a check valve that bypasses a pump" in report


@pytest.mark.parametrize(("valve", "pumps"), [("FCV 8", 0), ("TCV 500", 1), ("PBV 15", 1), ("PSV 31", 1)])
def test_a_valve_that_fills_a_zone_is_driven(tmp_path, valve, pumps):
    controls = f"LINK feed CLOSED IF NODE pond ABOVE 3.5\nLINK feed {valve[4:]} IF NODE pond BELOW 1"
    site, _ = imported(tmp_path, f"{LOW_TANK}[VALVES]\nfeed main dell 100 {valve}\n[CONTROLS]\n{controls}")
    assert (site.links["feed"].head, site.links["feed"].pumps) == ("pond", pumps)
    outcome = simulate(Trial(site, 6 * HOUR))
    assert outcome.tally.failure is None
    assert outcome.tally.moved[-1] > 50
    assert outcome.tally.starts[-1] == 0


def test_power_pumps_duration_zero_and_levels_on_their_limits(tmp_path):
    levels = ("east    40    2 ", "east 40 5 "), ("tower   75    1.5", "tower 75 0.3")
    site, report = imported(tmp_path, ("hill  HEAD small", "hill POWER 4"), ("48:00", "0"), *levels)
    assert "duration is 0" in report
    assert simulate(Trial(site, 4 * HOUR)).tally.failure is None


def test_odd_ids(tmp_path):
    site, _ = imported(tmp_path, ("tower", "château.1"), ("booster", "~@P#1\\'"), ("works", "east_west"))
    assert "château.1" in site.tanks
    assert "~@P#1\\'" in site.links
    assert list(site.zones)[0] != list(site.sources)[0] == "east_west"  # noqa: RUF015
    assert run(site, HOUR).tally.moved.min() >= 0


def test_one_zone_or_no_pump_leaves_little_to_control(tmp_path):
    _, report = imported(
        tmp_path, (" tower   75    1.5   0.3  4    7         0", "[JUNCTIONS]\ntower 70 0"), BOOSTER_CONTROLS
    )
    assert "Little is left to control" in report
    pumps = HILL[HILL.index(" duty     intake") : HILL.index("[VALVES]")]
    pipes = "[PIPES]\na intake main 99 99 99\nb foot hill 99 99 99\n"
    site, report = imported(tmp_path, (pumps, pipes), NO_CONTROLS, (" standby  Closed", ""))
    assert not site.links
    assert "Nothing is left to control" in report
    assert "The model fails under its own rules" in report


def test_a_model_without_tanks_is_refused(tmp_path):
    (tmp_path / "a.inp").write_text("[JUNCTIONS]\na 0 1\n[RESERVOIRS]\nr 30\n[PIPES]\np r a 10 100 100\n")
    with pytest.raises(UserError, match="has no tank"):
        import_file(tmp_path / "a.inp", tmp_path)


def test_a_small_tank_gets_a_short_period(tmp_path):
    site, _ = imported(tmp_path, ("4    7         0", "4 1.5 0"))
    assert site.control.period < 10
    assert site.links["booster"].min_run < math.pi * 0.75**2 * 3.7 / site.links["booster"].max_flow
    assert re.search(r'timeout = "\d+ s"', (tmp_path / "site.toml").read_text())


def test_an_imported_site_fits_the_schema(tmp_path, capsys):
    imported(tmp_path)
    schema()
    validator = Draft202012Validator(json.loads(capsys.readouterr().out))
    assert not list(validator.iter_errors(tomllib.loads((tmp_path / "site.toml").read_text("utf-8"))))


def test_the_site_goes_by_estimates_and_declares_water_that_runs_in_by_itself(tmp_path):
    site, _ = imported(tmp_path)
    assert {(tank.on_unknown_level, tank.max_inflow) for tank in site.tanks.values()} == {("estimate", 0)}
    site, _ = imported(tmp_path, (" foot    12    0", " foot    12    -15"))
    night = 0.015 - 0.5 * 0.022
    assert night <= site.tanks["east"].max_inflow + site.tanks["west"].max_inflow <= 1.02 * night
    assert site.tanks["tower"].max_inflow == 0
