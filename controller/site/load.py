"""From a path to a Site: read, check, then fill in the defaults that depend on other keys."""

import gc
import math
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

from controller.site.device_checks import device_checks
from controller.site.devices import Device
from controller.site.drive_checks import drive_checks
from controller.site.errors import Problem, SiteError
from controller.site.extras import missing_extras
from controller.site.fault_checks import fault_checks
from controller.site.hydraulics_checks import hydraulics_checks
from controller.site.machine_checks import machine_checks
from controller.site.model import FORMAT, MAX_LINKS, MAX_TANKS, DisplayUnits, Link, Pump, Site, Tank
from controller.site.operations_checks import operations_checks
from controller.site.plant_checks import link_checks, tank_checks
from controller.site.points import Point
from controller.site.sections import read_sections
from controller.site.simulation_checks import simulation_checks
from controller.site.tariff_checks import tariff_checks
from controller.site.text import read_toml
from controller.site.units import parse_quantity, parse_unit
from controller.site.wiring_checks import missing_points, point_checks
from controller.site.word_checks import word_checks

_RULES = (
    tank_checks,
    link_checks,
    drive_checks,
    fault_checks,
    device_checks,
    point_checks,
    word_checks,
    simulation_checks,
    operations_checks,
    tariff_checks,
    hydraulics_checks,
    machine_checks,
)


class _Frozen(dict[str, Any]):
    """A table that cannot be changed. Unlike a mapping proxy, it can be copied and pickled."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a site cannot be changed; edit its file and load it again")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return _Frozen, (dict(self),)


def load_site(path: str | PathLike[str]) -> Site:
    """Read and check a site file. Raises SiteError, which lists every problem with its key and remedy."""
    # Loading makes no garbage in circles, and the collector's passes over a large site grow faster than it.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return parse_site(read_toml(Path(path)), Path(path))
    finally:
        if collecting:
            gc.enable()


def load_wired_site(path: Path) -> Site:
    """As `load_site`, for commands that talk to devices: every tank and link must have its point."""
    site = load_site(path)
    if problems := list(missing_points(site)):
        raise SiteError(path, problems)
    return site


def require_extras(site: Site, path: Path) -> Site:
    """`site`, if this installation has the optional libraries that it needs. Otherwise raises SiteError."""
    if problems := list(missing_extras(site)):
        raise SiteError(path, problems)
    return site


def parse_site(table: dict[str, Any], path: Path = Path("site.toml")) -> Site:
    """The site that a parsed TOML `table` describes. Paths in it are relative to `path`."""
    top = _lower(table)
    refuse_newer(top.get("format"), FORMAT, path)
    for key, most in (("tanks", MAX_TANKS), ("links", MAX_LINKS), ("controllers", MAX_LINKS)):
        if isinstance(top.get(key), dict) and len(top[key]) > most:
            raise SiteError(path, [Problem(key, f"has more than the limit of {most:,}; split the site")])
    site = read_sections(Site, table, path, *_RULES)
    site._given_name = site.name if site.gives("name") else None
    site = site.model_copy(
        update={
            "name": site.name if site.gives("name") else path.stem,
            "devices": _Frozen(_complete_devices(site)),
            "sources": _Frozen(site.sources),
            "controllers": _Frozen(site.controllers),
            "tariffs": _Frozen(site.tariffs),
            "tanks": _Frozen({name: _complete_tank(site, tank) for name, tank in site.tanks.items()}),
            "links": _Frozen({name: _complete_link(site, link) for name, link in site.links.items()}),
        }
    )
    site._units = _display_units(top)
    return site


def refuse_newer(version: object, known: int, path: Path) -> None:
    if type(version) is int and version > known:
        remedy = f"this release reads format {known}, so upgrade Stillwell"
        raise SiteError(path, [Problem("format", f"is {version}, but {remedy}")])


def _lower(table: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()}


def _complete_devices(site: Site) -> dict[str, Device]:
    points: dict[str, list[Point]] = {name: [] for name in site.devices}
    for named in site.points() if points else ():
        points[named.point.device].append(named.point)
    return {name: device.with_points(points[name]) for name, device in site.devices.items()}


def _complete_tank(site: Site, tank: Tank) -> Tank:
    defaults = {
        "tolerance": tank.height / 200,
        "mean_demand": tank.max_demand,
        "on_unknown_level": site.control.on_unknown_level,
    }
    changes = {key: value for key, value in defaults.items() if not tank.gives(key)}
    sensors = {"level": tank.level, "backup_level": tank.backup_level}
    return tank.model_copy(update=changes | {key: p.as_level(tank.height) for key, p in sensors.items() if p})


def _complete_link(site: Site, link: Link) -> Link:
    tail, head = (
        end if end in site.tanks or end in site.sources else site.zones[end][0]
        for end in (link.tail, link.head)
    )
    changes: dict[str, object] = {"tail": tail, "head": head}
    max_flow, coils = link.max_flow, link.coils or tuple(p.run for p in link.named_pumps if p.run)
    if math.isnan(max_flow):
        (tail_low, tail_high), (head_low, head_high) = site.head_range(tail), site.head_range(head)
        max_flow = link.conductance * math.sqrt(max(tail_high - head_low, head_high - tail_low))
    if link.run:
        only = Pump(name="1").model_copy(
            update={key: getattr(link, key) for key in ("run", "setpoint", "status", "running")}
        )
        coils, changes["named_pumps"] = (link.run,), (only,)
    elif link.setpoint and link.setpoint.type == "bool":
        coils, changes["setpoint"] = (link.setpoint,), None
    if pumps := link.pumps or len(coils):
        most = link.max_running or pumps
        stages = link.stage_flows or [max_flow * count / most for count in range(1, most + 1)]
        changes |= {
            "pumps": pumps,
            "max_running": most,
            "coils": coils,
            "stage_flows": (*stages[:-1], max_flow),
        }
    if link.given_min_speed is None:
        changes["min_speed"] = link.min_flow and link.min_flow / link.pump_flow
    elif link.max_speed and link.given_min_speed.unit.dimension == "speed":
        changes["min_speed"] = link.min_speed / link.max_speed.value
    return link.model_copy(update=changes | {"max_flow": max_flow})


def _display_units(top: dict[str, Any]) -> DisplayUnits:
    tanks = [_lower(tank) for tank in top["tanks"].values()]
    length = parse_quantity(tanks[0]["height"], "length").unit
    customary = any(math.isclose(length.size, parse_unit(name).size) for name in ("ft", "in"))
    flows = (_lower(link).get("max_flow") for link in top.get("links", {}).values())
    flow = (
        next(filter(None, flows), None) or tanks[0].get("max_demand") or ("1 gpm" if customary else "1 L/s")
    )
    volume = "gal" if customary else "L" if length.size < 1 else "m^3"
    return DisplayUnits(length, parse_quantity(flow, "flow").unit, parse_unit(volume))
