"""The physics against formulas from a textbook."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from plant_sim.hydraulics import Upsets
from plant_sim.physics.model import Physics
from tests.plant_sim.sites import link, setpoints, site, tank

ROOT_2G = math.sqrt(2 * 9.80665)


def run(plant, *stages, upsets=None):
    water = Physics(plant)
    for seconds, commands in stages:
        water.advance(seconds, commands, upsets or Upsets(plant))
    return water


def fed(**keys):
    return site({"a": tank()}, {"p": link("pump", "works", "a", **keys)}, [2])


@pytest.mark.parametrize("steps", [1, 7, 200])
def test_a_lagging_pump_with_a_flow_error_is_exact_at_any_step(steps):
    links = {"p": link("pump", "works", "a", lag="9 s")}
    plant = site({"a": tank()}, links, [2], {"links": {"p": {"lag": "4 s", "flow_error": "10 %"}}})
    water = run(plant, *[(10 / steps, setpoints(0.5))] * steps)
    assert water.flows == pytest.approx([0.055 * (1 - math.exp(-2.5))], rel=1e-12)
    assert water.levels == pytest.approx([2 + 0.055 * (10 - 4 * (1 - math.exp(-2.5)))], rel=1e-12)


def test_a_dip_between_two_steps_is_seen():
    plant = site({"a": tank()}, {"m": link("two_way", "works", "a", lag="2 s")}, [8])
    water = run(plant, (40, setpoints(-1)), (10, setpoints(1)))
    turning_point = 8 - 0.1 * 38 - 0.1 * 2 * (1 - math.log(2))
    assert water.tally.lowest == pytest.approx([turning_point], abs=1e-3)


@pytest.mark.parametrize(("drive", "flow"), [(0, 0), (0.01, 0.03), (0.5, 0.05), (7, 0.1), (-1, 0)])
def test_a_pump_is_off_or_between_its_least_and_greatest_flow(drive, flow):
    assert run(fed(min_flow="30 L/s"), (1, setpoints(drive))).flows == pytest.approx([flow])


def test_a_station_gives_its_stage_flows_and_counts_each_start():
    plant = fed(pumps=3, stage_flows=["50 L/s", "80 L/s", "100 L/s"])
    patterns = [(0, 1, 0), (1, 1, 0), (1, 0, 1), (0, 0, 0), (1, 1, 1)]
    water = run(plant, *[(1, setpoints(0, running=pattern)) for pattern in patterns])
    assert water.tally.moved == pytest.approx([0.05 + 0.08 + 0.08 + 0.1])
    assert water.tally.starts.tolist() == [6]


def test_a_pipe_and_a_leak_drain_by_torricellis_law():
    pipe = {"from": "a", "to": "works", "area": "50 cm^2", "coefficient": 0.6}
    plant = site(
        {"a": tank(), "b": tank()}, {}, [9, 9], {"pipes": {"p": pipe}, "tanks": {"b": {"leak": "40 L/s"}}}
    )
    rates = np.array([0.6 * 0.005 * ROOT_2G, 0.04 / math.sqrt(10)])
    assert run(plant, (300, setpoints())).levels == pytest.approx((3 - rates * 150) ** 2, abs=1e-3)


@pytest.mark.parametrize(("ends", "sign"), [(("a", "b"), 1), (("b", "a"), -1)])
def test_a_valve_levels_two_tanks_downhill_and_then_rests(ends, sign):
    plant = site({"a": tank(elevation="1 m"), "b": tank()}, {"v": link("valve", *ends, kv=360)}, [8, 1])
    conductance = 0.1 / math.sqrt(1e5 / 9806.65)
    drop = (math.sqrt(8) - conductance * 50) ** 2
    water = run(plant, (50, setpoints(1)))
    assert water.levels == pytest.approx([4 + drop / 2, 5 - drop / 2], abs=1e-3)
    assert water.flows == pytest.approx([sign * conductance * math.sqrt(drop)], rel=1e-3)
    water.advance(200, setpoints(1), Upsets(plant))
    assert water.levels == pytest.approx([4, 5], abs=1e-9)
    assert water.tally.lowest[0] >= 4 - 1e-9


@pytest.mark.parametrize(
    ("characteristic", "passes"), [("linear", lambda x: x), ("equal_percentage", lambda x: 50 ** (x - 1))]
)
def test_a_valve_travels_for_its_stroke_time_along_its_characteristic(characteristic, passes):
    valve = link("valve", "a", "works", cv=100, stroke_time="20 s", characteristic=characteristic)
    plant = site({"a": tank(area="100 ha")}, {"v": valve}, [7.030696])  # ten psi
    full = 100 * math.sqrt(10) * 3.785411784e-3 / 60
    expected = full * (quad(lambda t: passes(t / 20), 0, 16)[0] + 14 * passes(0.8))
    assert run(plant, (30, setpoints(0.8))).tally.moved == pytest.approx([expected], rel=1e-3)


def test_the_level_follows_a_volume_curve():
    curve = [["0 m", "5 m^3"], ["2 m", "6 m^3"], ["12 m", "46 m^3"]]
    plant = site({"a": tank(volume_curve=curve)}, {"p": link("pump", "works", "a")}, [1])
    assert run(plant, (45, setpoints(1))).levels == pytest.approx([3])


def test_tanks_of_a_zone_share_a_surface_and_spill_only_when_all_are_full():
    tanks = {"low": tank(zone="z"), "alone": tank(), "high": tank(zone="z", area="3 m^2", elevation="2 m")}
    plant = site(tanks, {"p": link("pump", "works", "z")}, [4, 5, 2])
    assert run(plant, (40, setpoints(1))).levels == pytest.approx([5, 5, 3])
    assert run(plant, (270, setpoints(1))).levels == pytest.approx([10, 5, 9])
    assert run(plant, (350, setpoints(1))).tally.spilled == pytest.approx([0, 0, 5])


def test_a_dry_tank_passes_on_only_what_reaches_it():
    links = {"in": link("pump", "works", "a"), "out": link("pump", "a", "b")}
    plant = site({"a": tank(), "b": tank()}, links, [0, 1], {"tanks": {"a": {"demand": "20 L/s"}}})
    water = run(plant, (10, setpoints(0.4, 0.6)))
    assert water.levels == pytest.approx([0, 1.3])
    assert water.flows == pytest.approx([0.04, 0.03])
    tally = water.tally
    assert (tally.unmet[0], tally.starved[0], tally.dry_time[0]) == pytest.approx((0.1, 0.3, 10))


def test_demand_follows_its_pattern_unless_a_scenario_sets_it():
    patterns = {"day": {"step": "1 min", "factors": [1, 3]}}
    plant = site(
        {"a": tank()}, {}, [9], {"patterns": patterns, "tanks": {"a": {"demand": "10 L/s", "pattern": "day"}}}
    )
    assert run(plant, (180, setpoints())).levels == pytest.approx([9 - 0.6 * 5])
    upsets = Upsets(plant)
    upsets.demand[0] = -0.001
    assert run(plant, (180, setpoints()), upsets=upsets).levels == pytest.approx([9.18])
