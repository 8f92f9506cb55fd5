"""What a user installs runs the demo, in a clean environment away from the checkout."""

import os
import shutil
import subprocess
import sys
import venv

import pytest

from tests.support.processes import ROOT


def call(*line, cwd):
    env = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")}
    result = subprocess.run(line, cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wheel(folder):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


def repository(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_demo_says_that_it_is_installing_before_it_does(tmp_path):
    steps = call("make", "--dry-run", "demo", f"VENV={tmp_path}/env", cwd=ROOT).splitlines()
    install = next(number for number, step in enumerate(steps) if "pip install" in step)
    assert steps[install - 1].startswith('echo "Installing')


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """Of one environment for both origins, so that the libraries are installed only once."""
    venv.create(folder := tmp_path_factory.mktemp("env"))
    return folder / "bin"


@pytest.mark.parametrize("origin", [wheel, repository])
def test_an_installed_copy_runs_the_demo(origin, scripts, tmp_path):
    requirement, pip = origin(tmp_path), [sys.executable, "-m", "pip", "--python", scripts / "python"]
    call(*pip, "uninstall", "--yes", "stillwell", cwd=tmp_path)
    assert not (scripts / "stillwell-sim").exists()
    call(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", requirement, cwd=tmp_path)
    shown = call(scripts / "stillwell-sim", "demo", "--duration", "3s", cwd=tmp_path)
    assert "central" in shown
    assert "http://127.0.0.1:" in shown
    installed = scripts.parent.glob("lib/*/site-packages/plant_sim/config/recipes/*.toml")
    assert {path.name for path in installed} == {path.name for path in (ROOT / "config/recipes").iterdir()}
