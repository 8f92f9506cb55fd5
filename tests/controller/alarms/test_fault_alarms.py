"""What the alarms and the log say of spare sensors, estimates, pumps, leaks and lost modes."""

import math

import numpy as np
import pytest

from controller.supervisor import PumpFault, UnusualDemand
from tests.controller.alarms.room import Room
from tests.controller.web.histories import running
from tests.controller.web.standin import ODD, equipped, estimated, switches, table

LOW, HIGH, BAD = (("low_level", "north"), ("high_level", "north"), ("bad_sensor", "north"))
DISAGREE, ENDING, LEAK = (
    (kind, "north") for kind in ("sensors_disagree", "estimate_ending", "unusual_demand")
)
BLIND = {"levels": [np.nan, 1.0], "quality": [2, 0], "volumes": [np.nan, 100.0], "estimates": {}}
ON_BACKUP = {"on_backup": frozenset({0}), "sensor_faults": {0: "the main sensor is frozen"}}
DISPUTE = {"disputes": {0: "they differ by 0.4 m"}, "sensor_faults": {0: "they differ by 0.4 m"}}
BURST = {"unusual": {0: UnusualDemand(excess=0.003, seconds=4 * 3600)}}
TRIPPED = {"pump_faults": {(0, 0): PumpFault(words="tripped while it ran", latched=True)}}
LOCAL = {"pump_faults": {(0, 1): PumpFault(words="is not ready", latched=False)}}


@pytest.fixture
def room(tmp_path):
    with running(tmp_path) as history:
        yield Room(history, equipped())


def test_a_bad_sensor_says_what_stands_in(room):
    for changes, words in [
        (ON_BACKUP, "the main sensor is frozen; the backup sensor stands in"),
        ({"sensor_faults": {0: "the backup is dead"}}, "the backup is dead; the main sensor is in use"),
        (estimated(), "estimated from the flows and the usual demand, for at most 40 h more"),
        (estimated(basis="zone", seconds_left=math.inf), "estimated from the other tanks of its zone"),
    ]:
        room.hold(10, **changes)
        assert room.standing.keys() == {BAD}
        assert room.standing[BAD].endswith(words)
    assert list(room.log) == ["sensor_fault", "level_unknown", "level_estimated"]
    room.hold(40)
    assert room.standing == {}
    assert list(room.log)[3:] == ["sensors_good", "level_good", "estimate_over"]
    assert "stopped" not in str(room.logged)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "its links are stopped"),
        ({"unknown": [True, False]}, "supply may still run, but its other links are stopped"),
        ({"unknown": [True, True]}, f"supply, to {ODD} may still run"),
    ],
)
def test_the_log_says_that_links_are_stopped_only_when_they_are(room, changes, words):
    room.service.reload(table())
    room.hold(1, level=np.array([np.nan, 1.0]), **BLIND | changes, sensor_faults={})
    assert room.log["level_unknown"] == f'north: the sensor says "no reading"; {words}'


def test_a_dispute_is_one_alarm_and_outlasts_the_loss_of_a_sensor(room):
    room.hold(5, **estimated(basis="disputed", seconds_left=math.inf) | DISPUTE | {"quality": [4, 0]})
    assert room.standing.keys() == {DISAGREE}
    assert "differ by 0.4 m; control goes on with a level that is estimated" in room.standing[DISAGREE]
    room.hold(400, lost={"far": "no reply"})
    assert DISAGREE in room.standing
    assert "sensors_agree" not in room.log
    room.hold(330)
    assert room.standing == {}
    assert "sensors_agree" in room.log


@pytest.mark.parametrize(("lasts", "notice"), [("48 h", 12 * 3600), ("2 h", 3600)])
def test_the_end_of_an_estimate_is_announced_and_stands_until_there_is_a_level(room, lasts, notice):
    site = equipped()
    site["control"]["estimate_for"] = lasts
    room.service.reload(site)
    room.hold(5, **estimated(seconds_left=notice + 1))
    assert ENDING not in room.standing
    room.hold(5, **estimated(seconds_left=notice))
    assert "its links will stop in" in room.standing[ENDING]
    room.alarm_list.acknowledge([ENDING], "ann", "")
    assert room.hold(10, **estimated(seconds_left=60))[ENDING] == "acknowledged"
    assert room.hold(10, **BLIND, expired=frozenset({0}))[ENDING] == "unacknowledged"
    assert "has run out of time" in room.standing[ENDING]
    room.alarm_list.acknowledge([ENDING], "ann", "")
    assert room.hold(10, **BLIND)[ENDING] == "acknowledged"
    assert room.standing[ENDING].startswith("Estimate ended")
    room.hold(5)
    assert room.standing == {}
    assert [kind for kind in room.log if kind.startswith("estimate_e")] == [
        "estimate_ending",
        "estimate_expired",
    ]


@pytest.mark.parametrize(("key", "sign"), [(LOW, -1), (HIGH, 1)])
def test_an_estimate_raises_a_level_alarm_says_so_and_clears_it_only_with_its_whole_range(room, key, sign):
    room.hold(5, **estimated(1 + sign * 0.45) | switches())
    assert key not in room.standing
    room.hold(5, **estimated(1 + sign * 0.55))
    assert "estimated and not measured" in (message := room.standing[key])
    assert ("0.45 m (0.25 m to 0.65 m)" if key == LOW else "1.55 m (1.35 m to 1.75 m)") in message
    room.hold(10, **BLIND)
    assert room.standing[key] == message
    room.hold(5, **estimated(1 + sign * 0.3) | switches())
    assert key in room.standing
    room.hold(5, **estimated(1 + sign * 0.25) | switches())
    assert key not in room.standing


def test_while_sensors_disagree_the_more_cautious_one_raises_the_alarm(room):
    room.hold(5, **estimated(0.65, basis="disputed", seconds_left=math.inf))
    assert LOW in room.standing


@pytest.mark.parametrize(("key", "side", "at"), [(LOW, "low", 0.4), (HIGH, "high", 1.6)])
def test_a_switch_raises_a_level_alarm_and_must_be_seen_to_release(room, key, side, at):
    room.hold(5, **switches(**{side: 1.0}))
    room.hold(120, **switches(**{side: np.nan}))
    assert room.standing == {
        key: f"{side.capitalize()} level: the {side} switch at {at} m is active",
        BAD: f"Bad sensor: its {side} switch cannot be read; the main sensor is in use",
    }
    assert list(room.log) == ["switch_active", "sensor_fault"]
    room.hold(120, **switches())
    assert (room.standing, list(room.log)[2:]) == ({}, ["sensors_good", "switch_released"])


def test_a_switch_that_is_taken_to_be_stuck_keeps_its_alarm_and_says_so(room):
    stuck = switches(low=1.0) | {"ignored_switches": [[True, False], [False, False]]}
    room.hold(5, **switches(low=1.0))
    room.hold(10, **stuck)
    assert "is active, but control takes it to be stuck" in room.standing[LOW]
    room.hold(10, 0.45, **stuck)
    assert room.told == ["raised"]
    assert room.standing == {LOW: "Low level: it fell below 0.5 m"}


def test_a_dead_switch_does_not_hold_an_alarm_that_it_never_raised(room):
    room.hold(5, 0.45, **switches())
    room.hold(5, **switches(low=np.nan))
    assert room.standing.keys() == {BAD}


def test_a_tank_whose_minimum_is_its_floor_gets_a_low_alarm(room):
    site = table()
    site["tanks"]["north"]["min_level"] = "0 m"
    room.service.reload(site)
    assert room.hold(5, 0.1) == {}
    assert room.hold(5, 0.005).keys() == {LOW}


def test_a_pump_fault_names_the_pump_and_what_is_left(room):
    room.hold(5, **TRIPPED)
    words = "pump P1 of supply tripped while it ran. That takes it out of service until an operator resets it"
    assert room.standing == {("pump_fault", "supply/P1"): f"Pump fault: {words}. Without a fault: {ODD}"}
    assert words in room.log["pump_fault"]
    room.hold(5, pump_faults=TRIPPED["pump_faults"] | LOCAL["pump_faults"])
    assert room.standing["pump_fault", f"supply/{ODD}"].endswith(
        "is not ready. The station has no pump without a fault"
    )
    room.hold(40)
    assert (room.standing, "pump_back" in room.log) == ({}, True)


@pytest.mark.parametrize(
    ("cause", "key"),
    [
        ({"lost": {"plc": "no reply"}}, ("device_lost", "plc")),
        ({"ready": [False, True]}, ("not_ready", "supply")),
    ],
)
def test_a_station_out_of_reach_neither_raises_nor_clears_the_faults_of_its_pumps(room, cause, key):
    assert room.hold(5, **LOCAL | cause).keys() == {key}
    room.hold(5, **LOCAL)
    room.hold(40, **cause)
    assert room.standing.keys() == {key, ("pump_fault", f"supply/{ODD}")}
    assert "pump_back" not in room.log


def test_unusual_demand_names_its_suspects_and_waits_for_evidence(room):
    assert room.hold(5, **BURST, unknown=[True, False]) == {}
    room.hold(5, **BURST)
    assert "3 L/s above its pattern for 4 h. Look for a burst or a leak, a drifting" in room.standing[LEAK]
    room.hold(120, **BLIND)
    assert (LEAK in room.standing, "demand_usual" in room.log) == (True, False)
    room.hold(10, unusual={0: UnusualDemand(excess=-0.002, seconds=7200)})
    assert "2 L/s below its pattern" in room.standing[LEAK]
    room.hold(5)
    assert room.standing == {}


def test_a_lost_device_says_what_runs_alone_and_what_is_estimated(room):
    room.hold(5, **estimated() | {"quality": [1, 1]}, lost={"plc": "no reply.", "far": "refused"})
    assert room.standing == {
        ("device_lost", "plc"): "Device lost: The level of north is estimated. "
        "Once its watchdog has fired, it runs supply alone by the fallback, even if set to off. "
        "Cause at plc: no reply",
        (
            "device_lost",
            "far",
        ): f"Device lost: No level from {ODD}. The level of north is estimated. "
        f"No control of to {ODD}. Cause at far: refused",
    }
    assert "runs supply alone" in room.logged[0].message
    room.hold(10, **ON_BACKUP, lost={"plc": "no reply"})
    (message,) = room.standing.values()
    assert "The backup sensor gives the level of north" in message


def test_a_device_that_has_only_a_switch_is_not_blamed_for_the_level(room):
    site = equipped()
    site["tanks"][ODD]["low_switch"] = {"device": "plc", "address": "discrete:9", "at": "0.4 m"}
    room.service.reload(site)
    room.hold(5, quality=[1, 2], lost={"plc": "no reply"})
    assert (
        f"No level from north. No backup sensor or switch from {ODD}." in room.standing["device_lost", "plc"]
    )


def test_a_lost_device_does_not_hide_the_failure_of_a_sensor_on_another(room):
    lost = {"lost": {"far": "no reply"}, "sensor_faults": {0: "words"}}
    assert room.hold(5, **lost).keys() == {("device_lost", "far")}
    assert room.hold(5, **lost | estimated()).keys() == {("device_lost", "far"), BAD}


def test_a_restart_clears_nothing_that_it_has_yet_to_look_at(tmp_path):
    with running(tmp_path) as history:
        room = Room(history, equipped())
        room.hold(5, **BURST | DISPUTE | TRIPPED | switches(high=1.0), mode_lost=frozenset({0, 1}))
        before = room.standing
    assert f"these links are off: supply, to {ODD}." in before["modes_unknown", ""]
    assert len(before) == 5
    with running(tmp_path) as history:
        again = Room(history, equipped())
        for again.now in range(10):
            again.scan.look(again.now)
        again.hold(60, **switches(high=np.nan), mode_lost=frozenset({0, 1}))
        assert again.standing.items() >= before.items()
        assert "cleared" not in again.told


def test_an_override_is_logged_when_it_starts_is_renewed_lapses_or_is_cut_short(room):
    for seconds in (100, 30):
        for left in range(seconds, seconds - 29, -1):
            room.hold(1, overrides={0: left})
    room.hold(2)
    room.hold(1, overrides={0: 7200})
    room.hold(1)
    assert [(event.kind, event.message) for event in room.logged] == [
        ("override_started", "supply runs by hand past an unknown level, for 100 s"),
        ("override_started", "supply runs by hand past an unknown level, for 30 s"),
        ("override_lapsed", "the override of supply has lapsed, and its mode is auto"),
        ("override_started", "supply runs by hand past an unknown level, for 2 h"),
        ("override_ended", "the override of supply has ended before its time, and its mode is auto"),
    ]


@pytest.mark.parametrize(
    ("why", "kind"), [("local", "local_mode"), ("tripped", "link_tripped"), (None, "not_ready")]
)
def test_a_status_raises_the_alarm_for_what_it_says_unless_the_link_is_tagged(room, why, kind):
    status = {"ready": [False, True], "not_ready_as": {(0, None): why}}
    room.hold(5, **status, tags={(0, None): ()})
    assert room.standing == {}
    room.hold(5, **status)
    assert list(room.standing) == [(kind, "supply")]
