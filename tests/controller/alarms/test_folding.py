"""Consequences and floods, on the simulator's plant and in the alarm list."""

import random
import re

import pytest

from controller.alarms import AlarmList, Key
from controller.alarms.flood import FLOOD, PACE
from controller.site.operations import Alarms
from plant_sim.sweep.alarm_watch import AlarmWatch, most_in_ten_minutes
from tests.controller.alarms.night import Memory
from tests.controller.alarms.region import region
from tests.controller.supervisor.offline import Loop, tower
from tests.support import sites

HOUR = 3600


def watched(loop):
    watch = AlarmWatch()
    for snapshot in loop.snapshots:
        watch.note(snapshot)
    return watch


def test_a_lost_device_gives_one_alarm_until_time_runs_short_and_then_hides_no_tank():
    loop = Loop(region(period="4 min"))
    loop.run_for(2)
    loop.inject("silent", device="plc")
    loop.run_for(4)
    watch, cause = watched(loop), Key("device_lost", "plc")
    assert watch.raised.keys() == {cause}
    assert sum(alarm.folded_under == cause for alarm in watch.alarm_list.alarms) == 40
    loop.run_for(2)
    watch = watched(loop)
    assert {alarm.folded_under for alarm in watch.alarm_list.alarms} == {None, FLOOD}
    assert re.fullmatch("Many alarms at once: Shortage at village.* and 29 more", watch.raised[FLOOD].message)
    loop.run_for(4)
    watch = watched(loop)
    assert sum(key.kind == "low_level" for key in watch.alarm_list.active) == 40
    assert most_in_ten_minutes(watch.times) <= 10


@pytest.mark.parametrize("points", ["", "status", "run", "run status", "run running", "run status running"])
def test_a_metered_drive_that_fails_raises_one_alarm(points):
    site = tower(area="200 m^2")
    site["alarms"] = {"priorities": {"not_ready": "medium"}}  # or the shortage must call in its place
    feedback = {
        "run": {"device": "plc", "address": "coil:0"},
        "status": {"device": "plc", "address": "discrete:0", "ready": [1]},
        "running": {"device": "plc", "address": "discrete:1"},
    }
    site["links"]["pump"] |= {name: feedback[name] for name in points.split()} | {
        "meter": {"device": "plc", "address": "input:5", "type": "int16", "unit": "mL/s"},
        "min_flow": "2 L/s",
        "initial_bias": "4 L/s",
    }
    loop = Loop(site)
    assert loop.run(40).decision.flows.all()
    loop.inject("tripped", link="pump")
    loop.run(150)
    assert len(watched(loop).raised) == 1


@pytest.mark.parametrize(
    ("mean", "peak", "hours", "raised"),
    [(8, 12, 40, False), (8, 12, 4, True), (11, 12, 40, True), (8, 9, 40, True)],
)
def test_a_peak_that_the_tank_is_there_for_is_no_alarm(mean, peak, hours, raised):
    """The pump gives 10 L/s, and 12 are drawn."""
    site = tower("12 L/s", area=f"{hours * 14.4} m^2", max_demand=f"{peak} L/s", mean_demand=f"{mean} L/s")
    site["control"]["period"], site["devices"]["plc"]["watchdog"]["timeout"] = "1 min", "3 min"
    site["links"]["pump"] |= sites.FLAT_OUT
    loop = Loop(site)
    assert loop.run(90).zones.shortages
    assert bool(watched(loop).raised) == raised


class Desk:
    def __init__(self):
        self.history, self.now, self.raised = Memory(), 0, []
        self.restart()

    def restart(self):
        self.list = AlarmList(self.history, self._hear)
        self.list.restore(self.now)

    def _hear(self, alarm, event):
        if event.action == "raised":
            self.raised.append((self.now, alarm.key))

    def hold(self, keys, seconds=1, causes=None):
        self.now += seconds
        holding = dict.fromkeys(keys, lambda: "Title: words")
        self.list.update(holding, Alarms(delay="0 s"), self.now, causes=causes or {})
        return {alarm.key: alarm for alarm in self.list.alarms}


LOWS = [Key("low_level", f"tank {number:03}") for number in range(200)]


@pytest.mark.parametrize("seed", range(3))
def test_however_alarms_come_at_most_ten_are_raised_and_none_waits_long(seed):
    desk, dice, count, came = Desk(), random.Random(seed), 0, []
    while count < len(LOWS):
        count += (more := dice.choice([0, 0, 0, 1, 9]))
        desk.hold(LOWS[:count], 20)
        came += [desk.now] * more
        if dice.random() < 0.2:
            desk.list.acknowledge([key for _, key in desk.raised], "ann", "")
    for _ in range(10):
        desk.hold(LOWS, 20)
    assert most_in_ten_minutes([time for time, _ in desk.raised]) <= 10
    for key, since in zip(LOWS, came, strict=False):
        assert any(since <= time <= since + PACE and told in (key, FLOOD) for time, told in desk.raised)


def test_an_acknowledgement_covers_only_what_the_flood_has_told_of_even_over_a_restart():
    desk = Desk()
    desk.hold(LOWS[:8])
    desk.hold(LOWS[:9])
    desk.restart()
    desk.list.acknowledge([FLOOD], "ann", "")
    alarms = desk.hold(LOWS[:9])
    assert [alarms[key].state for key in (*LOWS[7:9], FLOOD)] == ["acknowledged", *["unacknowledged"] * 2]
    assert desk.hold([])[FLOOD].state == "cleared"
    desk.list.acknowledge([FLOOD, *LOWS[:6]], "ann", "")
    assert not desk.list.alarms


def test_an_alarm_that_waits_for_the_flood_to_be_raised_again_is_not_lost_in_a_restart():
    desk = Desk()
    desk.hold(LOWS[:7])
    desk.hold(LOWS[:6])
    desk.list.acknowledge([FLOOD], "ann", "")
    assert FLOOD not in desk.hold([*LOWS[:6], LOWS[9]])
    desk.restart()
    assert desk.hold([*LOWS[:6], LOWS[9]])[FLOOD].state == "unacknowledged"


def test_nothing_is_folded_under_an_alarm_that_is_shelved_or_less_urgent():
    desk, shortage, local = Desk(), Key("shortage", "a"), Key("not_ready", "b")
    assert desk.hold([local, shortage], causes={shortage: local})[shortage].folded_under is None
    desk.hold(LOWS[:8])
    desk.hold(LOWS[:9])
    desk.list.shelve(FLOOD, HOUR, "ann", "")
    alarms = desk.hold(LOWS[:10])
    assert [alarms[key].folded_under for key in LOWS[7:10]] == [FLOOD, None, None]
