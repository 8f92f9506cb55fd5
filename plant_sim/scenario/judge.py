"""Holds a plant to a scenario's expectations, by its true levels, and reports the verdicts."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from controller.arrays import Floats
from controller.site.units import show_time
from plant_sim.files import create
from plant_sim.plant.plant import Plant
from plant_sim.plant.settling import Settling
from plant_sim.scenario.file import Expectation, Scenario


@dataclass(frozen=True)
class Verdict:
    expectation: str
    failure: str | None

    def __str__(self) -> str:
        return (
            f"FAILED  {self.expectation}: {self.failure}" if self.failure else f"passed  {self.expectation}"
        )


class Judge:
    def __init__(self, scenario: Scenario, plant: Plant) -> None:
        """Schedules the scenario's events on `plant`."""
        self.scenario, self._plant = scenario, plant
        for event in scenario.events:
            plant.schedule(event)
        self._settling = {
            number: Settling(
                plant.site,
                plant.storage,
                self._zones(each),
                each.within.value if each.within else None,
            )
            for number, each in enumerate(scenario.expect)
            if each.kind == "settled"
        }

    def _zones(self, expectation: Expectation) -> set[int]:
        site, storage = self._plant.site, self._plant.storage
        names = expectation.tanks or site.tanks
        return {storage.zone_of[name if name in site.tanks else site.zones[name][0]] for name in names}

    def note(self, times: Floats, balance: Floats) -> None:
        for settling in self._settling.values():
            settling.note(times, balance)

    def verdicts(self) -> list[Verdict]:
        plant, duration = self._plant, self.scenario.duration
        verdicts = [
            self._settled(each, self._settling[number]) if each.kind == "settled" else self._held(each)
            for number, each in enumerate(self.scenario.expect)
        ]
        if plant.time < duration * (1 - 1e-9):
            stopped = f"stopped after {show_time(plant.time)}" if plant.time else "no master sent a request"
            verdicts.append(Verdict(f"runs for {show_time(duration)}", stopped))
        if failure := plant.water.tally.failure:
            verdicts.append(Verdict("the model can be trusted", failure))
        return verdicts

    def _held(self, expectation: Expectation) -> Verdict:
        plant = self._plant
        judged = {plant.storage.names[zone] for zone in self._zones(expectation)}
        crossed = [f"{name} {how}" for name, how in plant.limits.crossings().items() if name in judged]
        return Verdict(f"limits held{_scope(expectation)}", "; ".join(crossed) or None)

    def _settled(self, expectation: Expectation, settling: Settling) -> Verdict:
        show = self._plant.site.balance_unit.show
        failure = None
        if settling.since is None:
            failure = f"still {show(settling.gap)} from balance at the end"
        elif settling.since > expectation.by:
            failure = f"settled only after {show_time(settling.since)}"
        name = f"settled within {show(settling.band)} by {show_time(expectation.by)}{_scope(expectation)}"
        return Verdict(name, failure)


def _scope(expectation: Expectation) -> str:
    return f" ({', '.join(expectation.tanks)})" if expectation.tanks else ""


def write_junit(path: Path, scenario: Scenario, verdicts: list[Verdict]) -> None:
    failures = sum(verdict.failure is not None for verdict in verdicts)
    counts = {"tests": str(len(verdicts)), "failures": str(failures), "errors": "0"}
    suites = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(suites, "testsuite", {"name": scenario.name, **counts})
    for verdict in verdicts:
        case = ElementTree.SubElement(suite, "testcase", classname=scenario.name, name=verdict.expectation)
        if verdict.failure:
            ElementTree.SubElement(case, "failure", message=verdict.failure)
    ElementTree.indent(suites)
    with create(path) as file:
        file.write(ElementTree.tostring(suites, encoding="unicode", xml_declaration=True) + "\n")
