import numpy as np
import pytest

from controller.forecast import HOURS_KEPT, Consumers, LearntDemand
from tests.controller.forecast.feeding import HOUR, Feed

DAY = 0.01 * (1 + 0.6 * np.sin(np.arange(24) * np.pi / 12))
WEEK = np.concatenate([DAY] * 5 + [0.5 * DAY] * 2)


def test_one_day_teaches_the_next():
    feed = Feed()
    feed.hours(DAY)
    for flow in DAY:
        assert feed.demand.expected == pytest.approx(flow)
        feed.hours([np.nan])


def test_a_weekend_is_expected_once_one_has_been_seen():
    first, second = Feed(), Feed()
    first.hours(WEEK[:120])
    second.hours(np.concatenate([WEEK, WEEK, WEEK[:120]]))
    assert first.blind_day()[0] == pytest.approx(DAY.sum() * HOUR)
    assert second.blind_day()[0] < 0.85 * DAY.sum() * HOUR


def test_until_a_day_is_seen_the_declared_mean_fills_the_rest_of_it():
    feed = Feed(max_demand=0.03, mean_demand="10 L/s")
    feed.hours([0.004] * 6)
    assert feed.demand.expected == pytest.approx(0.012)
    assert not feed.demand.is_learnt


@pytest.mark.parametrize("change", [0.5, -0.5])
def test_half_the_mean_more_or_less_is_unusual_within_six_hours_and_noise_is_not(change):
    rng, feed = np.random.default_rng(0), Feed(zones=50)
    for flow in np.tile(DAY, 10):
        feed.hours([flow * rng.normal(1, 0.08, 50)])
        assert feed.demand.unusual == {}
    feed.hours(flow * rng.normal(1, 0.08, 50) + 0.01 * change for flow in DAY[:6])
    assert [each.excess for each in feed.demand.unusual.values()] == pytest.approx(
        [0.01 * change] * 50, rel=0.4
    )


def test_what_is_recalled_foretells_what_the_first_would_and_goes_by_name():
    first = Feed(zones=2)
    first.hours(np.tile(WEEK, 2)[:, None] * np.random.default_rng(0).normal([1, 2], 0.1, (336, 2)))
    learnt, second = first.demand.learnt(), Feed(zones=2)
    second.demand = type(first.demand)(Consumers.of(second.network))
    second.demand.recall(LearntDemand(zones=["t1", "gone", "t0"], hourly=learnt.hourly[[1, 1, 0]]))
    second.hour = first.hour
    second.demand.close_stretch(np.zeros(2), np.zeros(2), first.hour * HOUR)
    assert second.blind_day()[0] == pytest.approx(first.blind_day()[0], rel=1e-3)
    with pytest.raises(ValueError, match=f"{HOURS_KEPT} hours"):
        second.demand.recall(LearntDemand(zones=["t0"], hourly=learnt.hourly))


@pytest.mark.parametrize("years", [-50, 50])
def test_a_step_of_the_clock_wipes_nothing_out(years):
    feed = Feed(first_hour=500_000 * 24)
    feed.hours(np.tile(DAY, 21))
    feed.hour += years * 365 * 24
    feed.hours(DAY[:1])
    assert feed.demand.expected == pytest.approx(DAY[1])
