"""Starts and stops all that serves the operators, away from the cycle's thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import structlog

from controller.web.listener import open_listener

if TYPE_CHECKING:
    from controller.service.runner import Service


@contextmanager
def console(service: "Service", listen: str | None) -> Iterator[str]:
    """Gives the console's URL. Raises UserError if `listen` cannot be used."""
    listener = open_listener(listen, service.site.console, service.state_dir)
    with listener.socket:
        structlog.get_logger().info("console_listening", url=listener.url)
        yield listener.url
