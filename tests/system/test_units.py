import re
import shutil
import subprocess

import pytest

from tests.support.processes import ROOT

pytestmark = [
    pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed"),
    pytest.mark.parametrize("unit", ["stillwell@.service", "stillwell-sim@.service"]),
]


def analyze(*arguments):
    result = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def test_it_verifies(unit):
    assert unit not in analyze("verify", "--recursive-errors=no", ROOT / "systemd" / unit).stderr


def test_its_exposure_is_at_most_2(unit):
    report = analyze("security", "--offline=true", ROOT / "systemd" / unit).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0
