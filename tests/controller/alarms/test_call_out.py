"""Who is told what, and when."""

from itertools import pairwise

import numpy as np
import pytest

from controller.alarms import Key
from tests.controller.alarms.night import LOW, STEPS, Night
from tests.controller.web.standin import ODD, equipped, estimated, table

MINUTE, HOUR = 60, 3600
CALL, REMINDER, CLEARED = (
    "north: Low level",
    "Still unanswered: north: Low level",
    "Cleared: north: Low level",
)


@pytest.fixture
def night(monkeypatch):
    return Night(monkeypatch)


def test_the_steps_go_on_until_somebody_acknowledges(night):
    night.hold(4, 0.1)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL], [])
    night.hold(14 * MINUTE, 0.1)
    assert (night.heard("duty"), night.heard("manager")) == ([], [])
    night.hold(4 * HOUR, 0.1)
    times = [time for time, _ in night.inboxes["manager"]]
    assert [later - time for time, later in pairwise(times)] == pytest.approx(
        [15 * MINUTE, 30 * MINUTE, HOUR, HOUR], abs=5 * MINUTE
    )
    assert night.heard("manager") == [CALL] + [REMINDER] * 4
    assert set(night.heard("duty")) == {REMINDER}
    night.alarm_list.acknowledge([LOW], "ann", "on my\nway")
    night.hold(5 * HOUR, 0.1)
    assert not night.inboxes
    night.hold(2 * HOUR)
    assert night.inboxes["duty"][0][1].text.endswith("Acknowledged by ann: on my way")
    assert (night.heard("duty"), night.heard("manager")) == ([CLEARED], [CLEARED])
    assert not night.history.memos("call_out")


def test_an_alarm_that_clears_by_itself_calls_nobody_further(night):
    night.hold(MINUTE, 0.1)
    night.hold(2 * HOUR)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL, CLEARED], [])
    night.hold(MINUTE, 0.1)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL], [])


def test_chatter_reaches_the_next_step_but_not_the_phone(night):
    for _ in range(60):
        night.hold(10, 0.1)
        night.hold(10)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL, CLEARED, CALL, REMINDER], [CALL])
    night.hold(HOUR)
    assert (night.heard("duty"), night.heard("manager")) == ([CLEARED], [CLEARED])


def test_a_shelf_silences_it_and_its_end_starts_the_steps_again(night):
    night.hold(5, 0.1)
    night.alarm_list.shelve(LOW, HOUR, "ann", "")
    for level in (0.1, 1.0, 0.1):
        night.hold(19 * MINUTE, level)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL], [])
    night.hold(10 * MINUTE, 0.1)
    assert (night.heard("duty"), night.heard("manager")) == ([CALL], [])


def test_a_turn_for_the_worse_calls_again(night):
    night.hold(10, **estimated(seconds_left=HOUR))
    night.alarm_list.acknowledge(night.alarm_list.active, "ann", "")
    night.hold(10, **estimated(seconds_left=HOUR))
    night.hold(10, **estimated() | {"estimates": {}, "expired": frozenset([0])})
    assert night.heard("duty") == ["north: Estimate ending (+1 more)", "north: Estimate ended"]


def test_a_step_takes_only_its_priorities(monkeypatch):
    night = Night(monkeypatch, [STEPS[0], {"to": "json://fitter", "priorities": ["low"]}])
    night.hold(5, ready=[False, True])
    assert (night.heard("duty"), len(night.heard("fitter"))) == ([], 1)


def test_a_restart_at_any_moment_loses_no_call_and_repeats_none(night):
    for seconds, level in [
        (1, 0.1),
        (5, 0.1),
        (14 * MINUTE, 0.1),
        (2 * MINUTE, 0.1),
        (1, 1.0),
        (9, 1.0),
        (9, 1.0),
    ]:
        night.hold(seconds, level)
        night.restart()
    assert (night.heard("duty"), night.heard("manager")) == ([CALL, REMINDER, CLEARED], [CALL, CLEARED])


def test_after_a_day_without_a_network_one_message_says_how_things_stand(night):
    night.down = {"duty", "manager"}
    night.hold(6 * HOUR, 1.9)
    assert not night.call_out.works
    night.restart()
    night.hold(18 * HOUR, 0.1)
    night.down = set()
    night.hold(5 * MINUTE, 0.1)
    for person in ("duty", "manager"):
        ((_, letter),) = night.inboxes[person]
        assert letter.subject == f"Test: {CALL} (+1 more)"
        assert "Came and went: north: High level\nIt lasted from" in letter.text
    assert night.alarm_list.active == {LOW}
    assert night.call_out.works


def test_a_step_that_cannot_be_reached_passes_its_turn_and_the_others_hear_why(night):
    night.down = {"duty"}
    night.hold(40, 0.1)
    failed = "alarms.call_out[0].to[0] (json): Messages do not get through"
    letter = night.inboxes["manager"][0][1]
    assert night.heard("manager") == [f"{CALL} (+1 more)"]
    assert f"{failed}\nThe network is out of reach" in letter.text
    assert night.call_out.works
    night.alarm_list.acknowledge(night.alarm_list.active, "ann", "")
    night.restart()
    night.hold(HOUR, 0.1)
    assert Key("channel_failed", "alarms.call_out[0].to[0] (json)") in night.alarm_list.active
    night.down = set()
    night.hold(2 * MINUTE, 0.1)
    assert (night.heard("duty"), night.heard("manager")) == (
        ["Messages reach you again"],
        [f"Cleared: {failed}"],
    )


def test_a_reload_hands_the_alarm_to_whoever_is_on_duty_now(night):
    night.hold(5, 0.1)
    night.service.reload(table(alarms={"call_out": [{"to": ["json://relief", "json://duty"]}]}))
    night.hold(5, 0.1)
    assert (night.heard("duty"), night.heard("relief")) == ([CALL], [CALL])
    night.service.reload(table())
    night.hold(HOUR, 0.1)
    assert not night.inboxes
    assert not night.history.memos("call_out")


def test_a_stream_of_alarms_is_paced(night):
    for _ in range(60):
        night.hold(5, 0.1)
        night.alarm_list.acknowledge([LOW], "ann", "")
        night.hold(5)
    assert len(night.heard("duty")) <= 10


def test_a_call_says_how_long_there_is_and_what_control_does(monkeypatch):
    def site(**more):
        given = table(**more)
        given["tanks"]["north"] |= {"max_demand": "5 L/s", "mean_demand": "2 L/s"}
        del given["links"][f"to {ODD}"]
        return given

    night = Night(monkeypatch, site=site)
    night.hold(5, volumes=[122.0, 100.0])
    night.hold(5, np.nan, quality=[2, 0], volumes=[np.nan, 100.0])
    ((_, letter),) = night.inboxes["duty"]
    assert letter.subject == "Test: north: Bad sensor"
    lines = letter.text.splitlines()
    # 72 m^3 above the minimum, at 2 L/s
    assert lines[1] == "north was last 61 % full. At mean demand and no inflow: about 10 h to its minimum."
    assert lines[2].startswith("Control now: supply: ")
    assert lines[-1] == "Acknowledge in the console, or the next step is called in 15 min."


def test_every_kind_of_subject_can_be_written_about(monkeypatch):
    night = Night(monkeypatch, [{"to": "json://duty", "priorities": ["high", "medium", "low"]}], equipped)
    night.service.trip_second_pump()
    night.service.state_error = "the disk is full"
    night.hold(5, 1.9, lost={"far": "no reply"}, not_followed=[True, False], mode_lost=frozenset([0]))
    ((_, letter),) = night.inboxes["duty"]
    assert letter.subject.endswith("(+5 more)")
    assert len(letter.text) < 1600
