"""The pages in Chromium: against the real demo, and against stand-ins for the sites that it does not show."""

import re
from contextlib import closing

import numpy as np
import psutil
from playwright.sync_api import expect
from pymodbus.client import ModbusTcpClient

from controller.web.users import add_user
from tests.controller.web.browsing import PHONE, go, log_in, needs_chromium, press
from tests.controller.web.standin import ODD, table
from tests.support.processes import Process, command, wait_for

pytestmark = needs_chromium


def setpoint(port, address):
    with closing(ModbusTcpClient("127.0.0.1", port=port, timeout=10)) as plc:
        return plc.convert_from_registers(
            plc.read_holding_registers(address, count=2).registers, plc.DATATYPE.FLOAT32
        )


def test_an_operator_at_the_demo(visit):
    with Process(command("stillwell-sim", "demo")) as demo:
        login = r"(http://\S+) +user (\S+) +password (\S+)"
        url, name, password = demo.wait_for(lambda: re.search(login, demo.output)).groups()
        port = int(re.search(r"pump_house.*?tcp://127.0.0.1:(\d+)", demo.output)[1])
        children = psutil.Process(demo.pid).children()
        plant, service = (next(c for c in children if verb in c.cmdline()) for verb in ("serve", "run"))
        page = visit(url)

        level = page.get_by_role("button", name="tank village").locator(".value")
        expect(level).to_have_text(re.compile(r"\d\.\d\d m"))
        expect(level).not_to_have_text(level.text_content())

        press(page, "link east_main")
        page.get_by_label("Manual flow").fill("3,5")
        press(page, "Set flow")
        log_in(page, name, "not the password")
        expect(page.locator("dialog")).to_contain_text("Wrong name or password")
        log_in(page, name, password)
        press(page.get_by_role("dialog", name="Run east_main in manual at 3.5 L/s?"), "Set flow")
        expect(page.locator("#summary")).to_contain_text("1 in manual")
        wait_for(lambda: setpoint(port, 14) == 3.5)

        go(page, "Alarms")
        alarm = page.locator("#alarms tr", has_text="Device lost").filter(has_text="outstation")
        plant.suspend()
        try:
            press(alarm, "Acknowledge")
            press(page.locator("dialog"), "Acknowledge")
            expect(alarm).to_contain_text("Active, acknowledged")
        finally:
            plant.resume()
        expect(alarm).to_have_count(0)

        go(page, "Events")
        expect(page.locator("#events tr", has_text="Set to manual at 3.5 L/s")).to_contain_text(name)
        go(page, "Overview")
        service.kill()
        expect(page.locator("#banner")).to_contain_text("No connection to the service")
        expect(level).to_have_css("text-decoration-line", "line-through")


def test_on_a_phone_every_page_fits_and_names_stay_text(visit, serve, tmp_path):
    add_user(tmp_path, "<u>ann", "password", "operator")
    client = serve(console={"proxy": "127.0.0.1", "hosts": ["water.test"]})
    client.service.step(levels=[0.9, np.nan], quality=[0, 2], time=client.service.latest.time + 600)
    page = visit(client.base_url, PHONE)
    expect(page.locator("#banner")).to_contain_text("Log in to see")
    log_in(page, "<u>ann", "password")
    expect(page.get_by_role("button", name=f"tank {ODD}")).to_contain_text("BAD")
    press(page, "Stop all")
    page.get_by_label("Note").fill("<u>drill")
    press(page, "Stop all links")
    for name, part, text in [
        ("Alarms", "#alarms", ODD),
        ("Events", "#events", "<u>drill"),
        ("Trends", "#chart", ODD),
        ("Overview", "#tables", ODD),
    ]:
        go(page, name)
        expect(page.locator(part)).to_contain_text(text)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert page.locator("u, i:not(.bar i)").count() == 0

    go(page, "Trends")
    press(page, "1 h")
    expect(page.locator("#trend-csv")).to_have_attribute("href", re.compile("every=sample"))
    area = page.locator("#chart .nsewdrag").first.bounding_box()
    page.mouse.move(area["x"] + 50, area["y"] + 40)
    page.mouse.down()
    page.mouse.move(area["x"] + 200, area["y"] + 40, steps=3)
    page.mouse.up()
    expect(page.locator("#trend-note")).to_contain_text("does not update")


def test_a_question_says_what_and_when_and_is_void_once_the_site_has_changed(visit, serve, tmp_path):
    add_user(tmp_path, "ann", "password", "operator")
    client = serve(
        control={"period": "10 s", "balance": "level"},
        sources={"river": {"target": "0.5 m"}},
        calendar={"time_zone": "Factory"},  # a zone that browsers do not know
    )
    later = client.service.latest.time + 600
    client.service.step(time=later)
    page = visit(client.base_url)
    dialog = page.locator("dialog")
    press(page, "source river")
    page.get_by_label("New target").fill("0.8")
    press(page, "Set target")
    log_in(page, "ann", "password")
    expect(dialog).to_contain_text(
        "0.8 m above each tank's minimum. It takes effect with the next cycle, within 10 s"
    )

    def refused_after_reload(site, button):
        client.service.reload(site)
        client.service.step(time=later)
        expect(page.locator("#site-name")).to_have_text(site["name"])
        press(dialog, button)
        expect(dialog).to_contain_text("The site has changed")
        press(dialog, "Cancel")

    refused_after_reload(table(name="By fill"), "Set target")
    press(page, f"link to {ODD}")
    page.get_by_label("Manual flow").fill("2")
    press(page, "Set flow")
    turned = table(name="Turned round")
    turned["links"][f"to {ODD}"] |= {"from": ODD, "to": "north"}
    refused_after_reload(turned, "Set flow")
    assert client.service.commands == []
    press(page, "Stop all")
    assert "next cycle" not in dialog.inner_text()
