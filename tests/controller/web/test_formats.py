"""Files as the first release writes them. Later releases must open them: never edit this text, only add."""

import sqlite3
import time
from contextlib import closing

import pytest

from controller.service.calendar import Calendar
from tests.controller.web.histories import running
from tests.controller.web.standin import StandIn, table
from tests.support.processes import wait_for

START = 1_800_000_000  # 2027-01-15T08:00Z

USERS_1 = """{
  "format": 1,
  "accounts": {
    "ann": {
      "role": "operator",
      "kind": "password",
      "hash":
    "$argon2id$v=19$m=12288,t=3,p=1$dkLRyc0RWR4gIk7BYBwYxw$LvFxIwM9XJL77/TqTWdPMRBdm0QGkJUEYMYAeSSRj3o"
    },
    "scada": {
      "role": "viewer",
      "kind": "token",
      "hash": "5f0a25b9a08efdc87ab425c07086c7fce74f1541b8e4e821f68d7abb6c9f0308"
    }
  }
}"""

HISTORY_1 = """
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
CREATE TABLE layouts (id INTEGER PRIMARY KEY, step REAL, series TEXT);
CREATE TABLE samples (id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, layout INTEGER, times BLOB, data BLOB);
CREATE INDEX samples_by_time ON samples (time);
CREATE TABLE minutes (id INTEGER PRIMARY KEY, time REAL, layout INTEGER, data BLOB, UNIQUE (time, layout));
CREATE TABLE quarters (id INTEGER PRIMARY KEY, time REAL, layout INTEGER, data BLOB, UNIQUE (time, layout));
CREATE TABLE rolled_up (sample INTEGER);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, kind TEXT, action TEXT, subject TEXT, message TEXT,
    user TEXT, note TEXT
);
CREATE INDEX events_by_time ON events (time);
CREATE TABLE memos (owner TEXT, key TEXT, value TEXT, PRIMARY KEY (owner, key));

INSERT INTO layouts VALUES (1, 10.0,
    '[["level", "north"], ["quality", "north"], ["flow", "supply"], ["target_level", "river"]]');
INSERT INTO samples VALUES (1, 1800000000.0, 1, X'0000008074d2da410000808274d2da41',
    X'0000a03f000000000000003c0000403f0000c07f00000040000000000000403f');
INSERT INTO rolled_up VALUES (0);
INSERT INTO minutes VALUES (1, 1799999940.0, 1, CAST(
    X'0000803f00000000000000000000003f0000c03f000000000000003c0000003f' ||
    X'0000f040000000000000c03c000040400000c0400000c0400000c0400000c040' AS BLOB));
INSERT INTO quarters VALUES (1, 1799998200.0, 1, CAST(
    X'0000003f00000000000000000000003f0000803f00000000000000000000003f' ||
    X'000087420000000000000000000034420000b4420000b4420000b4420000b442' AS BLOB));
INSERT INTO events VALUES (7, 1800000005.0, 'command', 'mode', 'supply', 'Set to off', 'ann', 'répair');
INSERT INTO memos VALUES ('alarm', '["low_level", "north"]',
    '{"kind": "low_level", "subject": "north", "priority": "high", "state": "cleared",
      "message": "Low level: it fell below 0.5 m", "raised_at": 1800000001.0, "shelved_until": null}');
INSERT INTO memos VALUES ('calendar', 'river', '"2027-01-15T06:00 0.75 0.5 level"');
INSERT INTO memos VALUES ('session', '50d858e0985ecc7f60418aaf0cc5ab587f42c2570a884095a9e8ccacd0f6545c',
    '{"name": "ann", "until": 1800043200.0,
      "password": "89b7bcbb571af31af675d4fd33332d1b5c1952fe9e257d6db97e01ca4cf3e8de"}');
"""

SITE = {"control": {"period": "10 s", "balance": "level"}, "sources": {"river": {"target": "0.5 m"}}}


@pytest.fixture(autouse=True)
def old_files(tmp_path, monkeypatch):
    """With the clock at ten minutes after they were written, so that nothing in them ever expires."""
    began = time.monotonic()
    monkeypatch.setattr(time, "time", lambda: START + 600 + time.monotonic() - began)
    (tmp_path / "users.json").write_text(USERS_1)
    with closing(sqlite3.connect(tmp_path / "history.sqlite3")) as db:
        db.executescript(HISTORY_1)


def test_the_users_and_sessions_of_format_1_still_get_in(serve):
    api = serve()
    ann, scada = {"name": "ann", "role": "operator"}, {"name": "scada", "role": "viewer"}
    for headers, user in [
        ({"Authorization": "Bearer stillwell_example"}, scada),
        ({"Cookie": f"stillwell_{api.base_url.port}=example"}, ann),
    ]:
        assert api.get("/api/v1/session", headers=headers).json()["user"] == user
    assert api.post("/api/v1/login", json={"name": "ann", "password": "correct horse"}).json()["user"] == ann


def test_a_history_of_format_1_is_read_and_carried_on(serve):
    api = serve(**SITE)
    series = ["level:north", "quality:north", "flow:supply", "target:river"]
    export = api.get("/api/v1/trends.csv", params={"series": series, "start": 0, "end": START + 60})
    assert export.text.splitlines()[1:] == [
        "2027-01-15T07:30:00.000Z,900,0.75,good,0,0.5",
        "2027-01-15T07:59:00.000Z,60,1.25,good,3.90625,0.5",
        "2027-01-15T08:00:00.000Z,0,1.25,good,7.8125,0.75",
        "2027-01-15T08:00:10.000Z,0,,invalid,0,0.75",
    ]
    (line,) = api.get("/api/v1/trends", params={"series": series[0], "end": START}).json()["series"]
    assert (line["min"], line["max"]) == ([0.5, None, 1], [1, None, 1.5])
    (alarm,) = wait_for(lambda: api.get("/api/v1/alarms").json())
    assert (alarm["subject"], alarm["state"], alarm["raised_at"]) == ("north", "cleared", START + 1)
    (started,) = wait_for(lambda: api.get("/api/v1/events?kind=service").json())
    assert (started["id"], started["action"]) == (8, "started")
    assert api.get("/api/v1/events?before=8").json() == [{
        "id": 7, "time": START + 5, "kind": "command", "action": "mode", "subject": "supply",
        "message": "Set to off", "user": "ann", "note": "répair",
    }]  # fmt: skip


def test_a_time_of_day_target_that_format_1_records_is_not_applied_again(tmp_path):
    day = {"time_zone": "UTC", "targets": {"river": {"06:00": "0.75 m"}}}
    service = StandIn(tmp_path, table(calendar=day, **SITE))
    with running(tmp_path) as history:
        calendar = Calendar(service, history)
        calendar.reconcile(START)
        assert service.commands == []
        calendar.reconcile(START + 86_400)
        assert len(service.commands) == 1
