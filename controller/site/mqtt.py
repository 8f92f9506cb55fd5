"""The `[mqtt]` table. No refusal here quotes a value that could hold a password."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, PlainValidator

from controller.site import fields as f
from controller.site.errors import Problem
from controller.site.sections import Section

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORMS = "mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"
_LONGEST_LOGIN = 10_000  # characters; MQTT carries 65,535 bytes


@dataclass(frozen=True, kw_only=True)
class Broker:
    host: str
    port: int
    secure: bool

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.secure else 'mqtt'}://{host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class Password:
    given: str = field(repr=False)

    @property
    def variable(self) -> str | None:
        return self.given.removeprefix("env:") if self.given.startswith("env:") else None

    def reveal(self, environment: Mapping[str, str]) -> str:
        """Empty if its variable holds none."""
        password = environment.get(self.variable, "") if self.variable else self.given
        return password if len(password) <= _LONGEST_LOGIN else ""


def _broker(given: object) -> Broker:
    if isinstance(given, str) and "@" in given:
        raise ValueError("holds a login; move it to mqtt.username and mqtt.password")
    try:
        url = urlsplit(given.strip() if isinstance(given, str) else "")
        host, port = url.hostname or "", url.port
        bare = re.fullmatch(r"[\w.:%-]{1,253}", host) and host.encode("idna") and not url.path.strip("/")
        if bare and url.scheme in _PORTS and port != 0 and not url.query and not url.fragment:
            return Broker(host=host, port=port or _PORTS[url.scheme], secure=url.scheme == "mqtts")
    except ValueError:
        pass
    raise ValueError(f"is not a broker's URL; write {_FORMS}")


def _login_text(given: object) -> str:
    if not isinstance(given, str) or not 0 < len(given) <= _LONGEST_LOGIN:
        raise ValueError(f"must be text in quotes, of 1 to {_LONGEST_LOGIN:,} characters")
    return given


def _password(given: object) -> Password:
    text = _login_text(given)
    if text.startswith("env:") and not re.fullmatch(r"env:[A-Za-z_]\w{0,99}", text, re.ASCII):
        raise ValueError('names no variable after "env:"; write one such as "env:MQTT_PASSWORD"')
    return Password(given=text)


def _topic_level(name: str) -> str:
    if re.search("[+/#]", name):
        raise ValueError(f'"{name}" is part of a topic, so it cannot hold +, / or #; leave them out')
    return name


def _group(name: str) -> str:
    if name == "STATE":
        raise ValueError('"STATE" is where Sparkplug hosts publish; choose another group')
    return name


_Id = Annotated[f.Name, AfterValidator(_topic_level)]


class BrokerTls(Section):
    ca: f.File | None = None
    """The certificate of the authority that signed the broker's. Default: those that the system trusts."""
    certificate: f.File | None = None
    """With `key`, for a broker that asks for a client's certificate."""
    key: f.File | None = None


class Mqtt(Section):
    """Publishes the site's values and alarms as a Sparkplug B edge node."""

    url: Annotated[Broker, PlainValidator(_broker), f.as_text(_FORMS)]
    group: Annotated[_Id, AfterValidator(_group)]
    node: _Id
    """With `group`, it must be unique on the broker."""
    username: Annotated[str, PlainValidator(_login_text), f.as_text("The name to log in with")] | None = None
    password: (
        Annotated[Password, PlainValidator(_password), f.as_text('The password, or "env:VARIABLE"')] | None
    ) = None
    tls: BrokerTls | None = None
    primary_host: _Id | None = None
    """The id of the host application. While it is offline, values wait in the buffer."""

    def problems(self) -> Iterator[Problem]:
        """The rules across its keys."""
        if self.password and self.username is None:
            yield Problem("mqtt.username", "is missing; a password needs it")
        if self.tls and not self.url.secure:
            yield Problem("mqtt.tls", "would not be used; start mqtt.url with mqtts://")
        if self.tls and bool(self.tls.certificate) != bool(self.tls.key):
            missing = "key" if self.tls.certificate else "certificate"
            yield Problem(f"mqtt.tls.{missing}", "is missing; give both the certificate and its key")


def unset_password(mqtt: Mqtt | None, environment: Mapping[str, str]) -> Iterator[Problem]:
    if mqtt and mqtt.password and not mqtt.password.reveal(environment):
        remedy = "set it in the service's environment, which is read only at the start"
        yield Problem("mqtt.password", f"the variable {mqtt.password.variable} holds no password; {remedy}")
