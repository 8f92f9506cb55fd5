"""Starts and stops all that serves the operators, away from the cycle's thread."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

import structlog

from controller.service.console_backend import ConsoleBackend
from controller.web.app import make_app
from controller.web.listener import open_listener
from controller.web.server import serving

if TYPE_CHECKING:
    from controller.service.runner import Service

# The cycle gives up the interpreter at each system call, and a busy thread keeps it this long each time.
# At the default of 5 ms, one export could add a whole period to a cycle.
_SWITCH_SECONDS = 0.0002

log = structlog.get_logger()


@contextmanager
def console(
    service: "Service",
    listen: str | None,
    beside: Callable[[ConsoleBackend], AbstractContextManager[object]] = nullcontext,
) -> Iterator[str]:
    """Gives the console's URL. `beside` runs on the same backend. Raises UserError for a bad `listen`."""
    listener = open_listener(listen, service.site.console, service.state_dir)
    backend, usual = ConsoleBackend(service), sys.getswitchinterval()
    if service.pairing:
        service.pairing.pair.console = listener.url_from_afar
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        with (
            listener.socket,
            beside(backend),
            backend.running(),
            serving(make_app(backend, listener), listener),
        ):
            log.info("console_listening", message=f"The console is at {listener.url}", url=listener.url)
            yield listener.url
    finally:
        sys.setswitchinterval(usual)
