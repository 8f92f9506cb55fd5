"""Scenario files: how long to run, what happens when, and what must hold."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from controller.site import fields as f
from controller.site.errors import Problem, suggest
from controller.site.load import refuse_newer
from controller.site.model import Site
from controller.site.plant_checks import unit_fault
from controller.site.sections import Check, Section, read_sections
from controller.site.text import read_toml
from plant_sim.scenario.events import Event, event_problems

FORMAT = 1


class Expectation(Section):
    kind: Annotated[Literal["limits_held", "settled"], f.lower_case]
    tanks: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """Tanks or zones. Default: all."""
    by: f.Time = 0.0
    within: f.Balance | None = None


class Scenario(Section):
    format: Literal[1]
    name: f.Name = "scenario"
    duration: f.PositiveTime
    events: tuple[Event, ...] = ()
    expect: Annotated[tuple[Expectation, ...], Field(min_length=1)] = (Expectation(kind="limits_held"),)


def load_scenario(path: Path, site: Site) -> Scenario:
    """Raises SiteError, with every problem."""
    table = read_toml(path)
    refuse_newer({key.lower(): value for key, value in table.items()}.get("format"), FORMAT, path)
    scenario = read_sections(Scenario, table, path, partial(_events, site), partial(_expectations, site))
    return scenario if scenario.gives("name") else scenario.model_copy(update={"name": path.stem})


def _events(site: Site, scenario: Scenario) -> Iterator[Check]:
    for number, event in enumerate(scenario.events):
        yield partial(event_problems, site, f"events[{number}].", event)
        yield partial(_in_time, scenario, f"events[{number}].at", event.at)


def _expectations(site: Site, scenario: Scenario) -> Iterator[Check]:
    for number, expectation in enumerate(scenario.expect):
        yield partial(_expectation, site, f"expect[{number}]", expectation)
        yield partial(_in_time, scenario, f"expect[{number}].by", expectation.by)


def _in_time(scenario: Scenario, key: str, moment: float) -> Iterator[Problem]:
    if moment > scenario.duration:
        yield Problem(key, "is after the end; make it earlier, or the scenario's duration longer")


def _expectation(site: Site, key: str, expectation: Expectation) -> Iterator[Problem]:
    for name in expectation.tanks or ():
        if name not in site.tanks and name not in site.zones:
            yield Problem(f"{key}.tanks", f'unknown tank "{name}"; {suggest(name, site.tanks)}')
    if expectation.kind == "limits_held":
        for stray in filter(expectation.gives, ("by", "within")):
            yield Problem(f"{key}.{stray}", 'is for kind = "settled"; limits must hold all the time')
        return
    if not expectation.gives("by"):
        yield Problem(f"{key}.by", 'is missing; say by when, such as "10 min"')
    if within := expectation.within:
        fault = "must be more than zero" if within.value <= 0 else unit_fault(site, within.unit.dimension)
        if fault:
            yield Problem(f"{key}.within", fault)
