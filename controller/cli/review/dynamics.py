"""Warnings about a site that is too slow, or tuned too hard, for its tanks."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Floats
from controller.cli.review.names import listed, place, tanks_of
from controller.law.division import Division
from controller.law.guard import Guard
from controller.law.network import Network
from controller.law.stability import unstable_links
from controller.law.staging import staging
from controller.law.tuning import Gains, automatic_band
from controller.site.errors import Problem
from controller.site.units import PERCENT, show_time


def unstable_gains(network: Network, gains: Gains) -> Iterator[Problem]:
    site, link_names = network.site, list(network.site.links)
    unstable = np.flatnonzero(unstable_links(network, gains) & ~gains.switched).tolist()
    safe = automatic_band(network) if unstable else np.zeros(0)
    blamed: dict[str, list[int]] = {}
    for number in unstable:
        link = site.links[name := link_names[number]]
        key = "proportional_band" if gains.band[number] < safe[number] else "integral_time"
        given_here = getattr(link, key) or not getattr(site.control, key)
        blamed.setdefault(f"links.{name}.{key}" if given_here else f"control.{key}", []).append(number)
    for key, numbers in blamed.items():
        names = listed([link_names[number] for number in numbers])
        yield Problem(
            key,
            f"the gains of {names} are unstable at a period of {show_time(network.period)} when "
            "setpoints act late, so the flows may swing (the level limits still hold); widen the band, "
            "lengthen integral_time, or leave both out to have them tuned",
        )


def cramped_tanks(network: Network, closed: Floats, buffer: Floats) -> Iterator[Problem]:
    show = network.site.units.volume.show
    share = closed.sum(axis=0) / network.usable
    taken = share + buffer.sum(axis=0) / network.usable
    remedy = "shorten the period, the watchdog's timeout or the links' lag, or widen the limits"
    for zone in np.flatnonzero((taken > 1) | (share > 0.5)).tolist():
        usable = f"the {show(network.usable[zone])} between its limits"
        if share[zone] > 0.5:
            reserve = "reserves" if network.max_inflow[zone] else "demand reserve"
            what = f"its tolerance and {reserve} take {PERCENT.show(share[zone])} of {usable}"
        else:
            buffers = " and ".join(map(show, buffer[:, zone]))
            what = f"its buffers of {buffers} leave none of {usable} for full flow"
        yield Problem(f"tanks.{tanks_of(network, [zone])[0]}", f"{what}; {remedy}")


def pumps_too_large(
    network: Network, guard: Guard, closed: Floats, division: Division | None
) -> Iterator[Problem]:
    site = network.site
    room = network.at_ends(network.usable - closed.sum(axis=0), np.inf)
    for number, (name, link) in enumerate(site.links.items()):
        least = staging(link).least[1] if link.pumps else link.min_flow
        needed = guard.room_to_start(number, least)
        if least and division:
            needed = max(needed, division.room_to_start(number, least))
        if least and needed > room[:, number].min():
            tightest = place(site, (link.tail, link.head)[room[:, number].argmin()])
            yield Problem(
                f"links.{name}",
                f"can never start: that takes {site.units.volume.show(needed)} of room, more than "
                f"{tightest} has; shorten the period or the watchdog's timeout",
            )
