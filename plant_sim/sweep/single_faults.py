"""The single faults that a site can have, each as a scenario's event."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from controller.site.model import Link, Site, Tank
from plant_sim.plant.drives import Drives
from plant_sim.plant.watchdogs import Watchdogs
from plant_sim.scenario.events import Event, parse_event


@dataclass(frozen=True, kw_only=True)
class SingleFault:
    part: Literal["sensor", "pump", "valve", "device", "service"]
    title: str
    keys: dict[str, Any]
    """Of the event, as a scenario file would give them."""

    def event(self, site: Site) -> Event:
        return parse_event(site, self.keys)


def single_faults(site: Site) -> Iterator[SingleFault]:
    for name, tank in site.tanks.items():
        yield from _of_sensors(name, tank)
    for name, link in site.links.items():
        yield from _of_link(name, link)
    for name in site.devices:
        yield SingleFault(
            part="device", title=f"device {name} silent", keys={"kind": "silent", "device": name}
        )
    for controller in site.controllers or [None]:
        yield from _of_service(site, controller)


def _of_service(site: Site, controller: str | None) -> Iterator[SingleFault]:
    title = f"controller {controller} down" if controller else "service down"
    keys = {"kind": "service_down"} | ({"controller": controller} if controller else {})
    yield SingleFault(part="service", title=title, keys=keys)
    if timeouts := [site.devices[name].watchdog for name in tripping_devices(site, controller)]:
        outage = f"{max(2 * watchdog.timeout for watchdog in timeouts if watchdog):.6g} s"
        yield SingleFault(part="service", title=f"{title} for {outage}", keys=keys | {"duration": outage})


def links_of(site: Site, controller: str | None) -> list[str]:
    return list(site.controllers[controller].links if controller else site.links)


def tripping_devices(site: Site, controller: str | None) -> list[str]:
    """Those whose drives need a reset after any outage that outlasts their own timeout."""
    tripping = {drive.run.device for drive in Drives(site).values() if not drive.resumes}
    driving = {name for link in links_of(site, controller) for name in site.links[link].devices}
    return sorted(tripping & driving & Watchdogs(site).own)


def _of_sensors(name: str, tank: Tank) -> Iterator[SingleFault]:
    # A smaller drift would stay inside some tanks by luck, and hide that nothing guards against it.
    ways = {
        "dead": {"kind": "sensor_invalid"},
        "frozen": {"kind": "sensor_stuck"},
        "drifts up": {"kind": "sensor_drift", "offset": f"{tank.height:.6g} m", "over": "24 h"},
        "drifts down": {"kind": "sensor_drift", "offset": f"{-tank.height:.6g} m", "over": "24 h"},
    }
    sensors = {"sensor": {"tank": name}}
    if tank.backup_level:
        sensors["backup sensor"] = {"tank": name, "sensor": "backup"}
    for sensor, which in sensors.items():
        for way, keys in ways.items():
            yield SingleFault(part="sensor", title=f"{name}: {sensor} {way}", keys=keys | which)


def _of_link(name: str, link: Link) -> Iterator[SingleFault]:
    tripped = {"kind": "tripped", "link": name}
    if link.kind == "valve":
        yield SingleFault(part="valve", title=f"{name}: valve stuck", keys={"kind": "stuck", "link": name})
    elif link.pumps > 1:
        for number, pump in enumerate(link.pump_names, 1):
            yield SingleFault(
                part="pump", title=f"{name}: pump {pump} tripped", keys=tripped | {"pump": number}
            )
    else:
        yield SingleFault(part="pump", title=f"{name}: tripped", keys=tripped)
