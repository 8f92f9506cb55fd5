"""Rules across keys for the console, alarms, history and calendar."""

from collections.abc import Iterator
from functools import partial

from controller.site.alarm_levels import alarm_levels
from controller.site.errors import Problem, suggest
from controller.site.model import Site
from controller.site.operations import SHORTEST_INTERVAL, time_of_day
from controller.site.plant_checks import bounds_fault, unit_fault
from controller.site.sections import Check


def operations_checks(site: Site) -> Iterator[Check]:
    for check in (_console, _history, _zone_is_named):
        yield partial(check, site)
    yield lambda: site.mqtt.problems() if site.mqtt else ()
    for name in site.alarms.tanks:
        yield partial(_level_alarms, site, name)
    for name in site.calendar.targets:
        yield partial(_times, site, name)
        yield partial(_targets, site, name)


def _console(site: Site) -> Iterator[Problem]:
    console = site.console
    if bool(console.certificate) != bool(console.key):
        missing = "key" if console.certificate else "certificate"
        yield Problem(f"console.{missing}", "is missing; HTTPS needs both the certificate and its key")
    if console.proxy and not console.hosts:
        yield Problem("console.hosts", "is missing; list the names under which the proxy serves the console")


def _history(site: Site) -> Iterator[Problem]:
    history = site.history
    if not SHORTEST_INTERVAL <= history.interval <= 3600:
        yield Problem("history.interval", 'is out of range; use from "100 ms" to "1 h"')
    if history.gives("keep_samples") and history.keep_samples > history.keep:
        yield Problem("history.keep_samples", "is longer than history.keep; shorten it, or lengthen that")


def _zone_is_named(site: Site) -> Iterator[Problem]:
    if (site.calendar.targets or site.reports.daily) and site.calendar.time_zone is None:
        yield Problem("calendar.time_zone", 'is missing; times of day need one, such as "Europe/Berlin"')


def _level_alarms(site: Site, name: str) -> Iterator[Problem]:
    key = f"alarms.tanks.{name}"
    if name not in site.tanks:
        yield Problem(key, f'unknown tank "{name}"; {suggest(name, site.tanks)}')
        return
    low, high, deadband = alarm_levels(site, name)
    if high > site.tanks[name].height * (1 + 1e-9):
        yield Problem(f"{key}.high", "is above the tank's height, so it could never sound; lower it")
    if low >= high:
        yield Problem(key, "has its low alarm at or above its high alarm; move them apart")
    elif deadband >= high - low:
        yield Problem(f"{key}.deadband", "spans the whole range between the alarms; make it smaller")


def _times(site: Site, name: str) -> Iterator[Problem]:
    key, seen = f"calendar.targets.{name}", set()
    if name not in site.sources:
        yield Problem(key, f'unknown source "{name}"; {suggest(name, site.sources)}')
    if not site.calendar.targets[name]:
        yield Problem(key, 'is empty; give it times and targets, such as "22:00" = "90 %"')
    for text in site.calendar.targets[name]:
        try:
            if (time := time_of_day(text)) in seen:
                yield Problem(f"{key}.{text}", "is given twice; remove one")
            seen.add(time)
        except ValueError as error:
            yield Problem(f"{key}.{text}", str(error))


def _targets(site: Site, name: str) -> Iterator[Problem]:
    for text, target in site.calendar.targets[name].items() if name in site.sources else ():
        if fault := unit_fault(site, target.unit.dimension) or bounds_fault(site, name, target.value):
            yield Problem(f"calendar.targets.{name}.{text}", fault)
