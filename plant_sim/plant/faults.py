"""The events that are in force, and those still to come."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import chain

from plant_sim.scenario.events import KINDS, Event


@dataclass(eq=False)
class Fault:
    event: Event
    start: float
    end: float
    held: float = math.nan
    """The reading of a stuck sensor."""


class Faults:
    def __init__(self) -> None:
        self.active: list[Fault] = []
        self._waiting: list[Fault] = []
        self._on_devices: dict[str, dict[str, Event]] = {}
        self.next_change = math.inf
        self._down: set[str | None] = set()
        self._deaths: Counter[str | None] = Counter()

    def is_down(self, controller: str | None) -> bool:
        """None stands for a process that runs the whole site, which any controller's death is the end of."""
        return bool(self._down) and (controller is None or not self._down.isdisjoint((None, controller)))

    def deaths_of(self, controller: str | None) -> int:
        """Counted, because the service may be down and back again between two of its cycles."""
        return self._deaths.total() if controller is None else self._deaths[None] + self._deaths[controller]

    def add(self, event: Event, now: float) -> Fault:
        fault = Fault(event, now + event.at, now + event.at + event.lasts)
        self._waiting.append(fault)
        self.next_change = min(self.next_change, fault.start)
        return fault

    def end(self, fault: Fault | None, now: float) -> None:
        """End one fault, or all, whether begun or not."""
        for each in [fault] if fault else chain(self.active, self._waiting):
            each.end = now
        self.next_change = now

    def update(self, now: float) -> list[Fault]:
        """Bring `active` up to `now`, and give those that have just begun."""
        waiting = sorted((fault for fault in self._waiting if fault.end > now), key=lambda f: f.start)
        begun = [fault for fault in waiting if fault.start <= now]
        self._waiting = waiting[len(begun) :]
        self.active = [fault for fault in self.active if fault.end > now] + begun
        changes = chain((fault.end for fault in self.active), (fault.start for fault in self._waiting))
        self.next_change = min(changes, default=math.inf)
        self._down = {fault.event.controller for fault in self.active if fault.event.kind == "service_down"}
        self._deaths.update(fault.event.controller for fault in begun if fault.event.kind == "service_down")
        self._on_devices = {}
        for fault in self.active:
            if KINDS[fault.event.kind].target == "device":
                self._on_devices.setdefault(fault.event.subject, {})[fault.event.kind] = fault.event
        return begun

    def on_device(self, name: str) -> dict[str, Event]:
        """By kind; of two of a kind, the later."""
        return self._on_devices.get(name, {})
