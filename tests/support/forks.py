"""Starts `stillwell` and `stillwell-sim` as forks of a process that has their libraries loaded.

Loading them takes seconds, and the tests start hundreds of processes. A fork is a process like any other: it
has its own signals, files and exit code.
"""

import functools
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from pathlib import Path

_PRELOADED = (
    "controller.cli.main", "controller.cli.review.findings", "controller.mqtt.publisher",
    "controller.service.runner", "controller.web.console", "plant_sim.cli.main", "plant_sim.devices.session",
    "plant_sim.offline.simulate", "scipy.optimize",
)  # fmt: skip
_turn = threading.Lock()


@functools.cache
def _server():
    """It ends when this process does."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        line = [sys.executable, "-P", __file__]
        env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        return ours, subprocess.Popen(line, stdin=theirs, stdout=subprocess.DEVNULL, env=env)


class Fork:
    """Stands in for the Popen of `python -c CODE ARGUMENTS`, with its output and its errors in one pipe."""

    def __init__(self, code, arguments, env, cwd):
        (reading, writing), (self._status, told) = os.pipe(), os.pipe()
        order = {"code": code, "arguments": arguments, "env": env, "cwd": str(cwd or Path.cwd())}
        with _turn:
            socket.send_fds(_server()[0], [json.dumps(order).encode()], [writing, told])
        os.close(writing)
        os.close(told)
        self.stdout, self.returncode, self._reading = os.fdopen(reading), None, threading.Lock()
        self.pid = int(os.read(self._status, 10))

    def poll(self, seconds=0):
        with self._reading:
            if self.returncode is None and select.select([self._status], [], [], seconds)[0]:
                self.returncode = int(os.read(self._status, 10))
                os.close(self._status)
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _become(order, output):
    """Returns only in the new process."""
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for standard in (1, 2):
        os.dup2(output, standard)
    os.closerange(3, 64)
    # The streams that were made for the server's files would take the pipe for one of those.
    sys.stdout, sys.stderr = (
        open(number, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
        for number in (1, 2)
    )
    os.environ.clear()
    os.environ.update(order["env"])
    time.tzset()
    os.chdir(order["cwd"])
    sys.argv = ["-c", *order["arguments"]]
    return order["code"]


def _watch(child, status):
    """The child is reaped only once its end has been told, so that no signal can reach another process."""
    try:
        os.write(status, b"%10d" % child)
        ended = os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        os.write(status, b"%10d" % (ended.si_status * (1 if ended.si_code == os.CLD_EXITED else -1)))
        time.sleep(0.2)
        os.waitpid(child, 0)
    except BrokenPipeError:
        pass
    except BaseException:
        traceback.print_exc()
    os._exit(0)


def _serve():
    for name in _PRELOADED:
        importlib.import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    orders = socket.socket(fileno=os.dup(0))
    while True:
        message, files, *_ = socket.recv_fds(orders, 2**20, 2)
        if not message:
            sys.exit()
        if os.fork() == 0:
            orders.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if (child := os.fork()) == 0:
                return _become(json.loads(message), files[0])
            os.close(files[0])
            _watch(child, files[1])
        for file in files:
            os.close(file)


if __name__ == "__main__":
    exec(_serve())
