"""The [sim] tables of a site file: the truth about the plant, which the controller never uses."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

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


class Measured(Section):
    """One column of a CSV or xlsx file that has a time on each row."""

    file: f.File
    column: f.Name
    """Its heading. A unit in brackets at the end may be left out."""
    unit: f.FlowUnit
    sheet: f.Name | None = None
    """Of a workbook. Default: the one that has the column."""
    dates: Annotated[Literal["day-first", "month-first"], f.lower_case] | None = None
    """Needed only where the file does not tell."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only where the file does not tell."""
    max_gap: f.Time = Field(default_factory=lambda: 7 * 86400.0)
    """The longest stretch without readings that may be filled in. Default 7 d."""


class SimTank(Section):
    initial_level: f.Length | None = None
    """Default: halfway between the limits."""
    demand: f.SignedFlow = 0.0
    """Negative for water that runs in by itself."""
    pattern: str | None = None
    measured: Measured | None = None
    """Demand from a file, in place of `demand` and `pattern`."""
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


class Epanet(Section):
    """An EPANET model, which the simulator steps in place of its own physics."""

    model: f.File
    tanks: dict[str, str] = Field(default_factory=dict)
    """The model's ID for each tank. Default: the tank's name."""
    links: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """The model's IDs for each link: one for each pump of a station. Default: the link's name."""


class Simulation(Section):
    seed: Annotated[f.Whole, Field(ge=0)] = 0
    epanet: Epanet | None = None
    tanks: dict[str, SimTank] = Field(default_factory=dict)
    links: dict[str, SimLink] = Field(default_factory=dict)
    pipes: dict[f.Name, Pipe] = Field(default_factory=dict)
    patterns: dict[f.Name, Pattern] = Field(default_factory=dict)
    devices: dict[str, SimDevice] = Field(default_factory=dict)


def simulation_checks(site: "Site") -> Iterator[Check]:
    for table in ("tanks", "links", "devices"):
        yield partial(_known_names, site, "sim", site.sim, table)
    yield partial(_epanet, site)
    for name, tank in site.sim.tanks.items():
        yield partial(_tank, site, name, tank)
    for name, link in site.sim.links.items():
        yield partial(_link, name, link)
    for name, pipe in site.sim.pipes.items():
        yield partial(_pipe, site, name, pipe)


def _known_names(site: "Site", key: str, owner: Section, table: str) -> Iterator[Problem]:
    known = getattr(site, table)
    for name in getattr(owner, table):
        if name not in known:
            yield Problem(f"{key}.{table}.{name}", f'unknown {table[:-1]} "{name}"; {suggest(name, known)}')


def _epanet(site: "Site") -> Iterator[Problem]:
    if site.sim.epanet is None:
        return
    for table in ("tanks", "links"):
        yield from _known_names(site, "sim.epanet", site.sim.epanet, table)
    if site.sim.pipes:
        yield Problem("sim.pipes", "would not be used with [sim.epanet]; add the pipes to the model instead")


def _tank(site: "Site", name: str, tank: SimTank) -> Iterator[Problem]:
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


def _pipe(site: "Site", name: str, pipe: Pipe) -> Iterator[Problem]:
    for key, end in (("from", pipe.tail), ("to", pipe.head)):
        if end in site.sources and site.sources[end].head is None:
            yield Problem(f"sources.{end}.head", f'is missing; the pipe "{name}" needs its water surface')
        elif end not in site.sources and end not in site.tanks:
            remedy = suggest(end, [*site.tanks, *site.sources])
            yield Problem(f"sim.pipes.{name}.{key}", f'unknown tank or source "{end}"; {remedy}')
