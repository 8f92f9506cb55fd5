"""A planner in a process of its own, so that it shares no lock with the cycle, and can be killed when late.

Questions and answers are pickled over its standard input and output. It ends when its input does.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from controller.planning.plan import NoPlanError, Plan, Situation
from controller.planning.prices import Prices
from controller.site.model import Site

_NICENESS = 10


class PlannerProcess:
    """One thread calls `plan`; any may call `kill`."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._site: Site | None = None

    def plan(self, site: Site, situation: Situation, prices: Prices, posix: float) -> Plan | str:
        """The plan, or why there is none."""
        try:
            if self._process is None or self._process.poll() is not None:
                self.close()
                self._process = _start()
            questions, answers = self._process.stdin, self._process.stdout
            assert questions is not None
            assert answers is not None
            pickle.dump((None if site is self._site else site, situation, prices, posix), questions)
            questions.flush()
            self._site = site
            answer: Plan | str = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            started = self._process is not None
            self.close()
            return (
                "the planner's process has ended" if started else f"the planner cannot be started ({error})"
            )
        return answer

    def kill(self) -> None:
        if process := self._process:
            process.kill()

    def close(self) -> None:
        process, self._process, self._site = self._process, None, None
        if process:
            process.kill()
            with suppress(OSError), process:  # closes its pipes, and waits for it
                pass


def _start() -> subprocess.Popen[bytes]:
    """It runs this very copy of the package, on one core, and out of reach of Ctrl-C."""
    paths = os.pathsep.join(filter(None, (str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH"))))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the answers
    with suppress(PermissionError):  # the systemd unit forbids it
        os.nice(_NICENESS)
    from controller.planning.planner import Planner

    planner = None
    with suppress(EOFError, BrokenPipeError):
        while True:
            site, situation, prices, posix = pickle.load(sys.stdin.buffer)
            planner = Planner(site) if site else planner
            assert planner is not None
            try:
                answer: Plan | str = planner.plan(situation, prices, posix)
            except NoPlanError as error:
                answer = str(error)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
