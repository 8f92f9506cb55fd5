from contextlib import ExitStack, closing

import pytest

from tests.controller.mqtt.peers import Host, Mosquitto, Tahu


@pytest.fixture(scope="session")
def tahu():
    pytest.importorskip("paho.mqtt.client", reason='the extra "mqtt" is not installed')
    with closing(Tahu()) as decoder:
        yield decoder


@pytest.fixture
def keep():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def broker(tmp_path, keep):
    return keep(Mosquitto(tmp_path))


@pytest.fixture
def host(broker, tahu, keep):
    return keep(Host(broker.port, tahu))


@pytest.fixture
def quick_alarms(monkeypatch):
    monkeypatch.setattr("controller.service.console_backend.LOOK_SECONDS", 0.02)
