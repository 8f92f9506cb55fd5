"""The pages in Chromium, while sensors and pumps have faults."""

import re
from urllib.parse import urljoin

import pytest
from playwright.sync_api import expect

from controller.supervisor import PumpFault, ResetPump, SetMode
from controller.supervisor.modes import Setting
from controller.web.users import add_user
from tests.controller.web.browsing import PHONE, go, log_in, needs_chromium, press
from tests.controller.web.standin import ODD, equipped, estimated, switches
from tests.support.processes import wait_for

pytestmark = needs_chromium

NOT_BOUND = "“Off” does not bind"


@pytest.fixture
def desk(visit, serve, tmp_path):
    """An operator's phone. Its `show` overrules the next snapshot, which stays fresh for the whole test."""
    add_user(tmp_path, "ann", "password", "operator")
    client = serve()
    client.service.reload(equipped(alarms={"delay": "0 s"}))
    later = client.service.latest.time + 600
    client.service.step(time=later)
    page = visit(client.base_url, PHONE)
    page.service, page.show = client.service, lambda **changes: client.service.step(time=later, **changes)
    press(page, "Log in")
    log_in(page, "ann", "password")
    expect(page.locator("#user")).to_have_text("ann")
    return page


def test_an_estimate_never_looks_like_a_measurement(desk):
    node, row = desk.get_by_role("button", name="tank north"), desk.get_by_role("table", name="Tanks")
    desk.show(on_backup=frozenset({0}), **switches(high=1.0))
    expect(node).to_contain_text(re.compile("0.90 m.*on backup"))
    expect(row).to_contain_text("The high switch is active")
    desk.show(**estimated(1.11))
    expect(node).to_contain_text("estimated0.91\N{EN DASH}1.31 m40 h left")
    expect(row).to_contain_text(re.compile("Estimated 0.91\N{EN DASH}1.31 m.*40 h left"))
    expect(desk.locator("#summary")).to_contain_text("1 level estimated")
    assert "1.11" not in desk.locator("main").inner_text()
    node.click()
    expect(desk.locator("#panel dl")).to_contain_text(
        re.compile("Estimated 0.91.*About 1.11 m.*40 h, and then")
    )
    assert desk.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_a_trend_draws_an_estimate_dashed_in_its_range(desk):
    desk.service.reload(equipped())
    desk.service.step(**estimated(1.25, 0.25))
    expect(desk.locator("#summary")).to_contain_text("1 level estimated")
    stored = urljoin(desk.url, "/api/v1/trends?series=estimate:north")
    wait_for(lambda: "1.25" in desk.request.get(stored).text())
    go(desk, "Trends")
    expect(desk.locator("#chart .legend")).to_contain_text("north (estimated)")
    traces = desk.evaluate("document.getElementById('chart').data")
    place = [trace.get("name") for trace in traces].index("north (estimated)")
    band, line = traces[place - 1 : place + 1]
    assert (line["line"]["dash"], set(line["y"]) - {None}) == ("dash", {1.25})
    assert set(band["y"]) - {None} == {1, 1.5}
    assert 1.25 not in next(trace for trace in traces if trace.get("name") == "north")["y"]
    expect(desk.locator("#trend-csv")).to_have_attribute("href", re.compile("estimate_left%3Anorth"))


def test_a_pump_is_reset_only_after_a_question(desk):
    desk.service.trip_second_pump()
    faults = {(0, n): PumpFault(words="tripped while it ran", latched=bool(n)) for n in (0, 1)}
    desk.show(pump_faults=faults)
    press(desk, "link supply")
    expect(desk.locator("#panel .alarm-line")).to_have_count(2)
    expect(desk.get_by_role("list", name="Pumps").get_by_role("button", name="Reset")).to_have_count(1)
    press(desk, f"Reset pump {ODD}")
    expect(desk.locator("dialog")).to_contain_text("nobody is working on it")
    assert desk.service.commands == []
    press(desk, "Reset pump")
    expect(desk.locator("dialog")).to_have_count(0)
    assert desk.service.commands == [ResetPump("supply", ODD)]
    assert desk.locator("i:not(.bar i)").count() == 0


def test_running_past_an_unknown_level_needs_a_time(desk):
    dialog, button = desk.locator("dialog"), desk.get_by_role("button", name="Run past the unknown level")
    press(desk, "link supply")
    expect(button).to_be_hidden()
    desk.show(**estimated() | {"estimates": {}})
    button.click()
    expect(dialog).to_contain_text("The level of north is not measured")
    dialog.get_by_label("Flow").select_option(label="5 L/s, 1 pump")
    press(dialog, "Run for this time")
    dialog.get_by_label("Time").fill("25")
    dialog.get_by_label("Unit").select_option("hours")
    press(dialog, "Run for this time")
    expect(dialog).to_contain_text("at most 24 hours")
    dialog.get_by_label("Time").fill("1,5")
    press(dialog, "Run for this time")
    expect(dialog).to_have_count(0)
    assert desk.service.commands == [SetMode("supply", "manual", 0.005, 5400)]
    desk.show(overrides={0: 5400.0})
    expect(desk.locator("#panel")).to_contain_text("Override, 90 min left")


def test_off_is_not_promised_of_a_link_with_a_fallback_and_a_lost_mode_is_not_resumed(desk):
    dialog = desk.locator("dialog")
    for link, warnings in ((f"to {ODD}", 0), ("supply", 1)):
        press(desk, f"link {link}")
        press(desk, "Off")
        expect(dialog).to_contain_text("It stops at once")
        assert dialog.inner_text().count(NOT_BOUND) == warnings
        press(dialog, "Cancel")
        press(desk, "Close")
    press(desk, "Stop all")
    expect(dialog).to_contain_text(re.compile(f"{NOT_BOUND}.*will run supply\\."))
    press(dialog, "Stop all links")
    expect(dialog).to_have_count(0)
    desk.show(mode_lost=frozenset({1}), before_stop={0: Setting(mode="auto")})
    links = desk.get_by_role("table", name="Links")
    expect(links).to_contain_text(re.compile(f"{NOT_BOUND}.*Off, mode lost"))
    press(desk, "Resume")
    press(dialog, "Resume links")
    expect(dialog).to_have_count(0)
    assert desk.service.commands[1].links == ("supply",)
    desk.show(lost={"plc": "no reply"})
    expect(desk.get_by_role("button", name="link supply")).to_contain_text("FALLBACK")
