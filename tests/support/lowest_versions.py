"""Runs the smoke test in a new environment, with each library at the lower bound in pyproject.toml.

What those libraries need in turn is left to pip, as it is for a user.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from itertools import chain

from packaging.requirements import Requirement

from tests.support.processes import ROOT

TEST_TOOLS = {"httpx", "pytest", "pytest-timeout"}


def lowest_pins(project):
    """`name==bound` for each library that the product can use."""
    extras = [each for name, each in project["optional-dependencies"].items() if name not in ("test", "lint")]
    pins = []
    for requirement in map(Requirement, dict.fromkeys(chain(project["dependencies"], *extras))):
        bounds = [rule.version for rule in requirement.specifier if rule.operator in (">=", "~=", "==")]
        if len(bounds) != 1:
            raise ValueError(f"{requirement} needs exactly one lower bound in pyproject.toml")
        pins.append(f"{requirement.name}=={bounds[0]}")
    return pins


def main():
    if sys.version_info >= (3, 13):
        print("Skipped: the lowest numpy and matplotlib have no wheels for Python 3.13 or later.")
        return 0
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    # The test extra knows on which machines the EPANET engine has a wheel.
    for_tests = map(Requirement, project["optional-dependencies"]["test"])
    unavailable = {one.name for one in for_tests if one.marker and not one.marker.evaluate()}
    pins = [pin for pin in lowest_pins(project) if Requirement(pin).name not in unavailable]
    print("Installing", *pins, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder)
        python = f"{folder}/bin/python"
        pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
        smoke_test = [python, "-m", "pytest", "-p", "no:cacheprovider", "tests/system/test_smoke.py"]
        installed = subprocess.call([*pip, ROOT, *pins, *TEST_TOOLS]) == 0
        return subprocess.call(smoke_test, cwd=ROOT) if installed else 1


if __name__ == "__main__":
    sys.exit(main())
