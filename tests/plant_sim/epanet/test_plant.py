from contextlib import closing

import numpy as np
import pytest

from controller import SiteError, load_site
from plant_sim.epanet import open_model
from plant_sim.hydraulics import Setpoints, Upsets
from plant_sim.plant.plant import Plant
from plant_sim.scenario.events import parse_event
from plant_sim.sweep.rehearsal import Rehearsal
from tests.plant_sim.epanet.models import HOUR, NO_CONTROLS, changed, gained, imported, pumps, run
from tests.plant_sim.sites import happen

NIGHT = 0.5  # the demand pattern's factor for its first four hours
RULES = """[RULES]
RULE 1
IF TANK tower LEVEL BELOW 99
THEN PUMP booster STATUS IS OPEN
AND VALVE reducer SETTING IS 10
RULE 2
IF TANK tower LEVEL ABOVE 99
THEN PUMP duty STATUS IS CLOSED
ELSE PUMP duty SETTING IS 1
"""


@pytest.mark.parametrize("step", [0.25, 7.5, 3600])
def test_water_is_conserved_at_any_step(tmp_path, step):
    site, _ = imported(tmp_path)
    model = run(site, HOUR, pumps(site, 1, 0, 1), step=step)
    gain, (works, booster) = gained(site, model), model.tally.moved
    assert gain[2] == pytest.approx(booster - 0.005 * NIGHT * HOUR, abs=0.01)
    assert gain.sum() == pytest.approx(works - 0.027 * NIGHT * HOUR, abs=0.05)
    assert model.tally.starts.tolist() == [1, 1]
    assert model.tally.lowest[2] == pytest.approx(1.5)
    assert model.tally.highest[2] == model.levels[2] > 2


def test_energy_is_that_of_the_lift(tmp_path):
    site, _ = imported(tmp_path)
    model = run(site, 120, pumps(site, 0, 0, 1))
    flow = model.flows[1]
    lift = 38 * (4 - (flow / 0.012) ** 2) / 3  # EPANET's curve through one point
    assert model.tally.energy == pytest.approx(9810 * flow * lift / 0.75 * 120, rel=0.005)


def test_a_power_pump_that_stays_on_keeps_its_flow(tmp_path):
    site, _ = imported(tmp_path, ("hill  HEAD small", "hill POWER 4"))
    with closing(open_model(site)) as model:
        flows = []
        for _ in range(20):
            model.advance(10, pumps(site, 0, 0, 1), Upsets(site))
            flows.append(model.flows[1])
    assert 0 < np.ptp(flows) < 0.01 * min(flows)


@pytest.mark.parametrize(
    "orders",
    [
        [RULES],
        ["[CONTROLS]\nLINK booster OPEN IF NODE market BELOW 999\nLINK duty OPEN AT TIME 0.5"],
        [("hill  HEAD small", "hill HEAD small PATTERN day")],
    ],
)
def test_the_models_orders_do_not_reach_our_pumps(tmp_path, orders):
    site, _ = imported(tmp_path, NO_CONTROLS, *orders)
    tally = run(site, HOUR, pumps(site, 0, 0, 0)).tally
    assert (tally.moved.sum(), tally.energy, tally.starts.sum()) == (0, 0, 0)
    assert run(site, HOUR).tally.starts.all()


def test_a_rule_still_works_its_other_links(tmp_path):
    def lost(*orders):
        site, _ = imported(tmp_path, NO_CONTROLS, "[EMITTERS]\nvalley 1", *orders)
        return -gained(site, run(site, HOUR, pumps(site, 0, 0, 0))).sum()

    assert lost() - lost(RULES) == pytest.approx((20**0.5 - 10**0.5) * 3.6, rel=0.05)


def test_a_pump_runs_at_the_top_speed_of_its_pattern(tmp_path):
    site, _ = imported(tmp_path, NO_CONTROLS, ("hill  HEAD small", "hill HEAD small PATTERN day"))
    fast = run(site, 120, pumps(site, 0, 0, 1)).flows[1]
    site, _ = imported(tmp_path, NO_CONTROLS, ("hill  HEAD small", "hill HEAD small SPEED 1.4"))
    assert fast == pytest.approx(run(site, 120, pumps(site, 0, 0, 1)).flows[1])
    assert fast == pytest.approx(site.links["booster"].max_flow, rel=site.links["booster"].tolerance)


def test_a_flow_control_valve_gives_its_setpoint(tmp_path):
    pond = "[JUNCTIONS]\ndell 5 1\n[TANKS]\npond 15 1 0 4 8 0\n[PIPES]\np7 dell pond 100 150 120\n"
    site, _ = imported(tmp_path, pond + "[VALVES]\nfeed main dell 100 FCV 8")
    model = run(site, 240, Setpoints(np.array([0, 0, 0.25]), np.zeros(3, dtype=bool)))
    assert model.flows == pytest.approx([0, 0, 0.002], abs=1e-5)


def test_an_empty_tank_is_a_failure(tmp_path):
    site, _ = imported(tmp_path)
    tally = run(site, 7 * HOUR, pumps(site, 1, 0, 0)).tally
    # 46.2 m^3 at 2.5 L/s for four hours, then at 3 L/s
    assert tally.failure == 'after 4.94 h, tank "tower" ran empty, and EPANET can then create water'
    assert tally.dry_time[2] == pytest.approx(2.06 * HOUR, rel=0.01)
    assert tally.unmet[2] == pytest.approx(0.003 * tally.dry_time[2], rel=0.01)


def test_consumers_that_are_cut_off_are_a_failure(tmp_path):
    site, _ = imported(tmp_path, "[CONTROLS]\nLINK reducer CLOSED AT TIME 1")
    assert run(site, HOUR).tally.failure is None
    assert "consumers were cut off" in run(site, 2 * HOUR).tally.failure


@pytest.mark.parametrize("overflows", [False, True])
def test_a_full_tank(tmp_path, overflows):
    site, _ = imported(tmp_path, ("4    7         0", f"4 7 0 * {'YES' if overflows else 'NO'}"))
    model = run(site, 4 * HOUR, pumps(site, 1, 0, 1))
    assert (model.levels[2], model.tally.failure) == (pytest.approx(4), None)
    kept = model.tally.moved[1] - 0.005 * NIGHT * 4 * HOUR - model.tally.spilled[2]
    assert kept == pytest.approx(gained(site, model)[2], abs=0.1)
    assert (model.tally.spilled[2] > 10) == overflows


@pytest.mark.parametrize("own_rules", [False, True])
def test_trips_and_jams(tmp_path, own_rules):
    site, _ = imported(tmp_path)
    upsets, on = Upsets(site), pumps(site, 1, 0, 1)
    with closing(open_model(site, own_rules)) as model:

        def boosts(seconds, setpoints):
            model.advance(seconds, setpoints, upsets)
            return model.flows[1] > 0

        assert boosts(60, on)
        upsets.tripped[1] = True
        assert not boosts(60, on)
        upsets.tripped[1] = False
        assert boosts(60, on)
        upsets.stuck[1] = True
        assert boosts(4 * HOUR, pumps(site, 1, 0, 0))
        upsets.stuck[1] = False
        assert not boosts(60, pumps(site, 1, 0, 0))


def test_a_demand_takes_the_place_of_its_tanks_share(tmp_path):
    site, _ = imported(tmp_path, ("Units LPS", "Units LPS\nDemand Multiplier 2\nPattern day"))
    upsets, west = Upsets(site), 8**2 / (8**2 + 12**2)
    upsets.demand[[0, 2]] = 0.03, 0.001
    with closing(open_model(site)) as model:
        model.advance(600, pumps(site, 0, 0, 0), upsets)
        first = gained(site, model)
        model.advance(600, pumps(site, 0, 0, 0), Upsets(site))
    assert -first[:2].sum() == pytest.approx((0.03 + west * 0.022) * 600, rel=1e-3)
    assert -first[2] == pytest.approx(0.6, rel=1e-3)
    assert (first - gained(site, model)).sum() == pytest.approx(0.027 * 600, rel=1e-3)


@pytest.mark.parametrize("changes", [[], [("45    5 ", "45 0 ")]], ids=["consumers", "none"])
def test_measured_demand(tmp_path, changes):
    (tmp_path / "d.csv").write_text("time,hill\n2024-05-01 00:00,3.6\n2024-05-01 01:00,7.2\n")
    imported(tmp_path, *changes)
    path = tmp_path / "site.toml"
    measured = 'measured = { file = "d.csv", column = "hill", unit = "m3/h" }\n'
    path.write_text(path.read_text().rpartition("demand = ")[0] + measured)
    site = load_site(path)
    assert gained(site, run(site, 2 * HOUR, pumps(site, 0, 0, 0)))[2] == pytest.approx(-10.8, rel=1e-3)


def test_a_leak_follows_torricelli(tmp_path):
    site, _ = imported(tmp_path, ("45    5 ", "45 0 "), more='leak = "4 L/s"\n')
    upsets, area = Upsets(site), np.pi * 3.5**2
    upsets.leak[2] = 0.006
    root = 1.5**0.5 - 0.01 / 4**0.5 / (2 * area) * HOUR
    assert run(site, HOUR, pumps(site, 0, 0, 0), upsets, step=10).levels[2] == pytest.approx(
        root**2, rel=1e-3
    )


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (("tower", "towers"), 'sim.epanet.tanks.tower: the model has no tank "tower"; did you mean "towers"'),
        (("booster", "boost"), 'sim.epanet.links.booster: the model has no pump or valve "booster"; did you'),
    ],
)
def test_a_model_that_no_longer_fits_its_site(tmp_path, change, said):
    site, _ = imported(tmp_path)
    (tmp_path / "hill.inp").write_text(changed(change))
    with pytest.raises(SiteError, match=said):
        open_model(site)


@pytest.mark.parametrize(
    ("ids", "said"), [('["duty"]', "has 1 IDs, but the link needs 2"), ('["duty", "booster"]', "used twice")]
)
def test_wrong_ids_for_a_station(tmp_path, ids, said):
    imported(tmp_path)
    path = tmp_path / "site.toml"
    path.write_text(changed(('["duty", "standby"]', ids), text=path.read_text()))
    with pytest.raises(SiteError, match=said):
        open_model(load_site(path))


def test_one_pump_of_a_station_trips(tmp_path):
    site, _ = imported(tmp_path)
    plant = Plant(site)
    with closing(plant.water):
        plant.setpoints = pumps(site, 1, 1, 0)
        happen(plant, "tripped", link="duty_standby", pump=1)
        plant.advance_to(120)
    assert plant.water.running.tolist() == [0, 1, 0]
    assert plant.water.flows == pytest.approx(run(site, 120, pumps(site, 0, 1, 0)).flows)


def test_forks_go_on_from_the_engines_state_and_leave_it_and_its_files_alone(tmp_path, monkeypatch):
    site, _ = imported(tmp_path)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    with closing(Rehearsal(site)) as rehearsal:
        rehearsal.run(HOUR)
        files, trip = sorted(scratch.rglob("*")), parse_event(site, {"kind": "tripped", "link": "booster"})
        healthy, tripped = rehearsal.try_each([None, trip], 8 * HOUR)
        assert sorted(scratch.rglob("*")) == files != []
        assert rehearsal.run(8 * HOUR).flows.tolist() == healthy.flows.tolist()
    assert (healthy.harms, [(harm.tank, harm.way) for harm in tripped.harms]) == ([], [("tower", "dry")])
    assert not any(scratch.iterdir())
