"""Every site and scenario that ships does what its comments say."""

import math

import pytest

from controller.law.level_switching import SWING
from controller.site.load import load_site
from plant_sim.files import shipped
from plant_sim.offline.rivals import PlainPi
from plant_sim.offline.simulate import Trial, simulate
from plant_sim.scenario.file import load_scenario
from tests.plant_sim.sites import DEMO

# How long to run, and by when it must have settled. Fixed-speed pumps keep a tank swinging instead.
SITES = {
    "cascade": (4 * 3600, None),
    "demo": (90, 60),
    "dts200": (300, 120),
    "five-tanks": (6, 5.5),
    "minimal": (1200, 900),
    "resilient": (12 * 3600, None),
    "standby": (240, 180),
    "stations": (90, 60),
}


def trial(name, **keys):
    return Trial(load_site(shipped(f"{name}.toml")), **keys)


@pytest.mark.parametrize("name", sorted(path.stem for path in DEMO.parent.glob("*.toml")))
def test_a_shipped_site_holds_its_limits_and_settles(name):
    duration, by = SITES[name]
    outcome = simulate(trial(name, duration=duration))
    assert outcome.crossings == {}
    assert [event for _, event in outcome.controller.events if event.level == "error"] == []
    settling = outcome.levels.settling
    assert settling.since <= by if by else settling.gap < SWING + 0.05


def test_plain_pi_runs_the_papers_example_dry():
    assert simulate(trial("five-tanks", duration=2), PlainPi).crossings["x4"] == "ran dry"


def test_the_rigs_middle_tank_rests_where_its_two_pipes_carry_the_same():
    levels = simulate(trial("dts200", duration=300, warm_up=295)).levels.lowest
    assert 0.46 * math.sqrt(levels[0] - levels[2]) == pytest.approx(
        0.45 * math.sqrt(levels[2] - levels[1]), rel=0.02
    )
    assert levels[:2] == pytest.approx([0.4, 0.2], abs=0.002)


@pytest.mark.parametrize("path", sorted(shipped("scenarios").glob("*.toml")), ids=lambda path: path.stem)
def test_a_shipped_scenario_passes(path):
    site = load_site(DEMO)
    scenario = load_scenario(path, site)
    verdicts = simulate(Trial(site, scenario.duration, scenario=scenario)).judge.verdicts()
    assert [verdict.failure for verdict in verdicts] == [None, None]


@pytest.mark.parametrize("path", sorted(shipped("recipes").glob("*.toml")), ids=lambda path: path.stem)
def test_a_recipe_settles_at_its_real_size(path):
    site = load_site(path)
    outcome = simulate(Trial(site, 2400))
    assert outcome.crossings == {}
    assert [event for _, event in outcome.controller.events if event.level != "info"] == []
    settling = outcome.levels.settling
    assert (
        settling.since <= 1800
        if any(k.has_drives for k in site.links.values())
        else settling.gap < SWING + 0.05
    )
