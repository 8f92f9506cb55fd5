"""Quantities as people type them, to SI and back.

The units are a closed list on purpose. A general parser takes "5 Mm" for megametres and "2 mgd" for
something small; here a spelling is either one that waterworks use, or refused.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

from scipy import constants as si

Dimension: TypeAlias = Literal[
    "length", "area", "volume", "flow", "time", "percentage", "pressure", "speed", "power"
]

EXAMPLES: dict[Dimension, str] = {
    "length": '"2.5 m" or "8 ft"',
    "area": '"120 m^2" or "1300 ft^2"',
    "volume": '"500 m^3" or "130000 gal"',
    "flow": '"40 L/s" or "600 gpm"',
    "time": '"500 ms", "5 s" or "30 min"',
    "percentage": '"5 %"',
    "pressure": '"0.6 bar" or "10 psi"',
    "speed": '"50 Hz" or "1450 rpm"',
    "power": '"22 kW" or "30 hp"',
}
METRE_OF_WATER = 1000 * si.g
"""In pascals: the conventional one, of water at 1000 kg/m^3 under standard gravity."""


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split()}


_LENGTHS = _spellings({
    "m metre metres meter meters": 1.0, "cm": si.centi, "mm": si.milli, "km": si.kilo,
    "ft foot feet": si.foot, "in inch inches": si.inch, "yd": si.yard,
})  # fmt: skip
_TIMES = _spellings({
    "us \u03bcs": si.micro, "ms": si.milli, "s sec secs second seconds": 1.0,
    "min mins minute minutes": si.minute, "h hr hrs hour hours": si.hour, "d day days": si.day,
    "w week weeks": si.week,
})  # fmt: skip
_AREAS = {f"{name}2": size**2 for name, size in _LENGTHS.items()} | _spellings({
    "sqm": 1.0, "sqft": si.foot**2, "ha": si.hectare, "acre acres": si.acre,
})  # fmt: skip
_VOLUMES = {f"{name}3": size**3 for name, size in _LENGTHS.items()} | _spellings({
    "l litre litres liter liters": si.liter, "kl cum": 1.0,
    "megalitre megalitres megaliter megaliters": si.kilo,
    "millilitre milliliter": si.micro, "gal usgal gallon gallons": si.gallon, "impgal": si.gallon_imp,
    "mgal mg": si.mega * si.gallon, "cuft": si.foot**3, "acre-ft": si.acre * si.foot,
})  # fmt: skip
_PRESSURES = _spellings({
    "pa": 1.0, "hpa mbar": si.hecto, "kpa": si.kilo, "megapascal": si.mega, "bar barg": si.bar,
    "psi psig": si.psi,
}) | {
    f"{length}{water}": _LENGTHS[length] * METRE_OF_WATER
    for length in ("m", "cm", "mm", "ft", "in") for water in ("h2o", "wc")
}  # fmt: skip
_FLOWS = {
    "lps": "l/s", "lpm": "l/min", "mld": "megalitre/d", "cms": "m3/s", "cmh": "m3/h", "cmd": "m3/d",
    "gpm": "gal/min", "gph": "gal/h", "gpd": "gal/d", "mgd": "mgal/d", "cfs": "ft3/s", "afd": "acre-ft/d",
}  # fmt: skip
_TABLES: dict[Dimension, dict[str, float]] = {
    "length": _LENGTHS,
    "area": _AREAS,
    "volume": _VOLUMES,
    "time": _TIMES,
    "flow": {"imgd": si.mega * si.gallon_imp / si.day},
    "percentage": {"%": 0.01, "percent": 0.01},
    "pressure": _PRESSURES,
    # A drive's hertz and its motor's rpm differ by the motor's poles and slip, so a link keeps to one.
    "speed": _spellings({"hz hertz": 1.0, "rpm r/min": 1 / si.minute}),
    "power": _spellings({
        "watt watts": 1.0, "kw kilowatt kilowatts": si.kilo, "mw megawatt megawatts": si.mega, "hp": si.hp,
    }),
}  # fmt: skip
_QUANTITY = re.compile(r"([-+]?[.,]?\d(?:[\d.,']| (?=\d{3}))*(?:[eE][-+]?\d+)?)\s*(.*)")


@dataclass(frozen=True)
class Unit:
    """`size` is one of this unit in SI; `symbol` is as the user wrote it."""

    symbol: str
    dimension: Dimension
    size: float

    @property
    def written_as(self) -> Dimension:
        """The bar or the % of a level sensor is a length, once the site is loaded."""
        return parse_unit(self.symbol).dimension

    def show(self, value: float) -> str:
        """An SI value in this unit, to four figures."""
        return f"{float(f'{value / self.size:.4g}') + 0.0:.10g} {self.symbol}"


@dataclass(frozen=True)
class Quantity:
    """`value` is in SI."""

    value: float
    unit: Unit


PERCENT = Unit("%", "percentage", 0.01)


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit:
    plain = re.sub(r"[\s^]|\*\*", "", unicodedata.normalize("NFKC", text))
    # Letter case is free, except where it tells milli from mega.
    if re.match(r"ml(/|$)", plain):
        raise ValueError(f'"{text}" is ambiguous; write mL for millilitres or ML for megalitres')
    plain = re.sub(r"^MP[Aa]$", "megapascal", plain)
    plain = re.sub(r"^M[Ll](?=/|$)", "megalitre", re.sub(r"^mL(?=/|$)", "millilitre", plain)).lower()
    plain = _FLOWS.get(plain, plain)
    volume, _, time = plain.partition("/")
    if volume in _VOLUMES and time in _TIMES:
        return Unit(text.strip(), "flow", _VOLUMES[volume] / _TIMES[time])
    for dimension, table in _TABLES.items():
        if plain in table and text.strip() not in ("Mm", "Ms", "mg", "Mbar", "mW"):
            return Unit(text.strip(), dimension, table[plain])
    raise ValueError(f'"{text}" is not a known unit')


def parse_number(text: str) -> float:
    """A number with a decimal point or comma, and perhaps grouped thousands; refused if ambiguous."""
    digits = re.sub(r"[ ']", "", text)
    if digits != text and not re.fullmatch(r"[-+]?\d{1,3}([ ']\d{3})*([.,](\d{3} )*\d*)?", text):
        raise ValueError(f'"{text}" is not a number: its digits are not grouped in threes')
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits) and digits == text:
        raise ValueError(
            f'"{text}" is ambiguous: the comma may group thousands or mark decimals; '
            f"write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})", digits):
        digits = digits.replace(",", "")
    elif re.fullmatch(r"[-+]?[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})", digits):
        digits = digits.replace(".", "")
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        raise ValueError(f'"{text}" is not a number') from None
    if not math.isfinite(number) or abs(number) > 1e15 or 0 < abs(number) < 1e-30:
        raise ValueError(f'"{text}" is not a number of a plausible size')
    return number


def parse_quantity(given: object, *dimensions: Dimension) -> Quantity:
    """Read text such as "40 L/s", which must have one of `dimensions`. Raises ValueError with the remedy."""
    wanted = " or ".join(f"{'an' if d == 'area' else 'a'} {d} such as {EXAMPLES[d]}" for d in dimensions)
    if not isinstance(given, str):
        fault = "has no unit" if type(given) in (int, float) else "is not a quantity"
        raise ValueError(f"{given!r:.60} {fault}; write {wanted}, in quotes")
    text = given[:100].replace("\u2212", "-").replace("\u2019", "'")
    match = _QUANTITY.fullmatch(" ".join(text.split()))
    if not match or len(given) > 100:
        raise ValueError(f'"{text}" is not a number with a unit; write {wanted}')
    number = parse_number(match[1])
    if not match[2]:
        raise ValueError(f'"{text}" has no unit; write {wanted}')
    try:
        unit = parse_unit(match[2])
    except ValueError as error:
        raise ValueError(f"{error}; write {wanted}") from None
    if "power" in dimensions and unit.symbol.lower() == "w":  # anywhere else, it is a week
        unit = Unit(unit.symbol, "power", 1.0)
    if unit.dimension not in dimensions:
        raise ValueError(f'"{text}" has a unit of {unit.dimension}; write {wanted}')
    return Quantity(number * unit.size, unit)


def roughly(seconds: float) -> str:
    """To two digits, which is more than a forecast deserves."""
    number, unit = show_time(seconds).split()
    return f"{float(f'{float(number):.2g}'):g} {unit}"


def show_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show_power(watts: float) -> str:
    return Unit("kW", "power", si.kilo).show(watts)


def show_time(seconds: float) -> str:
    for symbol, size, start in (("d", si.day, 2), ("h", si.hour, 2), ("min", si.minute, 2), ("s", 1.0, 1)):
        if abs(seconds) >= start * size or (symbol == "s" and seconds == 0):
            return f"{float(f'{seconds / size:.3g}'):g} {symbol}"
    return f"{seconds * 1000:.3g} ms"
