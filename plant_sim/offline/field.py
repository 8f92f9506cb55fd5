"""Stands in for the service's Modbus layer: what a cycle would read, and what becomes of its writes.

While a device does not answer:

    levels                  keep their last value and quality, and grow older
    meters, `running`       are not known
    statuses, switches      serve until its age limit
    the device              is lost after its patience, or at once if it has never answered

On the first contact, and on the first after its patience, the setpoints that it holds are reported.
A drive is started as by a master that makes no mistake: its speed, off and each step of on, in one cycle.
"""

import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from controller.arrays import Bools, Floats, total
from controller.site.model import Device, Pump, Site
from controller.site.points import Point, Status
from controller.supervisor import (
    FoundSetpoints,
    LevelReadings,
    NotReady,
    Place,
    PumpReadings,
    Quality,
    Readings,
)
from plant_sim.devices.unit import delay_of
from plant_sim.hydraulics import Setpoints
from plant_sim.physics.equipment import mean_efforts
from plant_sim.plant.drives import Drive
from plant_sim.plant.plant import Plant
from plant_sim.scenario.events import Event

_WIRE_ONLY = (
    "setpoints_lapse", "closes_idle", "one_connection", "deaf_after_connect", "needs_gap", "acknowledges",
    "stray_byte", "bad_checksum", "wrong_unit", "wrong_transaction", "duplicate_reply", "local_echo",
    "line_speed", "warning",
)  # fmt: skip
_REFUSALS = ("silent", "exception", "reboot")


def _times_out(event: Event, device: Device) -> bool:
    return event.kind in ("slow", "late") and delay_of(event, device) >= device.exchange_time


def without_effect(site: Site, event: Event) -> bool:
    """Whether an event concerns only connections, timing and spare bits, which an offline run leaves out."""
    is_delay = event.kind in ("slow", "late")
    return event.kind in _WIRE_ONLY or (is_delay and not _times_out(event, site.devices[event.subject]))


class _Wiring:
    """Which device each of some points is on. None stands for a point that the site lacks."""

    def __init__(self, points: Iterable[Point | None]) -> None:
        self._devices = np.array([point.device if point else "" for point in points], dtype=str)
        self.fitted: Bools = self._devices != ""
        self.exists = bool(self.fitted.any())

    def on(self, devices: Collection[str]) -> Bools:
        found = np.zeros(len(self._devices), dtype=bool)
        for name in devices:
            found |= self._devices == name
        return found


def _kept(fresh: LevelReadings, last: LevelReadings | None, unheard: Bools) -> LevelReadings:
    return LevelReadings(
        values=np.where(unheard, last.values if last else np.nan, fresh.values),
        quality=np.where(unheard, last.quality if last else Quality.NO_REPLY, fresh.quality),
        read_at=np.where(unheard, last.read_at if last else -np.inf, fresh.read_at),
    )


class OfflineField:
    def __init__(self, plant: Plant, written: Collection[str] | None = None) -> None:
        """It reads all the devices, and by default writes to all."""
        self._plant, self._site = plant, plant.site
        self._written = plant.site.devices if written is None else written
        tanks, links = plant.site.tanks.values(), plant.site.links.values()
        pumps = [pump for link in links for pump in link.named_pumps or [Pump(name="-")] * link.pumps]
        self._levels = _Wiring(tank.level for tank in tanks)
        self._backups = _Wiring(tank.backup_level for tank in tanks)
        self._switches = _Wiring([tank.low_switch for tank in tanks] + [tank.high_switch for tank in tanks])
        self._meters = _Wiring(link.meter for link in links)
        self._statuses = _Wiring(None if link.run else link.status for link in links)
        self._pump_statuses = _Wiring(pump.status for pump in pumps)
        self._running = _Wiring(pump.running for pump in pumps)
        self._links, numbers = list(links), {name: number for number, name in enumerate(plant.site.links)}
        self._telling = [
            ((numbers[named.owner], named.pump), named.point)
            for named in plant.site.points()
            if isinstance(named.point, Status) and named.point.reasons
        ]
        self._drives: dict[str, list[tuple[int, Drive]]] = {}
        for number, drive in plant.drives.items():
            self._drives.setdefault(drive.run.device, []).append((number, drive))
        self._no_meters = np.full(len(links), np.nan)
        self._all_ready = np.ones(len(links), dtype=bool)
        self._good = np.zeros(len(tanks), dtype=np.intp)
        self._zeros = np.zeros(len(tanks))
        self._last: Readings | None = None
        self._read_at = -math.inf
        self._unheard: dict[str, float] = dict.fromkeys(plant.site.devices, -math.inf)
        """The devices whose last read failed, each with the time of its last good one."""

    def read(self) -> Readings:
        plant = self._plant
        if plant.faults.active or plant.drives or self._unheard or self._last is None:
            self._last = self._read_with_faults()
        else:
            values, read_at = plant.read_levels(), self._zeros + plant.time
            self._last = Readings(
                levels=LevelReadings(values=values, quality=self._good, read_at=read_at),
                meters=self._read_meters(),
                ready=self._all_ready,
                lost={},
                backup_levels=self._read_backups(),
                switches=self._read_switches(),
                pumps=self._read_pumps(),
            )
        self._read_at = plant.time
        return self._last

    def _judged(self, values: Floats) -> LevelReadings:
        quality = np.where(np.isnan(values), Quality.INVALID, self._good)
        return LevelReadings(values=values, quality=quality, read_at=self._zeros + self._plant.time)

    def _read_meters(self) -> Floats:
        meters = self._meters
        return np.where(meters.fitted, self._plant.water.flows, np.nan) if meters.exists else self._no_meters

    def _read_backups(self) -> LevelReadings | None:
        if not self._backups.exists:
            return None
        return _kept(self._judged(self._plant.read_levels("backup")), None, ~self._backups.fitted)

    def _read_switches(self) -> Floats | None:
        if (switches := self._plant.switches) is None:
            return None
        return np.where(self._switches.fitted.reshape(2, -1), switches.active, np.nan)

    def _read_pumps(self) -> PumpReadings | None:
        if not (self._pump_statuses.exists or self._running.exists):
            return None
        return PumpReadings(
            ready=np.where(self._pump_statuses.fitted, self._plant.pump_ready, 1.0),
            running=np.where(self._running.fitted, self._plant.water.running, np.nan),
        )

    def _read_with_faults(self) -> Readings:
        plant, last, devices = self._plant, self._last, self._site.devices
        period, now = self._site.control.period, plant.time
        silent = {name: cause for name in devices if (cause := self._unreadable(name))}
        heard_at = dict.fromkeys(silent, self._read_at) | self._unheard
        self._unheard = {name: heard_at[name] for name in silent}
        away = {name for name, at in heard_at.items() if now - at >= devices[name].patience(period) - 1e-9}
        stale = [name for name in silent if now - heard_at[name] > devices[name].age_limit(period)]

        def held(wiring: _Wiring, fresh: Floats | Bools, before: Floats | Bools | None) -> Floats:
            known = (
                fresh if before is None else np.where(wiring.on(silent).reshape(fresh.shape), before, fresh)
            )
            return np.where(wiring.on(stale).reshape(fresh.shape), np.nan, known)

        levels = _kept(
            self._judged(plant.read_levels()), last.levels if last else None, self._levels.on(silent)
        )
        if backups := self._read_backups():
            backups = _kept(backups, last.backup_levels if last else None, self._backups.on(silent))
        if (switches := self._read_switches()) is not None:
            switches = held(self._switches, switches, last.switches if last else None)
        if pumps := self._read_pumps():
            pumps = PumpReadings(
                ready=held(
                    self._pump_statuses, pumps.ready, last.pumps.ready if last and last.pumps else None
                ),
                running=np.where(self._running.on(silent), np.nan, pumps.running),
            )
        return Readings(
            levels=levels,
            meters=np.where(self._meters.on(silent), np.nan, self._read_meters()),
            ready=held(self._statuses, plant.ready | ~self._statuses.fitted, last.ready if last else None)
            == 1,
            lost={name: cause for name, cause in silent.items() if name in away},
            backup_levels=backups,
            switches=switches,
            pumps=pumps,
            found=self._read_back(away - set(silent)),
            not_ready_as=dict(self._reasons(silent, stale)),
        )

    def _reasons(self, silent: Collection[str], stale: Collection[str]) -> Iterator[tuple[Place, NotReady]]:
        plant, before = self._plant, self._last.not_ready_as if self._last else {}
        for (link, pump), status in self._telling:
            if pump is None:
                ready, tripped = plant.ready[link], plant.links_tripped[link]
            else:
                number = np.searchsorted(plant.pump_link, link) + pump
                ready, tripped = plant.pump_ready[number], plant.pumps_tripped[number]
            why: NotReady | None = None if ready else "tripped" if tripped else "local"
            if status.device in silent:
                why = None if status.device in stale else before.get((link, pump))
            if why and why in status.reasons.values():
                yield (link, pump), why

    def _unreadable(self, name: str) -> str | None:
        for kind, event in self._plant.faults.on_device(name).items():
            fails = kind in (*_REFUSALS, "short_reply") or _times_out(event, self._site.devices[name])
            if fails and event.covers(writing=False):
                return f"the scenario's {kind} event"
        return None

    def _read_back(self, devices: Collection[str]) -> FoundSetpoints | None:
        plant = self._plant
        showing = {name for name in devices if self._site.devices[name].read_back}
        shown = [bool(showing.intersection(k.devices)) for k in self._site.links.values()] if showing else []
        if not any(shown):
            return None
        held = plant.in_force
        drive, running = held.drive.copy(), held.running
        counts = total(plant.pump_link, running.astype(float), len(drive))
        efforts = None if held.efforts is None else mean_efforts(plant.pump_link, running, held.efforts)
        for number, link in enumerate(self._site.links.values()):
            if link.pumps:
                drive[number] = link.flows_by_count[int(counts[number])] / link.max_flow
                drive[number] *= 1.0 if efforts is None else efforts[number]
        return FoundSetpoints(drive=np.where(shown, drive, np.nan), running=running.copy())

    def write(self, wanted: Setpoints) -> list[str]:
        """Send to each device that is not lost, and give those whose writes failed."""
        plant = self._plant
        if not plant.faults.active:
            plant.setpoints = wanted
            for name in self._written:
                plant.watchdogs.written(name, plant.time, counter_moved=True)
                self._command(name, wanted, 1.0)
            return []
        held, failed = Setpoints(wanted.drive.copy(), wanted.running.copy()), []
        for name in self._written:
            if self._last and name in self._last.lost:
                self._keep(name, held)
            elif not self._write_to(name, wanted, held):
                failed.append(name)
        plant.setpoints = held
        return failed

    def _orders(self, name: str, wanted: Setpoints) -> Iterator[tuple[Drive, float]]:
        """Each drive of the device, with the effort that is asked of it: 0 for off."""
        plant = self._plant
        for pump, drive in self._drives.get(name, ()):
            number = plant.pump_link[pump]
            link, count = self._links[number], np.count_nonzero(wanted.running[plant.pump_link == number])
            if not wanted.running[pump]:
                yield drive, 0.0
            elif link.has_drives:
                yield drive, wanted.drive[number] * link.max_flow / link.flows_by_count[count]
            else:
                yield drive, 1.0

    def _command(self, name: str, wanted: Setpoints, most: float) -> None:
        for drive, effort in self._orders(name, wanted):
            drive.asked = min(effort, most)
            drive.switch(effort > 0)

    def _keep(self, name: str, held: Setpoints) -> None:
        links, pumps, before = self._plant.links_of[name], self._plant.pumps_of[name], self._plant.setpoints
        held.drive[links], held.running[pumps] = before.drive[links], before.running[pumps]

    def _write_to(self, name: str, wanted: Setpoints, held: Setpoints) -> bool:
        """Leave in `held` what the device makes of `wanted`; true if the master would call it a success."""
        plant, device, links = self._plant, self._site.devices[name], self._plant.links_of[name]
        faults = {kind: e for kind, e in plant.faults.on_device(name).items() if e.covers(writing=True)}
        clamp = faults.get("clamps_writes")
        refused = any(kind in faults for kind in _REFUSALS)
        if refused or "ignores_writes" in faults:
            self._keep(name, held)
        else:
            self._command(name, wanted, clamp.drive if clamp else 1.0)
        if clamp:
            held.drive[links] = np.clip(held.drive[links], -clamp.drive, clamp.drive)
        kept, sent = held.drive[links], wanted.drive[links]
        holds_more = bool(np.any((np.abs(kept) > np.abs(sent)) | (kept * sent < 0)))
        holds_more |= bool(np.any(held.running & ~wanted.running & plant.pumps_of[name]))
        confirmed = not (
            refused
            or "wrong_echo" in faults
            or any(_times_out(event, device) for event in faults.values())
            or (device.read_back and holds_more)
        )
        if not refused:
            plant.watchdogs.written(name, plant.time, counter_moved=confirmed)
        return confirmed
