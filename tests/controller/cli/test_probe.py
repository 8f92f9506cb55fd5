import tomllib

import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from tests.support import sites


@pytest.fixture
def plant(plant_for):
    site = sites.steady(timeout="1 s")
    site["tanks"]["plc.tank"]["level"] |= {
        "address": "input:4",
        "type": "float32",
        "order": "CDAB",
        "unit": "m",
    }
    site["sim"]["tanks"]["plc.tank"]["initial_level"] = "1.234 m"
    return plant_for(site)


def probe(plant, **level):
    site = tomllib.loads(plant.site_path.read_text())
    site["tanks"]["plc.tank"]["level"] |= level
    result = CliRunner().invoke(app, ["probe", str(sites.save(site, plant.site_path))])
    return result.exit_code, [" ".join(line.split()) for line in result.output.splitlines()]


def test_it_shows_words_value_and_quality_and_writes_nothing(plant):
    code, lines = probe(plant)
    assert code == 0
    assert "tanks.plc.tank.level input:4 (30005) F3B6 3F9D 1.234 m good" in lines
    assert not any(request.values for request in plant.requests)


def test_a_wrong_byte_order_shows_the_right_one(plant):
    code, lines = probe(plant, order="ABCD")
    assert code == 1
    assert [line for line in lines if line.endswith("plausible")] == [
        'if order = "CDAB" F3B6 3F9D 1.234 m plausible'
    ]


def test_an_address_that_is_off_by_one_shows_its_neighbour(plant):
    code, lines = probe(plant, address="input:5")
    assert code == 1
    assert "tanks.plc.tank.level input:5 (30006) exception 2 (illegal data address)" in lines
    assert 'if address = "input:4" F3B6 3F9D 1.234 m plausible' in lines


def test_a_silent_device_is_asked_once(plant):
    plant.inject("silent", device="plc")
    code, lines = probe(plant)
    assert (code, lines[-1], len(plant.requests)) == (1, "0 of 3 points are good.", 1)


def test_a_controller_asks_only_its_own_devices(plant_for):
    site = sites.steady("east", "west", timeout="1 s")
    site["controllers"] = {name: {"links": [f"{name}.pump"]} for name in ("east", "west")}
    plant = plant_for(site)
    result = CliRunner().invoke(app, ["probe", str(plant.site_path), "--controller", "east"])
    assert (result.exit_code, {request.device for request in plant.requests}) == (0, {"east"})


def test_it_shows_spare_sensors_and_single_pumps(plant_for):
    site = sites.steady(timeout="1 s")
    site["tanks"]["plc.tank"] |= {
        "backup_level": {"device": "plc", "address": "input:5", "type": "uint16", "unit": "cm"},
        "low_switch": {"device": "plc", "address": "discrete:8", "at": "0.6 m", "invert": True},
        "high_switch": {"device": "plc", "address": "discrete:9", "at": "0.9 m"},
    }
    sites.add_station(site, "station", "plc", "river", "plc.tank")
    plant = plant_for(site)
    plant.inject("tripped", link="station", pump="P2")
    code, lines = probe(plant)
    assert code == 0
    assert set(lines) >= {
        "tanks.plc.tank.backup_level input:5 (30006) 0064 1 m good",
        "tanks.plc.tank.low_switch discrete:8 (10009) 0001 on (water above 0.6 m) good",
        "tanks.plc.tank.high_switch discrete:9 (10010) 0001 on (water at or above 0.9 m) good",
        "links.station.pumps[0].running discrete:2 (10003) 0000 off (at rest) good",
        "links.station.pumps[1].status discrete:1 (10002) 0000 0 (not ready) good",
    }
