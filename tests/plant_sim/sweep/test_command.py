"""`stillwell-sim faults`, as a process."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from controller.errors import UserError
from plant_sim.sweep.forks import cores, in_forks
from tests.plant_sim.sites import table, tank
from tests.plant_sim.sweep.town import town
from tests.support.processes import PATIENCE, Process, command, wait_for
from tests.support.sites import save


def faults(site, folder, *options, stderr=subprocess.PIPE):
    line = command("stillwell-sim", "faults", save(site, folder / "site.toml"), *options)
    env = os.environ | {"TERM": "xterm"}
    return subprocess.run(line, stdout=subprocess.PIPE, stderr=stderr, text=True, timeout=PATIENCE, env=env)


def test_the_table_points_to_numbered_remedies_and_the_exit_code_is_1(tmp_path):
    result = faults(town(), tmp_path)
    assert (result.returncode, result.stderr) == (1, "")
    row = next(line for line in result.stdout.splitlines() if line.strip().startswith("service down"))
    assert "tower dry after" in row
    assert (
        f'{row.split()[-1]}. set links.well.fallback = {{ start = "5.4 m", stop = "7.8 m" }}' in result.stdout
    )
    assert "and wire the level of tower to plc" in result.stdout


def test_json_is_versioned_and_progress_goes_to_the_terminal_alone(tmp_path):
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", buffering=0) as terminal, os.fdopen(theirs, "wb") as its_end:
        result = faults(table({"a": tank()}, control={"period": "1 h"}), tmp_path, "--json", stderr=its_end)
        assert b"5 faults" in terminal.read(4096)
    data = json.loads(result.stdout)
    assert (result.returncode, data["format"], data["passed"], data["without_fault"]) == (0, 1, True, [])
    dead = next(
        fault for fault in data["faults"] if fault["event"] == {"kind": "sensor_invalid", "tank": "a"}
    )
    assert (dead["harms"], dead["first_alarm"]["kind"], dead["first_alarm"]["after"]) == ([], "bad_sensor", 3)


@pytest.mark.long
def test_a_site_that_runs_dry_by_itself_is_told_so(tmp_path):
    site = table({"a": tank()}, sim={"tanks": {"a": {"demand": "1 L/s"}}}, control={"period": "30 min"})
    result = faults(site, tmp_path)
    assert (result.returncode, "Even with no fault: a dry after 1.5 h." in result.stdout) == (1, True)
    assert "None of 5 single faults let a further tank" in result.stdout


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


ENDLESS = """
import os, time
from plant_sim.sweep.forks import in_forks
def job(progress):
    os.write(1, b"%d\\n" % os.getpid())
    while True:
        progress(0.0)
        time.sleep(0.01)
in_forks([job] * 100, lambda share: None)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it looks for processes in /proc")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_fork_outlives_the_sweep(how):
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with Process([sys.executable, "-c", script]) as process:
        process.wait_for(lambda: len(process.lines) == min(cores(), 100))
        forks = list(map(int, process.lines))
        assert all(map(alive, forks))
        process.stop(how)
        wait_for(lambda: not any(map(alive, forks)))


def test_a_fork_that_is_killed_or_fails_is_reported():
    with pytest.raises(UserError, match="was killed"):
        in_forks([lambda progress: os.kill(os.getpid(), signal.SIGKILL)], lambda share: None)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        in_forks([lambda progress: 1 / 0], lambda share: None)
