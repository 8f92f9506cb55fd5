"""The plan only proposes: whatever it says, and whether it comes or not, the water is looked after."""

from dataclasses import replace

import numpy as np
import pytest

from controller.alarms import PlantConditions
from controller.supervisor import SetMode, Tag, TagOut
from tests.controller.supervisor.offline import Loop
from tests.support.planned import HOUR, PlannedLoop, town, with_hill


def lying(table, *flows):
    """Each of its plans keeps these flows for ever."""
    loop = PlannedLoop(table)

    def answer(situation):
        plan = loop.plan(situation)
        loop.follower.receive(replace(plan, flows=plan.flows * 0 + flows))

    loop.answer = answer
    return loop


def levels(loop, tank=0):
    return np.array([snapshot.tanks.levels[tank] for snapshot in loop.snapshots])


def standings(loop, link=0):
    return {snapshot.plan.links.get(link) for snapshot in loop.snapshots}


def alarms(snapshot):
    return {key.kind: words() for key, words in PlantConditions(snapshot.network).find(snapshot, ())}


def test_a_site_without_tariffs_has_no_follower():
    assert Loop(town(tariff={"prices": {"00:00": 1}}) | {"links": {}, "sources": {}}).run().plan is None


def test_a_tank_below_its_reserve_is_filled_whatever_the_plan():
    loop = lying(town(level=1.7), 0)
    loop.run_for(4)
    assert levels(loop).min() > 1.4
    assert "reserve" in standings(loop)


def test_a_plan_that_never_stops_fills_no_tank_past_its_limit():
    loop = lying(town(level=4.0), 0.030)
    loop.run_for(3)
    assert 4.3 < levels(loop).max() < 4.5
    assert "full" in standings(loop)


def test_a_plan_does_not_empty_one_tank_into_another():
    table = with_hill(town(level=1.6), pumps=1, tariff="grid", power="5 kW")
    loop = lying(table, 0, 0.008)
    loop.supervisor.apply(SetMode("well", "off"))
    loop.run_for(1)
    assert loop.snapshots[-1].plan.links[1] == "spares"
    assert loop.snapshots[-1].decision.flows[1] == 0


@pytest.mark.parametrize(("silent", "why"), [(False, "it broke"), (True, "did not answer within 2 min")])
def test_without_a_plan_the_law_runs_on_with_an_alarm_until_one_comes(silent, why):
    loop = PlannedLoop(town(level=2.0))
    loop.answer = lambda situation: silent or loop.follower.fail("it broke")
    assert why in alarms(loop.run_for(6))["no_plan"]
    assert 2.6 < levels(loop)[-1] < 4.2
    assert loop.kinds == ["no_plan"]
    del loop.answer
    assert alarms(snapshot := loop.run_for(0.5)) == {}
    assert snapshot.plan.links == {0: "plan"}
    assert loop.kinds == ["no_plan", "plan_back"]


def test_when_planning_fails_the_law_does_as_on_a_site_without_tariffs():
    table = town(level=2.0)
    planned = PlannedLoop(table)
    planned.follower.fail("it broke")
    planned.answer = lambda situation: planned.follower.fail("it broke")
    plain = Loop(
        table | {"links": {"well": {k: v for k, v in table["links"]["well"].items() if k != "tariff"}}}
    )
    for loop in (planned, plain):
        loop.run_for(12)
    assert levels(planned).tolist() == levels(plain).tolist()


def test_a_late_answer_is_not_used():
    loop = PlannedLoop(town())
    loop.answer = lambda situation: None
    loop.run(3)
    loop.follower.receive(loop.plan(loop.asked[0]))
    assert loop.run().plan.plan is None


def test_no_pump_starts_for_the_law_while_the_first_plan_is_made():
    loop = PlannedLoop(town(level=2.0) | {"control": {"period": "5 s"}})
    loop.answer = lambda situation: None
    assert not loop.run(10).decision.running.any()
    assert alarms(loop.snapshots[-1]) == {}
    assert loop.run(5).decision.running.any()


def test_it_plans_each_hour_and_at_once_when_something_changes():
    loop = PlannedLoop(town())
    loop.run_for(3.5)
    assert [situation.time / HOUR for situation in loop.asked] == [0, 1, 2, 3]
    loop.supervisor.apply(SetMode("well", "manual", 0.015))
    loop.run()
    assert (loop.asked[-1].least[0], loop.asked[-1].most[0], loop.asked[-1].planned[0]) == (
        0.015,
        0.015,
        False,
    )
    loop.follower.plan_again()
    loop.run()
    assert len(loop.asked) == 6


def test_a_burst_brings_a_new_plan_before_the_hour():
    loop = PlannedLoop(town())
    loop.inject("demand", tank="tower", flow="28 L/s")
    loop.run_for(0.9)
    assert len(loop.asked) > 1


def test_a_plan_never_starts_what_is_tagged_out_not_even_for_a_reserve():
    loop = lying(town(level=1.2), 0.030)
    loop.supervisor.apply(
        TagOut("well", None, Tag(user="fitter", since=0.0, note="bearing", id="1", subject="well"))
    )
    loop.run_for(1)
    assert not any(snapshot.decision.running.any() for snapshot in loop.snapshots)
    assert loop.asked[-1].most[0] == 0


def test_a_level_that_is_only_estimated_is_not_planned_on():
    loop = PlannedLoop(town())
    loop.run_for(15)
    assert levels(loop)[-1] < 2.2
    loop.inject("sensor_invalid", tank="tower")
    assert loop.run_for(5).plan.links == {0: "law"}
    assert loop.plant.water.levels[0] > 2.2


def test_a_tank_without_a_tariff_does_not_swing_with_its_planned_feeder():
    loop = PlannedLoop(with_hill(town()))
    loop.run_for(24)
    assert np.ptp(levels(loop, 0)) > 2.5
    assert levels(loop, 1) == pytest.approx(3.3, abs=0.25)


def test_the_months_peak_is_the_mean_over_its_interval():
    loop = lying(town(level=2.0, tariff={"prices": {"00:00": 0.1}, "peak_charge": 9}), 0.015)
    loop.run_for(1.1)
    assert loop.asked[-1].peaks == {"grid": pytest.approx(10_000)}


def test_what_the_effects_leave_out_is_learnt_and_saved():
    table = town() | {"hydraulics": {"effects": [{"inflow": {"tower": "4 L/s"}}]}}  # which the plant lacks
    loop = PlannedLoop(table)
    loop.run_for(25.1)
    assert loop.asked[-1].demand[:23, 0] == pytest.approx(0.014, abs=0.0005)
    loop.restart()
    loop.run()
    assert loop.asked[-1].demand[:22, 0] == pytest.approx(0.014, abs=0.0005)


def basin(level):
    """Water runs in by itself, and the planned pumps take it away."""
    table = town(**{"from": "tower", "to": "works"})
    table["tanks"]["tower"] |= {
        "max_demand": "0 L/s",
        "mean_demand": "0 L/s",
        "max_inflow": "25 L/s",
        "reserve": "0 %",
    }
    table["sim"]["tanks"]["tower"] |= {"initial_level": f"{level} m", "demand": "-8 L/s"}
    return table


def test_a_plan_that_never_pumps_lets_no_basin_spill():
    loop = lying(basin(3.0), 0)
    loop.inject("demand", tank="tower", flow="-25 L/s")
    loop.run_for(5)
    assert levels(loop).max() < 3.8
    assert "drains" in standings(loop)


def test_a_basin_is_emptied_by_night_and_keeps_room_for_a_storm():
    loop = PlannedLoop(basin(3.0))
    assert loop.run_for(7).tanks.levels[0] < 1.2
    loop.run_for(14)
    assert 3.0 < levels(loop).max() < 3.7
