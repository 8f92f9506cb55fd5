"""Rules across keys for a site on several machines: its controllers, and its standby."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from controller.site.errors import Problem, suggest
from controller.site.machines import readers, witnesses, writers
from controller.site.model import Site
from controller.site.sections import Check
from controller.site.standby import LONGEST_LEASE, SHORTEST_LEASE, Standby
from controller.site.units import show_time


def machine_checks(site: Site) -> Iterator[Check]:
    if site.gives("controllers"):
        yield partial(_controllers, site)
    if standby := site.standby:
        yield partial(standby.login_problems, "standby")
        for check in (_servers, _lease, _unguarded):
            yield partial(check, site, standby)


def _controllers(site: Site) -> Iterator[Problem]:
    if not site.controllers:
        yield Problem("controllers", "is empty; add a table such as [controllers.east], or remove it")
    elif problems := list(_one_for_each_link(site)):
        yield from problems
    elif all(
        end in site.tanks or end in site.zones or end in site.sources
        for link in site.links.values()
        for end in (link.tail, link.head)
    ) and all(named.point.device in site.devices for named in site.points()):
        yield from _one_master(site)


def _one_for_each_link(site: Site) -> Iterator[Problem]:
    owner: dict[str, str] = {}
    for name, controller in site.controllers.items():
        key = f"controllers.{name}.links"
        for link in controller.links:
            if link not in site.links:
                yield Problem(key, f'unknown link "{link:.100}"; {suggest(link, site.links)}')
            elif link in owner:
                where = "here twice" if owner[link] == name else f'under "{owner[link]}" too'
                yield Problem(key, f'"{link}" is listed {where}; each link must have one controller')
            owner.setdefault(link, name)
    for link in site.links:
        if link not in owner:
            yield Problem(f"links.{link}", "has no controller; add it to the links of one")


def _both(names: list[str]) -> str:
    return f'"{names[0]}" and "{names[1]}"'


def _one_master(site: Site) -> Iterator[Problem]:
    writing, talking = writers(site), readers(site)
    on_line: defaultdict[tuple[str, int], dict[str, None]] = defaultdict(dict)
    for name, device in site.devices.items():
        key, masters, users = f"devices.{name}", writing.get(name, []), talking.get(name, [])
        line = on_line[device.url.line]
        was_shared = len(line) > 1
        line |= dict.fromkeys(users)
        if len(masters) > 1:
            yield Problem(
                key,
                f"its outputs have two masters, {_both(masters)}, and either would feed its watchdog for "
                "the other; give all its links to one controller",
            )
        elif device.url.has_checksum and len(line) > 1 and not was_shared:
            yield Problem(
                f"{key}.url",
                f"is on a serial line that {_both(list(line))} would both use; give its links to one "
                "controller, or read the level through a Modbus TCP gateway. If these are the ports of two "
                "machines, name each by its path in /dev/serial/by-id",
            )
        elif masters and len(users) > 1 and device.watchdog and device.watchdog.address is None:
            other = next(user for user in users if user != masters[0])
            yield Problem(
                f"{key}.watchdog",
                f'would never fire, since "{other}" goes on reading the device when "{masters[0]}" is dead; '
                "give it the address of a counter, or put what the other reads on another device",
            )


def _servers(site: Site, standby: Standby) -> Iterator[Problem]:
    if len({server.secure for server in standby.etcd}) > 1:
        yield Problem("standby.etcd", "mixes http:// and https://; use the same for every member")
    elif standby.tls and not standby.etcd[0].secure:
        yield Problem("standby.tls", "would not be used; start each URL of standby.etcd with https://")
    if standby.username and not standby.password:
        yield Problem("standby.password", 'is missing; add it, or write "env:VARIABLE"')


def _lease(site: Site, standby: Standby) -> Iterator[Problem]:
    if standby.lease % 1 or not SHORTEST_LEASE <= standby.lease <= LONGEST_LEASE:
        yield Problem("standby.lease", f'must be whole seconds, from "{SHORTEST_LEASE} s" to "5 min"')
        return
    driving = site.driving_devices
    timeouts = {
        name: d.watchdog.timeout for name, d in site.devices.items() if d.watchdog and name in driving
    }
    needed = standby.least_watchdog(site.control.period)
    if timeouts and (timeout := min(timeouts.values())) < needed * (1 - 1e-9):
        name, longest = min(timeouts, key=timeouts.__getitem__), math.floor(standby.lease + timeout - needed)
        shorter = f', or use a lease of at most "{longest} s"' if longest >= SHORTEST_LEASE else ""
        yield Problem(
            "standby.lease",
            f'is too long: the watchdog of "{name}" would fire after {show_time(timeout)}, before the '
            f'standby has taken over; give each watchdog at least "{needed:g} s"{shorter}',
        )


def _unguarded(site: Site, standby: Standby) -> Iterator[Problem]:
    """An instance that loses its lease writes nothing more, not even a stop."""
    if witnesses(site):
        return
    driving = site.driving_devices
    for name, device in site.devices.items():
        if name in driving and device.watchdog is None:
            yield Problem(
                f"devices.{name}.watchdog",
                "is missing, so its links would run on through any limit when neither instance may write; "
                "a site with a standby needs it, unless the standby can read the counter of another device",
            )
