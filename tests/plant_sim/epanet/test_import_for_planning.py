"""What the import gives a plan: every pump, the prices, the reserves and the pressures."""

import re
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.network_costs import WEEKLY, in_plain_epanet
from controller import load_site
from controller.errors import UserError
from controller.law.network import Network
from controller.planning.model import Model
from controller.planning.prices import Prices
from plant_sim.cli.main import app
from plant_sim.epanet import open_model
from plant_sim.epanet.importer import convert
from plant_sim.hydraulics import Upsets
from plant_sim.offline.simulate import Trial, simulate
from tests.plant_sim.epanet.models import DAY, HOUR, imported, pumps, run, saved

A_MONDAY = 1704067200
BOOSTER = " booster  foot    hill  HEAD small\n"
DAY_NIGHT = "[PATTERNS]\nprices 1 1 4 4 4 1\n[ENERGY]\nGlobal Price 0.07\nGlobal Pattern prices"
SERIES = (
    (BOOSTER, "first foot mid HEAD half\nbooster mid hill HEAD half\n"),
    (" foot    12", "mid 12 0\nfoot 12"),
    (" small  12  38", "half 12 19"),
)


def test_pumps_in_series_run_together_and_are_paid_for_together(tmp_path):
    site, report = imported(tmp_path, *SERIES)
    assert site.sim.epanet.series == {"booster": (("first",),)}
    assert "first and booster are in series" in report
    (tmp_path / "single").mkdir()
    single = imported(tmp_path / "single")[0]  # one pump with the head of both
    assert site.links["booster"].power == pytest.approx(single.links["booster"].power, rel=0.03)
    both, one = (run(each, HOUR, pumps(each, False, False, True)) for each in (site, single))
    assert (both.tally.starts.tolist(), both.tally.other_energy) == ([0, 2], 0)
    assert both.flows == pytest.approx(one.flows, rel=0.001)
    assert both.tally.link_energy == pytest.approx(one.tally.link_energy, rel=0.001)


def test_a_pump_that_consumers_depend_on_stays_on_and_the_one_behind_it_is_driven(tmp_path):
    site, report = imported(tmp_path, *SERIES, ("mid 12 0", "mid 12 1"))
    assert "first: some consumers have no other supply" in report
    assert ("booster" in site.links, site.sim.epanet.series) == (True, {})


def test_a_pump_inside_one_zone_is_driven(tmp_path):
    site, _ = imported(tmp_path, "[PIPES]\nback hill market 3000 40 120")
    assert sorted(site.zones.values()) == [["east", "west"], ["tower"]]
    assert site.links["booster"].head == "tower"


def test_unlike_pumps_are_separate_links(tmp_path):
    site, _ = imported(tmp_path, ("standby  intake  main  HEAD big", "standby intake main HEAD small"))
    assert list(site.links) == ["duty", "standby", "booster"]


@pytest.mark.parametrize("mirrored", [True, False])
def test_a_bypass_is_taken_over_only_if_the_model_switches_it_against_its_pump(tmp_path, mirrored):
    gravity = (
        (" works   10", " works 47"),
        (" big    35  34", " big 60 8"),
        (" standby  intake  main  HEAD big\n", ""),
        (" standby  Closed", ""),
    )
    controls = "LINK round CLOSED IF NODE east BELOW 1.5\nLINK round OPEN IF NODE east ABOVE "
    site, report = imported(
        tmp_path,
        *gravity,
        f"[PIPES]\nround intake main 900 100 120\n[CONTROLS]\n{controls}{4.5 if mirrored else 3}",
    )
    assert site.sim.epanet.bypasses == ({"duty": ("round",)} if mirrored else {})
    assert ("The PLC must keep it open" in report) == mirrored
    outcome = simulate(Trial(site, 6 * HOUR))
    assert outcome.tally.failure is None
    assert all(event.level == "info" for _, event in outcome.controller.events)


@pytest.mark.parametrize(("start", "offset"), [(0, 0), (7, 0), (0, 5)])
def test_a_week_of_prices_falls_on_the_models_own_hours(tmp_path, start, offset):
    times = f"Pattern Timestep 1:00\nStart ClockTime {start}:00\nPattern Start {offset}:00"
    weekly = "".join(f"weekly {price}\n" for price in WEEKLY)
    energy = "Global Price 2\nGlobal Pattern weekly\nPump booster Price 3\nDemand Charge 9"
    site, _ = imported(tmp_path, ("Pattern Timestep 4:00", times), f"[PATTERNS]\n{weekly}[ENERGY]\n{energy}")
    edges = A_MONDAY + HOUR * (start + np.arange(169))
    for link, factor in zip(site.links.values(), (2, 3), strict=True):
        assert Prices(site).mean(link.tariff, edges) == pytest.approx(factor * np.roll(WEEKLY, -offset))
        assert site.tariffs[link.tariff].peak_charge == 9


def test_a_model_without_prices_needs_only_a_tariff(tmp_path):
    site, report = imported(tmp_path)
    assert (site.tariffs, "has no energy prices" in report) == ({}, True)
    assert all(link.power for link in site.links.values())
    assert {tank.reserve for tank in site.tanks.values()} == {0.25}


@pytest.mark.parametrize("running", [(1, 0, 0), (1, 1, 1), (0, 0, 1)])
def test_the_fitted_inflows_and_powers_are_epanets(tmp_path, running):
    site, _ = imported(tmp_path, (" day  0.5  0.6  1.4  1.2  1.3  1.0", " day 1"))
    model, setpoints = Model(Network(site)), pumps(site, *running)
    with closing(open_model(site, own_rules=False)) as plant:
        plant.advance(600, setpoints, Upsets(site))
        before, joules = model.stores.volumes(plant.levels), plant.tally.link_energy.copy()
        plant.advance(60, setpoints, Upsets(site))
        inflows, watts = (
            (model.stores.volumes(plant.levels) - before) / 60,
            (plant.tally.link_energy - joules) / 60,
        )
    flows = [
        link.flows_by_count[n]
        for link, n in zip(site.links.values(), (sum(running[:2]), running[2]), strict=True)
    ]
    demand = model.stores.mean_demand
    outputs = model.evaluate(
        model.weights(np.array(flows))[None], model.features(before[None], demand.sum(keepdims=True))
    )[0]
    assert model.stores.bands[:2] @ (outputs[:3] - demand) == pytest.approx(
        model.stores.bands[:2] @ inflows, abs=0.001
    )
    assert outputs[:3] - demand == pytest.approx(inflows, abs=0.005)
    assert outputs[3:5] == pytest.approx(watts, rel=0.03, abs=1)


@pytest.mark.long
def test_a_planned_run_keeps_reserves_and_a_named_pressure_in_plain_epanet(tmp_path):
    model = saved(tmp_path, DAY_NIGHT)
    text = convert(model, tmp_path / "site.toml", 0.2, {"market": 29.8})[0]
    (tmp_path / "site.toml").write_text(re.sub('period = ".*"', 'period = "30 s"', text))
    replays = []
    simulate(
        Trial(load_site(tmp_path / "site.toml"), 2 * DAY),
        on_start=lambda water: replays.append(water.record()),
    )
    (tmp_path / "replay.inp").write_bytes(replays[0].text())
    ours, theirs = (in_plain_epanet(each, 2 * DAY) for each in (tmp_path / "replay.inp", model))
    assert ours.lowest.min() >= 0.17
    assert ours.pressures["market"] >= min(29.8, theirs.pressures["market"] + 0.3)
    assert ours.cost < 0.9 * theirs.cost  # although it ends with more water


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--reserve", "100 %"], "under 100 %"),
        (["--reserve", "25"], "has no unit"),
        (["--pressure", "20m"], "names no junction"),
        (["--pressure", "markt=20m"], 'no junction "markt"; did you mean "market"'),
        (["--pressure", "market=2 L/s"], "a length"),
        (["--pressure", "market=-1m"], "from 0 to 1000 m"),
        (["--pressure", "market=20m", "--pressure", "market=2bar"], "named twice"),
    ],
)
def test_a_wrong_flag_is_named_and_nothing_is_written(tmp_path, flags, said):
    arguments = ["import", str(saved(tmp_path)), "-o", str(tmp_path / "site.toml"), *flags]
    with pytest.raises(UserError, match=said):
        CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert not (tmp_path / "site.toml").exists()


def test_the_flags_reach_the_site(tmp_path):
    flags = ["--reserve", "40%", "--pressure", "market=2.5bar", "--pressure", "foot=80ft"]
    CliRunner().invoke(app, ["import", str(saved(tmp_path)), "-o", str(tmp_path / "site.toml"), *flags])
    site = load_site(tmp_path / "site.toml")
    assert site.tanks["west"].reserve == 0.4
    assert [site.hydraulics.pressures[name] for name in ("market", "foot")] == pytest.approx([25.49, 24.38])


@pytest.mark.parametrize(
    ("demand", "driven", "series"), [(0, "first", {"first": (("booster",),)}), (1, "booster", {})]
)
def test_a_booster_with_a_bypass_runs_along_with_the_pump_before_it(tmp_path, demand, driven, series):
    bypass = "[PIPES]\nround mid hill 10 150 120 0 CV"
    site, _ = imported(tmp_path, *SERIES, ("mid 12 0", f"mid 12 {demand}"), bypass)
    assert (list(site.links), site.sim.epanet.series) == (["duty_standby", driven], series)
    assert site.links[driven].head == "tower"
