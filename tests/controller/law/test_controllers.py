"""Controllers that meet only in the water: docs/guarantee.md for several, and how well they settle."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.tuning import Trial
from controller import load_site
from controller.law.circulation import unseen_loops
from controller.law.guard import Doubts
from controller.law.law import Law
from controller.law.network import Network
from controller.law.shared_room import spreading_time
from controller.law.tuning import tune
from tests.controller.law.apart import Apart, as_if_one_for_each_link, divided, one_for_each_link, parts
from tests.controller.law.networks import WORKS, link, make_site, tank
from tests.controller.law.plant import Plant
from tests.controller.law.test_guarantee import BLIND, KINDS, WATCHED, WorstPlant, wild_site
from tests.support.processes import ROOT

TICK = 0.25  # seconds; the period is 1 s
HOLD, LATEST = 5.5, 1.5  # behind WATCHED: how long a setpoint can last, and how late it can arrive


class Machine:
    """One controller, which steps when it likes. Its device drops a setpoint when the hold time is up."""

    def __init__(self, rng, part, tanks, links):
        self.rng, self.part, self.tanks, self.links = rng, part, tanks, links
        self.is_valve = np.array([each.kind == "valve" for each in part.links.values()])
        self.law, self.sent = Law(part, wired=True), []
        self.stepped_at, self.due = -1.0, TICK * rng.integers(4)
        self.peak = np.zeros((2, len(links)))

    def tick(self, now, read):
        rng, nothing = self.rng, np.zeros(len(self.tanks))
        if now >= self.due:
            doubts = Doubts(self.peak, nothing, *np.zeros((2, len(self.part.zones))))
            manual = np.where(rng.random(len(self.links)) < 0.1, rng.uniform(-1, 1, len(self.links)), np.nan)
            stopped = np.zeros(len(self.links), dtype=bool)
            step = self.law.step(read()[self.tanks], doubts, now - self.stepped_at, stopped, manual)
            bound = np.maximum((step.drive, -step.drive), 0)
            arrives = now + rng.choice([0, LATEST, TICK * rng.integers(6)])
            self.sent.append((now, arrives, np.where(self.is_valve, step.drive, step.flows), bound))
            self.stepped_at, self.due, self.peak = now, now + 1, bound
            if (fate := rng.random()) < 0.1:
                self.due += TICK * rng.integers(1, 40)
            if fate < 0.03:
                self.law, self.peak = Law(self.part, wired=True), np.ones_like(bound)
                self.law.assume_running()
        arrived = [number for number, (_, arrives, *_) in enumerate(self.sent) if arrives <= now]
        self.sent = [each for each in self.sent[max(arrived, default=0) :] if now + TICK <= each[0] + HOLD]
        for *_, bound in self.sent:
            self.peak = np.maximum(self.peak, bound)
        return self.sent[0][2] if self.sent and self.sent[0][1] <= now else 0.0


def run_out_of_step(rng, site, plant, seconds):
    machines, setpoints = [Machine(rng, *each) for each in parts(site)], np.zeros(len(site.links))
    tolerance = np.array([each.tolerance for each in site.links.values()])
    for now in np.arange(0, seconds, TICK):
        for machine in machines:
            setpoints[machine.links] = machine.tick(now, plant.read)
        plant.flow_error = tolerance * np.where(rng.random(len(tolerance)) < 0.8, 1, -1)
        plant.run(setpoints, seconds=TICK)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 9])
def test_controllers_that_run_out_of_step_stall_and_die_take_no_tank_across_a_limit(seed):
    rng = np.random.default_rng(seed)
    kinds = ["valve", "two_way"] if seed > 2 else KINDS
    site = wild_site(rng, kinds, 20, curved=seed == 1, twins=seed == 2, devices=WATCHED)
    names = np.array(list(site.links))
    group = rng.integers(4, size=len(names))
    plant = WorstPlant(rng, site)
    plant.slices, start = 1, plant.fills
    run_out_of_step(rng, divided(site, [names[group == n].tolist() for n in range(4)]), plant, 400)
    plant.assert_inside()
    assert (plant.moved > 1).mean() > 0.4, "water must still move"
    assert (((plant.lowest < 0.03) & (start > 0.1)) | ((plant.highest > 0.97) & (start < 0.9))).any()


def quick_and_slow(demand=0.0):
    """Two pumps empty one tank. What the second has ordered keeps coming for minutes."""
    pumps = [link(0, "drain", "pump", lag=lag, initial_bias=1, **BLIND) for lag in (0, 60)]
    site = make_site([tank(tolerance="0 m", max_demand=demand)], pumps, {"drain": {"target": "0 %"}})
    plant = Plant(site, [4.5], 4)
    plant.flow_error[:], plant.demand[:] = 0.05, demand
    return one_for_each_link(site), plant


def test_a_share_of_the_room_is_not_enough_unless_it_is_spread_over_the_slowest_link():
    def lowest(change):
        site, plant = quick_and_slow()
        apart = Apart(site)
        for controller, *_ in apart.each:
            change(controller._law.guard)
        for _ in range(1500):
            plant.run(apart.step(lambda: plant.levels).flows, late=4)
        return plant.lowest[0]

    def by_its_own_horizon(guard):
        guard._spread = np.where(guard._spread > 0, 2 * guard.stopping[0], 0.0)

    assert lowest(by_its_own_horizon) < -0.01
    assert 0 <= lowest(lambda guard: None) < 0.01


def test_when_demand_takes_a_shared_tank_to_its_minimum_all_links_have_come_to_rest():
    site, plant = quick_and_slow(demand=0.01)
    apart = Apart(site)
    while plant.fills[0] > 0:
        plant.run(apart.step(lambda: plant.levels).flows, late=4)
    assert plant.moved.min() > 3
    assert plant.flows.max() < 0.01 * 0.1


def test_the_spreading_time_is_at_least_what_the_proof_needs():
    horizon, lag = np.meshgrid(np.logspace(-3, 4, 200), [0, *np.logspace(-3, 4, 200)])
    rate = 1 / (horizon + 2 * lag)
    needed = np.exp(rate * horizon) / (rate * (1 - rate * lag))
    assert (spreading_time(horizon, lag) >= needed * (1 - 1e-12)).all()


def test_every_controller_has_the_gains_and_the_aims_of_the_whole_site():
    site = one_for_each_link(wild_site(np.random.default_rng(5), KINDS, 4, targets=True))
    whole = Law(site, wired=False)
    for part, tanks, links in parts(site):
        law = Law(part, wired=False)
        for key in ("band", "integral_time", "switched"):
            assert getattr(law.gains, key) == getattr(tune(Network(site)), key)[links]
        assert law.aims.serves_head == whole.aims.serves_head[links]
        np.testing.assert_array_equal(law.aims.nominal, whole.aims.nominal[tanks])


def test_links_with_no_tank_in_common_do_the_same_in_one_process_as_in_many():
    site = wild_site(np.random.default_rng(6), KINDS[1:], 3)
    few, many = Apart(as_if_one_for_each_link(site)), Apart(one_for_each_link(site))
    plant = Plant(site, np.linspace(0.6, 4.4, len(site.tanks)))
    for _ in range(40):
        step, same = few.step(lambda: plant.levels), many.step(lambda: plant.levels)
        np.testing.assert_allclose(step.flows, same.flows, atol=1e-12)
        plant.run(np.where(np.isnan(step.openings), step.flows, step.openings))
    assert len(few.each) < len(many.each)


def test_the_papers_five_tanks_agree_with_one_controller_for_each_link():
    site = one_for_each_link(load_site(ROOT / "config/five-tanks.toml"))
    apart, plant = Apart(site), Plant(site, [0, 0.5, 1, 2, 0])
    for _ in range(3000):
        plant.run(apart.step(lambda: plant.levels).flows)
    assert (len(apart.each), plant.lowest.min() >= 0) == (7, True)
    assert plant.levels == pytest.approx([0.7] * 5, abs=0.05)


def test_one_controller_for_each_link_settles_nearly_as_fast_as_one_process():
    whole, apart = Trial(11, 10.0, 6), Trial(11, 10.0, 6, apart=True)
    assert np.median(apart.settle()) <= 1.3 * np.median(whole.settle())
    assert 0 <= apart.plant.lowest.min() <= apart.plant.highest.max() <= 1


RING = [(0, 1), (1, 2), (2, 0)]


@pytest.mark.parametrize(
    ("edges", "kind", "owner", "unseen"),
    [
        (RING, "pump", [0, 1, 1], [1, 1, 1]),
        (RING, "pump", [1, 1, 1], [0, 0, 0]),
        ([(0, 1), (1, 2), (0, 2)], "pump", [0, 1, 2], [0, 0, 0]),
        ([*RING, (2, 3)], "two_way", [0, 1, 1, 2], [1, 1, 1, 0]),
        ([*RING, (2, 3)], "two_way", [0, 0, 0, 1], [0, 0, 0, 0]),
        ([(0, 1), (1, 2)], "two_way", [0, 1], [0, 0]),
        ([("works", 0), (0, 1), (1, "works")], "pump", [0, 0, 1], [1, 1, 1]),
    ],
)
def test_which_loops_no_controller_sees(edges, kind, owner, unseen):
    network = Network(make_site([tank()] * 4, [link(*edge, kind) for edge in edges], WORKS))
    assert unseen_loops(network, np.array(owner)).tolist() == list(map(bool, unseen))


def test_flow_round_a_loop_that_nobody_sees_dies_away():
    def flows(change):
        site = make_site([tank(tolerance="0 m")] * 3, [link(*edge, initial_bias=0.05) for edge in RING])
        apart, plant = Apart(one_for_each_link(site)), Plant(site, [2.5] * 3)
        for controller, *_ in apart.each:
            controller._law.network.part = change(controller._law.network.part)
        for _ in range(1500):
            plant.run(apart.step(lambda: plant.levels).flows)
        return abs(plant.flows).max()

    assert flows(lambda part: replace(part, droop=0 * part.droop)) == pytest.approx(0.05)
    assert flows(lambda part: part) < 0.001
