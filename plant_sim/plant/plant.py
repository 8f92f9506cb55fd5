"""A whole plant on its own clock: the water, and all that stands between it and a controller."""

import math
from collections.abc import Callable

import numpy as np

from controller.arrays import Bools, Floats
from controller.site.model import Pump, Site
from plant_sim.demand import Demand
from plant_sim.epanet import open_model
from plant_sim.hydraulics import Hydraulics, Setpoints, Upsets
from plant_sim.physics.equipment import pump_links
from plant_sim.physics.model import Physics
from plant_sim.physics.storage import Storage
from plant_sim.plant.calendar import read_prices, start_time
from plant_sim.plant.drives import Drives
from plant_sim.plant.fallbacks import Fallbacks
from plant_sim.plant.faults import Fault, Faults
from plant_sim.plant.limits import Limits
from plant_sim.plant.sensors import Sensors
from plant_sim.plant.switches import Switches
from plant_sim.plant.watchdogs import Watchdogs
from plant_sim.scenario.events import Event, Sensor

_INSTANT = 1e-9  # seconds: sums of periods must not miss an event by their rounding


class Plant:
    def __init__(self, site: Site, own_rules: bool = False) -> None:
        """With `own_rules`, an EPANET model runs its own controls."""
        self.site = site
        demand = Demand(site)
        self.notes = demand.notes
        self.water: Hydraulics = open_model(site, own_rules) if site.sim.epanet else Physics(site, demand)
        self.prices = read_prices(site, self.notes)
        self.start = start_time(self.prices, demand.measured_from, self.water.start_clock)
        """The POSIX time of `time` 0."""
        self.time = 0.0
        self.faults = Faults()
        self.watchdogs = Watchdogs(site)
        self.storage = Storage(site)
        self.limits = Limits(site, self.storage, self.water)
        tanks = site.tanks.values()
        self.sensors: dict[Sensor, Sensors] = {"main": Sensors(site, "main")}
        if any(tank.backup_level for tank in tanks):
            self.sensors["backup"] = Sensors(site, "backup")
        has_switches = any(tank.low_switch or tank.high_switch for tank in tanks)
        self.switches = Switches(site, self.water.levels) if has_switches else None
        self.pump_link = pump_links(site)
        self.fallbacks = Fallbacks(site, self.pump_link)
        links = site.links.values()
        devices = np.array([link.device if link.device and not link.is_split else "" for link in links], str)
        self.links_of: dict[str, Bools] = {name: devices == name for name in site.devices}
        """Without the stations whose pumps are on several devices."""
        devices = np.array([name for link in links for name in link.pump_devices or [""] * link.pumps], str)
        self.pumps_of: dict[str, Bools] = {name: devices == name for name in site.devices}
        self.drives = Drives(site)
        self.setpoints = Setpoints(np.zeros(len(site.links)), np.zeros(len(self.pump_link), dtype=bool))
        """What the devices hold. Whoever controls the plant replaces it, and commands the `drives`."""
        self._remote: Bools = np.ones(len(site.links), dtype=bool)
        self._speaks_for: Bools = np.array(
            [
                pump.status is None
                for link in links
                for pump in link.named_pumps or [Pump(name="-")] * link.pumps
            ],
            dtype=bool,
        )
        """The pumps that have no status but that of their station."""
        self.on_forget: Callable[[str, bool], None] = lambda device, rebooted: None
        """Called when a device has lost its setpoints."""
        self._upsets = Upsets(site)
        self._local: dict[int, float] = {}
        self._booting = set(site.devices)
        self._finish_booting()

    @property
    def pumps_tripped(self) -> Bools:
        tripped: Bools = self._upsets.tripped_pumps | self._upsets.tripped[self.pump_link]
        return tripped | self.drives.out() if self.drives else tripped

    @property
    def pump_ready(self) -> Bools:
        ready: Bools = self._remote[self.pump_link] & ~self.pumps_tripped
        return ready

    @property
    def links_tripped(self) -> Bools:
        """A station's status also tells of a tripped pump that has no status of its own."""
        tripped = self._upsets.tripped.copy()
        tripped[self.pump_link[self.pumps_tripped & self._speaks_for]] = True
        return tripped

    @property
    def ready(self) -> Bools:
        """What a link's status says: false if it is tripped or in local mode."""
        return self._remote & ~self.links_tripped

    @property
    def in_force(self) -> Setpoints:
        """`setpoints`, with what the drives have made of their commands."""
        return self.drives.answer(self.setpoints) if self.drives else self.setpoints

    def read_levels(self, sensor: Sensor = "main") -> Floats:
        return self.sensors[sensor].read(self.water.levels, self.time)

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
            if self.fallbacks.alone:
                self.run_fallbacks()
                due = min(due, self.fallbacks.next_change)
            stop = due if due < moment - _INSTANT else moment
            self.water.advance(stop - self.time, self._outputs(), self._upsets)
            self.time = stop
            self.limits.look()
            if self.switches:
                self.switches.look(self.water.levels)
            if due <= stop + _INSTANT:
                self._catch_up()

    def run_fallbacks(self) -> None:
        """Bring `setpoints` up to what the devices that are on their own run now."""
        self.fallbacks.hand_back(but=self.watchdogs.tripped)
        self.setpoints = self.fallbacks.run(self.setpoints, self.water.levels, self.pump_ready, self.time)
        for number, drive in self.drives.items():
            if self.pump_link[number] in self.fallbacks.alone:
                drive.asked = 1.0
                drive.switch(bool(self.setpoints.running[number]))

    def _outputs(self) -> Setpoints:
        if not (self.watchdogs.tripped or self._local):
            return self.in_force
        outputs = self._stopped(self.in_force, *self.watchdogs.tripped)
        for link, drive in self._local.items():
            outputs.drive[link] = drive
            pumps = np.flatnonzero(self.pump_link == link)
            station = list(self.site.links.values())[link]
            count = round(drive * station.max_running)
            if station.has_drives and outputs.efforts is not None:
                count = math.ceil(drive * station.max_running - _INSTANT)
                effort = drive * station.max_flow / station.stage_flows[max(count, 1) - 1]
                outputs.efforts[pumps] = min(max(effort, station.least_share), 1.0)
            outputs.running[pumps] = np.arange(len(pumps)) < count
        return outputs

    def _stopped(self, held: Setpoints, *devices: str) -> Setpoints:
        links, pumps = np.zeros(len(held.drive), dtype=bool), np.zeros(len(held.running), dtype=bool)
        for device in devices:
            links |= self.links_of[device]
            pumps |= self.pumps_of[device]
        for link in self.fallbacks.alone:
            links[link] = pumps[self.pump_link == link] = False
        return Setpoints(np.where(links, 0.0, held.drive), held.running & ~pumps, held.efforts)

    def _catch_up(self) -> None:
        now = self.time + _INSTANT
        for device in self.watchdogs.expire(now):
            self.fallbacks.take_over(device, self.in_force, self.time)
            self._forget(device, rebooted=False)
        if self.faults.next_change <= now:
            for fault in self.faults.update(now):
                if fault.event.kind == "reboot":
                    self._reboot(fault.event.subject)
            self._finish_booting()
            self._apply_faults()
        if self.fallbacks.alone:
            self.run_fallbacks()

    def _reboot(self, device: str) -> None:
        self._booting.add(device)
        self.watchdogs.reset(device)
        self.fallbacks.hand_back(but=self.watchdogs.tripped)
        self._forget(device, rebooted=True)

    def _finish_booting(self) -> None:
        booted = {device for device in self._booting if "reboot" not in self.faults.on_device(device)}
        self._booting -= booted
        for device in filter(self.fallbacks.covers, booted):
            self.watchdogs.written(device, self.time, counter_moved=False)

    def _forget(self, device: str, rebooted: bool) -> None:
        self.setpoints = self._stopped(self.setpoints, device)
        for number, drive in self.drives.items():
            if drive.run.device != device or self.pump_link[number] in self.fallbacks.alone:
                continue
            if device in self.watchdogs.own and not rebooted:
                drive.time_out()
            else:
                drive.forget(rebooted)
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
                case "tripped" if event.pump is not None:
                    number, link = links.index(event.subject), self.site.links[event.subject]
                    place = event.pump_in(link) or 0
                    upsets.tripped_pumps[np.searchsorted(self.pump_link, number) + place] = True
                case "tripped":
                    upsets.tripped[links.index(event.subject)] = True
                case "local":
                    self._local[links.index(event.subject)] = event.drive
        self._upsets, self._remote = upsets, ~np.isin(np.arange(len(links)), list(self._local))
        faulty = upsets.tripped_pumps | upsets.tripped[self.pump_link]
        for pump, drive in self.drives.items():
            drive.suffer(bool(faulty[pump]), local=self.pump_link[pump] in self._local)
        on_sensors = [fault for fault in self.faults.active if fault.event.kind.startswith("sensor_")]
        for which, sensors in self.sensors.items():
            sensors.faults = [fault for fault in on_sensors if fault.event.sensor == which]
            if sensors.faults:
                self.read_levels(which)  # a sensor sticks at what it reads now, not at the next request
