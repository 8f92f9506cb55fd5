import numpy as np
import pytest

from controller.planning.power import PowerCurves
from tests.support import sites


def test_power_goes_by_the_pumps_that_run_or_else_by_the_flow():
    table, ends = sites.steady(), {"from": "river", "to": "plc.tank", "max_flow": "10 L/s"}
    station = ends | {"kind": "pump", "pumps": 3, "max_running": 2, "stage_flows": ["6 L/s", "10 L/s"]}
    point = {"device": "plc", "type": "uint16", "unit": "%"}
    drives = [
        {"name": f"P{n}", "run": {"device": "plc", "address": f"coil:{n}"}}
        | {"setpoint": point | {"address": f"holding:{50 + n}"}}
        for n in range(3)
    ]
    table["links"] |= {
        "both_ways": ends | {"kind": "two_way", "power": "500 W"},
        "listed": station | {"power": ["3 kW", "7 kW"]},
        "scaled": station | {"power": "0,01 MW"},
        "drives": station | {"pumps": drives, "power": ["3 kW", "7 kW"]},
    }
    site = sites.parsed(table)
    assert [link.stage_powers for link in site.links.values()][:3] == [(0,), (500,), (3000, 7000)]
    flows = np.array([[np.nan, 0, 0, 0, 0], [5, -4, 0, 1, 3], [5, 10, 9, 9, 8], [5, np.nan, 9, 9, 10]]) / 1000
    running = np.outer([0, 1, 2, 3], [0, 0, 1, 1, 1])
    expected = [[0] * 5, [0, 200, 3e3, 6e3, 1.5e3], [0, 500, 7e3, 1e4, 5e3], [0, np.nan, 1.1e4, 1.4e4, 7e3]]
    curves = PowerCurves(site)
    assert curves.watts(flows, running) == pytest.approx(np.array(expected), nan_ok=True)
    assert curves.watts(flows[1], running[1]) == pytest.approx(expected[1])
    assert PowerCurves(sites.parsed(sites.steady())).watts(np.ones(1), [0]).tolist() == [0]
