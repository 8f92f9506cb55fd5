"""`stillwell run` as a child process that also prints what a benchmark needs to know, once a second."""

import asyncio
import ctypes
import json
import os
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.support import sites
from tests.support.processes import ROOT, Process


class Running(Process):
    def report(self):
        """The next one."""
        return self.wait_for_event("report", len(self.events("report")) + 1)

    def reports_for(self, seconds):
        first = len(self.events("report"))
        time.sleep(seconds)
        self.report()
        return self.events("report")[first:]


@contextmanager
def started(path, state_dir, *options):
    """The service, with its console and history."""
    line = [sys.executable, "-m", __name__, "run", path, "--state-dir", state_dir, *options]
    with Running([*line, "--listen", "127.0.0.1:0"], cwd=ROOT) as service:
        service.wait_for_event("started")
        yield service


@contextmanager
def running(site):
    """The plant, on a thread of this process, and the service."""
    from plant_sim import VirtualPlant

    with (
        tempfile.TemporaryDirectory() as folder,
        VirtualPlant(sites.save(site, Path(folder, "s.toml"))) as plant,
        started(plant.site_path, folder) as service,
    ):
        yield plant, service


def _heap_in_use():
    """The bytes that glibc has handed out and not got back, as against those that it keeps for later."""
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = _Mallinfo
    figures = mallinfo().figures
    return figures[4] + figures[7]


class _Mallinfo(ctypes.Structure):
    _fields_ = (("figures", ctypes.c_size_t * 10),)


def _main():
    from controller.cli.main import main
    from controller.service.runner import Service

    sleep_until, process, lateness, lengths = Service._sleep, psutil.Process(), [], []
    due = 0.0

    async def watched(service):
        nonlocal due
        deadline = service._pace.deadline
        lengths.append(service.cycle_seconds)
        if deadline >= due:
            due = deadline + 1
            report = {
                "event": "report", "cycles": service.cycles, "overruns": service.overruns,
                "cpu": time.process_time(), "memory": process.memory_info().rss, "files": process.num_fds(),
                "tasks": len(asyncio.all_tasks()), "lateness": lateness, "lengths": lengths,
                "objects": sys.getallocatedblocks(), "heap": _heap_in_use(),
            }  # fmt: skip
            os.write(1, f"{json.dumps(report)}\n".encode())  # in one piece: the log shares the pipe
            lateness.clear()
            lengths.clear()
        await sleep_until(service)
        lateness.append(time.monotonic() - deadline)

    Service._sleep = watched
    main()


if __name__ == "__main__":
    _main()
