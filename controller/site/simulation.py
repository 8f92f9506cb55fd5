"""The [sim] tables of a site file: the truth about the plant, which the controller never uses."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from controller.site import fields as f
from controller.site.endpoint import Url
from controller.site.errors import Problem, suggest
from controller.site.sections import Check, Section

if TYPE_CHECKING:
    from controller.site.model import Site


class Pattern(Section):
    step: f.PositiveTime
    factors: Annotated[tuple[f.Number, ...], Field(min_length=1)]
    """Each multiplies the demand for one step; then the pattern repeats."""


class SimTank(Section):
    initial_level: f.Length | None = None
    """Default: halfway between the limits."""
    demand: f.SignedFlow = 0.0
    """Negative for water that runs in by itself."""
    pattern: str | None = None
    leak: f.Flow = 0.0
    """Through a hole in the floor, when the tank is full to its height."""
    noise: f.Length = 0.0
    """Each reading is off by up to this much, uniformly."""
    resolution: f.Length = 0.0


class SimLink(Section):
    lag: f.Time | None = None
    """Default: the link's declared lag."""
    flow_error: f.SignedShare = 0.0


class Pipe(Section):
    """An orifice that nobody controls: flow = coefficient * area * sqrt(2 g * difference in head)."""

    tail: str = Field(alias="from")
    head: str = Field(alias="to")
    area: f.Area
    coefficient: Annotated[f.Number, Field(gt=0)] = 0.6


class SimDevice(Section):
    url: Url | None = None
    """Where the simulator serves it, such as the other end of a serial cable."""
    certificate: f.File | None = None
    key: f.File | None = None


class Simulation(Section):
    seed: Annotated[f.Whole, Field(ge=0)] = 0
    tanks: dict[str, SimTank] = Field(default_factory=dict)
    links: dict[str, SimLink] = Field(default_factory=dict)
    pipes: dict[f.Name, Pipe] = Field(default_factory=dict)
    patterns: dict[f.Name, Pattern] = Field(default_factory=dict)
    devices: dict[str, SimDevice] = Field(default_factory=dict)


def simulation_checks(site: "Site") -> Iterator[Check]:
    for table in ("tanks", "links", "devices"):
        yield partial(_known_names, site, table)
    for name, tank in site.sim.tanks.items():
        yield partial(_tank, site, name, tank)
    for name, link in site.sim.links.items():
        yield partial(_link, name, link)
    for name, pipe in site.sim.pipes.items():
        yield partial(_pipe, site, name, pipe)


def _known_names(site: "Site", table: str) -> Iterator[Problem]:
    known = getattr(site, table)
    for name in getattr(site.sim, table):
        if name not in known:
            yield Problem(f"sim.{table}.{name}", f'unknown {table[:-1]} "{name}"; {suggest(name, known)}')


def _tank(site: "Site", name: str, tank: SimTank) -> Iterator[Problem]:
    if tank.pattern is not None and tank.pattern not in site.sim.patterns:
        remedy = suggest(tank.pattern, site.sim.patterns)
        yield Problem(f"sim.tanks.{name}.pattern", f'unknown pattern "{tank.pattern}"; {remedy}')
    if name in site.tanks and (tank.initial_level or 0.0) > site.tanks[name].height * (1 + 1e-9):
        yield Problem(f"sim.tanks.{name}.initial_level", "is above the tank's height; lower it")


def _link(name: str, link: SimLink) -> Iterator[Problem]:
    if link.flow_error < -1:
        yield Problem(f"sim.links.{name}.flow_error", 'would reverse the flow; use "-100 %" or more')


def _pipe(site: "Site", name: str, pipe: Pipe) -> Iterator[Problem]:
    for key, end in (("from", pipe.tail), ("to", pipe.head)):
        if end in site.sources and site.sources[end].head is None:
            yield Problem(f"sources.{end}.head", f'is missing; the pipe "{name}" needs its water surface')
        elif end not in site.sources and end not in site.tanks:
            remedy = suggest(end, [*site.tanks, *site.sources])
            yield Problem(f"sim.pipes.{name}.{key}", f'unknown tank or source "{end}"; {remedy}')
