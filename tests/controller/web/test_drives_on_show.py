"""Drives as a program and an operator see them, with the real supervisor behind the console."""

import time

import pytest
from playwright.sync_api import expect

from controller.supervisor import ResetPump
from controller.web.users import add_user
from tests.controller.supervisor.drives import Rig, drives
from tests.controller.web.browsing import PHONE, log_in, needs_chromium, press
from tests.controller.web.calls import get, post, rows
from tests.support.processes import wait_for


def plant_behind(client, table, flow):
    """A rig whose link is in manual. `show` runs it for some cycles, and hands the last to the console."""
    rig, service = Rig(table | {"alarms": {"delay": "0 s"}}, start=time.monotonic()), client.service

    def show(cycles):
        service.site, service._supervisor, service.latest = rig.site, rig.supervisor, rig.run(cycles)
        for take in service.on_cycle:
            take(service.latest)

    rig.show = show
    show(1)
    post(client, "mode", links=["pump"], mode="manual", flow=flow).raise_for_status()
    show(60)
    return rig


def link(api):
    return get(api, "state")["links"]["pump"]


def test_the_pumps_that_run_show_their_shared_speed(api):
    plant_behind(api, drives("running", pumps=3, split=True, area=200, min_speed="50 %"), 0.014)
    assert [pump["speed"] for pump in link(api)["pumps"]] == pytest.approx([0.75, 0.75, 0])
    assert get(api, "site")["links"]["pump"]["pump_devices"] == ["d1", "d2", "d3"]


def test_the_flow_of_a_drive_that_gives_none_is_nowhere_a_fact(api):
    def flow_in_history():
        return [row["flow pump (L/s)"] for row in rows(api.get("/api/v1/trends.csv", params=later))][-1:]

    later = {"series": "flow:pump", "start": time.time() - 5, "end": time.time() + 600}
    rig = plant_behind(api, drives("meter", area=200), 0.01)
    wait_for(lambda: flow_in_history() == ["10"])
    assert "stillwell_link_flow_cubic_meters_per_second{" in api.get("/metrics").text
    rig.drives[0].dead = True
    rig.show(30)
    assert (link(api)["flow_known"], link(api)["flow"]) == (False, 0.01)
    assert "stillwell_link_flow_cubic_meters_per_second{" not in api.get("/metrics").text
    wait_for(lambda: flow_in_history() == [""])
    (alarm,) = wait_for(lambda: [a for a in get(api, "state")["alarms"] if a["kind"] == "pump_fault"])
    assert alarm["message"] == "Pump fault: pump shows no flow; it or the meter has failed"


def test_a_drive_is_reset_without_naming_a_pump_and_only_when_it_has_a_fault(api):
    rig = plant_behind(api, drives("status", "reset", area=200), 0.01)
    assert "no fault to reset" in post(api, "reset-pump", link="pump").json()["detail"]
    rig.drives[0].tripped = True
    rig.show(5)
    assert link(api)["pumps"][0]["resettable"]
    post(api, "reset-pump", link="pump").raise_for_status()
    rig.show(20)
    assert (rig.drives[0].resets, rig.turning[-1], link(api)["pumps"][0]["resettable"]) == (1, [1], False)


@needs_chromium
def test_an_operator_sees_each_drive_and_resets_one_that_its_timeout_tripped(api, visit, tmp_path):
    add_user(tmp_path, "ann", "password", "operator")
    site = drives("status", "running", "reset", pumps=2, max_running=1, split=True, area=200)
    rig, page = plant_behind(api, site, 0.007), visit(api.base_url, PHONE)
    press(page, "Log in")
    log_in(page, "ann", "password")
    press(page, "link pump")
    pumps = page.get_by_role("list", name="Pumps")
    rig.drives[0].silent = True
    rig.show(30)
    expect(pumps.locator(".state")).to_have_text(["Out of reach", "Running at 70 % speed"])
    expect(pumps.locator(".usage")).to_have_text(["0.0 h, 1 start, on d1", "0.0 h, 1 start, on d2"])
    expect(page.locator("#panel")).to_contain_text("Manual flow (0, or 4 to 10 L/s)")
    rig.drives[0].silent = False
    rig.show(5)
    press(pumps, "Reset pump P1")
    expect(page.locator("dialog")).to_contain_text("It may start without further warning")
    assert ResetPump("pump", "P1") not in api.service.commands
    press(page.locator("dialog"), "Reset pump")
    expect(page.locator("dialog")).to_have_count(0)
    rig.show(5)
    expect(pumps).to_contain_text("P1Resting")
    assert rig.drives[0].resets == 1
