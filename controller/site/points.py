"""Points: where a value lives on a device, and how its raw number maps to SI."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from controller.site.fields import Elevation, Length, Number, Switch, Whole, as_text, lower_case, upper_case
from controller.site.sections import Section
from controller.site.units import METRE_OF_WATER, Dimension, Quantity, Unit, parse_quantity, parse_unit

PointType: TypeAlias = Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "bool"]
ByteOrder: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]

WIDTHS = {"bool": 1, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "float64": 4}
RAW_LIMITS: dict[str, tuple[float, float]] = {
    "bool": (0, 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "float32": (-3.4028235e38, 3.4028235e38),
    "float64": (-1.7976931348623157e308, 1.7976931348623157e308),
}
MAX_START_STEPS = 8
_PREFIXES = {"coil": "0", "discrete": "1", "input": "3", "holding": "4"}
_TABLES = {prefix: table for table, prefix in _PREFIXES.items()}


@dataclass(frozen=True, order=True)
class Address:
    """`number` is the one on the wire, from 0."""

    table: str
    number: int

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def modicon(self) -> str:
        return f"{_PREFIXES[self.table]}{self.number + 1:0{4 if self.number < 9999 else 5}}"

    def __str__(self) -> str:
        return f"{self.table}:{self.number}"


def parse_address(given: object) -> Address:
    text = str(given).strip().lower() if type(given) in (int, str) else ""
    if named := re.fullmatch(r"(coil|discrete|input|holding) *: *([0-9]{1,9}|0x[0-9a-f]{1,8})", text):
        if (number := int(named[2], 16 if "x" in named[2] else 10)) > 65535:
            raise ValueError(f'"{text}" is past the end of the table; the last is "{named[1]}:65535"')
        return Address(named[1], number)
    if hexadecimal := re.fullmatch(
        r"(?:(coil|discrete|input|holding) *: *)?(?:0x(\w{1,8})|(\w{1,8})h)", text
    ):
        digits = (hexadecimal[2] or hexadecimal[3]).replace("_", "").upper()
        if re.fullmatch("[0-9A-F]+", digits):
            tables = [hexadecimal[1]] if hexadecimal[1] else ["holding", "input", "coil"]
            spellings = " or ".join(f'"{table}:0x{digits}"' for table in tables)
            raise ValueError(f"{given} is in hex, which needs its table, 0x and quotes; write {spellings}")
    if re.fullmatch(r"[0134][0-9]{4,5}", text) and 1 <= int(text[1:]) <= 65536:
        return Address(_TABLES[text[0]], int(text[1:]) - 1)
    number = int(text) if re.fullmatch(r"[0-9]{1,5}", text) and int(text) < 30000 else 10
    holding, input_ = Address("holding", number), Address("input", number)
    raise ValueError(
        f"{given!r:.60} does not say which register is meant; write the table and the number on the wire, "
        f'from 0 ("{holding}", "{input_}"), or the Modicon reference, from 1 ({holding.modicon}, '
        f"{input_.modicon})"
    )


def show_word(value: int) -> str:
    """As manuals print status and control words."""
    return str(value) if value < 10 else f"0x{value:0{4 if value < 2**16 else 8}X}"


def _unit(given: object) -> Unit:
    try:
        return parse_unit(str(given))
    except ValueError as error:
        raise ValueError(f'{error}; write one such as "m", "ft", "bar", "L/s", "gpm", "Hz" or "%"') from None


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("0 would give every count the same value; write the units per count, such as 0.1")
    return scale


def _bit_number(bit: int) -> int:
    if not 0 <= bit <= 31:
        raise ValueError("is not the number of a bit; write 0 to 15, or to 31 in a uint32, or else use mask")
    return bit


def _steps(given: object) -> object:
    if isinstance(given, list | tuple) and not 1 <= len(given) <= MAX_START_STEPS:
        raise ValueError(f"has {len(given)} values; give 1 to {MAX_START_STEPS}, in the order of writing")
    return given if isinstance(given, list | tuple) else [given]


AddressField = Annotated[
    Address,
    PlainValidator(parse_address),
    WithJsonSchema({"type": ["string", "integer"], "examples": ["holding:10", "holding:0x000A", 40011]}),
]
RangeEnd = Annotated[
    Quantity,
    PlainValidator(lambda given: parse_quantity(given, "length", "flow", "percentage", "pressure", "speed")),
    as_text("A length, flow, percentage, pressure or speed"),
]


class Point(Section):
    device: str
    address: AddressField
    type: Annotated[PointType, lower_case] = "bool"
    """Required on a register; a coil or a discrete input is a bool."""
    order: Annotated[ByteOrder, upper_case] = "ABCD"
    unit: Annotated[Unit, PlainValidator(_unit), as_text('Such as "m", "bar", "Hz" or "%"')] | None = None
    scale: Annotated[Number, AfterValidator(_not_zero)] = 1.0
    """Units per count. Negative for a sensor that measures down to the water."""
    offset: Elevation = 0.0
    """Level: a length that is added last, such as the sensor's height above the floor."""
    raw: tuple[Number, Number] | None = None
    """The raw values at the two ends of `range`."""
    range: tuple[RangeEnd, RangeEnd] | None = None
    invalid: tuple[Annotated[float, Field(strict=True)], ...] = ()
    """Raw values that mean "no reading"."""
    bit: Annotated[Whole, AfterValidator(_bit_number)] | None = None
    """The one bit of the word that counts, from 0 at the least significant. The value is then 0 or 1."""
    mask: Annotated[Whole, Field(ge=1)] | None = None
    """The bits of the word that count. They keep their places, and the others are taken as 0."""
    read_back: AddressField | None = None
    """Written point: where the device shows it, if not at `address`."""

    @property
    def bits(self) -> int | None:
        """The mask of the bits that count; None where the point is the whole of its registers."""
        return self.mask if self.bit is None else 1 << self.bit

    @property
    def read_address(self) -> Address:
        return self.read_back or self.address

    @property
    def width(self) -> int:
        return WIDTHS[self.type]

    @property
    def is_whole(self) -> bool:
        return not self.type.startswith("float")

    @property
    def dimension(self) -> Dimension | None:
        unit = self.range[0].unit if self.range else self.unit
        return unit.dimension if unit else None

    @property
    def gain(self) -> float:
        """SI units per count."""
        if self.raw and self.range:
            return (self.range[1].value - self.range[0].value) / (self.raw[1] - self.raw[0])
        return self.scale * self.unit.size if self.unit else 1.0

    @property
    def zero(self) -> float:
        """The raw value that stands for zero."""
        if self.raw and self.range:
            return self.raw[0] - (self.range[0].value + self.offset) / self.gain
        return -self.offset / self.gain if self.offset else 0.0

    @property
    def span(self) -> tuple[float, float]:
        """The least and greatest raw values that a sound sensor gives."""
        if self.raw:
            return min(self.raw), max(self.raw)
        # Water above a sensor that looks down, or below one that feels its weight, cannot be measured.
        unit = self.unit
        looks_down = unit and unit.dimension == "length" and self.scale < 0
        is_one_sided = looks_down or (unit and unit.written_as == "pressure")
        return (0.0 if is_one_sided else -math.inf), math.inf

    def as_level(self, height: float) -> Self:
        """With its pressure, or its percentage of `height`, as the metres of water that it stands for."""
        metres = {"pressure": 1 / METRE_OF_WATER, "percentage": height}.get(self.dimension or "")
        if metres is None:
            return self

        def length(unit: Unit) -> Unit:
            return Unit(unit.symbol, "length", unit.size * metres)

        ends = self.range and tuple(Quantity(end.value * metres, length(end.unit)) for end in self.range)
        return self.model_copy(update={"unit": self.unit and length(self.unit), "range": ends})


class Command(Point):
    """The point that starts and stops a pump: a coil, or a drive's control word."""

    on: Annotated[
        tuple[Whole, ...], BeforeValidator(_steps, json_schema_input_type=Whole | tuple[Whole, ...])
    ] = (1,)
    """The value that runs it; or up to 8, which are written in order after `off`. The last is held."""
    off: Whole = 0
    reset: Whole | None = None
    """The value that clears a trip. It is written once, on an operator's command, and then `off`."""


class Status(Point):
    ready: Annotated[tuple[Whole, ...], Field(min_length=1)]
    """The raw values that mean "under remote control and not tripped"."""
    local: tuple[Whole, ...] = ()
    """The raw values that mean "in local mode"."""
    tripped: tuple[Whole, ...] = ()
    """The raw values that mean "tripped". A value in none of the three lists may be either."""

    @property
    def reasons(self) -> dict[int, Literal["local", "tripped"]]:
        """For the raw values that tell why it is not ready."""
        return {**dict.fromkeys(self.local, "local"), **dict.fromkeys(self.tripped, "tripped")}


class LevelSwitch(Point):
    """A float or an electrode. It gives 1 while the water is at `at` or beyond it, towards the limit."""

    at: Length
    """The level at which it changes."""
    invert: Switch = False
    """It gives 0 instead."""
