import shutil
import sqlite3
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from controller.history import database, recorder
from controller.history.records import Event
from controller.history.sampler import Sampler
from controller.history.totals import Figure, Figures, Totals, figures_in, read_totals
from controller.site import operations
from tests.controller.web.histories import running, stored_events
from tests.controller.web.standin import StandIn, table
from tests.support.processes import ROOT, wait_for


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(recorder, "FLUSH_SECONDS", 0.02)
    monkeypatch.setattr(recorder, "PATIENCE", 30)


def event(action, size=0):
    return [Event("command", action, "", "x" * size)]


def actions(history):
    return [event.action for event in stored_events(history)]


def test_what_is_confirmed_is_in_a_versioned_wal_file(tmp_path):
    with running(tmp_path) as history:
        assert history.record(event("one"), {("me", "a"): [1], ("me", "b"): 2})
        with closing(sqlite3.connect(history.path)) as db:
            asked = ("SELECT action FROM events", "PRAGMA journal_mode", "PRAGMA user_version")
            assert [db.execute(query).fetchone()[0] for query in asked] == ["one", "wal", 1]
        history.record([], {("me", "b"): None})
    with running(tmp_path) as history:
        assert history.memos("me") == {"a": [1]}


@pytest.mark.parametrize("offset", [0, 2 * 4096])
def test_a_damaged_file_is_set_aside(tmp_path, offset):
    with running(tmp_path) as history:
        history.record(event("old"))
    data = history.path.read_bytes()
    history.path.write_bytes(damaged := data[:offset] + b"\xa5" * (len(data) - offset))
    with running(tmp_path) as history:
        assert history.record(event("new"))
        assert sorted(actions(history)) == ["history_set_aside", "new"]
    assert [path.read_bytes() for path in tmp_path.glob("*.damaged-*.sqlite3")] == [damaged]


def test_a_newer_file_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "history.sqlite3")) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with running(tmp_path) as history:
        assert not history.record(event("one"))
        assert "upgrade Stillwell" in history.error
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("pragma", "words"), [("max_page_count = 1", "full"), ("query_only = 1", "readonly")]
)
def test_events_wait_out_a_full_or_read_only_disk(tmp_path, monkeypatch, pragma, words):
    def crippled(path, real=database.open_to_write):
        (db := real(path)).execute(f"PRAGMA {pragma}")
        return db

    with monkeypatch.context() as fault:
        fault.setattr(database, "open_to_write", crippled)
        with running(tmp_path) as history:
            assert not history.record(event("one", 20_000))
            assert not history.record(event("two"))
            assert words in history.error
            fault.undo()
            wait_for(lambda: history.error is None)
            assert actions(history) == ["one", "two"]


def test_a_deleted_file_is_made_again_with_its_memos(tmp_path):
    with running(tmp_path / "state") as history:
        history.record(event("old"), {("me", "a"): 1})
        (tmp_path / "state").rename(tmp_path / "gone")
        wait_for(lambda: history.path.exists() and history.record(event("new")))
        assert set(actions(history)) == {"new"}
    with running(tmp_path / "state") as history:
        assert history.memos("me") == {"a": 1}


def test_a_disk_that_hangs_is_reported_and_holds_nobody(tmp_path, monkeypatch):
    answering = threading.Event()
    with running(tmp_path) as history:
        monkeypatch.setattr(recorder, "_write", lambda *_: answering.wait())
        monkeypatch.setattr(recorder, "STALL_SECONDS", 0.2)
        history.record(event("stuck"), wait=False)
        assert wait_for(lambda: history.error) == "the disk does not answer"
        assert not history.record(event("one"))
        answering.set()


def test_upkeep_rolls_up_what_was_sampled(tmp_path):
    def minutes():
        with history.reading() as db:
            return db.execute("SELECT data FROM minutes").fetchone()

    with running(tmp_path) as history:
        service = StandIn(tmp_path)
        Sampler(history).look(service.step(0.75), service.prices)
        history.record([])
        history.ask_for_upkeep(operations.History())
        assert np.frombuffer(wait_for(minutes)[0], "<f4")[0] == 0.75


@pytest.mark.parametrize(("period", "expected"), [(0.1, 30), (0.3, 30), (1.0, 30), (3.0, 10)])
def test_samples_keep_their_interval_despite_jitter(tmp_path, period, expected):
    service, taken = StandIn(tmp_path, table(control={"period": f"{period} s"})), []
    sampler, random, now = (
        Sampler(SimpleNamespace(add=taken.append)),
        np.random.default_rng(0),
        time.monotonic(),
    )
    for start in np.arange(0, 29.4, period):
        snapshot = service.step(time=now + start + random.uniform(0, 0.3 * period))
        sampler.look(snapshot, service.prices)
        sampler.look(snapshot, service.prices)
    assert len(taken) == expected


def test_a_released_file_gains_the_totals_and_loses_nothing(tmp_path):
    def contents():
        with closing(sqlite3.connect(path)) as db:
            return db.execute("PRAGMA user_version").fetchone(), set(db.iterdump())

    path = shutil.copy(ROOT / "tests/releases/b74fdba/state/history.sqlite3", tmp_path)
    version, before = contents()
    with closing(database.open_to_read(tmp_path / "history.sqlite3")) as db:  # as on a disk that is full
        assert list(read_totals(db, 0, 1e10)) == list(figures_in(db, 0, 1e10)) == []
    with running(tmp_path) as history:
        history.record([])
    assert (contents()[0], before - contents()[1]) == (version, set())
    assert sorted(line.split()[2] for line in contents()[1] - before) == ["total_layouts", "totals"]


@pytest.mark.parametrize(
    "failing", ["controller.history.recorder._write", "controller.history.live_file.LiveFile.catch_up"]
)
def test_totals_outlast_a_failing_disk_and_are_added_once(tmp_path, monkeypatch, failing):
    def fail(*_):
        raise OSError("the disk is full")

    figures = Figures([Figure("volume", "well"), Figure("lowest", "north")])
    with running(tmp_path) as history:
        history.record([])
        for level in (2.0, 1.0, 3.0):
            with monkeypatch.context() as broken:
                broken.setattr(failing, fail)
                history.add_totals(
                    Totals(time=900, figures=figures, data=np.array([[5, level], [1, 1], [0, 0]]))
                )
                wait_for(lambda: not history.record([]) and history.error)
            wait_for(lambda: history.record([]))
        with history.reading() as db:
            assert [part.data.tolist() for part in read_totals(db, 0, 1e10)] == [[[15, 1], [3, 3], [0, 0]]]
