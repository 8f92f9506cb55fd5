"""The `[mqtt]` table."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, PlainValidator

from controller.site import fields as f
from controller.site.errors import Problem
from controller.site.logins import Login, Server, parse_server

_FORMS = "mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"


def _broker(given: object) -> Server:
    if server := parse_server(given, "mqtt", {"mqtt": 1883, "mqtts": 8883}):
        return server
    raise ValueError(f"is not a broker's URL; write {_FORMS}")


def _topic_level(name: str) -> str:
    if re.search("[+/#]", name):
        raise ValueError(f'"{name}" is part of a topic, so it cannot hold +, / or #; leave them out')
    return name


def _group(name: str) -> str:
    if name == "STATE":
        raise ValueError('"STATE" is where Sparkplug hosts publish; choose another group')
    return name


_Id = Annotated[f.Name, AfterValidator(_topic_level)]


class Mqtt(Login):
    """Publishes the site's values and alarms as a Sparkplug B edge node."""

    url: Annotated[Server, PlainValidator(_broker), f.as_text(_FORMS)]
    group: Annotated[_Id, AfterValidator(_group)]
    node: _Id
    """With `group`, it must be unique on the broker."""
    primary_host: _Id | None = None
    """The id of the host application. While it is offline, values wait in the buffer."""

    def problems(self) -> Iterator[Problem]:
        """The rules across its keys."""
        yield from self.login_problems("mqtt")
        if self.tls and not self.url.secure:
            yield Problem("mqtt.tls", "would not be used; start mqtt.url with mqtts://")
