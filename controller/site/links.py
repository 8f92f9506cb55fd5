"""The tables of a link, its pumps and its fallback, with what follows from their keys."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator
from pydantic.json_schema import SkipJsonSchema

from controller.site import fields as f
from controller.site.points import Command, Point, Status
from controller.site.sections import Section
from controller.site.units import Quantity, parse_quantity, parse_unit

MAX_PUMPS = 32
_MOST_POWER = 1e9  # watts
_LONGEST_PUMP_NAME = 60


def _short(name: str) -> str:
    if len(name) > _LONGEST_PUMP_NAME:
        raise ValueError(f"is longer than the limit of {_LONGEST_PUMP_NAME} characters; shorten it")
    return name


class Pump(Section):
    """One pump of a station."""

    name: Annotated[f.Name, AfterValidator(_short)]
    run: Command | None = None
    """The point that starts and stops it."""
    setpoint: Point | None = None
    """Its speed, if it has a drive. The pumps that run share one speed."""
    status: Status | None = None
    running: Point | None = None
    """A point that is on while it really turns."""


class Fallback(Section):
    """What a link's device does alone once its watchdog has fired: by two levels, or by a timer."""

    start: f.Length | None = None
    """Below `stop`, a level of the tank at `to`, which is filled; above it, of the tank at `from`."""
    stop: f.Length | None = None
    run: f.PositiveTime | None = None
    every: f.PositiveTime | None = None

    @property
    def fills(self) -> bool:
        """Whether `start` and `stop` are levels of the tank at `to`."""
        return (self.start or 0.0) < (self.stop or 0.0)


def _speed(given: object) -> Quantity:
    return parse_quantity(given, "speed")


def _share_or_speed(given: object) -> Quantity:
    return parse_quantity(given, "percentage", "speed")


def _with_unit(given: object) -> Quantity | None:
    """Nothing where `min_speed` is refused already."""
    try:
        return _share_or_speed(given)
    except ValueError:
        return None


_Speed = Annotated[Quantity, PlainValidator(_speed), f.as_text('Such as "50 Hz" or "2900 rpm"')]
_MinSpeed = Annotated[
    float, PlainValidator(lambda given: _share_or_speed(given).value), f.as_text('Such as "50 %" or "25 Hz"')
]
_PumpCount = Annotated[f.Whole, Field(ge=0, le=MAX_PUMPS)]
_PumpList = Annotated[tuple[Pump, ...], Field(min_length=1, max_length=MAX_PUMPS)]


def _count(given: object) -> object:
    if not isinstance(given, list | dict):
        return given
    if isinstance(given, dict) or not given or not all(isinstance(pump, dict) for pump in given):
        raise ValueError('must be a number, or a list of tables such as [{ name = "P1" }, { name = "P2" }]')
    if len(given) > MAX_PUMPS:
        raise ValueError(f"has more than the limit of {MAX_PUMPS} pumps; split the station into two links")
    return len(given)


def _listed(given: object) -> object:
    """Nothing where `pumps` is a number, or where `_count` has refused it already."""
    return given if isinstance(given, list) and all(isinstance(pump, dict) for pump in given) else ()


def _powers(given: object) -> tuple[float, ...]:
    listed = given if isinstance(given, list) else [given]
    if not 0 < len(listed) <= MAX_PUMPS:
        raise ValueError(
            f'must be a power such as "22 kW", or a list of 1 to {MAX_PUMPS}: one for each stage'
        )
    powers = tuple(parse_quantity(text, "power").value for text in listed)
    for text, power in zip(listed, powers, strict=True):
        if not 0 <= power <= _MOST_POWER:
            raise ValueError(f'"{text}" is out of range; use from "0 kW" to "1000 MW"')
    return powers


_Powers = Annotated[tuple[float, ...], PlainValidator(_powers, json_schema_input_type=str | list[str])]


class Link(Section):
    kind: Annotated[Literal["two_way", "pump", "valve"], f.lower_case]
    tail: str = Field(alias="from")
    head: str = Field(alias="to")
    max_flow: f.PositiveFlow = f.derived("Required, except on a valve: there it is the flow at full head.")
    lag: f.Time = 0.0
    """The longest time constant with which the flow follows its setpoint."""
    tolerance: f.Share = Field(default_factory=lambda: 0.05)
    """The most that the flow is off its setpoint. Default 5 %."""
    initial_bias: f.SignedFlow = 0.0
    proportional_band: f.Balance | None = None
    integral_time: f.TimeOrOff | None = None

    kv: Annotated[f.Number, Field(gt=0)] | None = None
    """Valve: m^3/h, fully open, at a drop of 1 bar."""
    cv: Annotated[f.Number, Field(gt=0)] | None = None
    """Valve: US gal/min, fully open, at a drop of 1 psi."""
    characteristic: Annotated[Literal["linear", "equal_percentage"], f.lower_case] = "linear"
    rangeability: Annotated[f.Number, Field(gt=1)] = 50.0
    stroke_time: f.Time = 0.0

    min_flow: f.Flow = 0.0
    """Pump: it is off, or gives at least this. In a station of drives, this is for one pump."""
    max_speed: _Speed | None = None
    """Pump: its speed at max_flow. Needed where its setpoint or min_speed is in Hz or rpm."""
    min_speed: _MinSpeed = f.derived("Pump with a speed for its setpoint: its speed at min_flow.")
    # Once loaded, `min_speed` is a share of full speed however it was written.
    given_min_speed: SkipJsonSchema[Annotated[Quantity | None, PlainValidator(_with_unit)]] = Field(
        default=None, alias="min_speed"
    )
    pumps: Annotated[_PumpCount, BeforeValidator(_count, json_schema_input_type=_PumpCount | _PumpList)] = 0
    """Station: its pumps, as a list or as their number. Default: the number of coils."""
    # The same key is read twice, so that `pumps` is a number however it was written.
    named_pumps: SkipJsonSchema[Annotated[tuple[Pump, ...], BeforeValidator(_listed)]] = Field(
        default=(), alias="pumps"
    )
    max_running: Annotated[f.Whole, Field(ge=1, le=MAX_PUMPS)] = Field(default_factory=int)
    """Station: how many pumps may run together, and so give max_flow. Default: all."""
    stage_flows: tuple[f.PositiveFlow, ...] = ()
    """Station: the flow with one pump, with two, and so on. Default: equal shares of max_flow."""
    min_run: f.Time = 0.0
    min_rest: f.Time = 0.0
    max_starts_per_hour: Annotated[f.Whole, Field(ge=1, le=3600)] | None = None
    """For each pump. A level limit overrides it."""
    start_gap: f.Time = 0.0
    """Station: the least time between any two of its starts; at most 1 h."""
    fail_to_start: f.PositiveTime | None = None
    """Station: the time for `running`, or else the meter, to confirm a start; at most 1 h."""
    fallback: Fallback | None = None

    tariff: str | None = None
    """The name of its tariff. A link with one is planned, and needs `power`."""
    power: _Powers = Field(default_factory=tuple)
    """What it takes from the grid at max_flow, such as "22 kW". A station may list one for each stage."""

    setpoint: Point | None = None
    run: Command | None = None
    """Pump: what starts and stops it. Without a setpoint, it has one speed."""
    running: Point | None = None
    """With `run`: a point that is on while it really turns."""
    coils: tuple[Point, ...] = ()
    """Station: one bool point for each pump."""
    meter: Point | None = None
    status: Status | None = None

    @property
    def outputs(self) -> tuple[Point, ...]:
        """What switches each pump, and then the setpoints."""
        if self.named_pumps:
            return (*self.coils, *(pump.setpoint for pump in self.named_pumps if pump.setpoint))
        return (self.setpoint,) if self.setpoint else (self.run,) if self.run else self.coils

    @property
    def device(self) -> str | None:
        """The device that drives it; the first, if there are several."""
        return self.outputs[0].device if self.outputs else None

    @property
    def pump_devices(self) -> list[str]:
        """The device that switches each pump."""
        return [coil.device for coil in self.coils]

    @property
    def devices(self) -> list[str]:
        """All that drive it."""
        return list(dict.fromkeys(point.device for point in self.outputs))

    @property
    def is_split(self) -> bool:
        """Whether its pumps are on several devices."""
        return len(self.coils) > 1 and len(self.devices) > 1

    @property
    def is_switched(self) -> bool:
        """Whether it is a station, if only of one pump. Once loaded, `pumps` says the same."""
        on_or_off = self.setpoint is not None and self.setpoint.type == "bool"
        return bool(self.pumps or self.coils or self.run or on_or_off)

    @property
    def has_drives(self) -> bool:
        """Whether its pumps each take a speed beside their run command."""
        return bool(self.run and self.setpoint) or any(pump.setpoint for pump in self.named_pumps)

    @property
    def pump_flow(self) -> float:
        """What one pump gives alone, at full speed."""
        if self.stage_flows:
            return self.stage_flows[0]
        return self.max_flow / (self.max_running or self.pumps or 1)

    @property
    def least_share(self) -> float:
        """What a running pump gives at its lowest speed, as a share of what it gives at full speed."""
        return 1.0 if self.pumps and not self.has_drives else self.min_flow / self.pump_flow

    def full_setpoint(self, point: Point) -> float:
        """What one of its setpoints holds at full flow."""
        if point.dimension == "speed":
            return self.max_speed.value if self.max_speed else math.nan
        return 1.0 if point.dimension == "percentage" else self.pump_flow

    @property
    def pump_names(self) -> list[str]:
        """Pumps that the site only counts go by their number, from 1."""
        return [pump.name for pump in self.named_pumps] or [str(n + 1) for n in range(self.pumps)]

    @property
    def flows_by_count(self) -> tuple[float, ...]:
        """A station's flow with 0, 1, ... all of its pumps. Past max_running, each adds what the last did."""
        flows = [0.0, *self.stage_flows]
        while len(flows) <= self.pumps:
            flows.append(2 * flows[-1] - flows[-2])
        return tuple(flows)

    @property
    def stage_powers(self) -> tuple[float, ...]:
        """In watts, at each of `stage_flows`; at max_flow for a link that has none. Zero without `power`."""
        if len(self.power) > 1:
            return self.power
        full = self.power[0] if self.power else 0.0
        return tuple(full * (flow / self.max_flow) for flow in self.stage_flows) or (full,)

    @property
    def conductance(self) -> float:
        """A valve's flow, fully open, under one metre of head."""
        metres_per_bar, metres_per_psi = 10.19716, 0.7030696
        if self.cv:
            return self.cv * parse_unit("gpm").size / math.sqrt(metres_per_psi)
        return (self.kv or 0.0) / 3600 / math.sqrt(metres_per_bar)
