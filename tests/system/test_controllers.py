"""Three processes on one virtual plant."""

import json
import signal

import httpx
import pytest
from playwright.sync_api import expect

from controller.web.users import add_token
from plant_sim.files import shipped
from tests.controller.web.browsing import browser, needs_chromium, visit  # noqa: F401
from tests.support import sites
from tests.support.processes import wait_for

NAMES = ("intake", "valley", "hill")


def fills(plant):
    return {name: (level - 0.4) / 2.4 for name, level in plant.levels.items()}


def console(process, state_dir):
    token = {"Authorization": f"Bearer {add_token(state_dir, 'ann', 'operator')}"}
    url = process.wait_for_event("console_listening")["url"]
    return httpx.Client(base_url=f"{url}/api/v1/", headers=token, trust_env=False, timeout=60)


def test_they_balance_it_and_go_on_when_one_is_killed(virtual_plant, start_service, tmp_path):
    plant = virtual_plant(shipped("stations.toml"), wait_for_master=True)
    running = {
        name: start_service(plant.site_path, "--controller", name, wait=False, state_dir=tmp_path / name)
        for name in NAMES
    }
    wait_for(
        lambda: all(abs(fill - 0.6) < 0.02 for fill in fills(plant).values()), lambda: fills(plant), every=0.1
    )
    with console(running["hill"], tmp_path / "hill") as api:
        site, state = api.get("site").json(), api.get("state").json()
        assert api.post("mode", json={"links": ["supply"], "mode": "off"}).status_code == 404
    assert (site["controller"], site["tanks"]["mid"]["other_links"]) == ("hill", {"transfer": "valley"})
    assert (list(state["links"]), list(state["tanks"]), state["role"]) == (
        ["booster"],
        ["mid", "high"],
        "active",
    )

    running["hill"].stop(signal.SIGKILL)
    wait_for(lambda: plant.watchdog_trips["hill_plc"], "the watchdog, which the valley's reads must not feed")
    moved = plant.moved
    wait_for(lambda: plant.moved["transfer"] > moved["transfer"] + 0.005, "the others to go on", every=0.1)
    assert [fills(plant)[name] for name in ("low", "mid")] == pytest.approx([0.6, 0.6], abs=0.04)
    assert (plant.crossings, sum(plant.watchdog_trips.values())) == ({}, 1)
    writers = {(each.device, each.connection) for each in plant.requests if each.function == 16}
    assert len(writers) == 3
    for name in ("intake", "valley"):
        assert not {"level_unknown", "other_writer"} & {each["event"] for each in running[name].events()}


@needs_chromium
def test_a_console_shows_its_own_part_and_says_so(virtual_plant, start_service, visit):  # noqa: F811
    service = start_service(virtual_plant(shipped("stations.toml")).site_path, "--controller", "hill")
    page = visit(service.wait_for_event("console_listening")["url"])
    expect(page.get_by_text("This console shows only the part of controller hill.")).to_be_visible()
    expect(page.locator("#tables")).to_contain_text("booster")
    expect(page.locator("#tables")).not_to_contain_text("supply")


def test_a_link_that_comes_from_another_controller_waits_for_an_operator(plant_for, start_service, tmp_path):
    site = sites.steady("east", "west")
    site["controllers"] = {name: {"links": [f"{name}.pump"]} for name in ("east", "west")}
    plant = plant_for(site)
    service = start_service(plant.site_path, "--controller", "east")
    service.wait_for(lambda: plant.flows["east.pump"])
    for name, url in plant.urls.items():
        site["devices"][name]["url"] = url
    sites.save(site | {"controllers": {"east": {"links": list(site["links"])}}}, plant.site_path)
    service.popen.send_signal(signal.SIGHUP)
    assert "west.pump is new to this controller" in service.wait_for_event("command_undone")["message"]
    service.wait_for_event("modes_unknown")
    assert (plant.flows["east.pump"] > 0, plant.flows["west.pump"]) == (True, 0)
    service.stop()
    assert json.loads((tmp_path / "state/state.json").read_text())["links"]["west.pump"]["mode"] == "off"
