import math
import os
from concurrent.futures import Future
from itertools import product

import pytest
from structlog.testing import capture_logs

from controller.errors import UserError
from controller.service.state_file import StateFile
from controller.supervisor.commands import SetMode, SetTarget
from controller.supervisor.lasting_state import capture, restore
from tests.controller.supervisor.offline import Loop, tower
from tests.controller.supervisor.test_tags import removal, tag_out
from tests.support import sites
from tests.support.processes import wait_for

FORMAT_1 = """{"format": 1, "saved_at": 1000.0, "balance": "fill",
 "links": {
  "pump": {"ends": ["works", "tower"], "integral": 0.004, "mode": "manual", "flow": 0.002, "pumps": []},
  "station": {"ends": ["works", "tower"], "integral": 0.001, "mode": "off", "flow": null,
              "pumps": [{"since": 20.0, "run_time": 3600.0}, {"since": null, "run_time": 0.0}]}},
 "targets": {"works": {"target": 0.8, "site_target": 0.5}}}"""
"""Every later release must open this as it stands."""
FILES, HARMS = ("state.json", "state.copy.json"), ("gone", "cut", "unreadable")


def with_station():
    site = tower()
    station = {"kind": "pump", "from": "works", "to": "tower", "max_flow": "4 L/s", "pumps": 2}
    site["links"] = {"station": station | {"min_rest": "1 min"}} | site["links"]
    return site


@pytest.fixture
def state_file(tmp_path):
    state_file = StateFile(tmp_path)
    yield state_file
    state_file.close(None)


def saved(state_file, state):
    done = Future()
    state_file.save(state, done.set_result)
    return done.result(60)


def restored(site, state, now=0.0):
    supervisor = sites.supervisor(site)
    return supervisor, restore(supervisor, state, now)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_whole_and_by_name(state_file, tmp_path, encoding):
    (tmp_path / "state.json").write_text(FORMAT_1, encoding)
    supervisor, notes = restored(with_station(), state_file.load(), now=1030.0)
    assert supervisor.law.integral.tolist() == [0.001, 0.004]
    assert (supervisor.modes.modes, supervisor.modes.manual[1]) == (("off", "manual"), 0.002)
    assert supervisor.modes.targets == [0.8]
    assert [(p.since, p.run_time) for p in supervisor.law.stations[0].pumps] == [(50, 3600), (math.inf, 0)]
    assert notes == []


def test_what_is_saved_comes_back(state_file):
    loop = Loop(with_station())
    loop.supervisor.apply(SetTarget("works", 0.9))
    loop.run(300)
    loop.supervisor.apply(SetMode("pump", "manual", 0.003))
    assert saved(state_file, before := capture(loop.supervisor, 0.0))
    assert capture(restored(with_station(), state_file.load())[0], 0.0) == before


def test_a_command_that_the_site_file_has_overtaken_is_undone_aloud(state_file, tmp_path):
    (tmp_path / "state.json").write_text(FORMAT_1)
    site = tower()
    site["sources"]["works"]["target"] = "60 %"
    site["links"]["pump"] |= {"from": "tower", "to": "works"}
    supervisor, notes = restored(site, state_file.load())
    assert (supervisor.modes.modes, supervisor.law.integral, supervisor.modes.targets) == (
        ("off",),
        [0],
        [0.6],
    )
    assert len(notes) == 2


@pytest.mark.parametrize(
    "text",
    ["", "\0" * 40, FORMAT_1[:200], "[]", "[" * 10**5, FORMAT_1.replace("0.004", "NaN"),
     FORMAT_1.replace("manual", "hand"), FORMAT_1.replace("3600.0", "-1")],
    ids=["empty", "zeros", "cut", "list", "deep", "nan", "mode", "negative"],
)  # fmt: skip
def test_a_damaged_file_is_set_aside_with_a_warning(state_file, tmp_path, text):
    for number in (1, 2):
        (tmp_path / "state.json").write_text(text)
        with capture_logs() as logs:
            assert state_file.load() is None
        assert state_file.modes_lost
        assert [line["event"] for line in logs] == ["state_set_aside"]
        assert (tmp_path / f"state.json.damaged-{number}").read_text() == text


@pytest.mark.parametrize(("later", "other"), [FILES, FILES[::-1]])
def test_a_later_format_is_refused_and_left_alone(state_file, tmp_path, later, other):
    texts = {later: '{"format": 3}', other: "{"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(UserError, match="upgrade Stillwell"):
        state_file.load()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == texts


@pytest.mark.parametrize(
    ("right", "wrong", "place"), [("0.004", '"0.004"', "links.pump.integral"), ("[]}", "[],}", "line 3")]
)
def test_the_warning_says_where_a_file_is_damaged(state_file, tmp_path, right, wrong, place):
    (tmp_path / "state.json").write_text(FORMAT_1.replace(right, wrong))
    with capture_logs() as logs:
        state_file.load()
    assert place in logs[0]["message"]


def switched_off():
    supervisor = sites.supervisor(tower())
    supervisor.apply(SetMode("pump", "off"))
    return capture(supervisor, 2.0)


def harm(path, how):
    path.unlink()
    if how == "cut":
        path.write_text(FORMAT_1[:200])
    elif how == "unreadable":
        path.mkdir()


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("how", HARMS)
def test_either_file_restores_the_last_confirmed_command(state_file, tmp_path, name, how):
    assert saved(state_file, capture(sites.supervisor(tower()), 1.0))
    assert saved(state_file, switched_off())
    harm(tmp_path / name, how)
    for _ in range(2):  # the service may crash before it saves again
        assert state_file.load().links["pump"]["mode"] == "off"
        assert not state_file.modes_lost


@pytest.mark.parametrize("hows", list(product(HARMS, repeat=2)), ids="-".join)
def test_the_modes_stay_lost_until_a_save_unless_both_files_were_taken_away(state_file, tmp_path, hows):
    assert saved(state_file, switched_off())
    for name, how in zip(FILES, hows, strict=True):
        harm(tmp_path / name, how)
    for _ in range(2):
        assert state_file.load() is None
        assert state_file.modes_lost == (hows != ("gone", "gone"))
    assert saved(state_file, switched_off())
    assert state_file.load()


def test_a_copy_that_cannot_be_brought_up_to_date_is_never_used(state_file, tmp_path):
    assert saved(state_file, capture(sites.supervisor(tower()), 1.0))
    (tmp_path / "state.copy.json.new").symlink_to("/dev/full")
    assert not saved(state_file, switched_off())
    harm(tmp_path / "state.json", "cut")
    assert state_file.load() is None
    assert state_file.modes_lost


def test_a_full_disk_leaves_the_last_file_whole(state_file, tmp_path):
    supervisor = sites.supervisor(tower())
    assert saved(state_file, capture(supervisor, 1.0))
    (tmp_path / "state.json.new").symlink_to("/dev/full")
    assert not saved(state_file, capture(supervisor, 2.0))
    assert "No space left" in state_file.fault
    assert state_file.load().saved_at == 1.0
    (tmp_path / "state.json.new").unlink()
    assert saved(state_file, capture(supervisor, 3.0))
    assert state_file.fault is None


def test_a_disk_that_hangs_is_reported(state_file, tmp_path, monkeypatch):
    monkeypatch.setattr("controller.service.saving._HUNG", 0.05)
    os.mkfifo(tmp_path / "state.json.new")
    state_file.save(capture(sites.supervisor(tower()), 0.0))
    assert "does not answer" in wait_for(lambda: state_file.fault)
    (tmp_path / "state.json.new").read_bytes()


def test_tags_outlast_both_files_and_leave_nothing_behind(state_file, tmp_path):
    supervisor, command = sites.supervisor(tower()), tag_out("pump")
    supervisor.apply(command)
    assert saved(state_file, capture(supervisor, 1.0))
    assert state_file.load().format == 2
    for name in FILES:
        harm(tmp_path / name, "gone")
    assert (state_file.load(), state_file.modes_lost) == (None, True)
    assert [tag["note"] for tag in state_file.last_with_tags().tags] == ["new seal"]
    supervisor.apply(removal(command))
    assert saved(state_file, capture(supervisor, 2.0))
    assert (state_file.load().format, {path.name for path in tmp_path.iterdir()}) == (1, set(FILES))


def test_a_tag_that_cannot_be_saved_leaves_no_state_that_would_start_its_link(state_file, tmp_path):
    supervisor = sites.supervisor(tower())
    assert saved(state_file, capture(supervisor, 1.0))
    (tmp_path / "state.json.new").symlink_to("/dev/full")
    supervisor.apply(tag_out("pump"))
    assert not saved(state_file, capture(supervisor, 2.0))
    assert (state_file.load(), state_file.modes_lost) == (None, True)
