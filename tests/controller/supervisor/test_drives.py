"""Drives, alone and in stations: staging, lost devices, signs of running, and resets."""

import numpy as np
import pytest

from controller.supervisor import CommandError, ResetPump, SetMode, cause
from tests.controller.supervisor.drives import FULL, LEAST, TIMEOUT, Rig, drives


def by_hand(rig, flow):
    rig.supervisor.apply(SetMode("pump", "manual", flow))
    return rig


def faults(snapshot):
    return {pump: fault.words for (_, pump), fault in snapshot.links.pump_faults.items()}


def latched(snapshot):
    return [pump for (_, pump), fault in snapshot.links.pump_faults.items() if fault.latched]


def starts(rig):
    return np.argwhere(np.diff(rig.turning, axis=0, prepend=0) > 0)


@pytest.mark.parametrize(("demand", "counts"), [(6, {1}), (10, {1, 2}), (20, {2, 3}), (27, {3})])
def test_a_station_holds_its_target_without_hunting_even_at_the_edge_of_a_stage(demand, counts):
    site = drives("running", pumps=3, level=0.99, area=5)
    site["tanks"]["tower"]["max_demand"] = "28 L/s"
    rig = Rig(site, demand=demand / 1000, noise=0.01)
    rig.run(1200)
    assert rig.plant.levels[0] == pytest.approx(1.0, abs=0.02)
    assert len(settled := {tuple(pumps) for pumps in rig.turning[600:]}) == 1
    assert sum(settled.pop()) in counts
    assert {event.kind for event in rig.events} <= {"shortage", "shortage_over"}


@pytest.mark.parametrize(
    ("least", "flow", "count", "given"),
    [
        (4, 4, 1, 4),
        (4, 10, 1, 10),
        (4, 11, 2, 11),
        (4, 30, 3, 30),
        (8, 12, 1, 10),
        (8, 16, 2, 16),
        (0, 1, 1, 1),
    ],
)
@pytest.mark.parametrize("before", [0, 30])
def test_an_operator_gets_the_fewest_pumps_that_give_the_flow(least, flow, count, given, before):
    rig = by_hand(Rig(drives(pumps=3, area=200, min_flow=f"{least} L/s")), before / 1000)
    rig.run(12)
    by_hand(rig, flow / 1000).run(12)
    assert sum(rig.turning[-1]) == count
    assert rig.plant.flows[0] == pytest.approx(given / 1000)


@pytest.mark.parametrize("least", [0, 4])
def test_the_rules_of_the_pumps_hold_whatever_is_wanted(least):
    times = {"min_run": "20 s", "min_rest": "30 s", "start_gap": "7 s", "min_flow": f"{least} L/s"}
    rig = Rig(drives("running", pumps=4, max_running=3, area=2000, **times))
    rng = np.random.default_rng(least)
    for _ in range(60):
        by_hand(rig, rng.choice([0, 0.005, 0.015, 0.03])).run(rng.integers(1, 30))
    turning = np.array(rig.turning)
    assert turning.sum(axis=1).max() == 3
    assert np.diff(starts(rig)[:, 0]).min() == 7
    for pump in turning.T:
        spans = np.diff(np.flatnonzero(np.diff(pump, prepend=0)))
        assert (spans[::2].min() >= 20, spans[1::2].min() >= 30) == (True, True)
    assert not any(snapshot.links.pump_faults for snapshot in rig.snapshots)


def test_near_a_limit_drives_slow_down_and_stop_one_by_one_and_stay_stopped():
    rig = by_hand(Rig(drives(pumps=3, level=1.0, area=5, min_run="1 h"), demand=0), 0.03)
    rig.run(200)
    counts = [sum(pumps) for pumps in rig.turning]
    assert [int(count) for count, then in zip(counts, [0, *counts], strict=False) if count != then] == [
        1,
        2,
        3,
        2,
        1,
        0,
    ]
    assert 0.95 < rig.plant.highest[0] <= 1


@pytest.mark.parametrize("signal", ["status", "running", "meter"])
@pytest.mark.parametrize("split", [False, True])
def test_the_standby_drive_takes_over_on_a_trip_at_the_same_flow(signal, split):
    rig = by_hand(Rig(drives(signal, pumps=3, max_running=2, split=split, area=200)), 0.013)
    rig.run(20)
    assert rig.turning[-1] == [1, 1, 0]
    rig.drives[0].tripped = True
    assert latched(rig.run(80)) == [0]
    assert rig.turning[-1] == [0, 1, 1]
    assert rig.plant.flows[0] == pytest.approx(0.013)
    assert not rig.snapshots[-1].links.unknown[0]


def test_a_lost_drive_keeps_its_place_until_its_timeout_and_latches_nothing():
    rig = by_hand(
        Rig(drives("status", "running", "reset", pumps=3, max_running=2, split=True, area=200)), 0.016
    )
    rig.run(20)
    rig.drives[0].silent = True
    waiting = rig.run(6)
    assert rig.turning[-1] == [1, 1, 0]
    assert waiting.links.unknown[0]
    assert cause(waiting, 0) == "flow unknown: device d1 is lost, and pump P1 may still run"
    with pytest.raises(CommandError, match="while device d1 is lost"):
        rig.supervisor.apply(ResetPump("pump", "P1"))
    assert rig.run_until(lambda _: rig.turning[-1][2]) < TIMEOUT + 3
    after = rig.run(3)
    assert (after.links.unknown[0], latched(after), list(faults(after))) == (False, [], [0])
    assert rig.plant.flows[0] == pytest.approx(0.016)
    assert all(pumps[1] and sum(pumps) <= 2 for pumps in rig.turning[20:])
    assert [event.kind for event in rig.events] == ["device_lost"]
    assert "No control of pump P1 of pump" in rig.events[0].message
    rig.drives[0].silent = False
    back = rig.run(5)
    assert (faults(back), latched(back)) == ({0: "is tripped, or in local mode"}, [])
    rig.supervisor.apply(ResetPump("pump", "P1"))
    assert (faults(rig.run(5)), rig.turning[-1]) == ({}, [0, 1, 1])


def test_without_a_timeout_no_standby_starts_beside_a_lost_drive():
    rig = by_hand(Rig(drives(pumps=2, max_running=1, split=True, timeout=None, area=200)), FULL)
    rig.run(10)
    rig.drives[0].silent = True
    assert rig.run(100).links.unknown[0]
    assert rig.turning[-1] == [1, 0]


def test_a_lost_standby_disturbs_nothing_and_with_every_device_lost_the_link_says_so():
    rig = by_hand(Rig(drives("status", pumps=2, max_running=1, split=True, area=200)), 0.007)
    rig.run(10)
    rig.drives[1].silent = True
    assert not rig.run(30).links.unknown[0]
    assert rig.turning[10:] == [[1, 0]] * 30
    rig.drives[0].silent = True
    assert cause(rig.run(30), 0) == "stopped: device d1 is lost"


@pytest.mark.parametrize("seed", range(4))
def test_max_running_and_the_limits_hold_while_drives_drop_out_and_return(seed):
    rng = np.random.default_rng(seed)
    site = drives("status", "running", pumps=3, max_running=2, split=True, level=1.3, area=3)
    rig = Rig(site, demand=0.005, noise=0.01, seed=seed)
    for _ in range(60):
        for drive in rig.drives:
            drive.silent, drive.tripped = rng.random() < 0.3, False
        by_hand(rig, rng.choice([0, 0.006, 0.02, 0.02])).run(rng.integers(1, 16))
    assert np.sum(rig.turning, axis=1).max() == 2
    assert 0.85 < rig.plant.highest[0] <= 1
    assert not any(latched(snapshot) for snapshot in rig.snapshots)


@pytest.mark.parametrize(
    ("signals", "words", "within"),
    [
        (["running"], "did not start within 15 s", 2),
        (["meter"], "it or the meter has failed", 25),
        ([], "the levels show none of its flow", 400),
    ],
)
def test_a_drive_that_shows_no_sign_of_running_is_reported_and_its_flow_is_no_fact(signals, words, within):
    rig = by_hand(Rig(drives(*signals)), FULL)
    rig.drives[0].dead = True
    rig.run_until(lambda snapshot: snapshot.decision.running[0])
    assert rig.run_until(lambda snapshot: snapshot.links.unknown[0]) <= within
    flow = "its meter shows 0 L/s" if "meter" in signals else "flow unknown"
    assert cause(rig.snapshots[-1], 0) == f"{flow}: it is told to run, and shows no sign of it"
    later = rig.run(100)
    assert words in faults(later)[0]
    assert later.links.unknown[0] or later.decision.flows[0] == 0
    assert next(event.message for event in rig.events if event.kind == "pump_fault").startswith("pump ")
    rig.drives[0].dead = False
    if latched(later):
        rig.supervisor.apply(ResetPump("pump"))
    rig.run_until(lambda snapshot: not (snapshot.links.unknown[0] or faults(snapshot)) and rig.turning[-1][0])


@pytest.mark.parametrize("seed", range(4))
def test_the_levels_accuse_no_drive_that_works_within_what_the_site_declares(seed):
    rng = np.random.default_rng(seed)
    site = drives(area=rng.choice([2, 10]), lag="5 s", tolerance="20 %")
    site["tanks"]["tower"]["max_inflow"] = f"{seed % 2} L/s"
    rig = Rig(site, noise=0.01, seed=seed)
    for _ in range(12):
        rig.plant.flow_error[:] = rng.choice([-0.2, 0.2])
        rig.plant.demand[:] = rng.choice([-0.001 * (seed % 2), 0.005]) if rig.plant.fills[0] > 0.3 else 0
        by_hand(rig, rng.choice([0, LEAST, FULL])).run(rng.integers(10, 200))
    assert len(starts(rig)) > 1
    assert not any(snapshot.links.pump_faults or snapshot.links.unknown[0] for snapshot in rig.snapshots)


@pytest.mark.parametrize("demand", [0.0005, 0.003])
def test_the_report_ends_with_the_repair_even_if_the_drive_then_only_meets_the_demand(demand):
    rig = Rig(drives(level=0.99, area=5, min_flow="0 L/s"), demand=demand)
    rig.drives[0].dead = True
    rig.run_until(faults)
    assert all(faults(rig.run()) for _ in range(60))
    assert all(each.cause == "pump may not be giving its flow" for each in rig.run().zones.shortages)
    rig.drives[0].dead = False
    rig.run_until(lambda snapshot: not faults(snapshot), most=300)


def test_the_tank_that_a_drive_empties_can_show_that_it_does_not():
    site = drives(level=1.2, **{"from": "tower", "to": "works"})
    site["tanks"]["tower"] |= {"max_demand": "0 L/s", "max_inflow": "3 L/s"}
    rig = by_hand(Rig(site, demand=-0.002), FULL)
    assert not faults(rig.run(300))
    rig.drives[0].dead = True
    rig.run_until(faults, most=400)


@pytest.mark.parametrize("signals", [["running"], ["meter"], []])
def test_a_drive_that_runs_though_told_to_stop_is_reported_and_counted_against_the_limits(signals):
    site = drives(*signals, level=0.9)
    rig = by_hand(Rig(site, demand=0), FULL)
    rig.run(20)
    rig.drives[0].stuck = True
    rig.supervisor.apply(SetMode("pump", "off"))
    assert rig.run_until(faults, most=400) >= 15
    last = rig.snapshots[-1]
    assert "although it is told to stop" in faults(last)[0]
    assert last.links.unknown[0]
    assert cause(last, 0).startswith("its meter shows 4 L/s" if "meter" in signals else "flow unknown")
    assert rig.supervisor.law.guard._held[0, 0] == 1
    rig.supervisor.retire(np.array([True]))
    assert rig.supervisor.retired_but_running() == ["pump"]
    rig.drives[0].stuck = False
    rig.run_until(lambda snapshot: not (faults(snapshot) or snapshot.links.unknown[0]))
    assert rig.supervisor.retired_but_running() == []


def test_a_pump_that_does_not_stop_keeps_its_place():
    rig = by_hand(Rig(drives("running", pumps=2, max_running=1, area=200)), FULL)
    rig.run(10)
    rig.drives[0].stuck = True
    by_hand(rig, 0).run(30)
    by_hand(rig, FULL).run(30)
    assert rig.plant.flows[0] == pytest.approx(FULL)
    assert np.sum(rig.turning, axis=1).max() == 1


def test_a_trip_is_reset_once_and_only_by_an_operator():
    rig = by_hand(Rig(drives("status", "reset", area=200)), FULL)
    rig.run(10)
    with pytest.raises(CommandError, match="pump has no fault to reset"):
        rig.supervisor.apply(ResetPump("pump"))
    drive = rig.drives[0]
    drive.tripped = True
    assert (latched(rig.run(100)), drive.resets, rig.snapshots[-1].links.unknown[0]) == ([0], 0, True)
    rig.supervisor.apply(ResetPump("pump"))
    assert rig.run_until(lambda _: drive.gives) > 3
    assert (faults(rig.run(30)), drive.resets) == ({}, 1)


def test_a_trip_that_a_stall_of_the_service_caused_is_not_latched():
    rig = by_hand(Rig(drives("status", area=200)), FULL)
    rig.run(10)
    rig.wait(12)
    after = rig.run(5)
    assert (list(faults(after)), latched(after)) == ([0], [])
    with pytest.raises(CommandError, match="give its run point a reset value"):
        rig.supervisor.apply(ResetPump("pump"))
    rig.drives[0].tripped = False
    rig.run_until(lambda _: rig.turning[-1] == [1], most=10)


def test_a_drive_that_tells_nothing_may_always_be_reset_but_a_station_needs_a_name():
    rig = Rig(drives("reset", pumps=2))
    with pytest.raises(CommandError, match="name one of P1, P2"):
        rig.supervisor.apply(ResetPump("pump"))
    rig.supervisor.apply(ResetPump("pump", "P2"))
    rig.run(5)
    assert [drive.resets for drive in rig.drives] == [0, 1]


def _renamed_and_reordered(link):
    first, second = link["pumps"]
    return {"new": link | {"pumps": [second | {"name": "P1"}, first | {"name": "P2"}]}}, {(0, 1)}


def _taken_apart(link):
    ends = {key: link[key] for key in ("kind", "from", "to", "max_flow", "min_flow")}
    each = [ends | {key: point for key, point in pump.items() if key != "name"} for pump in link["pumps"]]
    return {"pump": each[1], "other": each[0]}, {(1, 0)}


def _removed(link):
    return {"pump": link | {"pumps": link["pumps"][1:]}}, set()


def _rewired(link):
    first, second = link["pumps"]
    moved = {key: first[key] | {"address": f"holding:{50 + n}"} for n, key in enumerate(("run", "setpoint"))}
    return {"pump": link | {"pumps": [second, first | moved]}}, {(0, 1)}


@pytest.mark.parametrize("edit", [_renamed_and_reordered, _taken_apart, _removed, _rewired])
def test_a_latch_and_a_run_time_follow_their_drive_through_an_edit_of_the_site(edit):
    site = drives("status", pumps=2, max_running=1, split=True, area=200)
    rig = by_hand(Rig(site), FULL)
    rig.run(100)
    rig.drives[0].tripped = True
    assert latched(rig.run(10)) == [0]
    site["links"], expected = edit(site["links"]["pump"])
    new = rig.restored(site)
    assert {(j, pump) for j, watch in new.pumps.stations.items() for pump in watch.latched} == expected
    used = {
        (j, n) for j, each in new.law.stations.items() for n, p in enumerate(each.pumps) if p.run_time > 50
    }
    assert used == expected
