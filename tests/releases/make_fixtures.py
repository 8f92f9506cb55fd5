"""Fills a release's folder by running the code of the tree that this file lies in. `record` starts it."""

import json
import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import controller
import plant_sim
from tests.releases import commands, python_api, service, unused
from tests.releases.service import ACKNOWLEDGED, FIRST_RUN, PASSWORD, SECOND_RUN, SHELVED
from tests.support.processes import ROOT

_SET_CLOCK = """
import os, time
real = time.time
ahead = float(os.environ["CLOCK_AT_START"]) - real()
time.time = lambda: real() + ahead
"""


def _save(folder, name, content):
    text = json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False)
    (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def _rows(state_dir, query):
    with closing(sqlite3.connect(state_dir / "history.sqlite3")) as db:
        return db.execute(query).fetchall()


@contextmanager
def _running_at(moment, folder, scratch, token):
    """A clock in the past keeps the recorded runs apart from whatever a test adds to the history."""
    (scratch / "sitecustomize.py").write_text(_SET_CLOCK)
    env = {"PYTHONPATH": os.pathsep.join(map(str, (scratch, ROOT))), "CLOCK_AT_START": str(moment)}
    with service.running(folder, scratch / "made", token=token, env=env) as live:
        assert moment <= live.get("state")["time"] < moment + 600, (
            "the service ignores the clock that was set"
        )
        yield live


def _make_state(folder, scratch):
    """Returns the token."""
    made, site = scratch / "made", folder / "running.toml"
    commands.run("stillwell", "users", "add", site, "zoë", "--state-dir", made, stdin=PASSWORD)
    token = commands.run(
        "stillwell", "users", "token", site, "scada", "--role", "operator", "--state-dir", made
    )
    token = token.stdout.strip()
    with _running_at(FIRST_RUN, folder, scratch, token) as live:
        live.run_cycles(5)
        live.post("mode", links=["supply"], mode="off", note="Работы: pump opened")
        live.post("mode", links=["transfer"], mode="manual", flow=-0.004)
        live.post("target", source="works", target=0.8)
        live.run_cycles(5)
    with _running_at(SECOND_RUN, folder, scratch, token) as live:
        live.process.wait_for(lambda: live.alarm(SHELVED) and live.alarm(ACKNOWLEDGED), "the alarms")
        live.post("alarms/acknowledge", alarms=[ACKNOWLEDGED])
        live.post("alarms/shelve", **SHELVED, seconds=86_400, note="being refilled")
        live.post("login", name="zoë", password=PASSWORD)
        old_samples = f"SELECT 1 FROM samples WHERE time < {SECOND_RUN}"
        live.process.wait_for(lambda: not _rows(made, old_samples), "the first run's samples to expire")
        live.run_cycles(10)
    assert not (made / "history.sqlite3-wal").exists(), "the service did not close its history"
    shutil.copytree(made, folder / "state")
    return token


def main(folder, commit):
    for package in (controller, plant_sim):
        assert Path(package.__file__).is_relative_to(ROOT), f"{package.__name__} is not the release's"
    shutil.copytree(Path(__file__).with_name("inputs"), folder)
    with tempfile.TemporaryDirectory() as name:
        scratch, schema = Path(name), commands.site_schema()
        if missing := unused.unused_site_keys(schema, folder) + unused.unused_event_kinds(folder, scratch):
            sys.exit(f"The files in tests/releases/inputs do not use {', '.join(missing)}; add them there.")
        _save(folder, "site-schema", schema)
        _save(
            folder,
            "site-values",
            {site: python_api.site_values(folder / site) for site in commands.sites(folder)},
        )
        _save(
            folder, "python", {"signatures": python_api.signatures(), "results": python_api.results(folder)}
        )
        _save(folder, "commands", commands.all_command_lines())
        _save(folder, "check", commands.check_reports(folder))
        rows, passed = commands.play_scenario(folder)
        _save(folder, "scenario-run", {"columns": list(rows[0]), "passed": passed})
        _save(folder, "release", {"format": 1, "commit": commit, "token": _make_state(folder, scratch)})
        with service.reopened(folder, scratch) as live:
            _save(folder, "history", service.stored_history(live))
            _save(folder, "openapi", live.http.get("/openapi.json").raise_for_status().json())
            _save(folder, "metrics", service.metrics(live, folder, scratch))
            _save(folder, "webhook", service.webhook_body(live))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
