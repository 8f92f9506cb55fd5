import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.tuning import Trial
from controller import Controller
from controller.law.network import Network
from controller.law.stability import unstable_links
from controller.law.tuning import INTEGRAL_TIMES, LOOP_GAIN, tune
from tests.controller.law.networks import WORKS, incidence, link, make_site, paper_site, random_edges, tank
from tests.controller.law.plant import Plant, control


def random_site(rng, size, **link_keys):
    edges = random_edges(rng, size, round(1.5 * size))
    tanks = [tank(area=rng.uniform(1, 30)) for _ in range(size)]
    return make_site(tanks, [link(*e, max_flow=rng.uniform(0.02, 0.3), **link_keys) for e in edges]), edges


def rates(site, edges):
    network = Network(site)
    gains, matrix = tune(network), incidence(network.zones, edges) / np.sqrt(network.usable)[:, None]
    return np.linalg.eigvalsh(matrix * (network.max_flow / gains.band) @ matrix.T), gains


@pytest.mark.parametrize(("size", "accuracy"), [(2, 1e-9), (20, 1e-9), (300, 0.05)])
def test_the_fastest_mode_bounds_the_band_and_the_slowest_sets_the_integral_time(size, accuracy):
    eigenvalues, gains = rates(*random_site(np.random.default_rng(size), size))
    assert LOOP_GAIN / 2 < eigenvalues[-1] <= LOOP_GAIN
    assert_allclose(gains.integral_time, max(INTEGRAL_TIMES / eigenvalues[1], 12), rtol=accuracy)


def test_a_links_own_gains_come_before_the_sites_and_those_before_automatic_ones():
    links = [link(0, 1, proportional_band="7 %"), link(0, 1, integral_time="off"), link(0, 1)]
    gains = tune(Network(make_site([tank(), tank()], links, integral_time=90)))
    assert gains.band[0] == pytest.approx(0.07)
    assert gains.automatic.tolist() == [False, True, True]
    assert gains.integral_time.tolist() == [90, np.inf, 90]


@pytest.mark.parametrize("tolerance", ["0 m", "2 cm"])
@pytest.mark.parametrize(("declared", "real"), [(0, 0), (1, 0), (1, 1), (3, 0), (20, 0), (20, 5), (20, 20)])
def test_automatic_gains_settle_at_their_worst(tolerance, declared, real):
    """Two equal tanks make the bound on the fastest mode exact. Setpoints are a period late and run high."""
    site = make_site(
        [tank(tolerance=tolerance)] * 2, [link(0, 1, max_flow=0.3, lag=declared, tolerance="20 %")]
    )
    controller, plant = Controller(site), Plant(site, [3, 2])
    plant.lag[:], plant.flow_error[:] = real, 0.2
    for _ in range(800):
        plant.run(flows := controller.step(plant.levels).flows, late=1)
    assert np.ptp(plant.fills) < 1e-4
    assert abs(flows[0]) < 1e-3


@pytest.mark.long
def test_a_sample_of_the_benchmark_meets_its_targets():
    trial = Trial(seed=7, period=5.0, count=20)
    ratios = trial.settle()
    assert 0.99 < ratios.min() <= np.median(ratios) <= 1.15
    assert np.quantile(ratios, 0.9) <= 1.6
    deviations, loops, creep = trial.rest(400)
    assert deviations.max() <= 0.05
    assert loops == 0
    assert creep < 0.03


@pytest.mark.parametrize(
    ("area", "tolerance"), [(1, 0.025), (100, 0.025), (1e4, 0.025), (100, 0.2), (1e4, 0.2)]
)
def test_noise_at_the_tolerance_hardly_moves_a_setpoint(area, tolerance):
    site = make_site([tank(area=area, tolerance=f"{tolerance} m")] * 2, [link(0, 1)])
    rng = np.random.default_rng(0)
    sent = control(Controller(site), Plant(site, [2, 2]), 2000, lambda: rng.uniform(-1, 1, 2) * tolerance)
    assert sent[500:].std() < 0.05 * 0.1


def test_given_gains_see_the_readings_unfiltered():
    controller = Controller(
        make_site([tank()], [link("works", 0)], WORKS, proportional_band="10 %", integral_time="off")
    )
    assert_allclose(
        [controller.step([level]).flows[0] for level in (3.3, 3.29, 3.31)], [0, 0.0025, -0.0025], atol=1e-12
    )


@pytest.mark.parametrize(
    ("period", "lag", "integral_time", "unstable"),
    [
        (0.2, 0, "off", False),
        (0.28, 0, "off", True),
        (0.1, 0, 1, False),
        (0.1, 0, 0.15, True),
        (0.1, 0.3, 2, False),
        (0.1, 1, 0.8, True),
    ],
)
def test_the_verdict_on_given_gains_is_what_the_loop_does(period, lag, integral_time, unstable):
    ring = [(0, 1), (1, 2), (2, 3), (3, 0)]  # its fastest mode is twice as fast as any one link
    site = paper_site(4, ring, period, link_keys=[{"lag": lag}] * 4, integral_time=integral_time)
    network = Network(site)
    assert unstable_links(network, tune(network)).tolist() == [unstable] * 4
    controller, plant = Controller(site), Plant(site, [50.01, 50, 50, 50])
    for _ in range(500):
        plant.run(controller.step(plant.levels).flows, late=1)
    assert (np.ptp(plant.levels) > 0.01) == unstable
