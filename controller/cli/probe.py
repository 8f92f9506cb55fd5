"""`stillwell probe`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.shell import ControllerName
from controller.cli.table import table
from controller.errors import UserError

if TYPE_CHECKING:
    from controller.field import DeviceReport, Finding
    from controller.site.model import Site


def _option(metavar: str, text: str, default: str | bool = False) -> object:
    return typer.Option(metavar=metavar, help=text, show_default=default)


def probe(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="SITE", help="The site file. Not with --search.", show_default=False),
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Then show each change, until Ctrl-C.")] = False,
    search: Annotated[
        str | None, _option("LINE", "Find the devices on one line: a serial port, or a device URL.")
    ] = None,
    units: Annotated[str | None, _option("LIST", "The unit ids to search, such as 1-10,247.", "all")] = None,
    address: Annotated[str | None, _option("WHERE", "What the search reads.", "holding:0")] = None,
    timeout: Annotated[
        str | None, _option("TIME", "How long the search waits for a unit.", "100 ms serial, else 500 ms")
    ] = None,
    controller: ControllerName = None,
) -> None:
    """Read every point and show it, or find devices. Writes nothing. Exit code 1 if anything is not good."""
    if search is not None:
        if path or watch or controller:
            raise UserError("--search needs no site file and has no points to watch; give it on its own")
        from controller.cli.search import search_line

        raise typer.Exit(search_line(search, units, address, timeout))
    if path is None:
        raise UserError("give a site file, or find a device with --search, as in --search /dev/ttyUSB0")
    if (units, address, timeout) != (None, None, None):
        raise UserError("--units, --address and --timeout are for --search; a site file has its own")
    raise typer.Exit(_probe_points(path, watch, controller))


def _probe_points(path: Path, watch: bool, controller: str | None) -> int:
    import asyncio

    from controller.field import probe_site
    from controller.service.parts import part_of
    from controller.site.load import load_site

    site = part_of(load_site(path), controller)
    if not any(site.points()):
        raise UserError(f"{path} has no points to read; add a device, and a level to each tank")
    for name, device in site.devices.items():
        if device.watchdog and device.watchdog.address is None:
            print(
                f"Reading {name} feeds its own communication timeout: if it runs, it will not stop by itself "
                f"{'while you watch' if watch else 'until that time has passed anew'}.",
                file=sys.stderr,
                flush=True,
            )
    reports = asyncio.run(probe_site(site))
    for name, report in reports.items():
        print(f"{name}: {site.devices[name].url}, unit {site.devices[name].unit_id}")
        _print_report(report)
    findings = [finding for report in reports.values() for finding in report.findings]
    good = sum(finding.fault is None for finding in findings)
    refused = sum(bool(read.fault) for report in reports.values() for read in report.merged)
    but = f", but {refused} of the service's reads would fail" if refused else ""
    print(f"{good} of {len(findings)} points are good{but}.", flush=True)
    if watch:
        findings = _watch(site, findings)
    return int(bool(refused) or any(finding.fault for finding in findings))


def _print_report(report: "DeviceReport") -> None:
    rows = [("point", "address", "raw words", "value", "quality")]
    for finding in report.findings:
        rows.append((finding.named.key, _where(finding), *_cells(finding, "good")))
        rows += [("", f"if {change}", *_cells(other, "plausible")) for change, other in finding.others]
    print(*table(rows), sep="\n")
    for read in report.merged:
        print(f"  The service reads {read.count} from {read.address} in one request: {read.fault or 'good'}")
    print()


def _where(finding: "Finding") -> str:
    point = finding.named.point
    part = f" mask 0x{point.mask:04X}" if point.mask else "" if point.bit is None else f" bit {point.bit}"
    return f"{point.read_address} ({point.read_address.modicon}){part}"


def _cells(finding: "Finding", good: str) -> tuple[str, str, str]:
    return " ".join(f"{word:04X}" for word in finding.words), finding.value, finding.fault or good


def _watch(site: "Site", findings: "list[Finding]") -> "list[Finding]":
    """What was last seen of each point."""
    import asyncio

    from controller.field import watch_site

    last = {finding.named.key: finding for finding in findings}
    width = max(map(len, last), default=0)

    def show(finding: "Finding") -> None:
        last[finding.named.key] = finding
        cells = time.strftime("%H:%M:%S"), finding.named.key.ljust(width), *_cells(finding, "good")
        print(*filter(None, cells), sep="  ", flush=True)

    with suppress(KeyboardInterrupt):
        print("\nWatching for changes. Ctrl-C ends it.", flush=True)
        asyncio.run(watch_site(site, findings, show))
    return list(last.values())
