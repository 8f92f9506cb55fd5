"""The Python API and the pytest fixture."""

import subprocess
import sys

import pytest

import plant_sim
from controller.errors import UserError
from tests.plant_sim.devices.wire import Master, connect, read
from tests.plant_sim.sites import DEMO
from tests.support.processes import wait_for


def test_the_plugin_loads_nothing_heavy():
    probe = "import sys, plant_sim.pytest_plugin; print({'numpy', 'pydantic', 'pymodbus'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"


def test_time_waits_for_the_master_if_asked(virtual_plant):
    plant = virtual_plant(DEMO, wait_for_master=True)
    assert (plant.time, plant.levels["east"]) == (0, pytest.approx(0.7))
    with connect(plant.urls["outstation"]) as connection:
        Master(connection).ask(read(4, 0, 2))
    wait_for(lambda: plant.lowest["east"] < 0.6999)
    assert plant.highest["east"] == pytest.approx(0.7)
    assert [(r.device, r.function, r.address, r.count) for r in plant.requests] == [("outstation", 4, 0, 2)]


def test_closing_frees_everything_and_keeps_the_results():
    with plant_sim.VirtualPlant(DEMO) as plant:
        plant.inject("leak", tank="hill", flow="10 m^3/s")
        wait_for(lambda: plant.crossings)
    assert list(plant.crossings) == ["hill"]
    assert not plant.site_path.exists()


def test_mistakes_name_their_remedy(virtual_plant):
    plant = virtual_plant(DEMO)
    with pytest.raises(UserError, match='did you mean "silent"'):
        plant.inject("silnt", device="outstation")
    with pytest.raises(UserError, match='did you mean "outstation"'):
        plant.registers("outstaton", 30001)
    with pytest.raises(UserError, match="holding:500"):
        plant.registers("outstation", "holding:500")
    with pytest.raises(UserError, match="does not say which register"):
        plant.registers("outstation", 5)
