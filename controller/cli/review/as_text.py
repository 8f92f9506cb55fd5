"""`stillwell check`, for people: in the site's own units, with the verdict last, where the eye lands."""

import math
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence

import typer

from controller.cli.review import cost, registers, standby
from controller.cli.review.findings import Review
from controller.cli.review.names import listed, place
from controller.cli.table import table
from controller.site.errors import MOST_SHOWN, Problem
from controller.site.model import Link, NamedPoint
from controller.site.units import Unit, show_count, show_time


def report(review: Review) -> Iterator[str]:
    site = review.site
    parts = {noun: len(getattr(site, f"{noun}s")) for noun in ("tank", "link", "source", "device")}
    counts = [show_count(number, noun) for noun, number in parts.items() if number]
    period = show_time(site.control.period)
    yield f"{_bold(site.name)}: {listed(counts)}, balanced by {site.control.balance} every {period}"
    yield from _section("Pieces", _pieces(review))
    yield from _section("Tanks", _tanks(review))
    yield from _section("Links", _links(review))
    yield from _section("Pumps that start and stop by level", _switched(review))
    yield from _section("Fallbacks", _fallbacks(review))
    yield from _section("Tariffs", table(cost.tariff_rows(site, review.price_files)))
    yield from _section("Power", table(cost.power_rows(site)))
    yield from _section("Reserves that a plan keeps", table(cost.reserve_rows(site)))
    yield from _section("Controllers", _controllers(review))
    yield from _section("Standby", [_prose(line) for line in standby.summary(site)])
    yield from _register_map(review)
    yield from _section("Warnings", _findings(review.warnings), "yellow")
    yield from _section("Problems", _findings(review.problems), "red")
    warnings = f", with {show_count(len(review.warnings), 'warning')}" if review.warnings else ""
    yield ""
    if review.problems:
        yield _bold(
            f"The site is valid, but cannot be balanced: {show_count(len(review.problems), 'problem')}.",
            "red",
        )
    else:
        yield _bold(f"The site is valid and can be balanced{warnings}.", "green")


def _bold(text: str, colour: str | None = None) -> str:
    return typer.style(text, fg=colour, bold=True)


def _section(title: str, lines: list[str], colour: str | None = None) -> list[str]:
    return ["", _bold(title, colour), *lines] if lines else []


def _prose(text: str, hanging: int = 0, indent: int = 2) -> str:
    """Wrapped for a terminal, and one line for a pipe."""
    if not sys.stdout.isatty():
        return " " * indent + text
    width = min(shutil.get_terminal_size().columns, 110)
    return textwrap.fill(text, width, initial_indent=" " * indent, subsequent_indent=" " * (indent + hanging))


def _findings(findings: Sequence[Problem]) -> list[str]:
    lines = [
        _prose(line, hanging=2, indent=4 if number else 2)
        for finding in findings[:MOST_SHOWN]
        for number, line in enumerate(str(finding).split("\n"))
    ]
    return lines + [f"  ... and {len(findings) - MOST_SHOWN:,} more; --json has all"] * (
        len(findings) > MOST_SHOWN
    )


def _amount(unit: Unit, value: float) -> str:
    """To three figures, which is all that an estimate deserves; nothing for zero."""
    return unit.show(float(f"{value / unit.size:.3g}") * unit.size) if value else ""


def _pieces(review: Review) -> list[str]:
    site, rows = review.site, [("tanks", "settle at", "interior point condition")]
    blocked = {tank for bottleneck in review.bottlenecks for tank in bottleneck.tanks}
    followed = {zone: group.targets for group in review.followers for zone in group.zones[:1]}
    for piece in review.pieces:
        targets = [
            f"{site.balance_unit.show(value)} ({owner.partition('.')[2]})"
            for zone in piece.zones
            for owner, value in followed.get(zone, {}).items()
        ]
        goal = listed(list(dict.fromkeys(targets))) if targets else f"a common {site.control.balance}"
        if len(piece.zones) == 1 and not targets:
            goal = "no link reaches it"
        rows.append((listed(piece.tanks), goal, "met" if blocked.isdisjoint(piece.tanks) else "not met"))
    return table(rows)


def _tanks(review: Review) -> list[str]:
    """A zone has a row for what its tanks share, with one beneath it for each tank."""
    site, network = review.site, review.network
    flows = "max_demand", "reserve", "max_inflow", "reserve at max"
    heading = ("tank", "limits", "volume", *flows, "buffer at min", "buffer at max", "full flow")
    rows: list[tuple[str, ...]] = [heading]
    volumes = dict(zip(site.tanks, review.tank_volumes.tolist(), strict=True))
    for zone, (name, tanks) in enumerate(site.zones.items()):
        if not site.tanks[tanks[0]].zone:
            rows.append(_tank_row(review, name, tanks, network.usable[zone], zone))
            continue
        rows.append(_tank_row(review, f"zone {name}", tanks, network.usable[zone], zone))
        rows += [_tank_row(review, f"  {tank}", [tank], volumes[tank], None) for tank in tanks]
    note = "Links slow down inside a buffer and leave the reserve to consumers. Volume is between the limits."
    return [*table(rows), "", _prose(note)]


def _tank_row(
    review: Review, label: str, names: list[str], volume: float, zone: int | None
) -> tuple[str, ...]:
    units, tanks = review.site.units, [review.site.tanks[name] for name in names]
    limits = f"{units.length.show(tanks[0].min_level)} to {units.length.show(tanks[0].max_level)}"
    demand, inflow = sum(tank.max_demand for tank in tanks), sum(tank.max_inflow for tank in tanks)
    kept, fills = [""] * 4, ""
    if zone is not None:
        amounts = *review.reserves[:, zone], *review.buffer[:, zone]
        kept = [_amount(units.volume, amount) for amount in amounts]
        low, room = (review.closed[:, zone] + review.buffer[:, zone]) / volume
        fills = f"{100 * low:.0f} to {100 * (1 - room):.0f} % full" if low < 1 - room else "never"
    return (
        label,
        limits if len(tanks) == 1 else "",
        _amount(units.volume, volume),
        units.flow.show(demand) if demand else "",
        kept[0],
        units.flow.show(inflow) if inflow else "",
        *kept[1:],
        fills,
    )


def _equipment(link: Link) -> str:
    if link.run:
        return "drive" if link.has_drives else "fixed-speed pump"
    if not link.pumps:
        return link.kind
    duty = show_count(link.max_running, "drive") if link.has_drives else link.max_running
    standby = link.pumps - link.max_running
    return f"station of {duty}" + f" + {standby} standby" * bool(standby)


def _links(review: Review) -> list[str]:
    site, gains = review.site, review.gains
    rows = [("link", "kind", "from", "to", "max_flow", "lag", "horizon", "band", "integral time")]
    for number, (name, link) in enumerate(site.links.items()):
        time, time_given = gains.integral_time[number], link.integral_time or site.control.integral_time
        band = _amount(site.balance_unit, gains.band[number]) + " *" * bool(gains.automatic[number])
        integral = "off" if math.isinf(time) else show_time(time) + " *" * (not time_given)
        rows.append(
            (
                name,
                _equipment(link),
                place(site, link.tail),
                place(site, link.head),
                site.units.flow.show(link.max_flow),
                show_time(link.lag) if link.lag else "",
                show_time(review.guard.horizon[number]),
                "" if gains.switched[number] else band,
                "" if gains.switched[number] else integral,
            )
        )
    note = "The horizon is the longest that a setpoint can stay in force."
    tuned = any(cell.endswith(" *") for row in rows for cell in row[-2:])
    return (
        [*table(rows), "", _prose(note + " Gains with * are tuned automatically." * tuned)]
        if site.links
        else []
    )


def _switched(review: Review) -> list[str]:
    names, length = list(review.site.links), review.site.units.length
    rows = [("station", "tank", "starts at", "stops at")]
    for number, levels in sorted(review.switch_levels.items()):
        rows.append((names[number], levels.tank, _amount(length, levels.start), _amount(length, levels.stop)))
    note = "These are for a station's first pump, while the tanks around it are near their targets."
    return [*table(rows), "", _prose(note)] if review.switch_levels else []


def _fallbacks(review: Review) -> list[str]:
    show, rows = review.site.units.length.show, [("link", "device", "once the watchdog has fired")]
    for name, link in review.site.links.items():
        if (fallback := link.fallback) is None:
            continue
        if fallback.run and fallback.every:
            rule = f"runs for {show_time(fallback.run)} in every {show_time(fallback.every)}"
        else:
            verb = f"fills {link.head}" if fallback.fills else f"empties {link.tail}"
            rule = f"{verb} from {show(fallback.start or 0.0)} to {show(fallback.stop or 0.0)}"
        rows.append((name, link.device or "", rule))
    return table(rows) if len(rows) > 1 else []


def _controllers(review: Review) -> list[str]:
    rows: list[tuple[str, ...]] = [("controller", "writes the links", "on", "reads the tanks", "also reads")]
    for name, duty in review.duties.items():
        tanks = [tank + " *" * (tank in duty.shared_tanks) for tank in duty.tanks]
        rows.append((name, *map(listed, (duty.links, duty.devices_written, tanks, duty.devices_read))))
    note = "A tank with * is shared: each controller may use a fixed share of its room."
    shared = any(duty.shared_tanks for duty in review.duties.values())
    return [*table(rows), *["", _prose(note)] * shared] if review.duties else []


def _register_map(review: Review) -> Iterator[str]:
    devices = review.site.devices
    if not devices:
        yield from _section(
            "Registers", [_prose("None: without devices, the site runs offline or from Python.")]
        )
    points: dict[str, list[NamedPoint]] = {name: [] for name in devices}
    for named in sorted(review.site.points(), key=lambda named: named.point.address):
        points[named.point.device].append(named)
    for name, device in devices.items():
        rows = [registers.HEADING, *(registers.row(review.site, named) for named in points[name])]
        title = f"Registers of {name} ({device.url}, unit {device.unit_id})"
        yield from _section(title, table(rows) or [_prose("None.")])
