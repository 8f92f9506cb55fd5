import os
import signal
from contextlib import ExitStack

import pytest

from tests.support import sites
from tests.support.processes import Process, service_command

# A shell's background job ignores Ctrl-C, and the processes that the tests start would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Hundreds of processes are started, and each would compile the project anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The arrays are small, so more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def plant_for(virtual_plant, tmp_path):
    """Serves a site given as a table."""
    return lambda site, **options: virtual_plant(sites.save(site, tmp_path / "plant.toml"), **options)


@pytest.fixture
def start_service(tmp_path):
    """Starts `stillwell run` as a process, and by default waits for its first cycle."""
    with ExitStack() as running:

        def start(site_path, *options, env=None, wait=True, state_dir=tmp_path / "state"):
            line = service_command(site_path, state_dir)
            process = running.enter_context(Process([*line, *options], env))
            if wait:
                process.wait_for_event("started")
            return process

        yield start
