"""What "on" means for each kind of valve, judged by the water that each of its settings passes."""

from contextlib import closing

import pytest

from plant_sim.epanet.controls import Controls
from plant_sim.epanet.engine import Engine
from plant_sim.hydraulics import Upsets
from tests.plant_sim.epanet.models import opened, plain_levels, pumps, saved, site_of

POND = """[JUNCTIONS]
top 0 0
dell 0 0
[RESERVOIRS]
lake 50
[TANKS]
pond 10 1 0 30 8 0
[PIPES]
down lake top 500 100 120
on dell pond 500 100 120
[CURVES]
loss 0 0
loss 20 60
[VALVES]
feed top dell 100 {valve}
[CONTROLS]
{controls}
[TIMES]
Duration 0:02
Hydraulic Timestep 0:02
[OPTIONS]
Units LPS
[END]
"""


def model(folder, valve, settings, hour=0):
    controls = "\n".join(f"LINK feed {one} AT TIME {hour * (n + 1)}" for n, one in enumerate(settings))
    return saved(folder, text=POND.format(valve=valve, controls=controls))


@pytest.mark.parametrize(
    ("valve", "settings", "closes"),
    [
        ("TCV 9", [900, 50, 5000], False),
        ("TCV 9", [900, 0, "CLOSED"], True),
        ("TCV 9", [900, "OPEN", 50], False),
        ("PCV 9 5", [10, 40, 0], True),
        ("PBV 9", [30, 10, "CLOSED"], True),
        ("PBV 9", [30, 0], False),
        ("PRV 9", [15, 25, 0], True),
        ("PRV 9", [15, "OPEN"], False),
        ("PSV 9", [45, 38, "CLOSED"], True),
        ("PSV 9", [45, 0], False),
        ("FCV 9", [2, 5, 0], True),
        ("FCV 9", ["CLOSED", "OPEN"], True),
        ("GPV loss", ["CLOSED", "OPEN"], True),
        ("GPV loss", ["OPEN"], False),
    ],
    ids=str,
)
def test_on_passes_the_most_that_any_of_the_models_settings_does(tmp_path, valve, settings, closes):
    rises = [plain_levels(model(tmp_path, valve, [one]))[120][0] - 1 for one in settings]
    assert (min(rises) < 0.01 * max(rises)) == closes
    path = model(tmp_path, valve, settings, hour=1)
    with closing(Engine(path)) as engine:
        assert Controls(engine).closes(engine.link_ids.index("feed")) == closes
    site, plant = opened(site_of(path, "feed"))
    with plant as water:
        water.advance(120, pumps(site, 0), Upsets(site))
        assert water.levels[0] == pytest.approx(1, abs=1e-6)
        water.advance(120, pumps(site, 1), Upsets(site))
    assert water.levels[0] - 1 == pytest.approx(max(rises), rel=2e-3)


def test_a_rule_that_makes_a_valve_active_does_not_shut_it(tmp_path):
    path = model(
        tmp_path, "PRV 15\n[RULES]\nRULE 1\nIF SYSTEM TIME > 0\nTHEN VALVE feed STATUS IS ACTIVE", []
    )
    with closing(Engine(path)) as engine:
        controls, feed = Controls(engine), engine.link_ids.index("feed")
        assert (controls.closes(feed), controls.working_setting(feed)) == (False, pytest.approx(15))
