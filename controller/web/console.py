"""Starts and stops all that serves the operators, away from the cycle's thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import structlog
import uvicorn

from controller.web.app import make_app
from controller.web.desk import Desk
from controller.web.listener import Listener, open_listener

if TYPE_CHECKING:
    from controller.service.runner import Service

MOST_CONNECTIONS = 400
"""Well under the usual limit of 1,024 open files, which the devices' connections share."""

# The cycle gives up the interpreter at each system call, and a busy thread keeps it this long each time.
# At the default of 5 ms, one export could add a whole period to a cycle.
_SWITCH_SECONDS = 0.0002

log = structlog.get_logger()


@contextmanager
def console(service: "Service", listen: str | None) -> Iterator[str]:
    """Gives the console's URL. Raises UserError if `listen` cannot be used."""
    listener = open_listener(listen, service.site.console, service.state_dir)
    desk, usual = Desk(service), sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        with listener.socket, desk.running(), _serving(desk, listener):
            log.info("console_listening", url=listener.url)
            yield listener.url
    finally:
        sys.setswitchinterval(usual)


@contextmanager
def _serving(desk: Desk, listener: Listener) -> Iterator[None]:
    settings = listener.settings
    config = uvicorn.Config(
        make_app(desk, listener),
        loop="asyncio",
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        limit_concurrency=MOST_CONNECTIONS,
        timeout_graceful_shutdown=1,
        ssl_certfile=settings.certificate,
        ssl_keyfile=settings.key,
    )
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener.socket],), name="web", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(2)
