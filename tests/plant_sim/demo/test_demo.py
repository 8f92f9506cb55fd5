"""`stillwell-sim demo` as a user runs it."""

import re
import signal

import httpx
import psutil
import pytest

from tests.support.processes import Process, command, wait_for


def demo(tmp_path, *options):
    return Process(command("stillwell-sim", "demo", *options), {"TMPDIR": str(tmp_path)}, cwd=tmp_path)


def fills_of_east(process):
    return [int(fill) for fill in re.findall(r"east (\d+) %", process.output)]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_it_moves_water_and_ends_by_itself(tmp_path):
    with demo(tmp_path, "--duration", "4s") as process:
        assert process.wait() == 0, process.output
    assert fills_of_east(process)[-1] > fills_of_east(process)[0]
    assert "Limits crossed: none" in process.output
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_it_shows_a_plan_and_a_fault_ridden_out(tmp_path):
    with demo(tmp_path) as process:
        process.wait_for(lambda: "Plan for wells" in process.output and "hill about" in process.output)
        process.wait_for(lambda: "balanced" in process.output.partition("hill about")[2])
        assert process.stop(signal.SIGINT) == 0
    assert {int(fill) for fill in re.findall(r"hill (?:about )?(\d+) %", process.output)[-10:]} <= {
        *range(45, 56)
    }
    assert "Limits crossed: none" in process.output


@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_its_login_works_and_nothing_outlives_it(tmp_path, how, code):
    with demo(tmp_path) as process:
        process.wait_for(lambda: fills_of_east(process))
        url, name, password = re.search(
            r"Console +(\S+) +user (\S+) +password (\S+)", process.output
        ).groups()
        login = {"name": name, "password": password}
        assert httpx.post(f"{url}/api/v1/login", json=login, trust_env=False, timeout=60).status_code == 200
        children = psutil.Process(process.pid).children()
        assert len(children) == 2
        assert process.stop(how) == code
    wait_for(lambda: all(map(is_gone, children)))
    assert not list(tmp_path.iterdir())
