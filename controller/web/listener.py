"""Where the console listens, and the refusal to do so unsafely."""

import errno
import ipaddress
import re
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller.errors import UserError
from controller.site.operations import Console
from controller.web.users import read_accounts

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8080

log = structlog.get_logger()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Listener:
    """`settings` are those at the start: a reload of the site does not change who can connect."""

    socket: socket.socket
    host: str
    port: int
    loopback: bool
    settings: Console

    @property
    def url(self) -> str:
        return self._url({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    @property
    def url_from_afar(self) -> str:
        """The two machines of a pair list the same `hosts`, so this one's is known by its host name."""
        own = socket.gethostname().lower().partition(".")[0]
        name = next((host for host in self.settings.hosts if host.partition(".")[0] == own), None)
        if name and self.settings.proxy:
            return f"https://{name}"
        if self.loopback:
            return self.url
        return self._url(name or (own if self.host in ("0.0.0.0", "::") else self.host))

    def _url(self, host: str) -> str:
        scheme = "https" if self.settings.certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"


def _parse(listen: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:/\s]+)):([0-9]{1,5})", listen.strip())
    if not match or int(match[3]) > 65535:
        raise UserError(
            f'--listen "{listen}" is not HOST:PORT; write one such as 127.0.0.1:8080 or [::1]:8080'
        )
    return (match[1] or match[2]).lower(), int(match[3])


def _check_certificate(settings: Console) -> None:
    if not settings.certificate:
        return
    try:
        # With a password given, an encrypted key fails here instead of prompting.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.certificate, settings.key, "")
    except OSError as error:
        raise UserError(
            f"the console cannot use {settings.certificate} with {settings.key} ({error.strerror}); "
            "console.certificate and console.key must be a matching, readable, unencrypted PEM pair"
        ) from None


def _check_exposure(host: str, settings: Console, state_dir: Path) -> None:
    lacks = []
    if not read_accounts(state_dir):
        lacks.append(f"a user (stillwell users add SITE NAME --state-dir {state_dir})")
    if not settings.certificate and not settings.proxy:
        lacks.append(
            "TLS (certificate and key under [console] in the site file, or proxy if one provides it)"
        )
    if lacks:
        raise UserError(f"to listen on {host}, beyond this machine, the console needs {' and '.join(lacks)}")


def _bind(host: str, port: int, settings: Console, state_dir: Path) -> Listener:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4 first
    if not (loopback := is_loopback(str(address[0]))):
        _check_exposure(host, settings, state_dir)
    server = socket.create_server(address, family=family)
    # Connections inherit this. Without it, each reply waits 40 ms between its headers and its body.
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return Listener(server, host, server.getsockname()[1], loopback, settings)


def open_listener(listen: str | None, settings: Console, state_dir: Path) -> Listener:
    host, port = (DEFAULT_HOST, DEFAULT_PORT) if listen is None else _parse(listen)
    _check_certificate(settings)
    try:
        return _bind(host, port, settings, state_dir)
    except (OSError, UnicodeError) as error:
        if listen is None and getattr(error, "errno", None) == errno.EADDRINUSE:
            remedy = "taking a free one; set it with --listen"
            log.warning("console_port_taken", message=f"Port {port} is in use", port=port, remedy=remedy)
            return _bind(host, 0, settings, state_dir)
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise UserError(f"the console cannot listen on {host}:{port} ({reason}); change --listen") from None
