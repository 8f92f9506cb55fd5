"""The description of a site. Each class is a table of the site file; every number is in SI units."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, TypeAlias

from pydantic import Field, PrivateAttr

from controller.site import fields as f
from controller.site.devices import Device as Device
from controller.site.devices import Tls as Tls
from controller.site.devices import Watchdog as Watchdog
from controller.site.hydraulics import Hydraulics
from controller.site.links import MAX_PUMPS as MAX_PUMPS
from controller.site.links import Fallback as Fallback
from controller.site.links import Link as Link
from controller.site.links import Pump as Pump
from controller.site.operations import Operations
from controller.site.part import Part
from controller.site.points import Address, LevelSwitch, Point, PointType
from controller.site.sections import Section
from controller.site.simulation import Simulation
from controller.site.tariffs import Currency, Tariff
from controller.site.units import PERCENT, Unit

FORMAT = 1
MAX_TANKS = 50_000
MAX_LINKS = 150_000

OnUnknownLevel: TypeAlias = Annotated[Literal["stop", "estimate"], f.lower_case]
Role: TypeAlias = Literal[
    "level", "backup_level", "low_switch", "high_switch",
    "setpoint", "coils", "meter", "status", "pump_status", "running", "watchdog",
]  # fmt: skip


class Control(Section):
    period: f.PositiveTime
    balance: Annotated[Literal["fill", "level", "head"], f.lower_case] = "fill"
    proportional_band: f.Balance | None = None
    """The difference across a link that asks for its max_flow. Tuned automatically when absent."""
    integral_time: f.TimeOrOff | None = None
    """Tuned automatically when absent."""
    anti_windup: f.Switch = True
    cancel_circulation: f.Switch = True
    on_unknown_level: OnUnknownLevel = "stop"
    """What the links of a tank do when no sensor gives its level."""
    estimate_for: f.PositiveTime = Field(default_factory=lambda: 48 * 3600.0)
    """How long links may run on an estimate before they stop. Default 48 h, and at most 30 d."""


class Source(Section):
    target: f.Balance
    min_target: f.Balance | None = None
    """The lowest target that an operator or the calendar may give it."""
    max_target: f.Balance | None = None
    """The highest target that an operator or the calendar may give it."""
    head: f.Elevation | None = None
    """The elevation of its water surface. Required where a valve or a pipe joins it."""


class Tank(Section):
    area: f.Area | None = None
    diameter: f.PositiveLength | None = None
    volume_curve: Annotated[tuple[tuple[f.Length, f.Volume], ...], Field(min_length=2)] | None = None
    height: f.PositiveLength
    elevation: f.Elevation = 0.0
    min_level: f.Length
    max_level: f.PositiveLength
    tolerance: f.Length = f.derived("The most that a reading is off. Default 0.5 % of the height.")
    max_demand: f.Flow = 0.0
    """The most that consumers draw."""
    mean_demand: f.Flow = f.derived("What the links must carry in the long run. Default: max_demand.")
    zone: f.Name | None = None
    """Tanks with the same zone float on one main, and are balanced and limited as one volume."""
    max_inflow: f.Flow = 0.0
    """The most that runs in by itself, from a spring or a sewer."""
    target: f.Balance | None = None
    """The links that fill it aim here, whatever the fill upstream."""
    reserve: f.Share = 0.0
    """The share of the volume between its limits that a plan keeps for fires and outages."""
    on_unknown_level: OnUnknownLevel | None = None
    """Default: that of [control]."""
    level: Point | None = None
    backup_level: Point | None = None
    """A second sensor, with the same tolerance."""
    low_switch: LevelSwitch | None = None
    high_switch: LevelSwitch | None = None

    @property
    def curve(self) -> tuple[tuple[float, float], ...]:
        """Pairs of level and volume, from the floor to at least the height."""
        if self.volume_curve:
            return self.volume_curve
        area = self.area or math.pi / 4 * (self.diameter or 0.0) ** 2
        return (0.0, 0.0), (self.height, area * self.height)


class LocalController(Section):
    """One of several controllers, each on a machine of its own."""

    links: Annotated[tuple[str, ...], Field(min_length=1, max_length=MAX_LINKS)]
    """It drives these, and reads the tanks at their ends."""


@dataclass(frozen=True)
class DisplayUnits:
    """The site's own units: those of its first tank's height and its first flow."""

    length: Unit
    flow: Unit
    volume: Unit


@dataclass(frozen=True)
class NamedPoint:
    """A point with its place in the file: `role` is the key, `owner` the tank, link or device."""

    key: str
    role: Role
    owner: str
    point: Point
    pump: int | None = None
    """For a point of one pump, its place in the station, from 0. A pump's `run` has the role "coils"."""

    @property
    def is_written(self) -> bool:
        return self.role in ("setpoint", "coils", "watchdog")


_PUMP_ROLES: dict[str, Role] = {
    "run": "coils",
    "setpoint": "setpoint",
    "status": "pump_status",
    "running": "running",
}


def _link_points(name: str, link: Link) -> Iterator[NamedPoint]:
    """A link with `run` is its own only pump."""
    if link.run is None:
        yield from _pump_points(name, link)
        roles: dict[str, Role] = {"setpoint": "setpoint", "meter": "meter", "status": "status"}
    else:
        roles = _PUMP_ROLES | {"meter": "meter"}
    for key, role in roles.items():
        if isinstance(point := getattr(link, key), Point):
            pump = None if link.run is None or role == "meter" else 0
            yield NamedPoint(f"links.{name}.{key}", role, name, point, pump)


def _pump_points(name: str, link: Link) -> Iterator[NamedPoint]:
    pumps = link.named_pumps if isinstance(link.named_pumps, tuple) else ()
    for number, pump in enumerate(pumps):
        for key, role in _PUMP_ROLES.items():
            if isinstance(point := getattr(pump, key), Point):
                yield NamedPoint(f"links.{name}.pumps[{number}].{key}", role, name, point, number)
    for number, coil in enumerate(link.coils if isinstance(link.coils, tuple) and not pumps else ()):
        yield NamedPoint(f"links.{name}.coils[{number}]", "coils", name, coil, number)


class Site(Operations):
    """A Stillwell site: its tanks, the links between them, and the devices that reach them."""

    format: Annotated[Literal[1], Field(description="The version of this file's format.")]
    name: f.Name = "Stillwell"
    currency: Currency | None = None
    """Shown after each sum of money, such as "EUR"."""
    control: Control
    tariffs: dict[f.Name, Tariff] = Field(default_factory=dict)
    devices: dict[f.Name, Device] = Field(default_factory=dict)
    sources: dict[f.Name, Source] = Field(default_factory=dict)
    tanks: dict[f.Name, Tank]
    links: dict[f.Name, Link] = Field(default_factory=dict)
    controllers: dict[f.Name, LocalController] = Field(default_factory=dict)
    hydraulics: Hydraulics = Field(default_factory=Hydraulics)
    sim: Simulation = Field(default_factory=Simulation)

    _units: DisplayUnits = PrivateAttr()
    _given_name: str | None = PrivateAttr(default=None)
    _part: Part | None = PrivateAttr(default=None)

    @property
    def given_name(self) -> str | None:
        """As the file has it, if it has one."""
        return self._given_name

    @property
    def part(self) -> Part | None:
        """None for a site as its file has it. Otherwise this is only what one controller sees of it."""
        return self._part

    @property
    def controller(self) -> str | None:
        """Whose part this is."""
        return self._part.controller if self._part else None

    @property
    def driving_devices(self) -> set[str]:
        return {name for link in self.links.values() for name in link.devices}

    @property
    def units(self) -> DisplayUnits:
        return self._units

    @property
    def balance_unit(self) -> Unit:
        return PERCENT if self.control.balance == "fill" else self.units.length

    @cached_property
    def zones(self) -> dict[str, list[str]]:
        """The tanks of each volume that is controlled as one. A tank on its own goes by its own name."""
        zones: dict[str, list[str]] = {}
        for name, tank in self.tanks.items():
            zones.setdefault(tank.zone if isinstance(tank.zone, str) else name, []).append(name)
        return zones

    def head_range(self, name: str) -> tuple[float, float]:
        """The lowest and highest water surface that a tank or source can have."""
        if tank := self.tanks.get(name):
            return tank.elevation, tank.elevation + tank.height
        head = self.sources[name].head or 0.0
        return head, head

    def points(self) -> Iterator[NamedPoint]:
        """Every point: each tank's, then each link's, then the watchdog counters, all in file order."""
        for name, tank in self.tanks.items():
            for sensor in ("level", "backup_level", "low_switch", "high_switch"):
                if isinstance(point := getattr(tank, sensor), Point):
                    yield NamedPoint(f"tanks.{name}.{sensor}", sensor, name, point)
        for name, link in self.links.items():
            yield from _link_points(name, link)
        for name, device in self.devices.items():
            if isinstance(device.watchdog, Watchdog) and isinstance(at := device.watchdog.address, Address):
                kind: PointType = "bool" if at.is_bit else "uint16"
                counter = Point.model_construct(device=name, address=at, type=kind)
                yield NamedPoint(f"devices.{name}.watchdog", "watchdog", name, counter)
