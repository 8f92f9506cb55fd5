"""Tells whether two site files describe one plant.

Only values count, not their spelling. What may differ between two machines is left out: the devices' URLs
and certificates, and the paths of files. So is a key at its default, so that a release which adds a key can
pair with the one before it.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from controller.site.devices import Tls
from controller.site.endpoint import Endpoint
from controller.site.model import Site
from controller.site.units import Quantity, Unit

_TABLES = ("control", "sources", "tanks", "links", "devices", "tariffs", "calendar", "hydraulics")


def _plain(value: object) -> object:
    match value:
        case Endpoint() | Tls() | Path():
            return None
        case Quantity():
            return _plain(value.value)
        case Unit():
            return _plain(value.size)
        case float():
            return f"{value:.9g}"
        case BaseModel():
            given = (
                (key, _plain(getattr(value, key)), _default(field))
                for key, field in type(value).model_fields.items()
            )
            return {key: plain for key, plain, default in given if plain not in (default, None)}
        case Mapping():
            return {str(key): _plain(each) for key, each in value.items()}
        case tuple() | list():
            return [_plain(each) for each in value]
        case set() | frozenset():
            return sorted(map(str, value))
        case _ if is_dataclass(value):
            return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return value if value is None or isinstance(value, int | str) else str(value)


def _default(field: FieldInfo) -> object:
    return _plain(field.get_default(call_default_factory=True))


def plant_digest(site: Site) -> dict[str, str]:
    assert site.standby
    tables = {table: getattr(site, table) for table in _TABLES} | {"standby.lease": site.standby.lease}
    return {
        table: hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:16]
        for table, value in tables.items()
    }


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    return [table for table, digest in ours.items() if theirs.get(table, digest) != digest]
