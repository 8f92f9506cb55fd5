"""With the paper's options, the law is the paper's, and its theorems show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller import Controller
from tests.controller.law.networks import FIVE_EDGES, incidence, paper_site, random_edges

START, ETA = np.array([0, 0.5, 1, 2, 0]), np.array([5, 9, 3, 0, -1, -2, -4])
TRAJECTORY = {
    0.25: [0.548, 1.666, 0.154, 1.109, 0.023],
    0.5: [0.731, 2.032, 0, 0.474, 0.263],
    1: [0.778, 1.904, 0, 0, 0.818],
    2: [0.727, 1.240, 0.391, 0.063, 1.080],
    5: [0.700, 0.680, 0.719, 0.753, 0.648],
    15: [0.7] * 5,
}


def simulate(site, edges, start, seconds, demand=0.0):
    """x' = B u - d, sampled. Returns the volumes and the paper's eta at each step, from time 0."""
    controller, matrix, period = Controller(site), incidence(len(start), edges), site.control.period
    volumes, eta = [np.array(start, dtype=float)], []
    for _ in range(round(seconds / period) + 1):
        step = controller.step(volumes[-1])
        eta.append(-step.wanted - matrix.T @ volumes[-1])
        volumes.append(volumes[-1] + (matrix @ step.flows - demand) * period)
    return np.array(volumes[:-1]), np.array(eta)


def test_the_five_tanks_follow_the_reference_trajectory():
    period = 0.001
    volumes, eta = simulate(paper_site(5, FIVE_EDGES, period, -ETA), FIVE_EDGES, START, 15)
    for time, expected in TRAJECTORY.items():
        assert_allclose(volumes[round(time / period)], expected, atol=0.01)
    assert_allclose(eta[-1], np.array([51, 38, 30, -8, -8, -13, -13]) / 7, atol=0.01)
    assert volumes.min() >= 0


def test_without_the_bounds_the_fourth_tank_goes_negative():
    # Ten metres higher no bound acts, and plain PI sees only differences.
    volumes, _ = simulate(paper_site(5, FIVE_EDGES, 0.001, -ETA), FIVE_EDGES, START + 10, 2)
    assert volumes[:, 3].min() - 10 == pytest.approx(-0.181, abs=0.003)


@pytest.mark.parametrize("period", [0.1, 0.3, 1.0])
def test_the_bounds_hold_at_a_coarse_period_even_an_unstable_one(period):
    volumes, _ = simulate(paper_site(5, FIVE_EDGES, period, -ETA), FIVE_EDGES, START, 30)
    assert volumes.min() >= 0
    assert_allclose(volumes.sum(axis=1), START.sum())


def test_an_empty_tank_on_ideal_links_passes_on_all_that_it_gets():
    edges = [(0, 1), (1, 2), (1, 3)]
    site = paper_site(4, edges, 0.01, biases=[0, 3, 1])
    assert_allclose(Controller(site).step([1, 0, 0, 0]).flows, [1, 0.75, 0.25])


@pytest.mark.parametrize("seed", range(4))
def test_a_connected_network_agrees_and_the_lyapunov_function_does_not_rise(seed):
    rng, period = np.random.default_rng(seed), 0.02
    size = int(rng.integers(3, 8))
    edges = random_edges(rng, size, 2 * size)
    start = rng.uniform(0.5, 2, size) * (np.arange(size) % 2)
    volumes, eta = simulate(paper_site(size, edges, period, rng.normal(0, 3, len(edges))), edges, start, 30)
    assert volumes.min() >= -1e-14  # rounding, where an empty tank passes water on
    assert_allclose(volumes[-1], start.mean(), atol=1e-3)
    energy = ((volumes**2).sum(axis=1) + (eta**2).sum(axis=1)) / 2
    # The sampling error is half the square of each step.
    steps = ((np.diff(volumes, axis=0) ** 2).sum(axis=1) + (np.diff(eta, axis=0) ** 2).sum(axis=1)) / 2
    assert (np.diff(energy) <= steps + 1e-12).all()
    assert energy[-1] < energy[0]


def test_a_disconnected_network_agrees_piece_by_piece():
    rng = np.random.default_rng(0)
    edges, start = random_edges(rng, 4, 6) + random_edges(rng, 3, 3, first=4), rng.uniform(0, 3, 8)
    volumes, _ = simulate(paper_site(8, edges, 0.05, rng.normal(0, 2, 9)), edges, start, 40)
    assert_allclose(volumes[-1], [start[:4].mean()] * 4 + [start[4:7].mean()] * 3 + [start[7]], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_constant_unknown_demand_leaves_no_offset_but_p_alone_does(seed):
    rng = np.random.default_rng(seed)
    edges, start, demand = random_edges(rng, 6, 10), np.full(6, 20.0), rng.normal(size=6)
    demand -= demand.mean()
    with_integral, _ = simulate(paper_site(6, edges, 0.05), edges, start, 50, demand)
    alone, _ = simulate(paper_site(6, edges, 0.05, integral_time="off"), edges, start, 30, demand)
    matrix = incidence(6, edges)
    assert np.ptp(with_integral[-1]) < 1e-4
    assert_allclose(alone[-1] - 20, -np.linalg.pinv(matrix @ matrix.T) @ demand, atol=1e-4)
    assert np.ptp(alone[-1]) > 0.1


RING, PUMP = [(0, 1), (1, 2), (2, 0)], {"kind": "pump", "max_flow": 1}


@pytest.mark.parametrize(
    ("edges", "demand", "agrees"),
    [
        pytest.param(RING, 0, True, id="a ring of pumps is strongly connected and balanced"),
        pytest.param([(0, 1), (1, 2), (0, 2)], 0, False, id="no pump leaves the last tank"),
        pytest.param(RING, [-0.6, 0.6, 0], True, id="the demand fits inside the bounds"),
        pytest.param(RING, [-1.05, 1.05, 0], False, id="the demand is beyond the bounds"),
    ],
)
def test_agreement_comes_exactly_under_the_interior_point_condition(edges, demand, agrees):
    site = paper_site(3, edges, 0.05, link_keys=[PUMP] * 3)
    volumes, _ = simulate(site, edges, [21, 20, 23], 60, np.array(demand))
    assert np.ptp(volumes[-1]) < 0.01 if agrees else np.ptp(volumes[-1]) > 1
