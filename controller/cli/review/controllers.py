"""What each of a site's controllers reads and writes, and what is lost when they run apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.cli.review.names import listed, tanks_of
from controller.law.aims import Aims
from controller.law.division import Division
from controller.law.tuning import Gains
from controller.site.errors import Problem
from controller.site.machines import owners, readers, tanks_read
from controller.site.secret_urls import SecretUrl


@dataclass(frozen=True, kw_only=True)
class Duty:
    links: list[str]
    tanks: list[str]
    shared_tanks: list[str]
    """Those of `tanks` at which another controller's link ends too."""
    devices_written: list[str]
    devices_read: list[str]
    """Without those that it writes."""


def duties(division: Division) -> dict[str, Duty]:
    site, order = division.site, {name: number for number, name in enumerate(division.site.tanks)}
    shared = set(tanks_of(division.network, _shared_zones(division)))
    found = {
        name: Duty(
            links=list(site.controllers[name].links),
            tanks=sorted(tanks, key=order.__getitem__),
            shared_tanks=sorted(tanks & shared, key=order.__getitem__),
            devices_written=[],
            devices_read=[],
        )
        for name, tanks in tanks_read(site).items()
    }
    users = readers(site)
    for device in site.devices:
        writes = site.devices[device].watchdog or device in division.driving
        for name in users.get(device, ()):
            is_master = writes and division.masters[device] == name
            (found[name].devices_written if is_master else found[name].devices_read).append(device)
    return found


def _shared_zones(division: Division) -> list[int]:
    return [zone for zone in range(division.network.zones) if len(division.controllers_at(zone)) > 1]


def losses(division: Division, aims: Aims, gains: Gains) -> Iterator[Problem]:
    yield from _at_shared_tanks(division)
    yield from _plans(division)
    yield from _circles(division)
    yield from _turns(division, aims, gains)
    yield from _targets(division, aims)
    site = division.site
    if unread := sorted(site.tanks.keys() - set().union(*tanks_read(site).values())):
        yield Problem(
            "controllers",
            f"no link ends at {listed(unread)}, so no controller reads the level there or raises its alarms",
        )
    if site.alarms.heartbeat and len(site.controllers) > 1 and not SecretUrl(site.alarms.heartbeat).variable:
        yield Problem(
            "alarms.heartbeat",
            'would go on while any one controller lives; write "env:NAME", and give each machine its own URL',
        )


def _at_shared_tanks(division: Division) -> Iterator[Problem]:
    tanks = division.site.tanks
    shared = tanks_of(division.network, _shared_zones(division))
    if supplying := [name for name in shared if tanks[name].max_demand]:
        yield Problem(
            "controllers",
            f"no controller sees all the flows of {listed(supplying)}, so the demand there is not learnt: "
            "there is no leak alarm, and the reports give no consumption",
        )
    for name in shared:
        if tanks[name].on_unknown_level == "estimate":
            remedy = "" if tanks[name].backup_level else "; give it a backup_level"
            yield Problem(
                f"tanks.{name}.on_unknown_level",
                "cannot be followed, since no controller sees all the tank's flows: its level is not "
                f"estimated, and without a reading its links stop{remedy}",
            )


def _plans(division: Division) -> Iterator[Problem]:
    site, metering = division.site, dict[str, list[str]]()
    for name, controller in site.controllers.items():
        priced = [link for link in controller.links if site.links[link].tariff]
        if priced and not division.can_plan(name):
            why = "pipes join its tanks to others" if site.hydraulics.effects else "it shares a tank"
            yield Problem(
                f"controllers.{name}",
                f"cannot plan, because {why}: {listed(priced)} will hold the targets whatever the price, "
                "with no reserve and no cost in the reports; to plan, give it every link at its tanks",
            )
        else:
            for tariff in {site.links[link].tariff or "" for link in priced}:
                metering.setdefault(tariff, []).append(name)
    for tariff, names in metering.items():
        if len(names) > 1 and site.tariffs[tariff].peak_charge:
            yield Problem(
                f"tariffs.{tariff}.peak_charge",
                f"is planned by {listed(names)}, each for its own peak; on one meter, their peaks may add up",
            )


def _circles(division: Division) -> Iterator[Problem]:
    if links := [name for name, on in zip(division.site.links, division.in_unseen_loop, strict=True) if on]:
        yield Problem(
            "controllers",
            f"water can go round through {listed(links)}, and no controller sees the whole loop to cancel "
            "that at once. It dies away over several integral times, and pumps run for nothing meanwhile; "
            "give all the links of each loop to one controller",
        )


def _turns(division: Division, aims: Aims, gains: Gains) -> Iterator[Problem]:
    site, groups = division.site, dict[tuple[int, bool], list[str]]()
    names, owner = list(site.links), owners(site)
    for link in np.flatnonzero(gains.switched).tolist():
        groups.setdefault((int(aims.served[link]), bool(aims.serves_head[link])), []).append(names[link])
    for stations in groups.values():
        if len({owner[name] for name in stations}) > 1:
            yield Problem(
                f"links.{stations[0]}",
                f"{listed(stations)} serve one tank under different controllers, so they take no turns, "
                "and start together",
            )


def _targets(division: Division, aims: Aims) -> Iterator[Problem]:
    site, owner = division.site, owners(division.site)
    users: dict[str, dict[str, None]] = {name: {} for name in site.sources}
    for name, link in site.links.items():
        for source in users.keys() & {link.tail, link.head}:
            users[source][owner[name]] = None
    for zone in range(division.network.zones):
        if isinstance(leader := aims.leader(zone), str):
            users[leader] |= dict.fromkeys(division.controllers_at(zone))
    for source, names in users.items():
        if len(names) > 1:
            yield Problem(
                f"sources.{source}.target",
                f"is used by {listed(list(names))}; an operator must change it on each one's console",
            )
