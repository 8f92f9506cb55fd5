"""A whole plant on its own clock: the water, and all that stands between it and a controller."""

from collections.abc import Callable

import numpy as np

from controller.arrays import Bools, Floats
from controller.site.model import Site
from plant_sim.demand import Demand
from plant_sim.epanet import open_model
from plant_sim.hydraulics import Hydraulics, Setpoints, Upsets
from plant_sim.physics.equipment import pump_links
from plant_sim.physics.model import Physics
from plant_sim.physics.storage import Storage
from plant_sim.plant.faults import Fault, Faults
from plant_sim.plant.limits import Limits
from plant_sim.plant.sensors import Sensors
from plant_sim.plant.watchdogs import Watchdogs
from plant_sim.scenario.events import Event

_INSTANT = 1e-9  # seconds: sums of periods must not miss an event by their rounding


class Plant:
    def __init__(self, site: Site, own_rules: bool = False) -> None:
        """With `own_rules`, an EPANET model runs its own controls."""
        self.site = site
        demand = Demand(site)
        self.notes = demand.notes
        self.water: Hydraulics = open_model(site, own_rules) if site.sim.epanet else Physics(site, demand)
        self.time = 0.0
        self.faults = Faults()
        self.watchdogs = Watchdogs(site)
        self.storage = Storage(site)
        self.limits = Limits(site, self.storage, self.water)
        self.sensors = Sensors(site)
        self.pump_link = pump_links(site)
        devices = np.array([link.device or "" for link in site.links.values()], dtype=str)
        self.links_of: dict[str, Bools] = {name: devices == name for name in site.devices}
        self.setpoints = Setpoints(np.zeros(len(site.links)), np.zeros(len(self.pump_link), dtype=bool))
        """What the devices hold. Whoever controls the plant replaces it."""
        self.ready: Bools = np.ones(len(site.links), dtype=bool)
        """False for a link that is tripped or in local mode."""
        self.on_forget: Callable[[str, bool], None] = lambda device, rebooted: None
        """Called when a device has lost its setpoints."""
        self._upsets = Upsets(site)
        self._local: dict[int, float] = {}

    def read_levels(self) -> Floats:
        return self.sensors.read(self.water.levels, self.time)

    def schedule(self, event: Event) -> Fault:
        """`event.at` counts from now."""
        fault = self.faults.add(event, self.time)
        self._catch_up()
        return fault

    def clear(self, fault: Fault | None = None) -> None:
        self.faults.end(fault, self.time)
        self._catch_up()

    def advance_to(self, moment: float) -> None:
        while self.time < moment:
            due = min(self.faults.next_change, self.watchdogs.next_trip)
            stop = due if due < moment - _INSTANT else moment
            self.water.advance(stop - self.time, self._outputs(), self._upsets)
            self.time = stop
            self.limits.look()
            if due <= stop + _INSTANT:
                self._catch_up()

    def _outputs(self) -> Setpoints:
        if not (self.watchdogs.tripped or self._local):
            return self.setpoints
        outputs = self._stopped(*self.watchdogs.tripped)
        for link, drive in self._local.items():
            outputs.drive[link] = drive
            pumps = np.flatnonzero(self.pump_link == link)
            outputs.running[pumps] = np.arange(len(pumps)) < round(drive * len(pumps))
        return outputs

    def _stopped(self, *devices: str) -> Setpoints:
        stopped = np.zeros(len(self.ready), dtype=bool)
        for device in devices:
            stopped |= self.links_of[device]
        held = self.setpoints
        return Setpoints(np.where(stopped, 0.0, held.drive), held.running & ~stopped[self.pump_link])

    def _catch_up(self) -> None:
        now = self.time + _INSTANT
        for device in self.watchdogs.expire(now):
            self._forget(device, rebooted=False)
        if self.faults.next_change > now:
            return
        for fault in self.faults.update(now):
            if fault.event.kind == "reboot":
                self.watchdogs.reset(fault.event.subject)
                self._forget(fault.event.subject, rebooted=True)
        self._apply_faults()

    def _forget(self, device: str, rebooted: bool) -> None:
        self.setpoints = self._stopped(device)
        self.on_forget(device, rebooted)

    def _apply_faults(self) -> None:
        upsets, tanks, links = Upsets(self.site), list(self.site.tanks), list(self.site.links)
        self._local = {}
        for event in (fault.event for fault in self.faults.active):
            match event.kind:
                case "demand":
                    upsets.demand[tanks.index(event.subject)] = event.flow
                case "leak":
                    upsets.leak[tanks.index(event.subject)] += event.flow
                case "stuck":
                    upsets.stuck[links.index(event.subject)] = True
                case "tripped":
                    upsets.tripped[links.index(event.subject)] = True
                case "local":
                    self._local[links.index(event.subject)] = event.drive
        self._upsets, self.ready = upsets, ~upsets.tripped
        self.ready[list(self._local)] = False
        self.sensors.faults = [f for f in self.faults.active if f.event.kind.startswith("sensor_")]
        if self.sensors.faults:
            self.read_levels()  # a sensor sticks at what it reads now, not at the next request
