"""Warnings about watchdogs and lines."""

from collections.abc import Iterator

from controller.cli.review.names import listed
from controller.modbus.timing import line_times
from controller.site.errors import Problem
from controller.site.model import Site
from controller.site.units import show_time


def watchdogs(site: Site) -> Iterator[Problem]:
    period, driving = site.control.period, site.driving_devices
    for name, device in site.devices.items():
        if device.watchdog is None and name in driving:
            yield Problem(
                f"devices.{name}",
                "has no watchdog, so if the service or the connection dies its links run on, through "
                'any level limit; add watchdog = { address = "holding:99", timeout = "..." }, or '
                'watchdog = { timeout = "..." } for its own communication timeout',
            )
        elif device.watchdog and device.watchdog.timeout < 2 * period + device.exchange_time:
            yield Problem(
                f"devices.{name}.watchdog.timeout",
                f"is too short: one slow reply would trip it, at a period of {show_time(period)} and a "
                f"timeout of {show_time(device.exchange_time)}; "
                f"use at least {show_time(3 * period + 2 * device.exchange_time)}",
            )


def busy_lines(site: Site) -> Iterator[Problem]:
    period = site.control.period
    for names, seconds in line_times(site):
        # A probe of a dead unit holds its line for one timeout.
        probe = max(site.devices[name].exchange_time for name in names) * (len(names) > 1)
        if seconds and 2 * seconds + probe > period:
            dead = f", and a dead unit holds the line for {show_time(probe)} more" if probe else ""
            yield Problem(
                f"devices.{names[0]}.url",
                f"a cycle's requests to {listed(names)} take at least {show_time(seconds)} before any "
                f"time to answer{dead}, so cycles will fall behind; use a period of at least "
                f"{show_time(2 * seconds + probe)}, or a faster line",
            )
