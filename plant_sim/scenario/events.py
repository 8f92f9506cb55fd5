"""What can be made to happen to a plant. `KINDS` says what each kind of event acts on, and its keys."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, Field, PlainValidator

from controller.errors import UserError
from controller.site import fields as f
from controller.site.errors import Problem, suggest
from controller.site.model import Link, Pump, Site, Tank
from controller.site.points import RAW_LIMITS, Point, Status
from controller.site.sections import Section, read_sections


@dataclass(frozen=True)
class Kind:
    target: Literal["tank", "link", "device"] | None
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


KINDS = {
    "demand": Kind("tank", ("flow",)),
    "leak": Kind("tank", ("flow",)),
    "sensor_stuck": Kind("tank", (), ("level", "sensor")),
    "sensor_drift": Kind("tank", ("offset", "over"), ("sensor",)),
    "sensor_jump": Kind("tank", ("offset",), ("sensor",)),
    "sensor_invalid": Kind("tank", (), ("raw", "sensor")),
    "sensor_out_of_range": Kind("tank", (), ("sensor",)),
    "stuck": Kind("link"),
    "tripped": Kind("link", (), ("pump",)),
    "local": Kind("link", (), ("drive",)),
    "warning": Kind("link", ("bit",), ("pump",)),
    "silent": Kind("device", (), ("on",)),
    "slow": Kind("device", ("delay",), ("on",)),
    "late": Kind("device", (), ("delay", "on")),
    "exception": Kind("device", (), ("code", "on")),
    "short_reply": Kind("device", (), ("length",)),
    "wrong_echo": Kind("device", (), ("field",)),
    "reboot": Kind("device"),
    "ignores_writes": Kind("device"),
    "clamps_writes": Kind("device", ("drive",)),
    "setpoints_lapse": Kind("device", ("delay",)),
    "closes_idle": Kind("device", ("delay",)),
    "one_connection": Kind("device"),
    "deaf_after_connect": Kind("device", ("delay",)),
    "needs_gap": Kind("device", ("delay",)),
    "acknowledges": Kind("device", (), ("delay",)),
    "stray_byte": Kind("device"),
    "bad_checksum": Kind("device"),
    "wrong_unit": Kind("device"),
    "wrong_transaction": Kind("device"),
    "duplicate_reply": Kind("device", (), ("delay",)),
    "local_echo": Kind("device"),
    "line_speed": Kind("device"),
    "service_down": Kind(None, (), ("controller",)),
}
REBOOT_TIME = 2.0
_WITH_CHECKSUM, _WITH_TRANSACTION = ("rtu", "ascii", "rtu+tcp", "ascii+tcp"), ("tcp", "udp", "tls")
_SCHEMES = {
    "stray_byte": _WITH_CHECKSUM,
    "bad_checksum": _WITH_CHECKSUM,
    "local_echo": _WITH_CHECKSUM,
    "wrong_transaction": _WITH_TRANSACTION,
    "duplicate_reply": _WITH_TRANSACTION,
    "line_speed": ("rtu", "ascii"),
}
"""The events that only some transports can have."""

Sensor: TypeAlias = Literal["main", "backup"]


def sensor_point(tank: Tank, sensor: Sensor) -> Point | None:
    return tank.backup_level if sensor == "backup" else tank.level


def _name_or_number(given: object) -> str | int:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise ValueError('must be a pump\'s name, such as "P1", or its number from 1')
    return given


def _known_kind(kind: str) -> str:
    if kind not in KINDS:
        raise ValueError(f'"{kind}" is not a kind of event; {suggest(kind, KINDS)}')
    return kind


class Event(Section):
    kind: Annotated[str, f.lower_case, AfterValidator(_known_kind)]
    at: f.Time = 0.0
    duration: f.PositiveTime | None = None
    """Default: to the end, except for a reboot."""
    tank: str | None = None
    link: str | None = None
    device: str | None = None
    controller: str | None = None
    sensor: Annotated[Sensor, f.lower_case] = "main"
    pump: Annotated[str | int, PlainValidator(_name_or_number)] | None = None

    flow: f.SignedFlow = 0.0
    level: f.Elevation | None = None
    offset: f.Elevation = 0.0
    over: f.PositiveTime = 1.0
    raw: Annotated[float, Field(strict=True)] | None = None
    drive: f.SignedShare = 0.0
    bit: Annotated[f.Whole, Field(ge=0, le=31)] = 0
    delay: f.PositiveTime | None = None
    on: Annotated[Literal["reads", "writes", "both"], f.lower_case] = "both"
    code: Annotated[f.Whole, Field(ge=1, le=255)] = 4
    length: Annotated[f.Whole, Field(ge=0, le=125)] | None = None
    field: Annotated[Literal["address", "value"], f.lower_case] = "address"

    @property
    def subject(self) -> str:
        target = KINDS[self.kind].target
        return str(getattr(self, target)) if target else self.controller or "the service"

    def pump_in(self, link: Link) -> int | None:
        """The place of `pump` in its station, from 0; None if it has no such pump."""
        if isinstance(self.pump, int):
            return self.pump - 1 if 1 <= self.pump <= link.pumps else None
        return link.pump_names.index(self.pump) if self.pump in link.pump_names else None

    def statuses_in(self, link: Link) -> list[Status]:
        """Those of `pump`, or else all that the link and its pumps have."""
        place = self.pump_in(link)
        owners = [link, *link.named_pumps] if place is None else link.named_pumps[place : place + 1]
        return [owner.status for owner in owners if isinstance(owner, Link | Pump) and owner.status]

    @property
    def lasts(self) -> float:
        return self.duration or (REBOOT_TIME if self.kind == "reboot" else math.inf)

    def covers(self, writing: bool) -> bool:
        return self.on != ("reads" if writing else "writes")


def event_problems(site: Site, prefix: str, event: Event) -> Iterator[Problem]:
    kind = KINDS[event.kind]
    needed = (kind.target, *kind.required) if kind.target else kind.required
    allowed = (*needed, *kind.optional, "duration")
    for key in sorted(event.model_fields_set - {"kind", "at", *allowed}):
        yield Problem(
            prefix + key, f'does not go with kind = "{event.kind}", which takes {", ".join(allowed)}'
        )
    for key in needed:
        if not event.gives(key):
            yield Problem(prefix + key, f'is missing; kind = "{event.kind}" needs it')
    known = getattr(site, f"{kind.target}s") if kind.target else {}
    if kind.target and event.gives(kind.target) and event.subject not in known:
        remedy = suggest(event.subject, known)
        yield Problem(prefix + kind.target, f'unknown {kind.target} "{event.subject}"; {remedy}')
    if event.controller is not None and event.controller not in site.controllers:
        remedy = suggest(event.controller, site.controllers)
        remedy = (
            remedy if site.controllers else "this run has one process for the whole site, so remove the key"
        )
        yield Problem(f"{prefix}controller", f'unknown controller "{event.controller}"; {remedy}')
    device, schemes = site.devices.get(event.device or ""), _SCHEMES.get(event.kind)
    if device and schemes and device.url.scheme not in schemes:
        remedy = f"use it on a device with one of: {', '.join(f'{scheme}://' for scheme in schemes)}"
        yield Problem(f"{prefix}kind", f'"{event.kind}" cannot happen on {device.url.scheme}://; {remedy}')
    if event.kind == "leak" and event.flow < 0:
        yield Problem(f"{prefix}flow", 'must be zero or more; for water that runs in, use kind = "demand"')
    if not (0 if event.kind == "clamps_writes" else -1) <= event.drive <= 1:
        yield Problem(f"{prefix}drive", 'is more than the link can do; use "0 %" to "100 %"')
    if tank := site.tanks.get(event.tank or ""):
        point = sensor_point(tank, event.sensor)
        if event.sensor == "backup" and point is None:
            yield Problem(
                f"{prefix}sensor", f'"{event.tank}" has no backup_level; add one, or remove this key'
            )
        if event.raw is not None and point and not _can_hold(point, event.raw):
            yield Problem(f"{prefix}raw", f"{event.raw:g} cannot occur in a {point.type}; give one that can")
    link = site.links.get(event.link or "")
    if link and event.pump is not None and event.pump_in(link) is None:
        names = "".join(f'"{pump.name}", ' for pump in link.named_pumps)
        remedy = f"use {names}{'or ' * bool(names)}a number from 1 to {link.pumps}"
        remedy = remedy if link.pumps else "it is not a station, so remove this key"
        yield Problem(f"{prefix}pump", f'"{event.link}" has no pump "{event.pump}"; {remedy}')
    elif link and event.kind == "warning":
        widths = [16 * s.width for s in event.statuses_in(link) if s.is_whole and not s.address.is_bit]
        if not widths:
            yield Problem(
                f"{prefix}link", f'"{event.link}" has no status word; give it a status in a register'
            )
        elif event.bit >= min(widths):
            yield Problem(f"{prefix}bit", f"is past the end of the status word; use 0 to {min(widths) - 1}")


def refuse_offline_only(event: Event) -> None:
    if event.kind == "service_down":
        remedy = "stop the master yourself, or play the scenario with `stillwell-sim run`"
        raise UserError(
            f"service_down works offline only, as a served plant does not run its master; {remedy}"
        )


def _can_hold(point: Point, raw: float) -> bool:
    low, high = RAW_LIMITS[point.type]
    if point.is_whole:
        return raw.is_integer() and low <= raw < 2 ** (16 * point.width)
    return not math.isfinite(raw) or low <= raw <= high


def parse_event(site: Site, table: dict[str, Any]) -> Event:
    """One event from its keys, as a scenario file would give them. Raises SiteError."""
    return read_sections(Event, table, Path("the event"), lambda e: [partial(event_problems, site, "", e)])
