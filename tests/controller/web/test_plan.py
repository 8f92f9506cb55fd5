"""The plan in the API, in words, and on its page."""

import time

import numpy as np
import pytest
from playwright.sync_api import expect

from controller.planning.planner import Planner
from controller.supervisor import SetMode
from controller.web.plan_reasons import reason
from tests.controller.web.browsing import PHONE, go, needs_chromium
from tests.controller.web.standin import ODD, table
from tests.support.planned import DAY_NIGHT, PlannedLoop, town


def planned(serve, observing=False):
    site = table(currency="EUR", tariffs={ODD: DAY_NIGHT}, alarms={"delay": "0 s"})
    site["links"]["supply"] |= {"tariff": ODD, "power": "4 kW"}
    site["tanks"]["north"] |= {"reserve": "20 %", "max_demand": "4 L/s"}
    client = serve(observing, **site)
    service, follower = client.service, client.service._supervisor.follower
    situation = follower.request(service.latest.decision)
    follower.receive(Planner(service.site).plan(situation, service.prices, time.time() - time.monotonic()))
    service.step()
    return client, follower


def test_a_site_without_tariffs_has_no_plan(serve):
    answer = serve().get("/api/v1/plan")
    assert (answer.status_code, "no link of this site has a tariff" in answer.text) == (404, True)


def test_the_plans_figures_agree_with_each_other(serve):
    client, follower = planned(serve)
    plan = client.get("/api/v1/plan").json()
    times, link, tariff = np.array(plan["times"]), plan["links"]["supply"], plan["tariffs"][ODD]
    assert times[0] == plan["time"] == pytest.approx(time.time(), abs=60)
    assert len(plan["tanks"]["north"]["levels"]) == len(times) == len(link["flows"]) + 1
    joules = np.array(link["flows"]) / 0.010 * 4000 * np.diff(times)
    paid = np.cumsum([0, *(tariff["prices"] * np.diff(tariff["times"]))])
    prices = np.diff(np.interp(times, tariff["times"], paid)) / np.diff(times)  # a slot may span a change
    assert (plan["energy"], plan["cost"]) == pytest.approx((joules.sum(), joules @ prices / 3.6e6), rel=1e-3)
    follower.fail("it broke")
    client.service.step()
    plan = client.get("/api/v1/plan").json()
    assert (plan["problem"], plan["made_at"], plan["cost"], plan["times"]) == ("it broke", None, None, [])
    assert set(plan["tariffs"][ODD]["prices"]) == {0.07, 0.28}


def test_a_day_of_reasons():
    loop = PlannedLoop(town() | {"currency": "EUR"})
    loop.run_for(22)
    said = [reason(snapshot, 0, loop.plant.prices) for snapshot in loop.snapshots]
    for words in (
        "it keeps its flow while a plan is being made",
        "power is cheap now, at 0.07 EUR a kWh",
        "it waits until about 21:00, when power costs 0.07 EUR a kWh instead of 0.28",
        "at 0.28 EUR a kWh: without it, tower would be below its reserve before power is cheap at 21:00",
    ):
        assert any(words in each for each in said), words
    for snapshot, words in zip(loop.snapshots, said, strict=True):
        assert not words.startswith("it runs") or snapshot.decision.flows[0] or "It is at 0" in words
    loop.supervisor.apply(SetMode("well", "off"))
    assert "off" in reason(loop.run(), 0, loop.plant.prices)


@needs_chromium
def test_a_site_without_tariffs_has_no_page(visit, serve):
    expect(visit(serve().base_url).locator("#to-plan")).to_be_hidden()


@needs_chromium
def test_the_page_shows_what_an_observer_would_do(visit, serve):
    client, follower = planned(serve, observing=True)
    page = visit(client.base_url, PHONE)
    go(page, "Plan")
    shown = page.locator("#plan")
    for words in ("what the plan would do", "It would ", "Expected cost", "EUR/kWh", ODD, "reserve 0.70 m"):
        expect(shown).to_contain_text(words)
    expect(shown.locator(".expected-level")).to_have_count(2)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    follower.fail("it broke")
    client.service.step()
    expect(shown).to_contain_text("There is no plan: it broke")
    expect(shown.locator(".expected-level")).to_have_count(0)
