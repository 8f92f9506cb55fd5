"""The words and trends that operators read claim no more, and no less, than is known."""

import numpy as np
import pytest

from controller.supervisor import SetMode, StopAll, cause
from tests.controller.supervisor.offline import Loop, tower
from tests.controller.web.standin import overruled


def test_a_pump_at_its_full_flow_is_not_held():
    site = tower(area="100 m^2")
    site["sources"]["works"]["target"] = "90 %"
    site["links"]["pump"]["proportional_band"] = "5 %"
    assert cause(Loop(site).run(60), 0) == "at 10 L/s: that is its full flow"


def test_a_metered_flow_is_not_unknown():
    snapshot, why = Loop(tower()).run(), {"unproven": {0: "it shows no sign of running"}}
    assert cause(overruled(snapshot, why | {"meters": [np.nan]}), 0).startswith("flow unknown: it shows")
    assert cause(overruled(snapshot, why | {"meters": [0.004]}), 0).startswith("its meter shows 4 L/s: ")


@pytest.mark.parametrize("command", [StopAll(), SetMode("pump", "manual", 0.001)])
def test_a_falling_level_is_never_called_steady_or_rising(command):
    loop = Loop(tower(area="20 m^2"))
    loop.supervisor.apply(command)
    loop.run(60)
    trends = np.array([snapshot.zones.trend[0] for snapshot in loop.snapshots])
    assert np.isnan([trends[0], loop.snapshots[0].time_to_limit[0]]).all()
    assert trends[-1] < 0
    assert not (trends >= 0).any()


def test_a_reading_that_never_changes_is_steady_in_the_end():
    site = tower()
    del site["sim"]["tanks"]["tower"]["demand"]
    loop = Loop(site)
    loop.supervisor.apply(StopAll())
    assert np.isnan(loop.run(3).zones.trend[0])
    assert loop.run(300).zones.trend[0] == 0
