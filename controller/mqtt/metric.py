"""What a metric is, and how the site's names become part of its name."""

import re
from collections import Counter
from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple, TypeAlias

Value: TypeAlias = bool | int | float | str | None

_LIKE_AN_ESCAPE = re.compile("_x[0-9a-f]", re.IGNORECASE)


class DataType(IntEnum):
    """Sparkplug's numbers."""

    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


class Metric(NamedTuple):
    name: str
    datatype: DataType
    unit: str = ""


def folders(parent: str, names: Collection[str]) -> dict[str, str]:
    """A folder under `parent` for each name. They differ even for a host that ignores letter case."""
    spellings = Counter(name.lower() for name in names)
    return {name: f"{parent}/{_escaped(name, spellings[name.lower()] > 1)}" for name in names}


def _escaped(name: str, capitals_too: bool) -> str:
    """Keeps what Ignition allows in a tag's name, and writes the rest as _xHEX_, which can be undone."""

    def stays(at: int, character: str) -> bool:
        if character == "_":
            return not _LIKE_AN_ESCAPE.match(name, at)
        if capitals_too and character != character.lower():
            return False
        return character.isalpha() or character.isdecimal() or (at > 0 and character in " -':()")

    # Java sees a character beyond the basic plane as two, neither of them a letter.
    return "".join(c if stays(at, c) and ord(c) < 0x10000 else f"_x{ord(c):X}_" for at, c in enumerate(name))
