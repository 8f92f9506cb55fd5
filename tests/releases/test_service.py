"""Today's service opens each release's state directory whole, and offers all that it did over HTTP."""

import json
import time

import httpx
import pytest

from tests.controller.web import calls
from tests.releases import service
from tests.releases.service import ACKNOWLEDGED, PASSWORD, SHELVED, recorded
from tests.releases.superset import changed_output, changed_routes, changed_values


@pytest.fixture(scope="module")
def live(release, tmp_path_factory):
    with service.reopened(release, tmp_path_factory.mktemp(release.name)) as running:
        running.run_cycles(3)
        yield running


def test_modes_and_the_target_are_in_force(live):
    state = live.get("state")
    modes = {name: link["mode"] for name, link in state["links"].items()}
    assert modes == {"supply": "off", "transfer": "manual", "station": "auto"}
    assert state["links"]["transfer"]["manual_flow"] == -0.004
    assert state["sources"]["works"]["target"] == 0.8
    live.process.wait_for(lambda: live.plant.flows["transfer"] == pytest.approx(-0.004), "the manual flow")
    assert live.plant.moved["supply"] == 0


def test_the_pumps_keep_their_run_times(release, tmp_path):
    def run_times(folder):
        state = json.loads((folder / "state" / "state.json").read_text(encoding="utf-8"))
        return [pump["run_time"] for pump in state["links"]["station"]["pumps"]]

    started = time.monotonic()
    with service.reopened(release, tmp_path) as running:
        running.post("stop")
    for before, after in zip(run_times(release), run_times(tmp_path), strict=True):
        assert 1 < before <= after < before + time.monotonic() - started


def test_the_password_and_the_token_work(live):
    assert live.get("session")["user"].items() >= {"name": "scada", "role": "operator"}.items()
    with httpx.Client(base_url=live.http.base_url, timeout=live.http.timeout, trust_env=False) as browser:
        browser.post("/api/v1/login", json={"name": "zoë", "password": PASSWORD}).raise_for_status()
        user = browser.get("/api/v1/session").json()["user"]
        assert user.items() >= {"name": "zoë", "role": "operator"}.items()
        assert browser.post("/api/v1/login", json={"name": "zoë", "password": "wrong"}).status_code == 401


def test_the_alarms_are_as_they_were_left(live):
    shelved, acknowledged = live.alarm(SHELVED), live.alarm(ACKNOWLEDGED)
    assert shelved["shelved_until"] == pytest.approx(time.time() + 86_400, abs=600)
    assert (acknowledged["state"], acknowledged["shelved_until"]) == ("acknowledged", None)
    assert max(shelved["raised_at"], acknowledged["raised_at"]) < service.SECOND_RUN + 600


def test_the_history_reads_as_its_release_read_it(release, live):
    assert list(changed_values(recorded(release, "history"), service.stored_history(live))) == []


def test_the_history_tells_what_happened(live):
    history = service.stored_history(live)
    first, second = history["first run"], history["second run"]
    for rows, seconds in ((first["minute"], 60), (first["quarter_hour"], 900)):
        assert {(row["seconds"], row["level north mean (m)"]) for row in rows} == {(seconds, 1.25)}
        assert (rows[0]["target works min (%)"], rows[-1]["target works max (%)"]) == (60, 80)
    assert len(second["sample"]) >= 5
    columns = "seconds", "level south (m)", "flow transfer (L/s)", "target works (%)"
    assert [second["sample"][-1][column] for column in columns] == [0, 0.75, -4, 80]
    events = {(e["kind"], e["subject"], e["user"], e["note"]) for e in history["events"]}
    assert ("command", "supply", "scada", "Работы: pump opened") in events
    assert ("alarm", "south", "scada", "being refilled") in events
    assert {kind for kind, *_ in events} >= {"alarm", "command", "login", "service"}


def test_every_route_and_field_remains(release, live):
    assert list(changed_routes(recorded(release, "openapi"), live.http.get("/openapi.json").json())) == []


def test_every_metric_keeps_its_type_and_labels(release, live, tmp_path):
    assert list(changed_values(recorded(release, "metrics"), service.metrics(live, release, tmp_path))) == []


def test_the_webhook_keeps_its_body(release, live):
    old, new = recorded(release, "webhook"), service.webhook_body(live)
    assert list(changed_output(old["fields"], new["fields"])) == []
    assert list(changed_values(old["values"], new["values"])) == []


def test_its_history_gives_a_report(live):
    day = time.strftime("%Y-%m-%d", time.localtime(service.FIRST_RUN))
    found = calls.rows(live.http.get("/api/v1/report.csv", params={"period": day}))
    figures = {(row["section"], row["name"], row["item"]): row for row in found}
    assert figures["tank", "north", "highest_level"]["value"] == "1.25"
    assert figures["link", "supply", "volume"]["basis"] == "measured"
    moved = figures["link", "transfer", "volume"]
    seconds = 86_400 - float(moved["seconds_missing"])
    assert 0 < float(moved["value"]) <= 0.01 * (seconds + 1) < 9
    assert "Работы: pump opened" in [row["note"] for row in found if row["section"] == "command"]
