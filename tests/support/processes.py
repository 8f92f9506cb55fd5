"""Child processes and waiting, for tests."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

from tests.support.forks import Fork

ROOT = Path(__file__).parents[2]
PATIENCE = 60.0
_MAIN = ".cli.main import main; main()"


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_for(condition, what="the condition", timeout=PATIENCE, every=0.01):
    """The first true result of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(every)
    return result


def command(name, *arguments):
    """The command line of `stillwell` or `stillwell-sim`, in this Python."""
    package = {"stillwell": "controller", "stillwell-sim": "plant_sim"}[name]
    return [sys.executable, "-c", f"from {package}{_MAIN}", *map(str, arguments)]


def service_command(site_path, state_dir):
    """The command line of `stillwell run`, with its console on a free loopback port."""
    return command("stillwell", "run", site_path, "--state-dir", state_dir, "--listen", "127.0.0.1:0")


class Process:
    """A child whose standard output and error are gathered in `lines`. Leaving the `with` block ends it."""

    def __init__(self, arguments, env=None, cwd=None):
        """One of our own commands is forked with its libraries loaded, unless `env` bears on that loading."""
        line, env = list(map(str, arguments)), env or {}
        shapes_the_start = any(name.startswith(("LD_", "PYTHON")) for name in env)
        if line[:2] == [sys.executable, "-c"] and line[2].endswith(_MAIN) and not shapes_the_start:
            self.popen = Fork(line[2], line[3:], os.environ | env, cwd)
        else:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            self.popen = subprocess.Popen(line, text=True, env=os.environ | env, cwd=cwd, **pipes)
        self.pid = self.popen.pid
        self.lines = []
        self._reader = threading.Thread(target=lambda: self.lines.extend(self.popen.stdout), daemon=True)
        self._reader.start()

    @property
    def output(self):
        return "".join(self.lines)

    def events(self, kind=None):
        """The JSON log lines so far, perhaps of one kind."""
        events = [json.loads(line) for line in list(self.lines) if line.startswith("{")]
        return [event for event in events if kind in (None, event.get("event"))]

    def wait_for(self, condition, what="the condition", every=0.01):
        """As `wait_for`, but fails at once, showing the output, if the process ends first."""

        def met():
            ended = not self._reader.is_alive()
            result = condition()
            assert result or not ended, f"it ended before {what}:\n{self.output}"
            return result

        return wait_for(met, lambda: f"{what}:\n{self.output[-3000:]}", every=every)

    def wait_for_event(self, kind, count=1):
        return self.wait_for(lambda: self.events(kind)[count - 1 :], f"event {kind}")[0]

    def wait(self):
        code = self.popen.wait(PATIENCE)
        self._reader.join(5)
        return code

    def stop(self, how=signal.SIGTERM):
        """Its exit code."""
        self.popen.send_signal(how)
        return self.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            self.popen.kill()
            self.popen.wait()
            self._reader.join(5)
            if not self._reader.is_alive():
                self.popen.stdout.close()
