"""The real service when water that it did not command leaves a tank that is being drawn down.

Each tank gets 10 L/s from a river, and has a pump to the sea that always wants 20 L/s. A fault takes a few
litres a second more, so the minimum holds only if the pump comes down to what is left.
"""

import math

import pytest

from plant_sim import VirtualPlant
from tests.support import sites
from tests.support.processes import Process, service_command

FEED = 0.010
FAULTS = {
    "demand": {"tank": "demand", "flow": "4 L/s"},
    "leak": {"tank": "leak", "flow": "4 L/s"},
    "stuck": {"link": "valve"},
}


def drawn_down_site():
    site = sites.blank("200 ms")
    # With one target for both, flow from the river to the sea would be taken out as a loop.
    site["sources"] = {"river": {"target": "50 %"}, "sea": {"target": "10 %", "head": "-9 m"}}
    pump = sites.FLAT_OUT | {"max_flow": "20 L/s", "initial_bias": "40 L/s"}
    for name in FAULTS:
        sites.add_device(site, name)
        sites.add_tank(site, name, name, 1.4, area="0.1 m^2", max_demand="4 L/s")
        sites.add_link(site, f"{name}.feed", name, "river", name, **sites.FLAT_OUT)
        sites.add_link(site, f"{name}.pump", name, name, "sea", **pump)
    sites.add_link(site, "valve", "stuck", "stuck", "sea", kind="valve", kv=18, **sites.FLAT_OUT)
    valve = site["links"]["valve"]
    valve["setpoint"]["unit"] = "%"
    valve["meter"] = {"device": "stuck", "address": "input:1", "type": "int16", "unit": "mL/s"}
    del valve["max_flow"], site["tanks"]["stuck"]["max_demand"]
    return site


def passes_on_what_is_left(plant):
    flows = plant.flows
    lost = {"demand": 0.004, "leak": 0.004 * math.sqrt(plant.levels["leak"] / 2), "stuck": flows["valve"]}
    return all(flows[f"{name}.pump"] == pytest.approx(FEED - lost[name], abs=0.0005) for name in FAULTS)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("water")
    with (
        VirtualPlant(sites.save(drawn_down_site(), folder / "site.toml")) as plant,
        Process(service_command(plant.site_path, folder)) as service,
    ):
        service.wait_for(lambda: plant.flows["valve"] > 0.003, "the valve to open")
        for kind, keys in FAULTS.items():
            plant.inject(kind, **keys)
        service.wait_for(lambda: passes_on_what_is_left(plant), "the pumps to give way")
    return plant, service


@pytest.mark.parametrize("name", FAULTS)
def test_the_pump_gives_way_and_the_minimum_holds(run, name):
    plant, _ = run
    assert 0.5 <= plant.lowest[name] < 0.95


def test_the_stuck_valve_is_reported(run):
    _, service = run
    assert "valve" in {event["subject"] for event in service.events("setpoint_not_followed")}
