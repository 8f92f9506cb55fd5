"""One short use of every library. `make lowest` also runs this at the lowest versions that are allowed."""

import subprocess
from contextlib import closing

import httpx
import pytest

from controller.web.users import add_user
from tests.controller.alarms.receivers import web_server
from tests.controller.mqtt.node import LEVEL, Node, site_at
from tests.controller.mqtt.peers import Host, Mosquitto
from tests.support import sites
from tests.support.processes import ROOT, Process, command

DEMO = ROOT / "config" / "demo.toml"


def run(name, *arguments):
    result = subprocess.run(command(name, *arguments), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("name", ["stillwell", "stillwell-sim"])
def test_help(name):
    assert "Usage" in run(name, "--help")
    assert "SITE" in run(name, "run", "--help")


def test_check():
    assert "central" in run("stillwell", "check", DEMO)


def test_an_offline_run_with_a_plot(tmp_path):
    assert "central" in run("stillwell-sim", "run", DEMO, "--duration", "1min", "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_demands_from_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["Time", "Town"], *([f"2024-03-13 {hour:02}:00", 1.0] for hour in range(24))):
        book.active.append(row)
    book.save(tmp_path / "town.xlsx")
    site = sites.steady()
    site["sim"]["tanks"]["plc.tank"]["measured"] = {"file": "town.xlsx", "column": "Town", "unit": "L/s"}
    path = sites.save(site, tmp_path / "site.toml")
    assert "plc.tank" in run("stillwell-sim", "run", path, "--duration", "10s")


def test_an_epanet_model(tmp_path):
    pytest.importorskip("plant_sim.epanet.toolkit", reason="no EPANET engine; see docs/epanet.md")
    run("stillwell-sim", "import", ROOT / "tests/plant_sim/epanet/hill.inp", "-o", tmp_path / "hill.toml")
    assert "Limits" in run("stillwell-sim", "run", tmp_path / "hill.toml", "--duration", "1h")


def test_a_message_through_apprise(tmp_path):
    pytest.importorskip("apprise")
    with web_server() as web:
        site = sites.steady() | {
            "name": "a*b",
            "alarms": {"call_out": [{"to": web.url("a") + "?format=markdown"}]},
        }
        run("stillwell", "send-test", sites.save(site, tmp_path / "site.toml"))
    assert web.to("a")[0]["message"].startswith("a\\*b")


def test_an_mqtt_session(tmp_path):
    pytest.importorskip("paho.mqtt.client", reason='the extra "mqtt" is not installed')
    with closing(Mosquitto(tmp_path)) as broker, closing(Host(broker.port, tahu=None)) as host:
        with closing(Node(tmp_path, site_at(broker.port))):
            assert LEVEL.encode() in host.wait_for("NBIRTH").data
            host.command(bytes(100_000))
            host.command(b"\x12\x18\x0a\x14Node Control/Rebirth\x70\x01")
            host.wait_for("NBIRTH", 2)
        host.wait_for("NDEATH")
        assert len(host.heard("NDEATH")) == 1


def test_the_service_and_its_console_control_the_simulator(tmp_path, start_service):
    site = sites.steady(timeout="2 s", watchdog="10 s")
    site["calendar"] = {"time_zone": "Europe/Berlin", "targets": {"river": {"06:00": "60 %"}}}
    path, live = sites.save(site, tmp_path / "site.toml"), tmp_path / "live.toml"
    add_user(tmp_path / "state", "ada", "a long password", "operator")
    with Process(command("stillwell-sim", "serve", path, "--free-ports", live)) as plant:
        plant.wait_for(lambda: "Ready" in plant.output, "the plant")
        # Without the system's time zones, those of tzdata are used.
        service = start_service(live, env={"PYTHONTZPATH": ""})
        url = service.wait_for_event("console_listening")["url"]
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:

            def get(path, **query):
                return client.get(path, params=query).raise_for_status()

            service.wait_for(lambda: (get("/api/v1/state").json()["tanks"]["plc.tank"]["level"] or 0) > 1)
            login = client.post("/api/v1/login", json={"name": "ada", "password": "a long password"})
            login.raise_for_status()
            client.post("/api/v1/stop", json={}, headers={"Origin": url}).raise_for_status()
            service.wait_for(lambda: "calendar" in get("/api/v1/events.csv").text, "the calendar's target")
            assert "stop" in [event["action"] for event in get("/api/v1/events", kind="command").json()]
            for page in ("/", "/static/plotly.min.js", "/openapi.json", "/metrics", "/api/v1/site"):
                assert get(page).content
            assert get("/api/v1/trends", series="level:plc.tank").json()
        assert service.stop() == 0
    assert [event for event in service.events() if event["level"] == "error" or "message" not in event] == []
