import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller.law.circulation import Loops
from tests.controller.law.networks import incidence, random_edges


def has_cycle(edges, flows):
    """Strip the tanks that nothing flows into, until none is left or none can go."""
    arrows = {edge if flow > 0 else edge[::-1] for edge, flow in zip(edges, flows, strict=True) if flow}
    while arrows:
        fed = {head for _, head in arrows}
        if (left := {arrow for arrow in arrows if arrow[0] in fed}) == arrows:
            return True
        arrows = left
    return False


@pytest.mark.parametrize("size", [3, 12, 200])
def test_takes_out_every_cycle_and_changes_no_level(size):
    rng, found = np.random.default_rng(size), 0
    edges = random_edges(rng, size, 2 * size)
    loops = Loops(*np.transpose(edges), size)
    for _ in range(40):
        flows = rng.integers(-4, 5, len(edges)) * rng.choice([1.0, 0.1])
        for _ in range(2):  # the second time, it may remember
            circles = loops.circulation(flows)
            assert (circles is not None) == has_cycle(edges, flows)
        if circles is not None:
            found += 1
            left = flows - circles
            assert not has_cycle(edges, left)
            assert_allclose(incidence(size, edges) @ circles, 0, atol=1e-12)
            assert (left * flows >= 0).all()
            assert (abs(left) <= abs(flows)).all()
    assert found > 10
