"""Sites with no fault at all, on which a controller can still go wrong."""

import numpy as np
import pytest

from controller.supervisor import Quality, StopAll
from plant_sim.offline.rivals import OnOff
from plant_sim.offline.simulate import Trial, simulate
from tests.controller.supervisor.offline import Loop, tower, village
from tests.support.cases import case


def ran(site, hours):
    loop = Loop(site)
    loop.run_for(hours)
    assert all(snapshot.tanks.quality.max() == Quality.GOOD for snapshot in loop.snapshots)
    return loop


@pytest.mark.parametrize("rule", ["stop", "estimate"])
@pytest.mark.parametrize(("name", "hours"), [("dry-start", 8), ("wet-well-full", 1), ("spring-full", 14)])
def test_a_tank_that_is_dry_or_brimming_is_not_frozen(name, hours, rule):
    loop = ran(case(name, on_unknown_level=rule), hours)
    floats, ours = simulate(Trial(loop.site, hours * 3600), OnOff).tally, loop.plant.water.tally
    assert ours.unmet.sum() <= 1.02 * floats.unmet.sum()
    if name == "wet-well-full":
        assert ours.spilled.sum() <= 1.1 * floats.spilled.sum()


def test_a_fire_that_takes_all_that_is_pumped_is_no_frozen_sensor():
    loop = ran(case("fire"), 3)
    during = loop.flows(340)
    assert during.count(0) <= 1  # one period, to see whether the reading still moves
    assert loop.plant.limits.crossings() == {}


def test_an_outflow_that_the_limits_stop_does_not_hold_the_feed_back():
    loop = ran(case("idle-feed"), 12)
    assert loop.plant.limits.crossings() == {}
    assert loop.snapshots[-1].decision.flows == pytest.approx([0.005, 0], abs=5e-4)


def test_a_tank_with_its_own_target_is_kept_there_whatever_is_upstream():
    site = case("low-upstream")
    site["tanks"]["tower"]["target"] = "80 %"
    fills = [(snapshot.tanks.levels[1] - 0.5) / 3.3 for snapshot in ran(site, 24).snapshots]
    assert min(fills) > 0.55
    assert np.mean(fills) == pytest.approx(0.8, abs=0.05)


def test_each_tank_of_a_zone_is_held():
    assert ran(case("zone-empty"), 20).plant.water.tally.lowest[1] > 0.5


@pytest.mark.parametrize(
    ("name", "hours"), [("tower", 24), ("zones", 48), ("gravity", 24), ("short-cycle", 5), ("wet-well", 1)]
)
def test_tuned_stations_start_about_as_seldom_as_float_switches(name, hours):
    loop = ran(case(name), hours)
    floats = simulate(Trial(loop.site, hours * 3600), OnOff).tally.starts.sum()
    assert loop.plant.water.tally.starts.sum() <= 1.5 * floats + max(hours / 24, 1)
    assert loop.plant.limits.crossings() == {}


def test_parallel_links_take_turns():
    loop = ran(case("two-links"), 36)
    assert max(sum(snapshot.decision.running) for snapshot in loop.snapshots) == 1
    first, second = loop.plant.water.tally.moved
    assert first == pytest.approx(second, rel=0.4)


def test_a_parallel_link_steps_in_for_one_that_gives_nothing():
    loop = Loop(case("two-links"))
    loop.inject("tripped", link="duty")
    loop.run_for(24)
    assert loop.plant.limits.crossings() == {}


@pytest.mark.parametrize("noise", ["0 mm", "5 mm"])
def test_a_shortage_stands_while_its_tank_falls_and_once_it_is_dry(noise):
    loop = Loop(tower("0.5 L/s", noise=noise, area="1 m^2"))
    loop.run(100)
    loop.supervisor.apply(StopAll())
    loop.run_until(lambda snapshot: snapshot.zones.shortages)
    assert all(loop.run().zones.shortages for _ in range(2500))
    assert loop.plant.water.levels[0] == 0


def test_a_burst_is_reported_and_a_quiet_week_is_not():
    loop = Loop(village())
    loop.run_for(72)
    assert loop.events == []
    loop.inject("leak", tank="tower", flow="6 L/s")
    assert loop.run_until(lambda snapshot: snapshot.zones.unusual) <= 6 * 30
    assert loop.snapshots[-1].zones.unusual[0].excess == pytest.approx(0.005, rel=0.15)
    loop.restart()
    assert loop.run().zones.unusual.keys() == {0}
    loop.plant.clear()
    assert loop.run_for(12).zones.unusual == {}
