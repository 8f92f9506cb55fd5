"""The baseline of --compare, judged by EPANET left to itself."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from controller.site.load import parse_site
from plant_sim.epanet import toolkit as en
from plant_sim.hydraulics import Upsets
from plant_sim.plant.plant import Plant
from tests.plant_sim.epanet.models import DAY, HOUR, NO_CONTROLS, opened, plain_levels, pumps, saved, site_of
from tests.support.samples import sample

HERE = Path(__file__).parent
PUBLIC = ["CTOWN.INP", "Net3.inp", "van_zyl.inp", "any-town.inp", "Anytown_multipointcurves.inp"]


def compare(model, seconds):
    plain = plain_levels(model, {en.DURATION: seconds, en.REPORTSTEP: 120, en.HYDSTEP: 120})
    site, plant = opened(site_of(model), own_rules=True)
    ours = []
    with plant as water:
        for _ in range(seconds // HOUR):
            for _ in range(30):
                water.advance(120, pumps(site), Upsets(site))
            ours.append(water.levels)
    theirs = np.array([plain[hour * HOUR] for hour in range(1, len(ours) + 1)])
    assert np.array(ours) == pytest.approx(theirs, abs=0.002)


@pytest.mark.parametrize("model", sorted(HERE.glob("*.inp")), ids=lambda path: path.stem)
def test_our_models(model):
    compare(model, 2 * DAY)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_models(name):
    compare(sample(name), DAY)


@pytest.mark.parametrize(
    "premise",
    [
        "RESERVOIR works HEAD ABOVE 9",
        "JUNCTION valley PRESSURE ABOVE 19",
        "TANK east LEVEL ABOVE 1.9\nAND TANK west LEVEL BELOW 2.5\nAND TANK tower LEVEL BELOW 3",
        "TANK east FILLTIME BELOW 9",
    ],
    ids=range(4),
)
def test_a_premise_stays_with_its_node(tmp_path, premise):
    rule = (
        f"[RULES]\nRULE 1\nIF {premise}\nTHEN PUMP booster STATUS IS OPEN\nELSE PUMP booster STATUS IS CLOSED"
    )
    compare(saved(tmp_path, NO_CONTROLS, rule), 3 * HOUR)


def test_demand_that_a_pressure_driven_model_cuts_is_unmet():
    site, plant = opened(site_of(HERE / "pressure-driven.inp"), own_rules=True)
    with plant as water:
        water.advance(2 * HOUR, pumps(site), Upsets(site))
        assert water.tally.unmet.sum() == pytest.approx(0, abs=1e-3)
        water.advance(22 * HOUR, pumps(site), Upsets(site))
    assert water.tally.unmet == pytest.approx([0.002 * 22 * HOUR, 0], abs=0.05)
    assert water.tally.failure is None


def pressure_driven(folder, required, *changes):
    return site_of(saved(folder, f"[OPTIONS]\nDemand Model PDA\nRequired Pressure {required}", *changes))


@pytest.mark.parametrize(
    ("changes", "unmet"),
    [
        ([("PRV  20", "PRV 5")], 0.001 * (1 - (5 / 20) ** 0.5)),
        (["[JUNCTIONS]\nfarm 5 4\n[PIPES]\np9 intake farm 1 300 120"], 0.004 * (1 - (5 / 20) ** 0.5)),
    ],
    ids=["behind a valve", "fed by the source"],
)
def test_low_pressure_is_unmet_demand_but_no_dry_tank(tmp_path, changes, unmet):
    plant = Plant(parse_site(pressure_driven(tmp_path, 20, *changes)), own_rules=True)
    with closing(plant.water):
        plant.advance_to(HOUR)
    assert plant.water.tally.unmet.sum() == pytest.approx(unmet * HOUR, rel=0.01)
    assert plant.limits.crossings() == {}


def test_an_empty_tank_of_a_pressure_driven_model_leaves_its_consumers_unserved(tmp_path):
    site, plant = opened(
        pressure_driven(tmp_path, 10, NO_CONTROLS, "[STATUS]\nbooster CLOSED"), own_rules=True
    )
    with plant as water:
        water.advance(7 * HOUR, pumps(site), Upsets(site))
    assert 'tank "tank2" ran empty' in water.tally.failure
    assert water.tally.unmet == pytest.approx([0, 0, 0.003 * 2.06 * HOUR], abs=0.2)


def test_a_leak_needs_no_pressure(tmp_path):
    def lost(required):
        table = pressure_driven(
            tmp_path, required, NO_CONTROLS, ("45    5 ", "45 0 "), "[STATUS]\nbooster CLOSED"
        )
        table["sim"]["tanks"] = {"tank2": {"leak": "20 L/s"}}
        site, plant = opened(table, own_rules=True)
        with plant as water:
            water.advance(HOUR, pumps(site), Upsets(site))
        return 1.5 - water.levels[2]

    assert lost(400) == pytest.approx(lost(1), rel=1e-3)
    assert lost(1) > 0.1
