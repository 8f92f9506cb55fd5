"""A pair of real processes on a real etcd, judged by the devices' own record."""

import signal

import pytest
from playwright.sync_api import expect

from controller.web.users import add_user
from tests.controller.web.browsing import browser, log_in, needs_chromium, press, visit  # noqa: F401
from tests.support import etcd
from tests.support.pairs import LEASE, TAKEOVER, WATCHDOG, Rig

pytestmark = pytest.mark.skipif(bool(etcd.MISSING), reason=etcd.MISSING or "")


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("pair")) as rig:
        rig.start()
        yield rig


@pytest.fixture
def rig(shared_rig):
    """One pair goes through all these faults in turn, as it would in its life."""
    shared_rig.active, shared_rig.standby = shared_rig.paired()
    shared_rig.active.wait_for(lambda: shared_rig.plant.flows["wells"])
    shared_rig.since = shared_rig.plant.time
    return shared_rig


def set_spare(instance, mode, **more):
    return instance.post("mode", links=["spare"], mode=mode, **more).json()


def test_the_standby_shows_no_values_and_says_where_to_go(rig):
    state, refusal = rig.standby.state(), rig.standby.post("stop")
    assert state["pair"]["other_console"] == rig.active.url
    assert [tank["level"] for tank in state["tanks"].values()] == [None] * 3
    assert not any(link["flow_known"] for link in state["links"].values())
    assert (refusal.status_code, rig.active.url in refusal.json()["detail"]) == (409, True)
    assert rig.standby.get("/healthz").status_code == 200
    assert "stillwell_standby 1" in (metrics := rig.standby.get("/metrics").text)
    assert "stillwell_tank_level" not in metrics
    assert rig.standby.post("standby/ask", token="guess", term=99, has_unshared_stop=True).status_code == 403


def test_kill_9_loses_no_confirmed_command_and_stops_no_pump(rig):
    active, standby = rig.active, rig.standby
    resting = next(pump["name"] for pump in active.state()["links"]["wells"]["pumps"] if not pump["run"])
    assert active.post("target", source="river", target=0.7).json()["saved"]
    assert active.post("tag-out", link="wells", pump=resting, note="bearing").json()["saved"]
    starts = [pump["starts"] for pump in active.state()["links"]["wells"]["pumps"]]
    assert set_spare(active, "off", note="last words") == {"saved": True}
    active.kill()
    standby.wait_to_be("active")
    state = standby.state()
    assert state["links"]["spare"]["set_by"]["note"] == "last words"
    assert [link["mode"] for link in state["links"].values()] == ["auto", "auto", "off"]
    assert state["sources"]["river"]["target"] == 0.7
    pumps = {pump["name"]: pump for pump in state["links"]["wells"]["pumps"]}
    assert (pumps[resting]["state"], [pump["starts"] for pump in pumps.values()]) == ("tagged_out", starts)

    alarm = standby.wait_for(lambda: standby.alarms().get("no_standby"))
    assert "no other instance is in touch with etcd" in alarm["message"]
    rig.assert_unharmed(rig.since)
    active.start().wait_until_started()
    assert active.role == "standby"
    standby.wait_for(lambda: "no_standby" not in standby.alarms())


def test_an_instance_that_wakes_from_a_long_pause_writes_nothing(rig):
    rig.active.signal(signal.SIGSTOP)
    try:
        rig.standby.wait_to_be("active")
        assert set_spare(rig.standby, "manual", flow=0.004)["saved"]
    finally:
        rig.active.signal(signal.SIGCONT)
    assert rig.active.post("mode", links=["spare"], mode="auto").status_code == 409
    rig.active.wait_for(lambda: rig.active.state()["links"]["spare"]["manual_flow"] == 0.004)
    rig.wait_for_writes(1.0)
    assert (rig.active.role, rig.standby.role) == ("standby", "active")
    rig.assert_unharmed(rig.since, late=1)


def test_a_switch_over_takes_the_acknowledgements_along(rig):
    active, standby = rig.active, rig.standby
    fault = rig.plant.inject("sensor_invalid", tank="pond")
    active.wait_for(lambda: "bad_sensor" in active.alarms())
    order = {"alarms": [{"kind": "bad_sensor", "subject": "pond"}], "note": "seen"}
    assert standby.post("alarms/acknowledge", **order).status_code == 409
    assert active.post("alarms/acknowledge", **order).json() == {"saved": True}
    assert active.post("switch-over", note="upgrade").json() == {"saved": True}
    standby.wait_to_be("active")
    rig.wait_for_writes(2.0)
    alarm = standby.alarms()["bad_sensor"]
    assert (alarm["state"], alarm["acknowledgement_note"]) == ("acknowledged", "seen")
    assert not [event for event in standby.process.events("alarm_raised") if event["kind"] == "bad_sensor"]
    rig.plant.clear(fault)
    rig.assert_unharmed(rig.since)


@needs_chromium
def test_an_operator_switches_over_and_is_told_where_to_go(rig, visit):  # noqa: F811
    add_user(rig.active.state_dir, "bea", "password", "operator")
    page = visit(rig.active.url)
    press(page, "Log in")
    log_in(page, "bea", "password")
    press(page, "Switch over")
    press(page.get_by_role("dialog"), "Switch over")
    expect(page.locator("#banner")).to_contain_text("This is the standby")
    expect(page.locator("#banner a")).to_have_attribute("href", rig.standby.url)
    for part in ("#stop-all", "#overview", "#summary", "#acknowledge-all"):
        expect(page.locator(part)).to_be_hidden()
    rig.standby.wait_to_be("active")
    rig.assert_unharmed(rig.since)


def test_cut_from_etcd_the_active_one_goes_on_by_the_counter(rig):
    active, standby = rig.active, rig.standby
    active.cut_from_etcd()
    assert set_spare(active, "manual", flow=0.003) == {"saved": False}
    assert "no answer in time" in active.wait_for(lambda: active.alarms().get("etcd_lost"))["message"]
    rig.wait_for_writes(rig.since + TAKEOVER + 1 - rig.plant.time)
    assert (active.role, standby.role) == ("active", "standby")
    active.cut_from_etcd(False)
    standby.wait_for(lambda: standby.state()["links"]["spare"]["manual_flow"] == 0.003)
    assert active.role == "active"
    rig.assert_unharmed(rig.since)


def test_a_standby_that_is_cut_from_etcd_is_an_alarm_and_calls_nobody(rig):
    active, standby = rig.active, rig.standby
    standby.cut_from_etcd()
    active.wait_for(lambda: "no_standby" in active.alarms())
    assert "no other instance" in active.post("switch-over").json()["detail"]
    rig.wait_for_writes(rig.since + TAKEOVER + 1 - rig.plant.time)
    assert standby.alarms().keys() & {"etcd_lost", "no_active"} == {"etcd_lost"}
    standby.cut_from_etcd(False)
    rig.assert_unharmed(rig.since)


def test_without_any_etcd_the_water_flows_even_through_a_pause(rig):
    active, (member,) = rig.active, rig.members
    member.kill()
    rig.wait_for_writes(LEASE + 0.5)
    paused_at = rig.plant.time
    active.signal(signal.SIGSTOP)
    rig.standby.wait_for(lambda: rig.plant.time > paused_at + LEASE)
    active.signal(signal.SIGCONT)
    rig.wait_for_writes(paused_at + WATCHDOG - rig.plant.time)
    assert (active.role, rig.standby.role) == ("active", "standby")
    member.start()
    assert rig.paired() == (active, rig.standby)
    rig.assert_unharmed(rig.since)


def test_an_instance_that_has_lost_all_its_devices_gives_way(rig):
    active, standby = rig.active, rig.standby
    for cable in active.to_devices.values():
        cable.is_cut = True
    standby.wait_to_be("active")
    assert (
        "reaches none of the devices"
        in standby.wait_for(lambda: standby.alarms().get("no_standby"))["message"]
    )
    for cable in active.to_devices.values():
        cable.is_cut = False
    assert rig.paired() == (standby, active)
    rig.assert_unharmed(rig.since)


def test_a_stop_that_never_reached_etcd_keeps_what_rests_at_rest(rig):
    active, standby = rig.active, rig.standby
    assert set_spare(active, "auto")["saved"]
    active.cut_from_etcd()
    assert not active.post("tag-out", link="spare", note="in the pit").json()["saved"]
    rig.wait_for_writes(0.6)
    active.kill()
    standby.wait_for(lambda: "modes_unknown" in standby.alarms())
    links = standby.state()["links"]
    assert (links["spare"]["mode"], links["spare"]["mode_lost"], links["wells"]["mode"]) == (
        "off",
        True,
        "auto",
    )
    assert rig.plant.flows["spare"] == 0
    rig.assert_unharmed(rig.since)
    active.cut_from_etcd(False)
    active.start()


def test_sigterm_hands_over_and_only_the_last_instance_stops_the_pumps(rig):
    assert rig.active.process.stop() == 0
    assert "the other instance goes on" in rig.active.process.events("stopped")[0]["message"]
    rig.standby.wait_to_be("active")
    rig.assert_unharmed(rig.since)
    assert rig.standby.process.stop() == 0
    assert not any(rig.plant.flows.values())
