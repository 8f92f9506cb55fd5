"""Estimates, spare sensors, single pumps and overrides, as a program sees them."""

import math
import sqlite3
import time
from contextlib import closing

import jsonschema
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.history.records import Layout
from controller.supervisor import PumpFault, ResetPump, SetMode
from tests.controller.web.calls import get, post, rows
from tests.controller.web.standin import ODD, equipped, estimated, switches, table
from tests.support import sites
from tests.support.processes import wait_for

TRIPPED = {"pump_faults": {(0, 1): PumpFault(words="tripped while it ran", latched=True)}}


@pytest.fixture
def api(api):
    api.service.reload(equipped(alarms={"delay": "0 s"}))
    return api


def metrics(api, *starts):
    samples = (
        s for family in text_string_to_metric_families(api.get("/metrics").text) for s in family.samples
    )
    found = {(s.name.removeprefix("stillwell_"), *s.labels.values()): s.value for s in samples}
    return {key: value for key, value in found.items() if key[0].startswith(starts)}


def test_an_estimate_has_a_field_of_its_own_and_fills_in_no_measurement(api):
    snapshot = api.service.step(**estimated() | switches(high=1.0) | TRIPPED)
    assert not np.isnan(snapshot.decision.volumes).any()
    state = get(api, "state")
    north, other = state["tanks"].values()
    assert (north["level"], north["fill"], north["net_inflow"], north["quality"]) == (
        None,
        None,
        None,
        "invalid",
    )
    assert north["estimate"] == {
        "level": 1,
        "low": 0.8,
        "high": 1.2,
        "basis": "demand",
        "seconds_left": 144_000,
    }
    assert (north["low_switch"], north["high_switch"], north["on_backup"]) == (False, True, False)
    assert (other["estimate"], other["low_switch"], other["fill"]) == (None, None, 0.5)
    components = api.get("/openapi.json").json()["components"]
    jsonschema.validate(state, {"$ref": "#/components/schemas/State", "components": components})
    api.service.step(**estimated(basis="zone", seconds_left=math.inf))
    assert get(api, "state")["tanks"]["north"]["estimate"]["seconds_left"] is None
    assert metrics(api, "tank_estimate_left") == {}


def test_the_backup_gives_a_measurement_and_the_problem_is_still_told(api):
    api.service.step(on_backup=frozenset({0}), sensor_faults={0: "the main sensor is frozen"})
    north = get(api, "state")["tanks"]["north"]
    assert (north["level"], north["quality"], north["on_backup"]) == (0.9, "good", True)
    assert north["problem"] == "the main sensor is frozen"
    assert metrics(api, "tank_on_backup") == {("tank_on_backup", "north"): 1}


def test_a_link_shows_its_pumps_its_override_and_its_fallback(api):
    post(api, "mode", links=["supply"], mode="manual", flow=0.005).raise_for_status()
    wait_for(lambda: api.service.step().decision.running.any())
    api.service.step(**TRIPPED, overrides={0: 90.0}, mode_lost=frozenset({1}))
    supply, other = get(api, "state")["links"].values()
    keys = "name", "run", "state", "fault", "latched", "resettable", "speed", "starts"
    assert [[pump[key] for key in keys] for pump in supply["pumps"]] == [
        ["P1", True, "running", None, False, False, None, 1],
        [ODD, False, "tripped", "tripped while it ran", True, True, None, 0],
    ]
    assert [(k["override_left"], k["mode_lost"]) for k in (supply, other)] == [(90, False), (None, True)]
    assert other["pumps"] == []
    site = get(api, "site")
    assert [link["has_fallback"] for link in site["links"].values()] == [True, False]
    told = [(tank["target"], tank["low_switch"], tank["high_switch"]) for tank in site["tanks"].values()]
    assert told == [(0.8, 0.4, 1.6), (None, None, None)]


def test_metrics_keep_an_estimate_under_its_own_names(api):
    api.service.step(**estimated() | switches(low=np.nan) | TRIPPED, overrides={0: 90.0})
    assert metrics(api, "tank_level_m", "tank_estimate", "tank_switch", "pump_fault", "link_override") == {
        ("tank_level_meters", ODD): 1,
        ("tank_estimate_meters", "north"): 1,
        ("tank_estimate_low_meters", "north"): 0.8,
        ("tank_estimate_high_meters", "north"): 1.2,
        ("tank_estimate_left_seconds", "north"): 144_000,
        ("tank_switch_active", "high", "north"): 0,
        ("link_override_left_seconds", "supply"): 90,
        ("pump_fault", "supply", "P1"): 0,
        ("pump_fault", "supply", ODD): 1,
    }
    api.service.step(**TRIPPED, lost={"plc": "no reply"})
    left = metrics(api, "pump_")
    assert {key[0] for key in left} == {
        "pump_run_seconds_total",
        "pump_starts_total",
        "pump_volume_cubic_meters_total",
    }
    assert [left["pump_starts_total", "supply", pump] for pump in ("P1", ODD)] == [0, 0]


def test_the_history_keeps_an_estimate_apart_from_the_level(api, tmp_path):
    api.service.step(**estimated(1.25, 0.25))
    last = wait_for(lambda: [r for r in rows(api.get("/api/v1/trends.csv")) if r["estimate north (m)"]])[-1]
    titles = "level north (m)", "estimate north (m)", "estimate_low north (m)", "estimate_high north (m)"
    assert [last[title] for title in titles] == ["", "1.25", "1", "1.5"]
    assert (last["estimate_left north (s)"], last[f"estimate {ODD} (m)"]) == ("144000", "")
    level, estimate = get(api, "trends", series=["level:north", "estimate:north"])["series"]
    assert (1.25 in level["max"], estimate["max"][-1]) == (False, 1.25)
    with closing(sqlite3.connect(tmp_path / "history.sqlite3")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)


@pytest.mark.parametrize(
    ("north", "other", "expected"),
    [
        ({}, {}, set()),
        ({"zone": "hill"}, {}, set()),
        ({"zone": "hill"}, {"zone": "hill"}, {"north", ODD}),
        ({"on_unknown_level": "estimate"}, {}, {"north"}),
        *(
            ({key: equipped()["tanks"]["north"][key]}, {}, {"north"})
            for key in ("backup_level", "low_switch")
        ),
    ],
)
def test_only_a_tank_that_can_have_an_estimate_pays_for_its_series(north, other, expected):
    site = table()
    site["tanks"]["north"] |= north
    site["tanks"][ODD] |= other
    site["links"][f"to {ODD}"]["from"] = "river"
    assert {name for kind, name in Layout(sites.parsed(site)).series if "estimate" in kind} == expected


def test_an_override_and_a_reset_are_recorded_with_who_and_why(api):
    api.service.trip_second_pump()
    post(api, "mode", links=["supply"], mode="manual", flow=0.01, override=7200, note="dipped at 1 m")
    post(api, "reset-pump", link="supply", pump=ODD, note="new fuse")
    assert api.service.commands == [SetMode("supply", "manual", 0.01, 7200), ResetPump("supply", ODD)]
    reset, override = get(api, "events", kind="command")
    told = [(e["action"], e["subject"], e["user"], e["note"]) for e in (override, reset)]
    assert told == [
        ("override_started", "supply", "script", "dipped at 1 m"),
        ("reset_pump", f"supply/{ODD}", "script", "new fuse"),
    ]
    assert override["message"] == "Set to manual at 10 L/s, with an override past an unknown level for 2 h"


def test_bad_overrides_and_resets_are_refused_with_their_cause(api):
    by_hand = {"links": ["supply"], "mode": "manual"}
    for path, body, status, words in [
        ("mode", by_hand | {"override": 86_401}, 422, "86400"),
        ("mode", by_hand | {"override": 0}, 422, "override"),
        ("mode", by_hand | {"override": 15}, 422, "at least 20 s"),
        ("mode", by_hand | {"override": True}, 422, "override"),
        ("mode", by_hand | {"override": "2 h"}, 422, "override"),
        ("mode", by_hand | {"override": 60, "mode": "auto"}, 422, "the mode manual"),
        ("mode", by_hand | {"override": 60, "links": ["supply", f"to {ODD}"]}, 422, "one link"),
        ("reset-pump", {"link": "suply", "pump": "P1"}, 404, 'did you mean "supply"'),
        ("reset-pump", {"link": "supply", "pump": "P3"}, 404, "unknown pump"),
        ("reset-pump", {"link": f"to {ODD}", "pump": "1"}, 422, "no run point and no list of pumps"),
        ("reset-pump", {"link": "supply", "pump": "P1"}, 422, "no latched fault"),
        ("reset-pump", {"link": "supply"}, 422, "name one of P1"),
    ]:
        answer = post(api, path, **body)
        assert (answer.status_code, words in answer.json()["detail"]) == (status, True), answer.text
    del api.headers["Authorization"]
    assert post(api, "reset-pump", link="supply", pump="P1").status_code == 401
    assert api.service.commands == []
    assert {event["action"] for event in get(api, "events", kind="command")} == {"refused"}


@pytest.mark.parametrize("restart", [False, True])
def test_the_lapse_of_an_override_is_recorded_once_even_if_the_service_was_down(serve, restart):
    api = serve()
    api.service.step(overrides={0: 60.0}, time=time.monotonic() - 100)
    wait_for(lambda: get(api, "alarms"))
    if restart:
        api.close_console()
        api = serve()
    api.service.step()
    (event,) = wait_for(lambda: get(api, "events", kind="command"))
    assert (event["action"], event["subject"], event["user"]) == ("override_lapsed", "supply", "")
    assert event["message"] == "The override of supply has lapsed, and its mode is auto"
    api.close_console()
    api = serve()
    api.service.step(levels=[0.1, 0.9])
    wait_for(lambda: get(api, "events", search="Low level"))
    assert get(api, "events", kind="command") == [event]
