"""A point as a row of the register map, in the terms of a device's manual."""

from collections.abc import Iterable, Iterator

from controller.site.model import NamedPoint, Site
from controller.site.points import Command, LevelSwitch, Point, Status, show_word

HEADING = ("address", "Modicon", "point", "access", "type", "value")


def row(site: Site, named: NamedPoint) -> tuple[str, ...]:
    point = named.point
    pumps = site.links[named.owner].named_pumps if ".pumps[" in named.key and named.pump is not None else ()
    return (
        str(point.address),
        point.address.modicon,
        f"{named.key} ({pumps[named.pump or 0].name})" if pumps else named.key,
        "write" if named.is_written else "read",
        _encoding(point),
        "; ".join(_notes(site, named)),
    )


def _encoding(point: Point) -> str:
    kind = f"{point.type} {point.order}" if point.width > 1 or point.order != "ABCD" else point.type
    if point.mask:
        return f"{kind}, mask 0x{point.mask:04X}"
    return kind if point.bit is None else f"{kind}, bit {point.bit}"


def _notes(site: Site, named: NamedPoint) -> Iterator[str]:
    point = named.point
    yield _scaling(site, point) or _meaning(site, named)
    if isinstance(point, Command) and point.reset is not None:
        yield f"reset {show_word(point.reset)}"
    if point.invalid:
        yield f"no reading at {', '.join(f'{raw:.10g}' for raw in point.invalid)}"
    if point.read_back:
        yield f"read back at {point.read_back} ({point.read_back.modicon})"


def _scaling(site: Site, point: Point) -> str | None:
    if point.raw and point.range:
        ends = " to ".join(end.unit.show(end.value) for end in point.range)
        text = f"{point.raw[0]:.10g} to {point.raw[1]:.10g} is {ends}"
    elif point.unit:
        text = point.unit.symbol if point.scale == 1 else f"{point.scale:g} {point.unit.symbol} a count"
    else:
        return None
    if point.offset:
        text += f", {'plus' if point.offset > 0 else 'less'} {site.units.length.show(abs(point.offset))}"
    return text


def _words(values: Iterable[int], between: str) -> str:
    return between.join(map(show_word, values))


def _meaning(site: Site, named: NamedPoint) -> str:
    point = named.point
    on, off = ("not 0", "0") if point.mask else ("1", "0")
    if isinstance(point, Status):
        lists = {"ready": point.ready, "local": point.local, "tripped": point.tripped}
        show = show_word if point.mask else str
        return "; ".join(
            f"{name} at {', '.join(map(show, values))}" for name, values in lists.items() if values
        )
    if isinstance(point, LevelSwitch):
        side = "above" if named.role == "high_switch" else "below"
        return f"{off if point.invert else on} at or {side} {site.units.length.show(point.at)}"
    if isinstance(point, Command) and (point.on, point.off) != ((1,), 0):
        return f"on {_words(point.on, ', then ')}; off {show_word(point.off)}"
    if named.role == "watchdog":
        return "toggled" if point.address.is_bit else "a counter"
    return f"{on} while it turns" if named.role == "running" else "on or off"
