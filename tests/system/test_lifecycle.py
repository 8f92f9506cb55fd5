"""Starting, stopping, killing and reloading the real service."""

import glob
import json
import os
import random
import signal
import socket
import subprocess
import tomllib
from datetime import datetime

import httpx
import pytest

from controller.web.users import add_token
from tests.support import sites
from tests.support.processes import Process, command, service_command

PATIENT = {"timeout": "2 s", "watchdog": "10 s"}


def roomy(*devices, **keys):
    site = sites.steady(*devices, **PATIENT | keys)
    for tank in site["tanks"].values():
        tank["area"] = "100 m^2"
    for truth in site["sim"]["tanks"].values():  # a millimetre above the target, a pump would ease off
        truth["initial_level"] = "0.95 m"
    return site


def setpoints(plant, address=10):
    return [r.values[0] for r in plant.requests if r.values and r.address == address]


def cycles_pass(service, plant, count=5):
    seen = len(setpoints(plant))
    service.wait_for(lambda: len(setpoints(plant)) >= seen + count, "more cycles")


def edit(plant, change):
    site = tomllib.loads(plant.site_path.read_text())
    change(site)
    sites.save(site, plant.site_path)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_every_link_and_exits_0(plant_for, start_service, how):
    plant = plant_for(roomy("a", "b", watchdog=None))
    service = start_service(plant.site_path)
    service.wait_for(lambda: all(plant.flows.values()))
    assert service.stop(how) == 0
    assert plant.flows == {"a.pump": 0, "b.pump": 0}
    assert len(service.events()) == len(service.lines) <= 6


def test_a_stop_that_cannot_reach_a_device_says_so(plant_for, start_service):
    plant = plant_for(roomy("a", "b", watchdog=None, timeout="500 ms"))
    service = start_service(plant.site_path)
    service.wait_for(lambda: all(plant.flows.values()))
    plant.inject("silent", device="a")
    assert service.stop() == 3
    assert plant.flows["b.pump"] == 0
    assert "they may still run" in service.events("stop_failed")[0]["message"]


def test_an_invalid_site_touches_no_device(plant_for, start_service):
    plant = plant_for(roomy())
    edit(plant, lambda site: site["tanks"]["plc.tank"].update(min_level="3 m", hieght="2 m"))
    service = start_service(plant.site_path, wait=False)
    assert service.wait() == 2
    assert "2 problems" in service.output
    assert "Traceback" not in service.output
    assert plant.requests == []


def test_observing_writes_nothing_even_to_a_device_that_fails(plant_for, start_service, tmp_path):
    plant = plant_for(roomy())
    plant.inject("exception", device="plc", duration="1 h")
    service = start_service(plant.site_path, "--observe")
    service.wait_for_event("device_lost")
    plant.clear()
    service.wait_for_event("device_back")
    assert service.stop() == 0
    assert {request.function for request in plant.requests} == {3, 4}
    assert not (tmp_path / "state" / "state.json").exists()


def test_kill_9_at_random_moments_crosses_no_limit(plant_for, start_service):
    site, chance = sites.blank(), random.Random(4)
    sites.add_device(site, "plc")
    sites.add_rush(site, "plc")
    for link in site["links"].values():
        link["lag"] = "200 ms"
    plant = plant_for(site)
    for _ in range(5):
        service = start_service(plant.site_path)
        moment = plant.time + chance.uniform(0.3, 1.2)
        service.wait_for(lambda moment=moment: plant.time > moment and plant.flows["plc.out"] > 1e-5)
        service.stop(signal.SIGKILL)
    service = start_service(plant.site_path)
    service.wait_for(lambda: plant.levels["plc.falling"] < 0.55)
    assert plant.crossings == {}


def test_integrals_and_modes_survive_a_kill_and_a_second_instance_is_refused(
    plant_for, start_service, tmp_path
):
    site = roomy("a", "b")
    site["links"]["a.pump"] |= {"initial_bias": "0 L/s", "integral_time": "1 h"}
    plant, state = plant_for(site), tmp_path / "state" / "state.json"
    start_service(plant.site_path).stop()
    saved = json.loads(state.read_text())
    saved["links"]["a.pump"]["integral"], saved["links"]["b.pump"]["mode"] = 0.004, "off"
    state.write_text(json.dumps(saved))
    start_service(plant.site_path).stop(signal.SIGKILL)
    service = start_service(plant.site_path)
    second = start_service(plant.site_path, wait=False)
    assert second.wait() == 2
    assert "another Stillwell is already running" in second.output
    cycles_pass(service, plant)
    assert plant.flows == pytest.approx({"a.pump": 0.004, "b.pump": 0}, abs=1e-4)


def test_a_state_directory_that_cannot_be_made_does_not_stop_control(plant_for, start_service, tmp_path):
    plant = plant_for(roomy())
    (tmp_path / "file").touch()
    service = start_service(plant.site_path, state_dir=tmp_path / "file" / "state")
    cycles_pass(service, plant, 20)
    assert plant.flows["plc.pump"] == pytest.approx(0.01)
    assert len(service.events("state_not_saved")) == 1
    (tmp_path / "file").unlink()
    service.wait_for_event("state_saved")
    assert service.stop() == 0


def test_a_reload_has_no_bump_refuses_a_bad_file_and_stops_a_dropped_link(plant_for, start_service):
    site = roomy()
    for truth in site["sim"]["tanks"].values():
        truth["initial_level"] = "1 m"  # at the target, where a pump gives its bias
    site["links"]["plc.pump"] |= {"initial_bias": "4 L/s", "integral_time": "1 h"}
    sites.add_link(site, "spare", "plc", "river", "plc.tank", **sites.FLAT_OUT)
    plant = plant_for(site)
    service, good = start_service(plant.site_path), plant.site_path.read_text()

    plant.site_path.write_text(good.replace("max_flow", "max_flwo"))
    service.popen.send_signal(signal.SIGHUP)
    assert 'did you mean "max_flow"' in service.wait_for_event("reload_refused")["message"]
    cycles_pass(service, plant)
    assert plant.flows["spare"] == pytest.approx(0.01)

    plant.site_path.write_text(good.replace('initial_bias = "4 L/s"', 'initial_bias = "1 L/s"'))
    edit(plant, lambda site: site["links"].pop("spare"))
    service.popen.send_signal(signal.SIGHUP)
    service.wait_for_event("reloaded")
    cycles_pass(service, plant, 10)
    assert plant.flows["spare"] == 0
    assert 3950 < min(setpoints(plant)) <= max(setpoints(plant)) <= 4000


def test_a_reload_that_would_abandon_a_running_link_is_refused(plant_for, start_service):
    site = roomy(watchdog=None)
    sites.add_link(site, "spare", "plc", "river", "plc.tank", **sites.FLAT_OUT)
    plant = plant_for(site)
    service = start_service(plant.site_path)
    plant.inject("exception", device="plc", on="writes")
    edit(plant, lambda site: site["links"].pop("spare"))
    service.popen.send_signal(signal.SIGHUP)
    assert "drops or rewires spare" in service.wait_for_event("reload_refused")["message"]


def test_systemd_hears_of_each_stage_and_of_cycles_while_a_device_is_dead(plant_for, start_service):
    plant, name, heard = plant_for(roomy(timeout="250 ms")), f"stillwell-test-{os.getpid()}", []

    def hear(notice, count=1):
        while heard.count(notice) < count:
            heard.extend(listener.recv(4096).decode().split("\n"))

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(60)
        plant.inject("silent", device="plc")
        service = start_service(plant.site_path, env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "200000"})
        hear("READY=1")
        hear("WATCHDOG=1", 5)
        assert "WATCHDOG_USEC=300000" in heard
        assert "STATUS=Controlling plant; devices lost: 1; levels unknown: 1" in heard
        service.popen.send_signal(signal.SIGHUP)
        hear("RELOADING=1")
        hear("READY=1", 2)
        service.popen.send_signal(signal.SIGTERM)
        hear("STOPPING=1")
    assert service.wait() == 3


def test_a_stall_is_counted_and_skipped_not_queued(plant_for, start_service):
    plant = plant_for(roomy())
    service = start_service(plant.site_path)
    service.popen.send_signal(signal.SIGSTOP)
    stalled = plant.time
    service.wait_for(lambda: plant.time > stalled + 1.5)
    service.popen.send_signal(signal.SIGCONT)
    service.wait_for_event("overrun")
    cycles_pass(service, plant, 10)
    service.stop()
    (stopped,) = service.events("stopped")
    assert stopped["overruns"] >= 12
    lifetime = plant.requests[-1].time - plant.requests[0].time
    assert stopped["cycles"] + stopped["overruns"] <= lifetime / 0.1 + 2


def test_steps_of_the_wall_clock_leave_the_cycle_alone(plant_for, start_service, tmp_path):
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")  # noqa: PTH207
    if not libraries:
        pytest.skip("libfaketime is not installed")
    plant, clock = plant_for(roomy(watchdog="3 s")), tmp_path / "clock"
    clock.write_text("+0")
    env = {"LD_PRELOAD": libraries[0], "FAKETIME_TIMESTAMP_FILE": str(clock), "FAKETIME_NO_CACHE": "1"}
    service = start_service(plant.site_path, env=env | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"})
    for offset in ("+3600", "+0", "+86400", "+0", "-3600", "-86400"):
        clock.with_suffix(".new").write_text(offset)
        clock.with_suffix(".new").replace(clock)
        cycles_pass(service, plant)
    assert service.stop() == 0
    (started,), (stopped,) = service.events("started"), service.events("stopped")
    seen = datetime.fromisoformat(stopped["timestamp"]) - datetime.fromisoformat(started["timestamp"])
    assert seen.total_seconds() == pytest.approx(-86400, abs=120)
    lifetime = plant.requests[-1].time - plant.requests[0].time
    assert stopped["cycles"] + stopped["overruns"] <= lifetime / 0.1 + 2
    assert plant.watchdog_trips == {"plc": 0}
    assert set(setpoints(plant)[:-1]) == {10000}


def test_the_log_is_readable_on_a_terminal(plant_for, tmp_path):
    plant, (ours, theirs), shown = plant_for(roomy()), os.openpty(), b""
    line = service_command(plant.site_path, tmp_path)
    with subprocess.Popen(line, stderr=theirs) as service:
        os.close(theirs)
        try:
            while b"controlling plant" not in shown:
                shown += os.read(ours, 4096)
        finally:
            service.terminate()
    os.close(ours)
    assert b"{" not in shown


def test_help_loads_no_heavy_library():
    with Process(command("stillwell", "--help"), env={"PYTHONPROFILEIMPORTTIME": "1"}) as shown:
        assert shown.wait() == 0
    loaded = {line.rsplit("|", 1)[-1].strip() for line in shown.lines}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "pymodbus", "fastapi", "matplotlib"}


def test_a_stop_command_and_a_reload_do_not_wait_for_a_long_period(plant_for, start_service, tmp_path):
    token = add_token(tmp_path / "state", "test", "operator")
    plant = plant_for(sites.steady(period="1 h", watchdog=None, timeout="2 s"))
    edit(plant, lambda site: site["tanks"]["plc.tank"].update(area="1000 m^2"))
    service = start_service(plant.site_path)
    service.wait_for(lambda: plant.flows["plc.pump"] > 0)
    service.popen.send_signal(signal.SIGHUP)
    service.wait_for_event("reloaded")
    url = service.wait_for_event("console_listening")["url"]
    reply = httpx.post(f"{url}/api/v1/stop", headers={"Authorization": f"Bearer {token}"}, trust_env=False)
    assert reply.json() == {"saved": True}
    service.wait_for(lambda: plant.flows["plc.pump"] == 0)
