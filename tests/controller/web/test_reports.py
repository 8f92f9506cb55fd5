"""Reports and the pumps' metrics, over HTTP and in a browser."""

import time

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.controller.web.browsing import PHONE, go, needs_chromium, press
from tests.controller.web.calls import get, post, rows
from tests.controller.web.standin import ODD, table
from tests.support.processes import wait_for

ZONE = f"Etc/GMT{time.gmtime().tm_hour - 12:+d}"
"""It is about noon there, so no test runs over midnight."""
NOTE = "=1+1 <img src=x onerror=alert(1)>"


def today():
    return time.strftime("%Y-%m-%d", time.gmtime(time.time() - 3600 * int(ZONE[7:])))


@pytest.fixture
def busy(serve, as_operator):
    """Its supply is on a negative price, one command was carried out and one refused."""
    links = table()["links"]
    links["supply"] |= {"power": "36 kW", "tariff": "grid"}
    api = serve(
        links=links,
        calendar={"time_zone": ZONE},
        currency="EUR",
        tariffs={"grid": {"prices": {"00:00": -0.5}}},
    )
    api.headers.update(as_operator)
    post(api, "mode", links=["supply"], mode="manual", flow=0.01, note=NOTE).raise_for_status()
    assert post(api, "target", source="river", target=7).status_code == 422
    post(api, "tag-out", link=f"to {ODD}", note="fitter at work").raise_for_status()
    wait_for(lambda: api.service.step().decision.flows[0] > 0)
    api.service.step()
    return api


def test_the_csv_keeps_text_as_text_and_numbers_as_numbers(busy):
    found = rows(busy.get("/api/v1/report.csv", params={"period": today()}))
    commands = [(row["item"], row["name"], row["note"]) for row in found if row["section"] == "command"]
    assert commands == [
        ("mode", "supply", f"'{NOTE}"),
        ("refused", "river", ""),
        ("tag_out", f"to {ODD}", "fitter at work"),
    ]
    [cost] = [row for row in found if (row["name"], row["item"]) == ("supply", "cost")]
    assert (float(cost["value"]) < 0, cost["unit"], cost["basis"]) == (True, "EUR", "estimated")
    assert {row["name"] for row in found if row["section"] == "tank"} == {"north", f"'{ODD}"}


def test_a_negative_price_makes_no_counter_fall_and_trends_have_the_power(busy):
    families = text_string_to_metric_families(busy.get("/metrics").text)
    found = {
        sample.name.removeprefix("stillwell_"): sample.value
        for family in families
        for sample in family.samples
        if sample.labels.get("link") == "supply"
    }
    joules = found["link_estimated_energy_joules_total"]
    assert joules > 0
    assert joules == pytest.approx(found["pump_volume_cubic_meters_total"] / 0.01 * 36_000)
    assert found["link_estimated_credit_total"] == pytest.approx(0.5 * joules / 3.6e6)
    assert (found["link_estimated_cost_total"], found["pump_running"]) == (0, 1)

    busy.service.step(time=time.monotonic() + 10)
    series = ["power:supply", "cost_rate:supply"]
    wait_for(lambda: any(get(busy, "trends", series=series, end=time.time() + 20)["series"][0]["max"]))
    last = rows(busy.get("/api/v1/trends.csv", params={"series": series, "end": time.time() + 20}))[-1]
    power = float(last["power supply (kW, estimated)"])
    assert float(last["cost_rate supply (EUR per hour, estimated)"]) == pytest.approx(-0.5 * power, rel=1e-4)


@pytest.mark.parametrize("route", ["report.html", "report.csv"])
def test_a_report_is_refused_as_the_history_is(api, route):
    for period, status in (
        ("2026-02-30", 422),
        ("1 May", 422),
        ("", 422),
        ("0001-01", 422),
        ("2199-12", 404),
    ):
        answer = api.get(f"/api/v1/{route}", params={"period": period})
        assert (answer.status_code, "month" in answer.json()["detail"]) == (status, True)
    del api.headers["Authorization"]
    assert api.get(f"/api/v1/{route}").status_code == 200
    assert api.get(f"/api/v1/{route}", headers={"X-Forwarded-For": "127.0.0.1"}).status_code == 401


@needs_chromium
def test_the_console_shows_a_report_and_prints_only_that(busy, visit):
    page = visit(busy.base_url, PHONE)
    go(page, "Reports")
    expect(page.locator("#report")).to_contain_text("No levels or flows were recorded")
    press(page, "Later")
    expect(page.locator("#report")).to_contain_text("2 carried out, 1 refused")
    expect(page.get_by_role("table", name="Commands")).to_contain_text(NOTE)
    expect(page.get_by_role("table", name="Tanks")).to_contain_text(ODD)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    press(page, "Month")
    expect(page.locator("#report")).to_contain_text("The month is not over")
    expect(page.get_by_role("link", name="Export CSV")).to_have_attribute(
        "href", f"api/v1/report.csv?period={today()[:7]}"
    )
    page.emulate_media(media="print")
    expect(page.locator("nav")).to_be_hidden()
    expect(page.get_by_role("table", name="Pumps")).to_be_visible()
