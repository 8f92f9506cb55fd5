"""What the sweep tries, and what it blames on each fault."""

from contextlib import closing

import pytest

from controller.site.load import parse_site
from plant_sim.sweep.rehearsal import Rehearsal
from plant_sim.sweep.single_faults import single_faults
from tests.plant_sim.sites import equipped, link, tank
from tests.plant_sim.sweep.town import DAY, HOUR, by_title, swept, town


def test_every_sensor_pump_valve_and_device_and_the_service_are_tried():
    table = equipped(5)
    table["links"]["outlet"] = link("valve", "a", "works", kv=10)
    site = parse_site(table)
    faults = {fault.title: fault.event(site) for fault in single_faults(site)}
    ways = ("dead", "frozen", "drifts up", "drifts down")
    assert list(faults) == [
        *(f"a: {sensor} {way}" for sensor in ("sensor", "backup sensor") for way in ways),
        *(f"station: pump P{n} tripped" for n in (1, 2, 3)),
        *("drain: tripped", "outlet: valve stuck", "device plc silent", "service down"),
    ]
    drift = faults["a: backup sensor drifts down"]
    assert (drift.sensor, drift.offset, drift.over) == ("backup", -10, DAY)


def test_the_hours_and_the_water_are_those_of_a_tank_that_nothing_fills():
    with closing(Rehearsal(parse_site(town()))) as rehearsal:
        rehearsal.run(3 * DAY)
    lasts = rehearsal.plant.water.levels[0] * 100 / 0.01
    found = swept(town())
    (harm,) = by_title(found)["well: tripped"].harms
    assert (harm.tank, harm.way, found.passed) == ("tower", "dry", False)
    assert lasts <= harm.after <= lasts + 600
    assert harm.volume == pytest.approx(0.01 * (DAY - lasts))
    firsts = [finding.harms[0].after if finding.harms else 2 * DAY for finding in found.findings]
    assert firsts == sorted(firsts)


@pytest.mark.parametrize(("delay", "seconds"), [("3 s", 3), ("45 min", 2700)])
def test_the_first_alarm_waits_for_its_delay_and_a_dead_service_raises_none(delay, seconds):
    found = by_title(swept(town() | {"alarms": {"delay": delay}}, learning=HOUR))
    alarm = found["tower: sensor dead"].first_alarm
    assert (alarm.kind, alarm.subject, alarm.time) == ("bad_sensor", "tower", seconds)
    assert found["service down"].harms
    assert found["service down"].first_alarm is None


@pytest.mark.long
def test_what_happens_without_a_fault_is_said_once_and_blamed_on_none():
    site = town()
    site["tanks"]["pond"] = tank(area="10 m^2", max_demand="1 L/s")
    site["sim"]["tanks"]["pond"] = {"initial_level": "3 m", "demand": "1 L/s"}
    found = swept(site, learning=HOUR)
    assert [(harm.tank, harm.way) for harm in found.without_fault] == [("pond", "dry")]
    assert found.without_fault[0].after == pytest.approx(30_000, abs=600)
    assert {harm.tank for finding in found.findings for harm in finding.harms} == {"tower"}
    assert by_title(found)["pond: sensor drifts down"].harms == []
    alarms = [finding.first_alarm for finding in found.findings if finding.first_alarm]
    assert ("low_level", "pond") not in {(alarm.kind, alarm.subject) for alarm in alarms}
