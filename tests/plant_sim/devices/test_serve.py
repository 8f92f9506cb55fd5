"""`stillwell-sim serve` as a process."""

import socket
from xml.etree import ElementTree

import psutil

from controller.site.load import load_site
from tests.plant_sim.devices.wire import Master, connect, write_one
from tests.plant_sim.sites import wired
from tests.support.processes import PATIENCE, Process, command, free_port
from tests.support.sites import save


def serve(tmp_path, *options, env=None):
    """Its pump overfills tank a in a tenth of a second."""
    site = wired()
    site["tanks"]["a"]["area"] = "10 cm^2"
    path, copy = save(site, tmp_path / "site.toml"), tmp_path / "copy.toml"
    return Process(command("stillwell-sim", "serve", path, "--free-ports", copy, *options), env)


def flood(process, tmp_path):
    process.wait_for(lambda: "Ready." in process.output)
    with connect(load_site(tmp_path / "copy.toml").devices["plc"].url.text) as connection:
        Master(connection).ask(write_one(0, 100))


def test_it_tells_systemd_and_ends_on_sigterm_with_an_account(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(name := str(tmp_path / "n"))
        notices.settimeout(PATIENCE)
        with serve(tmp_path, "--wait-for-master", env={"NOTIFY_SOCKET": name}) as process:
            assert notices.recv(100) == b"READY=1"
            assert process.stop() == 0
    assert process.output.endswith("Stopped after 0 s.\nLimits crossed: none\nSpilled: none\nDry: none\n")


def test_a_scenario_waits_for_a_master_and_fails_a_bad_one(tmp_path):
    events = [{"kind": "tripped", "link": "main", "at": "100 ms"}]
    scenario = save({"format": 1, "duration": "500 ms", "events": events}, tmp_path / "flood.toml")
    with serve(tmp_path, "--scenario", scenario, "--junit", tmp_path / "report.xml") as process:
        flood(process, tmp_path)
        assert process.wait() == 1
    assert "main: tripped begins" in process.output
    assert "Spilled: a " in process.output
    suite = ElementTree.parse(tmp_path / "report.xml").find("testsuite")
    assert (suite.get("name"), suite.get("tests"), suite.get("failures")) == ("flood", "1", "1")
    assert suite.find("testcase/failure").get("message") == "a went 1 m above its maximum, spilled"


def test_a_scenario_that_no_master_joins_does_not_pass(tmp_path):
    scenario = save({"format": 1, "duration": "1 ms"}, tmp_path / "lonely.toml")
    with serve(tmp_path, "--scenario", scenario) as process:
        process.wait_for(lambda: "Ready." in process.output)
        assert process.stop() == 1
    assert "no master sent a request" in process.output


def test_a_site_of_real_hosts_is_served_on_loopback_with_a_warning(tmp_path):
    port = free_port()
    path = save(wired(url=f"tcp://plc.example:{port}"), tmp_path / "site.toml")
    with Process(command("stillwell-sim", "serve", path)) as process:
        process.wait_for(lambda: "Ready." in process.output)
        listening = [tuple(each.laddr) for each in psutil.Process(process.pid).net_connections()]
    assert listening == [("127.0.0.1", port)]
    assert f"goes to tcp://plc.example:{port}, not to this simulator" in process.output
