"""Each fault of a device, seen from the wire."""

import time

import pytest

from tests.plant_sim.devices.wire import connect, read, rtu, words, write_many, write_one
from tests.plant_sim.sites import wired
from tests.support.processes import wait_for

LEVEL, TWO_METRES = read(4, 0), words(2000, function=4)


@pytest.fixture
def plant(plant_for):
    return plant_for(wired(watchdog={"address": "holding:99", "timeout": "1 h"}))


@pytest.fixture
def master(plant, master_of):
    master = master_of(plant)
    assert master.ask(LEVEL) == TWO_METRES
    return master


def deliver(plant, master, pdu):
    before = len(plant.requests)
    master.send(pdu)
    wait_for(lambda: len(plant.requests) > before)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("silent", {}),
        ("silent", {"on": "writes"}),
        ("needs_gap", {"delay": "1 h"}),
        ("deaf_after_connect", {"delay": "1 h"}),
    ],
)
def test_an_unheard_request_is_neither_answered_nor_obeyed(plant, master, kind, keys):
    fault = plant.inject(kind, device="plc", **keys)
    deliver(plant, master, write_one(0, 80))
    plant.clear(fault)
    assert master.ask(read(3, 0)) == words(0)


@pytest.mark.parametrize(("kind", "held"), [("slow", 0), ("late", 80)])
def test_a_slow_device_acts_late_and_a_late_one_only_answers_late(plant, master, kind, held):
    plant.inject(kind, device="plc", delay="200 ms", on="reads")
    start = time.monotonic()
    assert master.ask(LEVEL) == TWO_METRES
    assert time.monotonic() - start >= 0.2
    plant.inject(kind, device="plc", delay="1 h")
    deliver(plant, master, write_one(0, 80))
    assert plant.registers("plc", "holding:0") == [held]


def test_no_rtu_reply_overtakes_a_late_one(plant_for):
    plant = plant_for(wired(url="rtu+tcp://127.0.0.1:502"))
    expected = rtu(1, TWO_METRES) + rtu(1, words(0))
    with connect(plant.urls["plc"]) as line, line.makefile("rb") as replies:
        fault = plant.inject("late", device="plc", delay="500 ms")
        line.sendall(rtu(1, LEVEL))
        wait_for(lambda: plant.requests)
        plant.clear(fault)
        line.sendall(rtu(1, read(3, 0)))
        assert replies.read(len(expected)) == expected


@pytest.mark.parametrize(
    ("kind", "keys", "request_", "reply"),
    [
        ("exception", {"code": 6}, LEVEL, b"\x84\x06"),
        ("exception", {"on": "writes"}, LEVEL, TWO_METRES),
        ("exception", {"on": "writes"}, write_one(0, 1), b"\x86\x04"),
        ("exception", {"on": "reads"}, write_one(0, 1), write_one(0, 1)),
        ("short_reply", {}, read(3, 0, 2), words(0)),
        ("short_reply", {}, read(1, 0, 2), b"\x01\x00"),
        ("short_reply", {"length": 3}, read(3, 0, 2), words(0, 2000, 0)),
        ("wrong_echo", {}, write_one(0, 80), write_one(1, 80)),
        ("wrong_echo", {"field": "value"}, write_one(0, 80), write_one(0, 81)),
        ("wrong_echo", {"field": "value"}, write_many(0, 80), b"\x10\x00\x00\x00\x02"),
        ("wrong_echo", {"field": "value"}, b"\x05\x00\x00\xff\x00", b"\x05\x00\x00\x00\x00"),
    ],
)
def test_a_spoilt_reply(plant, master, kind, keys, request_, reply):
    plant.inject(kind, device="plc", **keys)
    assert master.ask(request_) == reply


@pytest.mark.parametrize(
    ("kind", "keys", "held"),
    [
        ("ignores_writes", {}, [0, 2000]),
        ("clamps_writes", {"drive": "70 %"}, [70, 1300]),
        ("setpoints_lapse", {"delay": "50 ms"}, [0, 2000]),
    ],
)
def test_a_device_confirms_a_write_and_holds_something_else(plant, master, kind, keys, held):
    plant.inject(kind, device="plc", **keys)
    for request in (write_one(0, 90), write_one(1, 1000), write_one(99, 7)):
        assert master.ask(request) == request
    wait_for(lambda: plant.registers("plc", "holding:0", 2) == held)
    assert plant.registers("plc", "holding:99") == [7]


def test_a_reboot_drops_connections_and_forgets_everything(plant, master, master_of):
    master.ask(write_one(0, 90))
    master.ask(write_one(99, 7))
    fault = plant.inject("reboot", device="plc", duration="1 h")
    wait_for(master.is_closed)
    wait_for(master_of(plant).is_closed)
    plant.clear(fault)
    again = master_of(plant)
    assert (again.ask(read(3, 0, 2)), again.ask(read(3, 99))) == (words(0, 2000), words(0))
    assert plant.flows["pump"] == 0


def test_an_idle_connection_is_closed(plant, master):
    plant.inject("closes_idle", device="plc", delay="50 ms")
    assert wait_for(master.is_closed)


def test_a_second_connection_is_turned_away(plant, master, master_of):
    plant.inject("one_connection", device="plc")
    wait_for(master_of(plant).is_closed)
    assert master.ask(LEVEL) == TWO_METRES
