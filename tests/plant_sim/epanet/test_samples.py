import numpy as np
import pytest

from benchmarks.networks import INFLOWS, districts, without_prices
from plant_sim.offline.controllers import Contender
from plant_sim.offline.simulate import Trial, simulate
from tests.plant_sim.epanet.models import DAY, HOUR, import_file
from tests.support.processes import Process, command
from tests.support.samples import sample


def test_c_town_without_its_prices_beats_its_own_rules_over_its_week(tmp_path):
    site, report = import_file(without_prices(sample("CTOWN.INP"), tmp_path), tmp_path)
    assert sorted(site.zones.values()) == [["T1"], ["T2"], ["T3"], ["T4"], ["T5"], ["T6", "T7"]]
    assert "V2: a valve from T1 to T2" in report
    with Process(command("stillwell", "check", tmp_path / "site.toml")) as check:
        assert check.wait() == 0, check.output
    trial = Trial(site, 7 * DAY, warm_up=DAY)
    ours, theirs = simulate(trial), simulate(trial, Contender)
    # As EPANET gives them on its own, at a step of two minutes.
    assert (theirs.levels.lowest_fill, theirs.levels.mean_spread) == pytest.approx((0.085, 0.58), abs=0.005)
    assert (theirs.tally.starts.sum(), theirs.tally.energy / 3.6e6) == (77, pytest.approx(28300, rel=0.002))
    assert (ours.tally.failure, ours.crossings) == (None, {})
    assert ours.levels.lowest_fill >= 0.40
    assert ours.levels.mean_spread <= 0.6 * theirs.levels.mean_spread
    assert ours.tally.starts.sum() <= 1.5 * theirs.tally.starts.sum()
    assert ours.tally.energy <= 1.1 * theirs.tally.energy


@pytest.mark.parametrize(("name", "pumps"), [("van_zyl.inp", 3), ("Net3.inp", 2), ("any-town.inp", 3)])
def test_every_pump_of_a_sample_is_driven(tmp_path, name, pumps):
    site, _ = import_file(sample(name), tmp_path)
    assert sum(link.pumps for link in site.links.values()) == pumps


@pytest.mark.parametrize("name", ["Net3.inp", "Anytown_multipointcurves.inp"])
def test_a_sample_with_one_zone_runs_for_a_day(tmp_path, name):
    site, report = import_file(sample(name), tmp_path)
    assert len(site.zones) == 1
    assert "Little is left to control" in report
    outcome = simulate(Trial(site, DAY))
    assert (outcome.tally.failure, outcome.crossings) == (None, {})


def test_ten_districts_hold_their_limits_through_two_measured_months():
    site = districts(sample(INFLOWS), "5 min")
    tally = simulate(Trial(site, 61 * DAY + HOUR)).tally
    assert 0.5 <= tally.lowest.min() < tally.highest.max() <= 4.5
    measured = np.genfromtxt(sample(INFLOWS), delimiter=",", skip_header=1)[:, 1:]
    assert tally.moved[0] == pytest.approx(np.nanmean(measured, axis=0).sum() * 3.6 * len(measured), rel=0.01)
