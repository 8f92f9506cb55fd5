"""The virtual drives in offline runs, and the recipes with them."""

import pytest

from controller.site.load import load_site, parse_site
from plant_sim.files import shipped
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.loop import Loop
from plant_sim.offline.rivals import OnOff, PlainPi
from plant_sim.plant.plant import Plant
from plant_sim.sweep.remedies import Remedies
from plant_sim.sweep.single_faults import single_faults
from tests.plant_sim.sites import driven, happen


class Run:
    """The tank is far below its target, so every drive is wanted at full speed."""

    def __init__(self, site, contender=Stillwell):
        self.plant = Plant(parse_site(site | {"control": {"period": "1 s"}}))
        self._loop = Loop(self.plant, contender(self.plant))

    def flow_after(self, seconds):
        for _ in range(seconds):
            self._loop.cycle(self.plant.time + 1)
        return round(self.plant.water.flows[0] * 1000, 3)


@pytest.mark.parametrize("contender", [Stillwell, PlainPi, OnOff])
def test_every_controller_can_run_a_drive(contender):
    assert Run(driven(on=[6, 7, 15], off=7), contender).flow_after(10) == 100


@pytest.mark.parametrize(
    ("on_timeout", "outage", "flow"), [("trip", "3 s", 100), ("trip", "10 s", 0), ("stop", "10 s", 100)]
)
@pytest.mark.parametrize("event", [{"kind": "service_down"}, {"kind": "silent", "device": "plc"}])
def test_an_outage_past_the_timeout_leaves_out_a_drive_that_trips(event, on_timeout, outage, flow):
    run = Run(driven(on_timeout=on_timeout))
    assert run.flow_after(10) == 100
    happen(run.plant, **event, duration=outage)
    assert run.flow_after(60) == flow


def test_a_station_goes_on_with_the_drive_that_it_can_reach():
    run = Run(driven(devices=("plc", "other"), on_timeout="stop"))
    assert run.flow_after(20) == 160
    fault = happen(run.plant, "silent", device="other")
    assert run.flow_after(20) == 100
    run.plant.clear(fault)
    assert run.flow_after(60) == 160


def test_a_fallback_runs_a_drive_and_hands_it_back():
    site = driven()
    site["devices"]["plc"]["watchdog"]["address"] = "holding:99"
    site["links"]["pump"]["fallback"] = {"start": "3 m", "stop": "6 m"}
    run = Run(site)
    outage = happen(run.plant, "service_down")
    assert run.flow_after(10) == 100
    run.plant.clear(outage)
    assert (run.flow_after(10), run.plant.water.tally.starts[0]) == (100, 1)


@pytest.mark.parametrize(("recipe", "outages"), [("abb-acs580", ["240 s"]), ("danfoss-fc", [])])
def test_the_sweep_tries_a_short_outage_where_it_trips_a_drive(recipe, outages):
    site = load_site(shipped(f"recipes/{recipe}.toml"))
    faults = [fault for fault in single_faults(site) if "duration" in fault.keys]
    assert [fault.keys["duration"] for fault in faults] == outages
    for fault in faults:
        [remedy] = Remedies(site, Plant(site).water.flows, 3600).of(fault, [])
        assert (remedy.key, remedy.value) == (("sim", "devices", "drive", "on_timeout"), '"stop"')


def test_the_sweep_asks_no_fallback_of_a_bare_drive():
    site = load_site(shipped("recipes/danfoss-fc.toml"))
    [down] = [fault for fault in single_faults(site) if fault.part == "service"]
    [remedy] = Remedies(site, Plant(site).water.flows, 3600).of(down, [])
    assert remedy.words.startswith("drive it through one PLC")
