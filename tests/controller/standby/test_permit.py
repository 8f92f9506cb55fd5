import random

import pytest

from controller.modbus.bus import Forbidden
from controller.site.standby import Standby
from controller.standby import permit as module
from controller.standby.permit import Permit, is_of_term, tells_of_unshared_stop

PERIOD = 0.25
SETTINGS = Standby.model_validate({"etcd": ["http://127.0.0.1:2379"], "lease": "4 s"})


class Clock:
    time = 100.0


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(module, "now", lambda: clock.time)
    return clock


def granted(clock, term=1, leased=True):
    return Permit(SETTINGS, PERIOD, term, clock.time, leased)


def test_it_runs_out_a_quarter_before_the_lease_and_no_late_renewal_revives_it(clock):
    permit = granted(clock)
    clock.time += 2.99
    permit.check()
    clock.time += 0.02
    permit.renewed(clock.time)
    with pytest.raises(Forbidden):
        permit.check()


def test_a_pause_while_a_counter_is_moved_earns_nothing(clock):
    permit = granted(clock)
    with permit.counting():
        clock.time += 2.9
    clock.time += 0.4
    assert not permit.holds()


@pytest.mark.parametrize("seed", range(20))
def test_it_never_holds_when_the_standby_could_have_taken_over(clock, seed):
    """For that, the lease must have ended, the counter must have stood still, and its promise lapsed."""
    chance, permit = random.Random(seed), granted(clock)
    barred_until = clock.time + SETTINGS.lease
    for _ in range(200):
        asked_at, source = clock.time, chance.choice(["etcd", "counter", "promise"])
        delay = chance.expovariate(2)
        if source == "counter":
            with permit.counting():
                clock.time += delay
        else:
            clock.time += delay
            (permit.renewed if source == "etcd" else permit.promised)(asked_at)
        barred_until = max(barred_until, asked_at + SETTINGS.lease + PERIOD * (source == "counter"))
        clock.time += chance.expovariate(2)
        assert not permit.holds() or clock.time < barred_until - SETTINGS.lease / 4
    assert permit.ended, "the delays were never long enough to try it"


def test_one_late_request_of_the_other_ends_only_a_permit_that_has_no_lease(clock):
    with_lease, without = granted(clock), granted(clock, leased=False)
    for permit in (with_lease, without):
        permit.opposed(1)
    assert (with_lease.holds(), without.holds()) == (True, False)
    with_lease.opposed(3)
    assert not with_lease.holds()


@pytest.mark.parametrize("term", [0, 1, 62, 63, 1000])
@pytest.mark.parametrize("unshared", [False, True])
def test_each_count_moves_fits_a_signed_register_and_tells_its_term(clock, term, unshared):
    permit, count = granted(clock, term), 0
    permit.has_unshared_stop = unshared
    for _ in range(600):
        before, count = count, permit.next_count(count)
        assert count != before
        assert 0 < count < 2**15
        assert [is_of_term(count, term + step) for step in (-1, 0, 1)] == [False, True, False]
        assert tells_of_unshared_stop(count) == unshared
