"""Whatever a controller does, no water is made or lost."""

import numpy as np
import pytest

from plant_sim.hydraulics import Setpoints, Upsets
from plant_sim.physics.model import Physics
from tests.plant_sim.sites import link, setpoints, site, tank

TANKS = 6


def random_plant(random, kinds):
    """Closed, but for one supply pump, demand and spills. Gives the site and each tank's area."""
    areas = random.uniform(0.2, 2, TANKS).round(2)
    tanks = {f"t{n}": tank(area=f"{a} m^2", elevation=f"{random.integers(6)} m") for n, a in enumerate(areas)}
    tanks["t0"]["zone"] = tanks["t1"]["zone"] = "pair"
    links = {"supply": link("pump", "works", "t2", lag="3 s")}
    for number in range(9):
        kind, ends = str(random.choice(kinds)), random.choice(list(tanks)[1:], 2, replace=False).tolist()
        keys = {"kv": 500, "stroke_time": "5 s"} if kind == "valve" else {"max_flow": "400 L/s"}
        links[f"l{number}"] = link(kind, *ends, lag=f"{random.integers(4)} s", **keys)
    demands = {name: {"demand": "5 L/s"} for name in tanks}
    return site(tanks, links, random.uniform(0, 10, TANKS).round(2), {"tanks": demands}), areas


@pytest.mark.parametrize("kinds", [("pump", "two_way"), ("pump", "two_way", "valve")])
@pytest.mark.parametrize("seed", range(4))
def test_the_books_balance_through_dry_and_spilling_tanks(seed, kinds):
    random = np.random.default_rng(seed)
    plant, areas = random_plant(random, kinds)
    water, elapsed = Physics(plant), 0.0
    start = water.levels @ areas
    for seconds in random.uniform(0.1, 20, 12):
        drive = random.uniform(-1, 1, len(plant.links))
        water.advance(seconds, Setpoints(drive, np.zeros(0, bool)), Upsets(plant))
        elapsed += seconds
    tally = water.tally
    used = 0.005 * TANKS * elapsed - tally.unmet.sum()
    assert water.levels @ areas == pytest.approx(
        start + tally.moved[0] - used - tally.spilled.sum(), abs=1e-9
    )
    assert tally.spilled.any() or tally.dry_time.any()
    assert tally.lowest.min() >= 0
    assert tally.highest.max() <= 10 + 1e-12


def test_a_loop_of_dry_tanks_gives_no_more_than_it_gets():
    big = {"max_flow": "1000 m^3/s"}
    links = {
        "in": link("pump", "works", "a"),
        "there": link("pump", "a", "b", **big),
        "back": link("pump", "b", "a", **big),
        "out": link("pump", "b", "c"),
    }
    plant = site({"a": tank(), "b": tank(), "c": tank()}, links, [0, 0, 1])
    water = Physics(plant)
    water.advance(10, setpoints(0.5, 1, 0.999, 1), Upsets(plant))
    assert water.levels.sum() == pytest.approx(1.5, abs=1e-9)
