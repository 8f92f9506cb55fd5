import numpy as np
import pytest

from benchmarks.networks import INFLOWS, districts
from plant_sim.offline.simulate import Trial, simulate
from tests.plant_sim.epanet.models import DAY, HOUR, import_file
from tests.support.processes import Process, command
from tests.support.samples import sample


def test_c_town_is_driven_whole_and_planned(tmp_path):
    """Its weeks, with a plan and without, are judged by the benchmarks network_costs and networks."""
    site, report = import_file(sample("CTOWN.INP"), tmp_path)
    assert sorted(site.zones.values()) == [["T1"], ["T2"], ["T3"], ["T4"], ["T5"], ["T6", "T7"]]
    assert "V2: a valve from T1 to T2" in report
    with Process(command("stillwell", "check", tmp_path / "site.toml")) as check:
        assert check.wait() == 0, check.output
    ours = simulate(Trial(site, 3 * HOUR))
    assert (ours.tally.failure, ours.crossings, ours.controller.events) == (None, {}, [])
    assert ours.tally.lowest[list(site.tanks).index("T7")] > 0.25 * 5


@pytest.mark.parametrize(("name", "pumps"), [("van_zyl.inp", 3), ("Net3.inp", 2)])
def test_every_pump_of_a_sample_is_driven(tmp_path, name, pumps):
    site, _ = import_file(sample(name), tmp_path)
    assert sum(link.pumps for link in site.links.values()) == pumps


@pytest.mark.parametrize("name", ["Net3.inp", "Anytown_multipointcurves.inp"])
def test_a_sample_with_one_zone_runs(tmp_path, name):
    site, report = import_file(sample(name), tmp_path)
    assert len(site.zones) == 1
    assert "Little is left to control" in report
    outcome = simulate(Trial(site, 6 * HOUR))
    assert (outcome.tally.failure, outcome.crossings) == (None, {})


@pytest.mark.long
def test_ten_districts_hold_their_limits_through_two_measured_months():
    site = districts(sample(INFLOWS), "5 min")
    tally = simulate(Trial(site, 61 * DAY + HOUR)).tally
    assert 0.5 <= tally.lowest.min() < tally.highest.max() <= 4.5
    measured = np.genfromtxt(sample(INFLOWS), delimiter=",", skip_header=1)[:, 1:]
    assert tally.moved[0] == pytest.approx(np.nanmean(measured, axis=0).sum() * 3.6 * len(measured), rel=0.01)
