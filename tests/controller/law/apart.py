"""A site's law as several controllers, each of which sees only its own part."""

from itertools import count

import numpy as np

from controller import Controller
from controller.law.controller import Step
from controller.law.division import Division
from controller.modbus.timing import slowest_rounds
from controller.site.model import LocalController


def divided(site, groups):
    """`groups` are lists of links. This skips the site file's checks, so devices may have several masters."""
    controllers = {f"c{n}": LocalController(links=tuple(links)) for n, links in enumerate(groups)}
    return site.model_copy(update={"controllers": controllers})


def one_for_each_link(site):
    return divided(site, [[name] for name in site.links])


def as_if_one_for_each_link(site):
    """Much quicker: links that have no tank in common may share a process without knowing of each other."""
    groups, taken = {}, {}
    for name, link in site.links.items():
        ends = [taken.setdefault(end, set()) for end in (link.tail, link.head) if end in site.tanks]
        group = next(number for number in count() if not any(number in end for end in ends))
        groups.setdefault(group, []).append(name)
        for end in ends:
            end.add(group)
    return divided(site, groups.values())


def parts(site):
    """Each part, with the places of its tanks and of its links in the whole. Each keeps every watchdog."""
    division = Division(site, slowest_rounds(site))
    tanks, links = ({name: number for number, name in enumerate(table)} for table in (site.tanks, site.links))
    found = [division.part(name).model_copy(update={"devices": site.devices}) for name in site.controllers]
    return [
        (part, [tanks[name] for name in part.tanks], [links[name] for name in part.links]) for part in found
    ]


class Apart:
    def __init__(self, site):
        self._links = len(site.links)
        self.each = [
            (Controller(part), np.array(tanks), np.array(links)) for part, tanks, links in parts(site)
        ]

    def step(self, read):
        """`read()` gives all levels. Each controller takes a reading of its own."""
        result = Step(*np.zeros((3, self._links)))
        for controller, tanks, links in self.each:
            for key, values in vars(controller.step(read()[tanks])).items():
                getattr(result, key)[links] = values
        return result
