"""The service against a Modbus stack and a plant that share nothing with it."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import sites
from tests.support.processes import Process


@pytest.fixture
def plc(tmp_path):
    if not (shutil.which("cc") and shutil.which("pkg-config")):
        pytest.skip("building the libmodbus peer needs cc and pkg-config")
    flags = subprocess.run(["pkg-config", "--cflags", "--libs", "libmodbus"], capture_output=True, text=True)
    if flags.returncode:
        pytest.skip("libmodbus-dev is not installed")
    source = Path(__file__).with_name("plc.c")
    subprocess.run(
        ["cc", "-Wall", "-Werror", source, "-o", tmp_path / "plc", *flags.stdout.split()], check=True
    )
    with Process([tmp_path / "plc"]) as process:
        process.wait_for(lambda: process.lines)
        yield process


def test_the_service_balances_a_libmodbus_plc(plc, start_service, tmp_path):
    site = sites.blank()
    sites.add_device(site, "plc", watchdog="2 s", url=f"tcp://127.0.0.1:{int(plc.lines[0])}")
    sites.add_tank(site, "first", "plc", 1.4)
    sites.add_tank(site, "second", "plc", 0.6)
    site["tanks"]["second"]["level"] |= {"type": "float32", "order": "CDAB", "unit": "m", "invalid": []}
    sites.add_link(site, "main", "plc", "first", "second", kind="two_way")
    service = start_service(sites.save(site, tmp_path / "site.toml"))

    def rows():
        return [[float(word) for word in line.split()] for line in plc.lines[1:]]

    service.wait_for(lambda: any(abs(first - second) < 0.02 for first, second, _ in rows()), "balance")
    assert service.stop() == 0
    plc.wait_for(lambda: rows()[-1][2] == 0, "the pump to stop")
    assert all(0.5 <= first <= 1.5 and 0.5 <= second <= 1.5 for first, second, _ in rows())
