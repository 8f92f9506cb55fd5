"""Where a device is reached: its URL, taken apart."""

from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import PlainValidator

from controller.site.errors import suggest
from controller.site.fields import as_text

_FORMS = "tcp://HOST:PORT, rtu+tcp://HOST:PORT, tls://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600&parity=E"
_PORTS = {"tcp": 502, "rtu+tcp": 502, "tls": 802}
_SERIAL_DEFAULTS = {"baud": "19200", "parity": "E", "stop_bits": "1"}  # those of the Modbus serial standard


@dataclass(frozen=True)
class Endpoint:
    """`host` is the path of the port when `scheme` is "rtu"."""

    text: str = field(compare=False)
    scheme: str
    host: str
    port: int = 0
    baud: int = 0
    parity: str = "N"
    stop_bits: int = 1

    @property
    def line(self) -> tuple[str, int]:
        """Devices with the same line share one connection."""
        return self.host, self.port

    @property
    def is_rtu(self) -> bool:
        return self.scheme.startswith("rtu")

    def __str__(self) -> str:
        return self.text


def _serial(text: str, path: str, query: str) -> Endpoint:
    settings = dict(_SERIAL_DEFAULTS)
    for key, value in parse_qsl(query, keep_blank_values=True):
        if key.lower() not in settings:
            raise ValueError(f'unknown serial setting "{key}"; {suggest(key, settings)}')
        settings[key.lower()] = value.upper()
    if not settings["baud"].isdecimal() or not 50 <= int(settings["baud"]) <= 4_000_000:
        raise ValueError(f'baud "{settings["baud"]}" is not a line speed; write one such as baud=9600')
    if settings["parity"] not in ("N", "E", "O"):
        raise ValueError(f'parity "{settings["parity"]}" is not allowed; use N, E or O')
    if settings["stop_bits"] not in ("1", "2"):
        raise ValueError(f'stop_bits "{settings["stop_bits"]}" is not allowed; use 1 or 2')
    return Endpoint(
        text, "rtu", path, 0, int(settings["baud"]), settings["parity"], int(settings["stop_bits"])
    )


def parse_endpoint(given: object) -> Endpoint:
    refusal = ValueError(f"{given!r:.100} is not a device URL; write {_FORMS}")
    if not isinstance(given, str):
        raise refusal
    try:
        url = urlsplit(given.strip())
        port = url.port
    except ValueError:
        raise refusal from None
    if url.scheme == "rtu" and url.path and not url.netloc:
        return _serial(given, unquote(url.path), url.query)
    if url.scheme not in _PORTS or not url.hostname or url.path.strip("/") or url.query or port == 0:
        raise refusal
    return Endpoint(given, url.scheme, url.hostname, port or _PORTS[url.scheme])


Url = Annotated[Endpoint, PlainValidator(parse_endpoint), as_text(_FORMS)]
