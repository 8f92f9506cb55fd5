"""URLs that hold passwords and tokens: how a site gives them, and how they are kept out of sight."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import BaseModel, BeforeValidator, Field, PlainValidator, WithJsonSchema

LONGEST_URL = 4000
MOST_RECIPIENTS = 20

_VARIABLE = re.compile(r"env:([A-Za-z_][A-Za-z0-9_]{0,99})")
_SCHEME = re.compile(r"([A-Za-z0-9]{1,32})://[^\0-\x1f\x7f]*")


@dataclass(frozen=True)
class SecretUrl:
    """A URL, or "env:NAME" for the variable that holds one. Only `reveal` gives it away."""

    _given: str = field(repr=False)

    @property
    def variable(self) -> str | None:
        return found[1] if (found := _VARIABLE.fullmatch(self._given)) else None

    @property
    def mark(self) -> str:
        """Tells it from other URLs, also after a restart."""
        return self._given if self.variable else hashlib.sha256(self._given.encode()).hexdigest()[:12]

    def reveal(self, environment: Mapping[str, str]) -> str:
        """Empty if its variable is not set."""
        return environment.get(self.variable, "").strip() if self.variable else self._given

    def __str__(self) -> str:
        return self._given if self.variable else f"{self._given.partition('://')[0]}://..."


def is_web_address(text: str) -> bool:
    try:
        url = urlsplit(text)
        usable = url.scheme in ("http", "https") and url.hostname and url.port != 0 and url.username is None
    except ValueError:
        return False
    return bool(usable and re.fullmatch(r"[!-~]+", text))


def _web_address(given: object) -> str:
    if isinstance(given, str) and (is_web_address(text := given.strip()) or _VARIABLE.fullmatch(text)):
        return text
    raise ValueError(
        'is not usable; write a URL such as "https://HOST/PATH", without user or spaces, or "env:NAME"'
    )


def _recipient(given: object) -> SecretUrl:
    text = given.strip() if isinstance(given, str) else ""
    if len(text) > LONGEST_URL:
        raise ValueError(f"is longer than the limit of {LONGEST_URL:,} characters")
    if not (_SCHEME.fullmatch(text) or _VARIABLE.fullmatch(text)):
        raise ValueError(
            'is not usable; write an Apprise URL such as "mailtos://USER:PASSWORD@HOST?to=ADDRESS", '
            'or "env:NAME" for the variable that holds one'
        )
    return SecretUrl(text)


WebAddress = Annotated[str, PlainValidator(_web_address), WithJsonSchema({"type": "string"})]
"""It stays plain text. Give its field `repr=False`, and wrap it in a `SecretUrl` for use."""

Recipients = Annotated[
    tuple[Annotated[SecretUrl, PlainValidator(_recipient), WithJsonSchema({"type": "string"})], ...],
    Field(min_length=1, max_length=MOST_RECIPIENTS),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


def recipients_in(value: object, key: str = "") -> Iterator[tuple[str, SecretUrl]]:
    """Each Apprise URL of a site, with its key. Tanks, links and the other named tables have none."""
    if isinstance(value, SecretUrl):
        yield key, value
    elif isinstance(value, BaseModel):
        for name in type(value).model_fields:
            yield from recipients_in(getattr(value, name), f"{key}.{name}".lstrip("."))
    elif isinstance(value, tuple):
        for number, item in enumerate(value):
            yield from recipients_in(item, f"{key}[{number}]")
