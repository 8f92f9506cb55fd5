import hashlib
import time

import pytest

from controller.service.state_dirs import default_state_dir
from controller.service.state_file import StateFile
from controller.supervisor import SetMode, capture
from tests.controller.service.test_state_file import with_station
from tests.controller.supervisor.test_tags import tag_out
from tests.support import sites


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))


@pytest.fixture
def run(tmp_path):
    """Starts these links, gives the commands, and stops. Returns the modes at the start."""

    def run(controller, links, *commands, file="site.toml"):
        site = with_station()
        site["links"] = {name: site["links"][name] for name in links}
        supervisor, state_file = (
            sites.supervisor(site),
            StateFile(default_state_dir(tmp_path / file, controller)),
        )
        recalled = state_file.recall(supervisor)
        modes = dict(zip(links, supervisor.modes.modes, strict=True))
        assert recalled is None or {name: link["mode"] for name, link in recalled.links.items()} == modes
        for command in commands:
            supervisor.apply(command)
        state_file.close(capture(supervisor, time.time()))
        return modes

    return run


def test_each_site_file_and_controller_has_its_own_folder(tmp_path, monkeypatch):
    folders = {
        default_state_dir(tmp_path / f / "site.toml", c) for f in "ab" for c in (None, "ö", "ä", "../x")
    }
    assert len(folders) == 8
    assert {folder.parent for folder in folders} == {tmp_path / "stillwell"}
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/stillwell/north")
    assert str(default_state_dir(tmp_path / "site.toml")) == "/var/lib/stillwell/north"


def test_a_whole_site_keeps_the_folder_that_the_first_release_gave_it(tmp_path):
    path = tmp_path / "my site.toml"
    assert default_state_dir(path).name == f"my-site-{hashlib.sha256(bytes(path)).hexdigest()[:8]}"


@pytest.mark.parametrize("stop", [SetMode("station", "off"), tag_out("station"), tag_out("station", "1")])
@pytest.mark.parametrize(("before", "after"), [(None, "east"), ("east", None), ("east", "north")])
@pytest.mark.parametrize("ran_earlier", [False, True])
def test_what_was_stopped_stays_off_when_a_site_is_split_joined_or_renamed(
    run, stop, before, after, ran_earlier
):
    both = ["station", "pump"]
    if ran_earlier:
        run(after, both)
    run(before, both, stop)
    assert run(after, both) == {"station": "off", "pump": "auto"}
    assert run(after, both, SetMode("station", "auto"))["station"] == "off"
    assert run(after, both)["station"] == "auto"


def test_only_the_last_run_of_a_link_counts(run):
    run(None, ["pump"], SetMode("pump", "off"))
    run("east", ["pump"], SetMode("pump", "auto"))
    assert run("north", ["pump"]) == {"pump": "auto"}


def test_a_link_beside_it_or_in_another_site_holds_nothing(run):
    run("east", ["station"], SetMode("station", "off"))
    run(None, ["pump"], SetMode("pump", "off"), file="other.toml")
    assert run("west", ["pump"]) == {"pump": "auto"}
