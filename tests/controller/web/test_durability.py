"""The real service against the virtual plant, when it is killed and when its disk is full."""

import resource
import signal
import time

import httpx
import pytest

from tests.support import sites
from tests.support.processes import wait_for


@pytest.fixture
def connect(start_service, as_operator, tmp_path, plant_for):
    plant = plant_for(sites.steady(watchdog="5 s") | {"alarms": {"delay": "0.5 s"}}, free_ports=True)

    def start():
        service = start_service(plant.site_path, state_dir=tmp_path)
        url = service.wait_for_event("console_listening")["url"]

        def ask(path, body=None):
            method = "GET" if body is None else "POST"
            options = {"json": body, "headers": as_operator, "trust_env": False, "timeout": 60}
            return httpx.request(method, f"{url}/api/v1/{path}", **options).raise_for_status().json()

        return plant, service, ask

    return start


def states(ask, kind):
    return [alarm["state"] for alarm in ask("alarms") if alarm["kind"] == kind]


def test_kill_9_loses_no_confirmed_command_or_alarm_event_and_few_samples(connect):
    plant, service, ask = connect()
    plant.inject("sensor_invalid", tank="plc.tank")
    wait_for(
        lambda: states(ask, "bad_sensor") and len(ask("trends?series=target:river&points=2000")["times"]) > 3
    )
    ask("alarms/acknowledge", {"alarms": [{"kind": "bad_sensor", "subject": "plc.tank"}]})
    ask("mode", {"links": ["plc.pump"], "mode": "off"})
    killed_at = time.time()
    service.stop(signal.SIGKILL)

    _, _, ask = connect()
    assert ask("state")["links"]["plc.pump"]["mode"] == "off"
    assert wait_for(lambda: states(ask, "bad_sensor")) == ["acknowledged"]
    assert [event["action"] for event in ask("events?search=Bad sensor")] == ["acknowledged", "raised"]
    assert [event["user"] for event in ask("events?kind=command")] == ["script"]
    assert (
        killed_at - ask(f"trends?series=target:river&start={killed_at - 60}&end={killed_at}")["times"][-1] < 5
    )


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit to make writes fail")
def test_with_the_disk_full_control_goes_on_and_an_alarm_says_that_history_does_not(connect):
    plant, service, ask = connect()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (0, usual[1]))
    wait_for(lambda: states(ask, "history_failed"))
    assert ask("mode", {"links": ["plc.pump"], "mode": "manual", "flow": 0.002}) == {"saved": False}
    wait_for(lambda: plant.flows["plc.pump"] == pytest.approx(0.002))
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, usual)
    wait_for(lambda: states(ask, "history_failed") == ["cleared"])
    assert ask("events?kind=command")[0]["message"] == "Set to manual at 2 L/s"
