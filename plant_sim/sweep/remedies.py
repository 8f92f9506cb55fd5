"""What a site lacks to ride through a fault that did harm: keys to set, or equipment to fit.

fault              the remedy, as far as the site lacks it
sensor dead        the estimate; for a tank too small for one, or if it is not enough, a second sensor
sensor drifts      a second sensor; with two, level switches, unless it is a tank of a zone
pump tripped       a status point for each pump, and a standby if the rest cannot carry the day's flow
valve stuck        a second valve beside it, or a way to shut its line
device silent      a fallback for its links, and the remedy of a dead sensor for those that it reads
service down       a fallback for every link
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from controller.arrays import Floats
from controller.site.machines import owners
from controller.site.model import Link, Site, Tank
from controller.site.units import show_time
from plant_sim.files import toml_key
from plant_sim.physics.storage import Storage
from plant_sim.plant.watchdogs import Watchdogs
from plant_sim.sweep.rehearsal import Harm
from plant_sim.sweep.single_faults import SingleFault, links_of, tripping_devices

_LEAST_STORAGE = 4 * 3600.0
"""Seconds of the flow through it that a tank must hold, for an estimate to be advised."""
_FILLS, _EMPTIES = (0.55, 0.85), (0.6, 0.25)  # start and stop, in shares of the range between the limits
_SWITCHES = {"low_switch": 0.1, "high_switch": 0.95}


@dataclass(frozen=True, kw_only=True)
class Remedy:
    words: str
    key: tuple[str, ...] = ()
    """The key of the site file that it concerns, if any does."""
    value: str | None = None
    """As TOML, where setting the key is all that the file needs."""


def _dotted(key: tuple[str, ...]) -> str:
    return ".".join(map(toml_key, key))


def _setting(*key: str, value: str, note: str = "") -> Remedy:
    return Remedy(words=f"set {_dotted(key)} = {value}{note}", key=key, value=value)


def _equipment(what: str, *key: str) -> Remedy:
    return Remedy(words=f"{what} ({_dotted(key)})", key=key)


class Remedies:
    def __init__(self, site: Site, flows: Floats, duration: float) -> None:
        """`flows` are each link's mean without a fault, and `duration` is how long a fault lasts."""
        self._site, self._storage, self._duration = site, Storage(site), duration
        self._bare = Watchdogs(site).own
        self._flows = dict(zip(site.links, flows.tolist(), strict=True))

    def of(self, fault: SingleFault, harms: Sequence[Harm]) -> list[Remedy]:
        """All of them are needed together. There is always one."""
        event = fault.event(self._site)
        match fault.part:
            case "sensor" if event.kind == "sensor_drift" or event.sensor == "backup":
                found = self._second_opinion(event.subject)
            case "sensor":
                found = self._without_level(event.subject)
            case "pump":
                found = self._pump(event.subject)
            case "valve":
                found = self._valve(event.subject, harms)
            case "device":
                found = self._device(event.subject)
            case "service" if event.duration:
                found = self._resuming(event.controller)
            case "service":
                found = self._fallbacks(links_of(self._site, event.controller))
        within = f" within {show_time(harms[0].after)}" if harms else ""
        last = Remedy(words=f"no key or spare part is known to help; somebody must be able to act{within}")
        return list(dict.fromkeys(found)) or [last]

    def _resuming(self, controller: str | None) -> Iterator[Remedy]:
        for name in tripping_devices(self._site, controller):
            note = (
                ", once the drive is set to stop on its timeout without a trip, or to reset that trip itself"
            )
            yield _setting("sim", "devices", name, "on_timeout", value='"stop"', note=note)

    def _level(self, tank: Tank, share: float) -> str:
        unit, span = self._site.units.length, tank.max_level - tank.min_level
        level = (tank.min_level + share * span) / unit.size
        digits = next(digits for digits in range(12) if 10**-digits < span / unit.size / 30)
        return f'"{level:.{digits}f} {unit.symbol}"'

    def _links_at(self, tank: str, end: str) -> list[str]:
        zone_of = self._storage.zone_of
        return [name for name, k in self._site.links.items() if zone_of.get(getattr(k, end)) == zone_of[tank]]

    def _second_opinion(self, name: str) -> Iterator[Remedy]:
        tank = self._site.tanks[name]
        if tank.backup_level is None:
            yield _equipment("fit a second level sensor", "tanks", name, "backup_level")
            return
        if len(self._mates(name)) > 1:  # its mates can outvote its switch, so one may not help
            return
        for key, share in _SWITCHES.items():
            if getattr(tank, key) is None:
                yield _equipment(
                    f"fit a level switch at {self._level(tank, share)[1:-1]}", "tanks", name, key
                )

    def _estimate(self, name: str) -> Iterator[Remedy]:
        """Nothing if it is in use already, or would not be enough."""
        site, storage, zone = self._site, self._storage, self._storage.zone_of[name]
        owner, around = owners(site), self._links_at(name, "tail") + self._links_at(name, "head")
        if len({owner.get(link) for link in around}) > 1:  # no controller sees all its flows
            return
        through = max(
            sum(self._flows[link] for link in self._links_at(name, end)) for end in ("tail", "head")
        )
        if storage.most[zone] - storage.least[zone] < _LEAST_STORAGE * through:
            return
        for mate in self._mates(name):
            if site.tanks[mate].on_unknown_level != "estimate":
                yield _setting("tanks", mate, "on_unknown_level", value='"estimate"')
        if site.control.estimate_for <= self._duration:
            yield _setting("control", "estimate_for", value='"48 h"')

    def _without_level(self, name: str) -> Iterator[Remedy]:
        alone = self._site.tanks[name].backup_level is None and len(self._mates(name)) == 1
        yield from (alone and list(self._estimate(name))) or self._second_opinion(name)

    def _mates(self, name: str) -> list[str]:
        return self._site.zones[self._storage.names[self._storage.zone_of[name]]]

    def _pump(self, name: str) -> Iterator[Remedy]:
        link = self._site.links[name]
        if not link.pumps:
            yield _equipment(
                f"fit a second pump from {link.tail} to {link.head}, as a link beside this one", "links", name
            )
            return
        told = bool(link.named_pumps) and all(pump.status for pump in link.named_pumps)
        if link.pumps == link.max_running and (told or link.flows_by_count[-2] <= self._flows[name]):
            yield _equipment(
                f"fit a standby pump, with max_running = {link.max_running}", "links", name, "pumps"
            )
        if not told:
            yield _equipment("give each pump its own status point", "links", name, "pumps")

    def _valve(self, name: str, harms: Sequence[Harm]) -> Iterator[Remedy]:
        link, zone_of = self._site.links[name], self._storage.zone_of
        too_much = {("spill", zone_of.get(link.head)), ("dry", zone_of.get(link.tail))}
        if any((harm.way, zone_of[harm.tank]) in too_much for harm in harms):
            yield Remedy(words=f"fit a valve in line with {name} that shuts by itself, such as a float valve")
        if not harms or any((harm.way, zone_of[harm.tank]) not in too_much for harm in harms):
            yield _equipment(
                f"fit a second valve from {link.tail} to {link.head}, as a link beside this one",
                "links",
                name,
            )

    def _device(self, device: str) -> Iterator[Remedy]:
        site = self._site
        driven = [name for name, link in site.links.items() if device in link.devices]
        yield from self._fallbacks(driven)
        for name, link in site.links.items():
            statuses = [link.status, *(pump.status for pump in link.named_pumps)]
            if name not in driven and any(status and status.device == device for status in statuses):
                yield _equipment("read its status from the device that drives it", "links", name)
        for name in site.tanks:
            mates = [site.tanks[mate] for mate in self._mates(name)]
            sensors = [each for mate in mates for each in (mate.level, mate.backup_level)]
            blind = {each.device for each in sensors if each} == {device}
            if blind and set(self._links_at(name, "head") + self._links_at(name, "tail")) - set(driven):
                spare = _equipment(
                    "read a second level sensor through another device", "tanks", name, "backup_level"
                )
                yield from list(self._estimate(name)) or [spare]

    def _fallbacks(self, names: Sequence[str]) -> Iterator[Remedy]:
        for name in names:
            link = self._site.links[name]
            if link.fallback and not link.fallback.every:
                continue
            if link.is_split or link.device in self._bare:
                yield _equipment("drive it through one PLC, which can run a fallback", "links", name)
                continue
            if link.device is None:
                yield _equipment("give it its points, on a device with a watchdog", "links", name)
            elif self._site.devices[link.device].watchdog is None:
                yield _equipment("give the device a watchdog", "devices", link.device, "watchdog")
            yield from self._fallback(name, link)

    def _fallback(self, name: str, link: Link) -> Iterator[Remedy]:
        tanks = self._site.tanks
        gathers = link.tail in tanks and not self._links_at(link.tail, "head") and tanks[link.tail].max_inflow
        watched, shares = (link.tail, _EMPTIES) if gathers or link.head not in tanks else (link.head, _FILLS)
        if shares == _FILLS:
            highest = max(self._mates(watched), key=lambda mate: tanks[mate].elevation)
            if tanks[highest].elevation > tanks[watched].elevation:
                note = ", so that its fallback watches the tank that empties first"
                yield _setting("links", name, "to", value=json.dumps(highest, ensure_ascii=False), note=note)
                watched = highest
        tank = tanks[watched]
        start, stop = (self._level(tank, share) for share in shares)
        sees = any(point and point.device == link.device for point in (tank.level, tank.backup_level))
        note = "" if sees else f", and wire the level of {watched} to {link.device or 'its device'}"
        yield _setting("links", name, "fallback", value=f"{{ start = {start}, stop = {stop} }}", note=note)
