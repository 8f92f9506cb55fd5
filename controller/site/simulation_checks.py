"""Rules across keys for the [sim] tables."""

from collections.abc import Iterator
from functools import partial

from controller.site.errors import Problem, suggest
from controller.site.model import Site
from controller.site.sections import Check, Section
from controller.site.simulation import Pipe, SimLink, SimTank


def simulation_checks(site: Site) -> Iterator[Check]:
    for table in ("tanks", "links", "devices"):
        yield partial(_known_names, site, "sim", site.sim, table)
    yield partial(_epanet, site)
    for name, tank in site.sim.tanks.items():
        yield partial(_tank, site, name, tank)
    for name, link in site.sim.links.items():
        yield partial(_link, name, link)
    for name, pipe in site.sim.pipes.items():
        yield partial(_pipe, site, name, pipe)


def _known_names(site: Site, key: str, owner: Section, table: str) -> Iterator[Problem]:
    known = getattr(site, table)
    for name in getattr(owner, table):
        if name not in known:
            yield Problem(f"{key}.{table}.{name}", f'unknown {table[:-1]} "{name}"; {suggest(name, known)}')


def _epanet(site: Site) -> Iterator[Problem]:
    if site.sim.epanet is None:
        return
    for table in ("tanks", "links"):
        yield from _known_names(site, "sim.epanet", site.sim.epanet, table)
    for table in ("bypasses", "series"):
        for name in getattr(site.sim.epanet, table):
            if name not in site.links:
                yield Problem(
                    f"sim.epanet.{table}.{name}", f'unknown link "{name}"; {suggest(name, site.links)}'
                )
    if site.sim.pipes:
        yield Problem("sim.pipes", "would not be used with [sim.epanet]; add the pipes to the model instead")


def _tank(site: Site, name: str, tank: SimTank) -> Iterator[Problem]:
    if tank.pattern is not None and tank.pattern not in site.sim.patterns:
        remedy = suggest(tank.pattern, site.sim.patterns)
        yield Problem(f"sim.tanks.{name}.pattern", f'unknown pattern "{tank.pattern}"; {remedy}')
    if tank.measured is not None:
        for stray in filter(tank.gives, ("demand", "pattern")):
            yield Problem(
                f"sim.tanks.{name}.{stray}", "would not be used beside measured; remove one of them"
            )
    if name in site.tanks and (tank.initial_level or 0.0) > site.tanks[name].height * (1 + 1e-9):
        yield Problem(f"sim.tanks.{name}.initial_level", "is above the tank's height; lower it")


def _link(name: str, link: SimLink) -> Iterator[Problem]:
    if link.flow_error < -1:
        yield Problem(f"sim.links.{name}.flow_error", 'would reverse the flow; use "-100 %" or more')


def _pipe(site: Site, name: str, pipe: Pipe) -> Iterator[Problem]:
    for key, end in (("from", pipe.tail), ("to", pipe.head)):
        if end in site.sources and site.sources[end].head is None:
            yield Problem(f"sources.{end}.head", f'is missing; the pipe "{name}" needs its water surface')
        elif end not in site.sources and end not in site.tanks:
            remedy = suggest(end, [*site.tanks, *site.sources])
            yield Problem(f"sim.pipes.{name}.{key}", f'unknown tank or source "{end}"; {remedy}')
