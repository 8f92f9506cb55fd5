"""How the service logs in to another server, such as a broker or etcd. No refusal here quotes a password."""

import re
import ssl
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import PlainValidator

from controller.errors import UserError
from controller.site import fields as f
from controller.site.errors import Problem
from controller.site.sections import Section

_LONGEST = 10_000  # characters; MQTT carries 65,535 bytes


@dataclass(frozen=True, kw_only=True)
class Server:
    scheme: str
    host: str
    port: int

    @property
    def secure(self) -> bool:
        return self.scheme in ("mqtts", "https")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def parse_server(given: object, table: str, ports: Mapping[str, int]) -> Server | None:
    """`ports` has the usual port of each scheme that is allowed. None unless it is a bare URL of these."""
    if isinstance(given, str) and "@" in given:
        raise ValueError(f"holds a login; move it to {table}.username and {table}.password")
    try:
        url = urlsplit(given.strip() if isinstance(given, str) else "")
        host, port = url.hostname or "", url.port
        bare = re.fullmatch(r"[\w.:%-]{1,253}", host) and host.encode("idna") and not url.path.strip("/")
    except ValueError:
        return None
    if bare and url.scheme in ports and port != 0 and not url.query and not url.fragment:
        return Server(scheme=url.scheme, host=host, port=port or ports[url.scheme])
    return None


@dataclass(frozen=True, kw_only=True)
class Password:
    given: str = field(repr=False)

    @property
    def variable(self) -> str | None:
        return self.given.removeprefix("env:") if self.given.startswith("env:") else None

    def reveal(self, environment: Mapping[str, str]) -> str:
        """Empty if its variable holds none."""
        password = environment.get(self.variable, "") if self.variable else self.given
        return password if len(password) <= _LONGEST else ""


def _text(given: object) -> str:
    if not isinstance(given, str) or not 0 < len(given) <= _LONGEST:
        raise ValueError(f"must be text in quotes, of 1 to {_LONGEST:,} characters")
    return given


def _password(given: object) -> Password:
    text = _text(given)
    if text.startswith("env:") and not re.fullmatch(r"env:[A-Za-z_]\w{0,99}", text, re.ASCII):
        raise ValueError('names no variable after "env:"; write one such as "env:SERVER_PASSWORD"')
    return Password(given=text)


class ClientTls(Section):
    ca: f.File | None = None
    """The certificate of the authority that signed the server's. Default: those that the system trusts."""
    certificate: f.File | None = None
    """With `key`, for a server that asks for a client's certificate."""
    key: f.File | None = None


def client_context(key: str, tls: ClientTls) -> ssl.SSLContext:
    loading = f"{tls.ca}"
    try:
        context = ssl.create_default_context(cafile=tls.ca)
        if tls.certificate:
            loading = f"{tls.certificate} with {tls.key}"
            context.load_cert_chain(tls.certificate, tls.key, password="")  # nobody could answer a prompt
    except OSError as error:
        remedy = "give readable PEM files, and a key that matches the certificate and has no passphrase"
        raise UserError(f"{key}: cannot load {loading} ({error.strerror}); {remedy}") from None
    return context


class Login(Section):
    """The base of the tables that name a server."""

    username: Annotated[str, PlainValidator(_text), f.as_text("The name to log in with")] | None = None
    password: (
        Annotated[Password, PlainValidator(_password), f.as_text('The password, or "env:VARIABLE"')] | None
    ) = None
    tls: ClientTls | None = None

    def login_problems(self, table: str) -> Iterator[Problem]:
        if self.password and self.username is None:
            yield Problem(f"{table}.username", "is missing; a password needs it")
        if self.tls and bool(self.tls.certificate) != bool(self.tls.key):
            missing = "key" if self.tls.certificate else "certificate"
            yield Problem(f"{table}.tls.{missing}", "is missing; give both the certificate and its key")
