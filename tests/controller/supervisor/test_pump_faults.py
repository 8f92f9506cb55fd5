"""Duty and standby: trips, failures to start, and their latches."""

from dataclasses import replace

import numpy as np
import pytest

from controller.site.errors import SiteError
from controller.supervisor import CommandError, ResetPump, SetMode, cause, pump_states
from tests.controller.supervisor.offline import Loop, point, tower
from tests.support import sites


def station(*points, pumps=2, **keys):
    """Pumps of 10 L/s, of which one runs at a time unless `keys` say otherwise."""
    site = tower(area="20 m^2", level=0.7)
    listed = [{"name": f"P{n + 1}", "run": point(f"coil:{n}", "plc")} for n in range(pumps)]
    for n, pump in enumerate(listed):
        all_points = {
            "status": point(f"input:{10 + n}", "plc", type="uint16", ready=[1]),
            "running": point(f"discrete:{n}", "plc"),
        }
        pump |= {key: all_points[key] for key in points if key != "meter"}
    link = {"kind": "pump", "from": "works", "to": "tower", "max_flow": "10 L/s", "max_running": 1}
    if "meter" in points:
        link["meter"] = point("input:20", "plc", type="int16", unit="mL/s")
    site["links"]["pump"] = link | {"pumps": listed, "lag": "1 s"} | keys
    return site


def running(snapshot):
    return snapshot.decision.running.astype(int).tolist()


def latched(snapshot):
    return [pump for (_, pump), fault in snapshot.links.pump_faults.items() if fault.latched]


@pytest.mark.parametrize("point_", ["status", "running", "meter"])
@pytest.mark.parametrize("when", ["before its start", "while it runs"])
def test_the_standby_takes_over_and_the_duty_pump_stays_out_until_it_is_reset(point_, when):
    loop = Loop(station(point_, min_run="1 h"))
    if when == "while it runs":
        assert running(loop.run(700)) == [1, 0]  # by now the level is inside its swing
    fault = loop.inject("tripped", link="pump", pump="P1")
    assert running(loop.run(40)) == [0, 1]
    assert loop.plant.water.flows[0] == pytest.approx(0.01, rel=0.01)
    assert list(loop.snapshots[-1].links.pump_faults) == [(0, 0)]
    assert max(sum(running(snapshot)) for snapshot in loop.snapshots) == 1
    loop.plant.clear(fault)
    if (point_, when) == ("status", "before its start"):  # it was never asked to run
        assert loop.run(2).links.pump_faults == {}
        return
    loop.restart()
    loop.inject("tripped", link="pump", pump="P2")
    assert not any(running(loop.run())[0] for _ in range(60))
    assert 0 in latched(loop.snapshots[-1])
    loop.supervisor.apply(ResetPump("pump", "P1"))
    loop.supervisor.apply(SetMode("pump", "manual", 0.01))
    loop.run_until(lambda snapshot: running(snapshot) == [1, 0], most=4000)


def test_a_start_gets_all_of_its_time_and_no_more():
    loop = Loop(station("running", fail_to_start="10 s"))
    loop.inject("tripped", link="pump", pump=1)
    loop.run_until(lambda snapshot: running(snapshot) == [1, 0])
    assert loop.run_until(latched) == 10
    assert loop.snapshots[-1].links.pump_faults[0, 0].words == "did not start within 10 s"


@pytest.mark.parametrize("dead", [1, 2])
def test_the_meter_finds_which_of_two_running_pumps_is_dead(dead):
    loop = Loop(station("meter", pumps=3, max_running=2, max_flow="20 L/s"))
    loop.supervisor.apply(SetMode("pump", "manual", 0.02))
    assert running(loop.run(30)) == [1, 1, 0]
    loop.inject("tripped", link="pump", pump=dead)
    assert latched(loop.run(120)) == [dead - 1]
    assert loop.plant.water.flows[0] == pytest.approx(0.02, rel=0.01)


def test_a_dead_meter_latches_no_pump():
    loop = Loop(station("meter"))
    read = loop.field.read
    loop.field.read = lambda: replace(read(), meters=np.zeros(1))
    last = loop.run(300)
    assert (latched(last), sum(running(last))) == ([], 1)
    assert "it or the meter has failed" in str(last.links.pump_faults)
    assert loop.plant.water.tally.starts[0] <= 3


@pytest.mark.parametrize("kind", ["silent", "reboot"])
def test_a_fault_of_the_device_latches_no_pump(kind):
    loop = Loop(station("status", "running"))
    loop.inject(kind, device="plc", duration="60 s", at="30 s")
    last = loop.run(150)
    assert (last.links.pump_faults, sum(running(last))) == ({}, 1)


def test_with_every_pump_out_the_link_says_so():
    loop = Loop(station("running"))
    loop.inject("tripped", link="pump")
    assert cause(loop.run(60), 0) == "stopped: none of its pumps is in service"


@pytest.mark.parametrize(
    ("command", "words"),
    [(ResetPump("pump", "P3"), "unknown pump"), (ResetPump("pump", "P1"), "no latched fault")],
)
def test_a_needless_reset_is_refused(command, words):
    with pytest.raises(CommandError, match=words):
        Loop(station("status")).supervisor.apply(command)


def test_a_latch_follows_its_pump_through_an_edit_of_the_site():
    loop = Loop(site := station("status"))
    loop.run(30)
    loop.inject("tripped", link="pump", pump="P1", duration="5 s")
    loop.run(10)
    first, second = site["links"]["pump"]["pumps"]
    del first["status"], second["status"]
    site["links"] = {"renamed": site["links"]["pump"] | {"pumps": [second, first | {"name": "Old"}]}}
    loop.restart(site)
    assert loop.supervisor.pumps.stations[0].latched.keys() == {1}


@pytest.mark.parametrize("outage", [{"kind": "silent", "device": "plc"}, None], ids=["silence", "restart"])
def test_a_link_is_taken_back_from_its_fallback_with_no_stop_or_start(outage):
    loop = Loop(station("status", "running", min_rest="10 min", fallback={"start": "0.9 m", "stop": "1.4 m"}))
    loop.run(30)
    if outage:
        loop.inject(**outage, duration="100 s")
        alone = loop.run(50)
        assert (alone.links.unknown[0], alone.zones.shortages) == (True, ())
        assert "by its fallback, whatever its mode" in cause(alone, 0)
    else:
        loop.restart(away=100)
    assert running(loop.run(100)) == [1, 0]
    assert loop.plant.water.tally.starts[0] == 1


def test_a_latch_stays_with_its_own_pump_when_that_is_taken_out_or_moved_to_another_link():
    loop = Loop(site := station("status"))
    loop.run(30)
    loop.inject("tripped", link="pump", pump="P1", duration="5 s")
    loop.run(10)
    link = site["links"]["pump"]
    first, second = link["pumps"]
    site["links"] = {"pump": link | {"pumps": [second]}}
    loop.restart(site)
    assert loop.supervisor.pumps.stations[0].latched == {}
    site["links"]["apart"] = link | {"pumps": [first]}
    loop.restart(site)
    assert [list(loop.supervisor.pumps.stations[link].latched) for link in (0, 1)] == [[], [0]]


def test_a_pump_that_may_be_running_locally_widens_an_estimate():
    site = station("status")
    site["control"]["on_unknown_level"] = "estimate"
    loop = Loop(site)
    loop.run(100)
    loop.supervisor.apply(SetMode("pump", "off"))
    loop.inject("sensor_invalid", tank="tower")
    loop.inject("local", link="pump", drive="100 %")
    estimate = loop.run(900).tanks.estimates[0]
    assert estimate.level + 0.3 < loop.plant.water.levels[0] < estimate.high


def with_reasons(**lists):
    site = tower(level=0.6, area="200 m^2")
    sites.add_station(site, "pump", "plc", "works", "tower", **sites.FLAT_OUT)
    for number, pump in enumerate(site["links"]["pump"]["pumps"]):
        pump["status"] |= {"address": f"input:{5 + number}", "type": "uint16", "mask": 3} | lists
    return site


@pytest.mark.parametrize(("event", "afterwards"), [("local", "running"), ("tripped", "tripped")])
def test_a_pump_returns_by_itself_from_local_mode_but_not_from_a_trip(event, afterwards):
    loop = Loop(with_reasons(local=[0], tripped=[2, 3]))
    loop.run(5)
    loop.inject(event, link="pump", duration="5 s")
    assert pump_states(loop.run(3), 0)[0].state == event
    states = [pump.state for pump in pump_states(loop.run(10), 0)]
    assert sorted(states) == sorted([afterwards, "resting" if event == "local" else "running"])


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ({"local": [1]}, "in ready too"),
        ({"local": [0], "tripped": [0]}, "in local too"),
        ({"tripped": [4]}, "never occurs"),
    ],
)
def test_each_value_of_a_status_has_one_meaning(lists, words):
    with pytest.raises(SiteError, match=words):
        sites.parsed(with_reasons(**lists))
