from contextlib import ExitStack

import pytest

from tests.plant_sim.devices.wire import Master, connect


@pytest.fixture
def master_of():
    with ExitStack() as connections:
        yield lambda plant: Master(connections.enter_context(connect(plant.urls["plc"])))
