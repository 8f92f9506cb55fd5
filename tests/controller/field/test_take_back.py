"""Devices that run their links alone, and the way back."""

import time
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from controller.supervisor import SetMode
from tests.controller.field.bench import roomy
from tests.controller.supervisor.test_tags import tag_out
from tests.support import sites

QUICK = {"period": "200 ms", "timeout": "100 ms", "watchdog": "800 ms"}
FILLS = {"start": "1.2 m", "stop": "1.4 m"}
"""The tanks stand at 1 m, so a device that is on its own runs the link."""


def with_fallback(**keys):
    """`plc.pump` has a fallback, and `plain`, in the next register, has none."""
    site = roomy(**QUICK | keys)
    site["links"]["plc.pump"]["fallback"] = FILLS
    sites.add_link(site, "plain", "plc", "river", "plc.tank", **sites.FLAT_OUT)
    return site


def with_station(**keys):
    site = roomy(**QUICK | keys)
    del site["links"]["plc.pump"]
    sites.add_station(site, "station", "plc", "river", "plc.tank", fallback=FILLS, **sites.FLAT_OUT)
    return site


def leave_alone(bench, link="plc.pump"):
    """As a service that hangs."""
    trips = bench.plant.watchdog_trips["plc"]
    bench.idle_until(lambda: bench.plant.watchdog_trips["plc"] > trips and bench.plant.flows[link] > 0)


def written(bench, address, since):
    requests = [r for r in bench.plant.requests if r.time >= since and r.function == 16]
    return [r.values[address - r.address] for r in requests if 0 <= address - r.address < r.count]


def test_what_a_device_holds_is_reported_once_on_contact(bench_for):
    with bench_for(roomy("a", "b")) as bench:
        bench.hand(a_pump=4, b_pump=6)
        bench.cycle(7)
        bench.run(bench.field.pause())
        bench.plant.inject("exception", device="b")
        bench.start()
        assert_array_equal(bench.run(bench.field.read()).found.drive, [0.4, np.nan])
        assert bench.run(bench.field.read()).found is None


@pytest.mark.parametrize("fault", [{"on": "both"}, {"on": "reads"}, {"on": "writes"}], ids=str)
def test_no_zero_goes_to_a_link_with_a_fallback_through_a_silence(bench_for, fault):
    with bench_for(with_fallback()) as bench:
        bench.cycle_until(lambda _: all(bench.plant.flows.values()))
        started = bench.plant.time  # the zeros of the start may bear this very time
        bench.cycle_until(lambda _: bench.plant.time > started)
        began = bench.plant.time
        bench.plant.inject("silent", device="plc", **fault)
        bench.cycle_until(lambda now: now.devices.lost and 0 in written(bench, 11, began))
        bench.cycle_until(lambda _: bench.plant.watchdog_trips["plc"])
        bench.plant.clear()
        bench.cycle_until(lambda now: not now.devices.lost)
        assert_array_equal(bench.readings.found.drive, [1, 0])
        assert 0 not in written(bench, 10, began)


def test_a_link_that_is_off_stops_in_the_cycle_that_takes_the_device_back(bench_for):
    with bench_for(with_fallback()) as bench:
        bench.supervisor.apply(SetMode("plc.pump", "off"))
        bench.cycle_until(lambda _: bench.counted)
        leave_alone(bench)
        bench.cycle()
        assert_array_equal(bench.readings.found.drive, [1, 0])
        assert [(address, values[0] > 0) for _, address, values in bench.writes] == [
            (10, False),
            (99, True),
            (10, False),
        ]
        assert bench.plant.flows["plc.pump"] == 0
        assert not bench.cycle(3).links.not_followed.any()


def test_a_tagged_pump_gets_its_stop_although_its_device_is_lost(bench_for):
    with bench_for(with_station(watchdog="60 s")) as bench:
        bench.cycle_until(lambda _: bench.plant.flows["station"] > 0)
        bench.plant.inject("silent", device="plc", on="reads")
        bench.cycle_until(lambda now: now.devices.lost)
        assert bench.plant.flows["station"] > 0
        bench.supervisor.apply(tag_out("station", "P1"))
        bench.cycle_until(lambda _: bench.plant.flows["station"] == 0)


def test_a_link_that_is_off_gets_its_stop_although_its_device_is_lost(bench_for):
    with bench_for(with_fallback(watchdog="60 s")) as bench:
        bench.cycle_until(lambda _: all(bench.plant.flows.values()))
        bench.plant.inject("silent", device="plc", on="reads")
        bench.cycle_until(lambda _: bench.plant.flows["plain"] == 0)
        assert bench.plant.flows["plc.pump"] > 0
        bench.supervisor.apply(SetMode("plc.pump", "off"))
        bench.cycle_until(lambda _: bench.plant.flows["plc.pump"] == 0)


def test_what_a_device_runs_alone_is_not_taken_for_disobedience(bench_for):
    with bench_for(with_fallback(refresh="1 h")) as bench:
        bench.supervisor.apply(SetMode("plc.pump", "off"))
        bench.cycle_until(lambda _: bench.counted)
        leave_alone(bench)
        for _ in range(4):
            bench.run(bench.field.read())
        assert not bench.cycle().links.not_followed.any()
        assert (bench.counted, bench.plant.flows["plc.pump"]) == (["plc"], 0)


def test_a_job_that_was_decided_before_the_news_leaves_the_counter_alone_but_only_once(bench_for):
    with bench_for(with_fallback()) as bench:
        bench.supervisor.apply(SetMode("plc.pump", "off"))
        bench.cycle_until(lambda _: bench.counted)
        leave_alone(bench)
        began = bench.plant.time
        bench.run(bench.field._poll(["plc"], 5))  # a read that ends too late for its cycle
        for moves in (0, 1):
            stale = replace(bench.snapshot, time=time.monotonic())
            bench.run(bench.field.write(stale, bench.supervisor.unbound_links()))
            bench.idle_until(lambda moves=moves: len(written(bench, 10, began)) > 2 * moves)
            assert len(written(bench, 99, began)) == moves


@pytest.mark.parametrize("read_back", [True, False])
def test_the_pump_that_the_device_chose_is_found(bench_for, read_back):
    with bench_for(with_station(read_back=read_back)) as bench:
        bench.supervisor.apply(SetMode("station", "off"))
        bench.cycle_until(lambda _: bench.counted)
        bench.plant.inject("tripped", link="station", pump="P1")
        leave_alone(bench, "station")
        found = bench.run(bench.field.read()).found
        assert (found.drive.tolist(), found.running.tolist()) == ([1], [False, True])
        assert bench.run(bench.field.read()).found is None


def test_a_latched_pump_that_the_device_started_stops_when_it_is_taken_back(bench_for):
    with bench_for(with_station()) as bench:
        bench.cycle_until(lambda _: bench.readings.pumps.running[0] == 1)
        fault = bench.plant.inject("tripped", link="station", pump="P1")
        bench.cycle_until(lambda now: (0, 0) in now.links.pump_faults and now.links.pump_faults[0, 0].latched)
        bench.plant.clear(fault)
        bench.hand(station=0)
        bench.cycle_until(lambda _: bench.plant.registers("plc", "coil:0", 2) == [0, 0])
        leave_alone(bench, "station")
        assert bench.plant.registers("plc", "coil:0", 2) == [1, 0]
        bench.hand(station=10)
        bench.cycle()
        bench.idle_until(lambda: bench.plant.registers("plc", "coil:0") == [0])
        bench.cycle_until(lambda _: bench.plant.registers("plc", "coil:0", 2) == [0, 1])


def test_a_hand_over_writes_the_stop_before_the_start(bench_for):
    with bench_for(with_station(period="10 s", watchdog="60 s", timeout="2 s")) as bench:

        def coils_written(running):
            decision = replace(bench.snapshot.decision, drive=np.ones(1), running=np.array(running))
            snapshot = replace(bench.snapshot, time=time.monotonic(), decision=decision)
            seen = len(bench.plant.requests)
            bench.run(bench.field.write(snapshot, bench.supervisor.unbound_links()))
            return [(r.address, r.values[0]) for r in bench.plant.requests[seen:] if r.function == 5]

        bench.cycle()
        coils_written([True, False])
        assert coils_written([False, True]) == [(0, 0), (1, 1)]
        assert coils_written([True, False]) == [(1, 0), (0, 1)]
        bench.run(bench.field.read())
        assert bench.supervisor.in_force.held[0] == [1]


def test_a_stop_of_the_service_fails_on_a_device_that_is_on_its_own(bench_for):
    with bench_for(with_fallback()) as bench:
        bench.cycle_until(lambda _: bench.counted)
        leave_alone(bench)
        assert "on its own" in bench.run(bench.field.stop())["plc"]
