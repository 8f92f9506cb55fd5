import re
import shutil
import subprocess
import time
from concurrent.futures import Future, ThreadPoolExecutor

import jsonschema
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.supervisor.commands import SetMode, StopAll
from tests.controller.web.calls import get, post, rows
from tests.controller.web.standin import ODD, table
from tests.support import sites
from tests.support.processes import ROOT, wait_for

LOW = {"kind": "low_level", "subject": ODD}


def raise_low_alarm(api):
    api.service.step(levels=[0.9, 0.2])
    return wait_for(lambda: get(api, "alarms"))[0]


def test_the_state_is_in_si_units_with_null_for_the_unknown(api):
    snapshot = api.service.step(levels=[0.9, np.nan], quality=[0, 2])
    state = get(api, "state")
    assert state["time"] == pytest.approx(time.time(), abs=20)
    assert (state["tanks"]["north"]["level"], state["tanks"]["north"]["fill"]) == pytest.approx((0.9, 0.4))
    assert (state["tanks"][ODD]["level"], state["tanks"][ODD]["quality"]) == (None, "invalid")
    assert state["links"]["supply"]["flow"] == snapshot.decision.flows[0]
    assert get(api, "site")["units"]["flow"] == {"symbol": "L/s", "size": 0.001}


def test_a_valve_out_of_reach_is_not_shown_as_shut(api):
    site = table()
    site["tanks"]["north"]["elevation"] = "20 m"
    point = {"device": "far", "address": "holding:10", "type": "uint16", "unit": "%"}
    site["links"] = {"valve": {"kind": "valve", "from": "north", "to": ODD, "kv": 10, "setpoint": point}}
    api.service.reload(site | {"sources": {}})
    api.service.step()
    assert get(api, "state")["links"]["valve"]["opening"] == 0
    api.service.step(unknown=[True], lost={"far": "no reply"})
    assert get(api, "state")["links"]["valve"]["opening"] is None


def test_answers_keep_to_the_published_schema(api):
    raise_low_alarm(api)
    spec = api.get("/openapi.json").json()
    for path in ("site", "state", "alarms", "events", "session"):
        answer = spec["paths"][f"/api/v1/{path}"]["get"]["responses"]["200"]["content"]["application/json"]
        jsonschema.validate(get(api, path), answer["schema"] | {"components": spec["components"]})
    assert [api.get(path).status_code for path in ("/docs", "/redoc")] == [404, 404]
    manual = (ROOT / "docs/api.md").read_text()
    assert [path for path in spec["paths"] if f"{path}`" not in manual] == []


def test_a_stalled_cycle_shows_everywhere(api):
    assert api.get("/healthz").json() == {"status": "ok"}
    api.service.step(time=time.monotonic() - 100)
    assert (api.get("/healthz").status_code, get(api, "state")["stale"]) == (503, True)
    assert "stillwell_tank_level_meters" not in api.get("/metrics").text
    assert wait_for(lambda: get(api, "alarms"))[0]["kind"] == "stalled"
    api.service.latest = None
    assert api.get("/api/v1/state").status_code == 503


def test_a_command_is_applied_and_recorded_with_its_author(api):
    answer = post(api, "mode", links=[f"to {ODD}"], mode="manual", flow=-0.004, note="flush")
    assert answer.json() == {"saved": True}
    assert api.service.commands == [SetMode(f"to {ODD}", "manual", -0.004)]
    (event,) = get(api, "events", kind="command")
    assert (event["user"], event["note"], event["message"]) == ("script", "flush", "Set to manual at -4 L/s")
    post(api, "target", source="river", target=0.8)
    api.post("/api/v1/stop")
    api.service.step()
    state = get(api, "state")
    assert state["sources"]["river"]["target"] == 0.8
    assert {link["mode"] for link in state["links"].values()} == {"off"}
    assert "switched off" in state["links"]["supply"]["cause"]


def test_a_limit_or_a_stage_that_is_typed_as_shown_is_taken_for_the_exact_one(api):
    site = table()
    coils = [{"device": "plc", "address": f"coil:{n}"} for n in (0, 1)]
    site["links"]["supply"] |= {
        "max_flow": "1030.27 gpm",
        "coils": coils,
        "stage_flows": ["36 L/s", "1030.27 gpm"],
    }
    del site["links"]["supply"]["setpoint"]
    site["links"][f"to {ODD}"]["max_flow"] = "5 L/s"
    api.service.reload(site)
    gpm = 3.785411784e-3 / 60
    for link, typed, meant in [
        ("supply", 570.6, 0.036),
        ("supply", 1030, 1030.27 * gpm),
        ("supply", 800, 800 * gpm),
        (f"to {ODD}", -79.25, -0.005),
    ]:
        post(api, "mode", links=[link], mode="manual", flow=typed * gpm).raise_for_status()
        assert api.service.commands[-1].flow == pytest.approx(meant, rel=1e-9)


def test_bad_commands_are_refused_with_their_cause_and_change_nothing(api):
    cases = [
        ("mode", '{"links": ["supply", "suply"], "mode": "off"}', 404, 'did you mean "supply"'),
        ("mode", '{"links": ["supply"], "mode": "manual", "flow": 5}', 422, "0 L/s to 10 L/s"),
        ("mode", '{"links": ["supply"], "mode": "manual", "flow": NaN}', 422, "flow"),
        ("mode", '{"links": ["supply"], "mode": "manual", "flow": true}', 422, "flow"),
        ("mode", '{"links": ["supply"], "mode": "manual", "flwo": 0.001}', 422, "flwo"),
        ("mode", '{"links": ["supply"], "mode": "auto", "flow": 0.001}', 422, "manual"),
        ("mode", '{"links": ["\\ud800"], "mode": "off"}', 422, "links"),
        ("mode", "{", 422, "JSON"),
        ("stop", "[" * 50_000, 400, "body"),
        ("stop", '{"note": "\\ud800"}', 422, "note"),
        ("target", '{"source": "river", "target": 70}', 422, "100 %"),
        ("trust-sensor", '{"tank": "south"}', 404, "unknown tank"),
        ("alarms/shelve", '{"kind": "overrun", "seconds": 60}', 422, "no overrun alarm"),
        ("alarms/shelve", '{"kind": "overrun", "seconds": 1e9}', 422, "86400"),
        ("resume", "{}", 422, "no link waits"),
        ("tag-out", '{"link": "supply"}', 422, "note"),
        ("tag-out", '{"link": "supply", "note": " "}', 422, "must say why"),
        ("tag-out", '{"link": "supply", "pump": "1", "note": "x"}', 422, "leave the pump out"),
        ("remove-tag", '{"id": "1"}', 422, "no such tag"),
    ]
    for path, body, status, words in cases:
        answer = api.post(f"/api/v1/{path}", content=body, headers={"Content-Type": "application/json"})
        assert (answer.status_code, words in answer.json()["detail"]) == (status, True), answer.text
    assert api.service.commands == []
    events = get(api, "events", kind="command")[::-1]
    assert [(event["action"], event["user"]) for event in events] == [("refused", "script")] * len(cases)
    for event, (*_, words) in zip(events, cases, strict=True):
        assert event["message"].startswith("Refused")
        assert words in event["message"]
    assert (events[1]["subject"], events[1]["message"]) == (
        "supply",
        "Refused to set it to manual at 5000 L/s: supply cannot carry 5000 L/s; use 0 L/s to 10 L/s",
    )


def test_a_stop_is_not_undone_by_a_long_command_that_was_under_way(api):
    api.service.reload(sites.steady(*"abcdefghijkl", period="10 s", watchdog="40 s"))
    submitted, confirmed = [], Future()
    api.service.submit = lambda command: submitted.append(command) or confirmed
    with ThreadPoolExecutor() as pool:
        resume = pool.submit(post, api, "mode", links=list(api.service.site.links), mode="auto")
        wait_for(lambda: submitted)
        stop = pool.submit(post, api, "stop")
        wait_for(lambda: StopAll() in submitted)
        confirmed.set_result(True)
    assert (resume.result().status_code, stop.result().status_code, submitted[-1]) == (409, 200, StopAll())


def test_observing_says_that_nothing_is_saved_and_keeps_its_history_apart(serve, as_operator, tmp_path):
    assert serve(observing=True).post("/api/v1/stop", headers=as_operator).json() == {"saved": False}
    assert [path.name for path in tmp_path.glob("*.sqlite3")] == ["history-observed.sqlite3"]


def test_an_alarm_is_acknowledged_shelved_and_unshelved(api):
    assert raise_low_alarm(api)["state"] == "unacknowledged"
    post(api, "alarms/acknowledge", alarms=[LOW])
    assert get(api, "state")["alarms"][0]["state"] == "acknowledged"
    post(api, "alarms/shelve", **LOW, seconds=600)
    assert get(api, "alarms")[0]["shelved_until"] == pytest.approx(time.time() + 600, abs=30)
    assert "stillwell_alarm_active{" not in api.get("/metrics").text
    post(api, "alarms/unshelve", **LOW)
    actions = [event["action"] for event in get(api, "events", kind="alarm", search=ODD)]
    assert actions == ["unshelved", "shelved", "acknowledged", "raised"]


def test_events_are_found_whatever_the_case_of_an_accented_letter(api):
    post(api, "stop", note="Étang ÜBERLAUF")
    for sought, count in (("étang", 1), ("e\u0301tang überlauf", 1), ("TANG", 1), ("ètang", 0)):
        assert len(get(api, "events", search=sought)) == count


def test_a_reload_changes_the_revision_and_old_names_keep_their_history(api):
    before = get(api, "site")["revision"]
    wait_for(lambda: get(api, "trends", series="level:north")["times"])
    api.service.reload(sites.steady(period="10 s", watchdog="40 s"))
    api.service.step()
    assert get(api, "state")["revision"] == get(api, "site")["revision"] != before
    assert get(api, "trends", series="level:north")["series"][0]["mean"][0] == pytest.approx(0.9)
    assert api.get("/api/v1/trends?series=level:nowhere").status_code == 404
    for query in ("series=north", "series=level:north&start=5&end=4", "series=level:north&start=nan", ""):
        assert api.get(f"/api/v1/trends?{query}").status_code == 422


def test_targets_of_another_balance_are_not_shown_in_the_present_unit(api):
    wait_for(lambda: get(api, "trends", series="target:river")["times"])
    control = {"period": "10 s", "balance": "level"}
    api.service.reload(table(control=control, sources={"river": {"target": "0.75 m"}}))
    api.service.step()
    wait_for(lambda: 0.75 in get(api, "trends", series="target:river")["series"][0]["max"])
    assert 0.5 not in get(api, "trends", series="target:river")["series"][0]["min"]
    assert [row["target river (m)"] for row in rows(api.get("/api/v1/trends.csv"))] == ["", "0.75"]


def test_exports_are_in_the_sites_units_and_names_stay_text(api):
    post(api, "mode", links=["supply"], mode="off", note='=1+1,"x"\nmore')
    raise_low_alarm(api)
    sample = wait_for(lambda: rows(api.get("/api/v1/trends.csv")))[0]
    assert (sample["level north (m)"], sample["target river (%)"], sample[f"quality {ODD}"]) == (
        "0.9",
        "50",
        "good",
    )
    minute = rows(api.get("/api/v1/trends.csv?every=minute&series=level:north"))[0]
    assert (minute["seconds"], minute["level north max (m)"]) == ("60", "0.9")
    assert minute["time"].endswith(":00.000Z")
    alarm, command, _ = rows(api.get("/api/v1/events.csv"))
    assert (alarm["subject"], command["note"]) == (f"'{ODD}", '\'=1+1,"x"\nmore')


def test_control_is_served_while_the_history_is_not(serve, as_operator, tmp_path):
    (tmp_path / "history.sqlite3").mkdir()
    api = serve()
    assert wait_for(lambda: get(api, "alarms"))[0]["kind"] == "history_failed"
    assert api.post("/api/v1/stop", headers=as_operator).json() == {"saved": True}
    assert api.get("/api/v1/events").status_code == api.get("/api/v1/trends.csv").status_code == 503
    (tmp_path / "history.sqlite3").rmdir()
    wait_for(lambda: get(api, "alarms")[0]["state"] == "cleared")
    assert [event["action"] for event in get(api, "events")] == ["cleared", "stop", "raised", "started"]


def test_the_calendar_sets_a_target_at_the_start_and_after_a_reload(serve):
    def calendar(target):
        return {"time_zone": "UTC", "targets": {"river": {"00:00": target}}}

    api = serve(calendar=calendar("80 %"))
    assert wait_for(lambda: api.service.commands)[0].target == 0.8
    assert get(api, "state")["sources"]["river"]["next"] == {"time": "00:00", "target": 0.8}
    api.service.reload(table(calendar=calendar("30 %")))
    wait_for(lambda: api.service.commands[-1].target == 0.3)
    assert wait_for(lambda: get(api, "events", kind="command"))[0]["user"] == "calendar"


def test_metrics_hold_the_values_and_all_that_the_example_rules_use(api):
    raise_low_alarm(api)
    text = api.get("/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    levels = {s.labels["tank"]: s.value for s in samples if s.name == "stillwell_tank_level_meters"}
    assert levels == {"north": 0.9, ODD: 0.2}
    used = set(re.findall(r"stillwell_\w+", (ROOT / "monitoring/alerts.yml").read_text()))
    assert used <= set(re.findall(r"# TYPE (\w+)", text))


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on PATH")
def test_promtool_accepts_the_metrics_and_the_example_rules(api):
    raise_low_alarm(api)
    metrics, folder = api.get("/metrics").text, ROOT / "monitoring"
    for line in ("check metrics", "check rules alerts.yml", "test rules alerts.test.yml"):
        done = subprocess.run(
            ["promtool", *line.split()], input=metrics, text=True, capture_output=True, cwd=folder
        )
        assert done.returncode == 0, done.stdout + done.stderr
