"""The kinds of value that site and scenario files are made of, as pydantic types."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema

from controller.site.units import EXAMPLES, Dimension, Quantity, Unit, parse_quantity, parse_unit


def as_text(description: str) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "description": description})


def measure(dimension: Dimension, sign: Literal["any", "positive", "not negative"] = "any") -> PlainValidator:
    """A validator for text with a unit of `dimension`, giving its value in SI."""

    def parse(given: object) -> float:
        value = parse_quantity(given, dimension).value
        if sign == "positive" and value <= 0:
            raise ValueError(f'"{given}" must be more than zero')
        if sign == "not negative" and value < 0:
            raise ValueError(f'"{given}" must be zero or more')
        return value

    text = Annotated[str, Field(examples=EXAMPLES[dimension].split('"')[1::2])]
    return PlainValidator(parse, json_schema_input_type=text)


def _name(name: str) -> str:
    seen = name.replace("\u200c", "").replace("\u200d", "")  # joiners, which Persian and Indic scripts need
    if not seen or len(name) > 100 or not seen.isprintable() or name != name.strip():
        raise ValueError("a name has 1 to 100 printable characters, with no space at either end")
    return name


def _beside_the_file(given: object, info: ValidationInfo) -> Path:
    if not isinstance(given, str) or not given:
        raise ValueError("must be the path of a file, in quotes")
    if any(
        character < " " for character in given
    ):  # in double quotes, the \n of "models\net.inp" is a new line
        raise ValueError(f"{given!r:.60} holds an escape; write a Windows path with / or in single quotes")
    return Path((info.context or {}).get("folder", "."), given)


def _balance(given: object) -> Quantity:
    return parse_quantity(given, "percentage", "length")


def _flow_unit(given: object) -> Unit:
    remedy = 'write a unit of flow such as "L/s", "m3/h" or "gpm"'
    try:
        unit = parse_unit(str(given))
    except ValueError as error:
        raise ValueError(f"{error}; {remedy}") from None
    if unit.dimension != "flow":
        raise ValueError(f'"{given}" is a unit of {unit.dimension}; {remedy}')
    return unit


def _time_or_off(given: object) -> float:
    if isinstance(given, str) and given.strip().lower() == "off":
        return math.inf
    if (value := parse_quantity(given, "time").value) <= 0:
        raise ValueError(f'"{given}" must be more than zero, or "off"')
    return value


def derived(description: str) -> Any:
    """The default of a number that the loader works out from other keys. Until then it is NaN."""
    return Field(default_factory=lambda: math.nan, description=description)


lower_case = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
upper_case = BeforeValidator(lambda word: word.strip().upper() if isinstance(word, str) else word)

Elevation = Annotated[float, measure("length")]
Length = Annotated[float, measure("length", "not negative")]
PositiveLength = Annotated[float, measure("length", "positive")]
Area = Annotated[float, measure("area", "positive")]
Volume = Annotated[float, measure("volume", "not negative")]
SignedFlow = Annotated[float, measure("flow")]
Flow = Annotated[float, measure("flow", "not negative")]
PositiveFlow = Annotated[float, measure("flow", "positive")]
Time = Annotated[float, measure("time", "not negative")]
PositiveTime = Annotated[float, measure("time", "positive")]
SignedShare = Annotated[float, measure("percentage")]
Share = Annotated[float, measure("percentage", "not negative")]
TimeOrOff = Annotated[float, PlainValidator(_time_or_off), as_text('A time such as "30 min", or "off"')]
Balance = Annotated[Quantity, PlainValidator(_balance), as_text("A percentage for fill, else a length")]
FlowUnit = Annotated[Unit, PlainValidator(_flow_unit), as_text('Such as "L/s", "m3/h" or "gpm"')]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Whole = Annotated[int, Field(strict=True)]
Switch = Annotated[bool, Field(strict=True)]
Name = Annotated[str, AfterValidator(_name)]
File = Annotated[Path, PlainValidator(_beside_the_file), as_text("A path, relative to this file")]
