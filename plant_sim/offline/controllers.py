"""What an offline run can put in charge of a plant, and Stillwell as one of those."""

from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import UTC
from functools import partial

from controller.law.division import Division
from controller.modbus.timing import slowest_rounds
from controller.planning.plan import NoPlanError
from controller.service.fault_log import Event, FaultLog
from controller.service.local_clock import local_clock
from controller.site.model import Site
from controller.supervisor import Readings, Snapshot, State, Supervisor, capture, restore
from plant_sim.hydraulics import Setpoints
from plant_sim.offline.apart import Excerpt
from plant_sim.plant.plant import Plant

_AT_ONCE = 1e-3  # seconds
_EVENTS_KEPT = 15  # of each level, so that chatter cannot crowd out an error


class Contender:
    """By itself it commands nothing, which leaves an EPANET model to its own rules."""

    title = "Model's rules"
    own_rules = True

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.events: list[tuple[float, Event]] = []
        self.events_dropped = 0
        self.processes: list[Contender] = [self]
        """Those that read, decide and write, each on its own."""
        self.name: str | None = None
        """Of the site's controller that this process is. None for one that runs the whole site."""
        self.devices: list[str] = list(plant.site.devices)
        """Those that it writes to."""

    def step(self, readings: Readings, now: float) -> Setpoints:
        return self._plant.setpoints

    def delivered(self, now: float, failed: Collection[str]) -> None:
        """The last step's setpoints were sent."""

    def restart(self) -> None:
        """It has been dead since its last step."""


class Stillwell(Contender):
    """A site that has controllers is run by one process for each."""

    title = "Stillwell"
    own_rules = False

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._logs: dict[str | None, FaultLog] = {}
        site = plant.site
        if not site.controllers:
            self.processes = [Process(plant, site, self.note)]
            return
        division = Division(site, slowest_rounds(site))
        self.processes = [Process(plant, division.part(name), self.note) for name in site.controllers]
        for process in self.processes:
            process.devices = [name for name, master in division.masters.items() if master == process.name]

    def note(self, snapshot: Snapshot) -> None:
        """Each process tells of each of its cycles."""
        name = snapshot.site.controller
        if snapshot.cycle == 1:
            self._logs[name] = FaultLog(partial(self._keep, name))
        self._logs[name].note(snapshot)

    def _keep(self, name: str | None, event: Event) -> None:
        event = replace(event, message=f"{name}: {event.message}") if name else event
        if sum(kept.level == event.level for _, kept in self.events) < _EVENTS_KEPT:
            self.events.append((self._plant.time, event))
        else:
            self.events_dropped += 1


class Process(Contender):
    """What one `stillwell run` does, without its devices and its clock."""

    def __init__(self, plant: Plant, site: Site, note: Callable[[Snapshot], None]) -> None:
        super().__init__(plant)
        self._site, self._note = site, note
        self.name = site.controller
        self._excerpt = Excerpt(plant, site) if site.part else None
        self.supervisor = Supervisor(site, slowest_rounds(site), plant.time)
        self._stepped_at = plant.time
        self._planner = None
        if self.supervisor.follower:
            from controller.planning.planner import Planner  # the solver takes a while to load

            self._planner = Planner(site)

    def step(self, readings: Readings, now: float) -> Setpoints:
        if self._excerpt:
            readings = self._excerpt.readings(readings)
        snapshot = self._decide(readings, now)
        if snapshot.plan and "waiting" in snapshot.plan.links.values():
            # The service too has an extra cycle as soon as the plan comes.
            self.supervisor.delivered(now)
            snapshot = self._decide(readings, now + _AT_ONCE)
        self._stepped_at = now
        chosen = Setpoints(snapshot.decision.drive, snapshot.decision.running)
        return self._excerpt.setpoints(chosen) if self._excerpt else chosen

    def _decide(self, readings: Readings, now: float) -> Snapshot:
        plant, follower = self._plant, self.supervisor.follower
        snapshot = self.supervisor.step(readings, now, local_clock(self._site, plant.start + now, UTC))
        self._note(snapshot)
        if self._planner and follower and (situation := follower.request(snapshot.decision)):
            try:  # the plant stands still meanwhile, so a run repeats exactly
                follower.receive(self._planner.plan(situation, plant.prices, plant.start))
            except NoPlanError as error:
                follower.fail(str(error))
        return snapshot

    def delivered(self, now: float, failed: Collection[str]) -> None:
        self.supervisor.delivered(now, failed)

    def restart(self) -> None:
        site, now, dead = self._site, self._plant.time, self.supervisor
        saved = State.model_validate_json(capture(dead, self._stepped_at).model_dump_json())
        self.supervisor = Supervisor(site, slowest_rounds(site), now, at_rest=False)
        restore(self.supervisor, saved, now)
        self.supervisor.recall_demand(dead.learnt_demand())
