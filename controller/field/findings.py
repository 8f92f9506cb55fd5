"""What the registers of one point say, in words, and whether that can be right."""

from dataclasses import dataclass

import numpy as np

from controller.modbus.codec import Codec
from controller.site.model import NamedPoint, Site
from controller.site.points import Command, LevelSwitch, Status, show_word
from controller.site.units import PERCENT, Unit

# A float with its bytes out of order is often almost zero, but not quite. These are shares of its range.
_TINY_LEVEL, _TINY_FLOW = 1e-5, 1e-12
_OVER = 1.5  # of max_flow or max_speed: the most that a meter or a setpoint can plausibly show


@dataclass(frozen=True)
class Finding:
    named: NamedPoint
    words: tuple[int, ...] = ()
    value: str = ""
    fault: str | None = None
    """None for a good reading."""
    others: tuple[tuple[str, "Finding"], ...] = ()
    """What other settings would give."""


def judge(site: Site, named: NamedPoint, words: tuple[int, ...]) -> Finding:
    image, codec = np.array(words, dtype=np.uint16), Codec([named.point], [0])
    raw, fault = codec.raw(image), None
    if codec.no_reading(image, raw)[0]:
        value, fault = f"{raw[0]:.10g}", "no reading (NaN, or listed as invalid)"
    elif named.point.dimension:
        value, fault = _measurement(site, named, codec, float(raw[0]))
    else:
        value = _state(site, named, int(raw[0]))
    return Finding(named=named, words=words, value=value, fault=fault)


def _state(site: Site, named: NamedPoint, raw: int) -> str:
    point = named.point
    if isinstance(point, Status):
        meaning = "ready" if raw in point.ready else point.reasons.get(raw, "not ready")
        return f"{show_word(raw) if point.mask else raw} ({meaning})"
    if isinstance(point, LevelSwitch):
        return _switch(site, named.role == "high_switch", point, bool(raw))
    if isinstance(point, Command):
        return _command(point, raw)
    if named.role == "running":
        return "on (running)" if raw else "off (at rest)"
    return ("on" if raw else "off") if point.type == "bool" else str(raw)


def _switch(site: Site, is_high: bool, point: LevelSwitch, on: bool) -> str:
    """Where it says that the water is, so that a wrong `invert` shows beside the level."""
    active = on != point.invert
    side = "at or " * active + ("above" if active == is_high else "below")
    return f"{'on' if on else 'off'} (water {side} {site.units.length.show(point.at)})"


def _command(point: Command, raw: int) -> str:
    """Any other value is no fault: a drive that has just been switched on holds 0."""
    names = dict.fromkeys(point.on, "starting") | {point.reset: "reset", point.on[-1]: "on", point.off: "off"}
    return names.get(raw) or f"{show_word(raw)} (neither on nor off)"


def _scale(site: Site, named: NamedPoint) -> tuple[Unit, float, float, float]:
    """The unit to show, the least and greatest plausible values, and by how much a reading may miss them."""
    point = named.point
    if named.role in ("level", "backup_level"):
        tank = site.tanks[named.owner]
        ends = sorted((raw - point.zero) * point.gain for raw in point.span)
        return site.units.length, max(0.0, ends[0]), min(tank.height, ends[1]), tank.tolerance
    link = site.links[named.owner]
    if point.dimension == "percentage":
        unit, high = PERCENT, 1.0
    elif point.dimension == "speed" and link.max_speed:
        unit, high = link.max_speed.unit, _OVER * link.max_speed.value
    else:
        unit, high = site.units.flow, _OVER * link.max_flow
    return unit, 0.0 if link.kind == "pump" else -high, high, high / 50


def _measurement(site: Site, named: NamedPoint, codec: Codec, raw: float) -> tuple[str, str | None]:
    point, (unit, low, high, margin) = named.point, _scale(site, named)
    value = float(codec.to_si(np.array([raw]))[0])
    shown, tiny = unit.show(value), high * (_TINY_LEVEL if point.dimension == "length" else _TINY_FLOW)
    own = point.range[0].unit if point.range else point.unit
    if own and (point.offset or own.written_as != own.dimension):  # as the sensor's own display has it
        shown += f" ({own.show(point.offset - value if point.scale < 0 else value - point.offset)})"
    if (
        codec.beyond_range(np.array([raw]), np.array([margin]))[0]
        or not low - margin <= value <= high + margin
    ):
        return shown, f"out of range ({unit.show(low)} to {unit.show(high)})"
    # An offset would hide that the number itself is almost zero.
    size = abs(raw * point.gain) if point.offset and not point.raw else abs(value)
    return shown, "implausibly small" if not point.is_whole and 0 < size < tiny else None
