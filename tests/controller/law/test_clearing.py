import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller import limit_flows
from controller.law import clearing
from tests.controller.law import oracles
from tests.controller.law.networks import incidence

FORK = [(0, 1), (1, 2), (1, 3)], [1, 3, 1], [1], [1, 0.75, 0.25]
CYCLE = [(0, 1), (1, 2), (2, 1), (2, 0)], [1, 3, 1, 2], [1, 2], [1, 1.5, 0.5, 1]
CASES = {
    "the paper's fork": FORK,
    "the paper's cycle": CYCLE,
    "a shortage travels more than one hop": (
        [(0, 1), (1, 2), (2, 3), (3, 4)],
        [1, 2, 2, 2],
        [1, 2, 3],
        [1] * 4,
    ),
    "the QP is infeasible": ([(0, 1), (1, 2)], [1, 2], [1, 2], [1, 1]),
    "the QP is not the limit": ([(0, 1), (1, 2), (1, 3), (2, 4)], [1, 2, 2, 2], [1, 2], [1, 0.5, 0.5, 0.5]),
    "sweeps crawl on a loop": (
        [(0, 1), (1, 2), (2, 1), (2, 3)],
        [0.5, 1000, 999, 1],
        [1, 2],
        [0.5, 500, 499.5, 0.5],
    ),
}


def limited(edges, flows, empty):
    allowance = np.full(np.max(edges) + 1, np.inf)
    allowance[empty] = 0
    return limit_flows(*np.transpose(edges), flows, allowance)


def net_outflow(tails, heads, flows, size):
    return np.bincount(tails, flows, size) - np.bincount(heads, flows, size)


@pytest.mark.parametrize(("edges", "flows", "empty", "right"), CASES.values(), ids=CASES)
def test_reference_values_are_the_limit_of_the_papers_algorithm(edges, flows, empty, right):
    assert_allclose(limited(edges, flows, empty), right, rtol=1e-11)
    assert_allclose(oracles.by_sweeps(edges, flows, empty, 15_000), right, rtol=1e-5)


@pytest.mark.parametrize(("edges", "flows", "empty", "right"), [FORK, CYCLE])
def test_the_papers_qp_agrees_on_its_own_examples(edges, flows, empty, right):
    flows, free = np.array(flows, dtype=float), np.array([tail in empty for tail, _ in edges])
    balance = incidence(np.max(edges) + 1, edges)[empty]
    system = np.block(
        [[np.diag(2 / flows[free]), balance[:, free].T], [balance[:, free], np.zeros((len(empty),) * 2)]]
    )
    optimum = np.linalg.solve(
        system, np.concatenate((np.ones(free.sum()), -balance[:, ~free] @ flows[~free]))
    )
    assert_allclose(limited(edges, flows, empty)[free], optimum[: free.sum()])


@pytest.mark.parametrize("seed", range(8))
def test_equals_the_lp(seed):
    rng = np.random.default_rng(seed)
    for size in rng.integers(2, 120, 25):
        tails, heads, flows, allowance = oracles.random_problem(rng, size, empty=rng.choice([0.3, 0.9, 1.0]))
        tails, heads = (np.concatenate((a, b[: size // 2])) for a, b in ((tails, heads), (heads, tails)))
        flows = np.append(flows, flows[: size // 2] * rng.uniform(0.99, 1.01))  # tight loops
        flows[rng.random(len(flows)) < 0.05] = 0
        allowance += rng.uniform(0, 0.2, size) * (rng.random(size) < 0.3)
        expected = oracles.by_lp(tails, heads, flows, allowance)
        assert_allclose(limit_flows(tails, heads, flows, allowance), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_both_limits_hold_and_no_flow_grows_or_turns(seed):
    rng = np.random.default_rng(seed)
    for size in rng.integers(2, 60, 100):
        tails, heads, flows, outflow = oracles.random_problem(rng, size, empty=rng.random())
        flows *= 10 ** rng.uniform(-6, 6, len(flows))
        inflow = np.where(rng.random(size) < rng.random(), 0.0, np.inf)
        result = limit_flows(tails, heads, flows, outflow, inflow)
        lost = net_outflow(tails, heads, result, size)
        rounding = 1e-11 * (np.bincount(tails, abs(flows), size) + np.bincount(heads, abs(flows), size))
        assert (lost <= outflow + rounding).all()
        assert (-lost <= inflow + rounding).all()
        assert (result / flows >= 0).all()
        assert (result / flows <= 1).all()


def test_overflow_is_the_same_problem_on_the_reversed_graph():
    tails, heads, flows, allowance = oracles.random_problem(np.random.default_rng(0), 80)
    result = limit_flows(tails, heads, flows, np.full(80, np.inf), allowance)
    assert_allclose(result, oracles.by_lp(heads, tails, flows, allowance), atol=1e-7)


@pytest.mark.parametrize("shape", [oracles.chain, oracles.ring])
def test_exact_on_its_worst_cases(shape):
    assert_allclose(limit_flows(*shape(np.random.default_rng(0), 10_000)), 0.5, rtol=1e-9)


def test_a_ring_that_leaks_and_is_not_fed_runs_dry():
    assert_allclose(limited([(0, 1), (1, 0), (1, 2)], [1, 1, 1e-6], [0, 1]), 0, atol=1e-9)


def test_no_links_and_a_link_to_itself():
    assert limit_flows([], [], [], [0.0]).shape == (0,)
    assert_allclose(limit_flows([0, 0], [0, 1], [5, 1], [0.5, 0]), [2.5, 0.5])


def test_leaves_its_arguments_alone():
    arguments = oracles.random_problem(np.random.default_rng(1), 30)
    for array in arguments:
        array.flags.writeable = False
    assert not np.shares_memory(limit_flows(*arguments), arguments[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [1], [np.nan], [0, 0]), "finite"),
        (([0], [1], [1], [-1, 0]), "at least 0"),
        (([0], [1], [1], [np.nan, 0]), "at least 0"),
        (([0], [2], [1], [0, 0]), "heads must be whole numbers from 0 to 1"),
        (([-1], [1], [1], [0, 0]), "tails must be whole numbers"),
        (([0.5], [1], [1], [0, 0]), "tails must be whole numbers"),
        (([0, 1], [1], [1], [0, 0]), "one tank for each"),
        (([0], [1], [1], [0, 0], [0]), "max_net_inflow has 1 values"),
    ],
)
def test_refuses_arguments_that_do_not_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        limit_flows(*arguments)


def test_the_example_in_its_docstring_runs():
    assert doctest.testmod(clearing) == (0, 1)


@pytest.mark.parametrize("seed", range(10))
def test_rounding_does_not_add_up_round_a_long_ring_and_stop_it(seed):
    tanks = np.arange(20_001)
    flows = np.append(0.5, np.tile(np.random.default_rng(seed).uniform(1, 2, 2), 10_000))
    assert_allclose(limit_flows(tanks, np.roll(tanks, -1), flows, np.zeros(len(tanks))), 0.5, rtol=1e-12)


def test_a_long_ladder_of_empty_tanks_equals_the_lp():
    rng, size = np.random.default_rng(0), 1500
    tails = np.concatenate((np.arange(size - 1), np.arange(size - 2), np.arange(10, size, 10)))
    heads = np.concatenate((np.arange(1, size), np.arange(2, size), np.arange(10, size, 10) - 7))
    flows, allowance = rng.uniform(1, 2, len(tails)), np.append(0.5, np.zeros(size - 1))
    expected = oracles.by_lp(tails, heads, flows, allowance)
    assert_allclose(limit_flows(tails, heads, flows, allowance), expected, atol=1e-6)


def test_a_closed_network_of_empty_tanks_keeps_its_flow_however_unequal_the_links():
    rng = np.random.default_rng(0)
    for size in rng.integers(5, 20, 300):
        ring = np.arange(size)
        tails, heads = (
            np.append(ends, rng.integers(size, size=2 * size)) for ends in (ring, np.roll(ring, 1))
        )
        flows = 10 ** rng.uniform(-3, 3, len(tails))
        result = limit_flows(tails, heads, flows, np.zeros(size))
        # Balanced flows are unique here up to one factor, and the greatest leave some tank uncut.
        assert_allclose(net_outflow(tails, heads, result, size), 0, atol=1e-11 * result.max())
        assert (result / flows).max() == pytest.approx(1, abs=1e-6)
