import pint
import pytest

from controller.site import units
from controller.site.units import parse_quantity, parse_unit, show_time

REGISTRY = pint.UnitRegistry()
SI = {"length": "m", "area": "m**2", "volume": "m**3", "flow": "m**3/s", "time": "s", "percentage": ""}
SI |= {"pressure": "Pa", "speed": "revolution/s", "power": "W"}
IN_PINT = {
    "mins": "min", "hrs": "h", "w": "week", "sqm": "m**2", "sqft": "ft**2", "cum": "m**3", "cuft": "ft**3",
    "usgal": "gal", "impgal": "imperial_gallon", "mgal": "megagallon", "mg": "megagallon",
    "acre-ft": "acre_foot", "imgd": "megaimperial_gallon/day", "lps": "l/s", "lpm": "l/min", "mld": "Ml/day",
    "cms": "m**3/s", "cmh": "m**3/hour", "cmd": "m**3/day", "gpm": "gal/min", "gph": "gal/hour",
    "gpd": "gal/day", "mgd": "megagallon/day", "cfs": "ft**3/s", "afd": "acre_foot/day",
    "pa": "Pa", "hpa": "hPa", "kpa": "kPa", "barg": "bar", "psig": "psi", "hz": "rps", "hertz": "rps",
    "r/min": "rpm", "kw": "kW", "mw": "MW",
}  # fmt: skip
COLUMNS = {"m": "mH2O", "cm": "mH2O / 100", "mm": "mH2O / 1000", "ft": "ftH2O", "in": "inH2O"}
IN_PINT |= {length + water: theirs for length, theirs in COLUMNS.items() for water in ("h2o", "wc")}


def test_every_unit_agrees_with_pint():
    names = [name for table in (*units._TABLES.values(), units._FLOWS) for name in table]
    assert len(names) > 100
    for name in names:
        unit = parse_unit(name.upper() if name == "mg" else name)
        theirs = IN_PINT.get(name) or name.replace("2", "**2").replace("3", "**3")
        # pint's acre is the US survey acre, four parts in a million larger.
        close = 1e-5 if "acre" in theirs else 1e-12
        size = REGISTRY.Quantity(f"1 * {theirs}").m_as(SI[unit.dimension])
        assert unit.size == pytest.approx(size, rel=close), name


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("120 m2", "120 m**2"), ("120 m²", "120 m**2"), ("120m^2", "120 m**2"), ("3 sq ft", "3 ft**2"),
        ("5 l/s", "5 l/s"), ("5 L / sec", "5 l/s"), ("5 m3/h", "5 m**3/hour"), ("5 M³/H", "5 m**3/hour"),
        ("5 ML/d", "5 Ml/day"), ("5 Ml/day", "5 Ml/day"), ("5 mL/s", "5 ml/s"), ("600 GPM", "600 gal/min"),
        ("2 MGD", "2e6 gal/day"), ("8 FT", "8 ft"), ("10cm", "0.1 m"), ("0,95 m", "0.95 m"),
        ("0,950 m", "0.95 m"), ("1,5\u00a0m", "1.5 m"), ("1\u202f000 m", "1000 m"), ("1'000.5 m", "1000.5 m"),
        ("1,000.5 m", "1000.5 m"), ("1.000,5 m", "1000.5 m"), ("1,000,000 gal", "1e6 gal"),
        (" .5 m ", "0.5 m"),
        ("\u22123 m", "-3 m"), ("1e-3 m3/s", "1 l/s"), ("5 \u00b5s", "5 us"), ("5%", "5 percent"),
        ("0,6 bar", "0.6 bar"), ("1 MPa", "1 MPa"), ("5 mbar", "5 mbar"), ("2 mH\u2082O", "2 mH2O"),
        ("10 PSI", "10 psi"), ("1 450 r/min", "1450 rpm"),
    ],
)  # fmt: skip
def test_quantities_as_typed(typed, meant):
    quantity = parse_quantity(typed, *SI)
    assert quantity.value == pytest.approx(REGISTRY.Quantity(meant).m_as(SI[quantity.unit.dimension]))


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("1,000 m", "ambiguous.*write 1000 or 1.000"), ("5 ml/d", "ambiguous"), ("5 Mm", "not a known unit"),
        ("1'5 m", "grouped in threes"), ("1 0005 m", "grouped in threes"), ("1,00,0 m", "not a number"),
        ("5", "has no unit"), (5, "has no unit"), (True, "not a quantity"), ("5 L/s", "unit of flow"),
        ("nan m", "not a number"), ("1e999 m", "plausible size"), ("6 ft 3 in", "not a known unit"),
        ("5 mPa", "not a known unit"), ("5 Mbar", "not a known unit"), ("5 bar", "unit of pressure"),
        ("1" * 500 + " m", "not a number with a unit"),
    ],
    ids=range(17),
)  # fmt: skip
def test_what_is_unclear_is_refused(typed, said):
    with pytest.raises(ValueError, match=said):
        parse_quantity(typed, "length")


def test_showing():
    assert [show_time(seconds) for seconds in (0, 0.25, 90, 5400, 3 * 86400)] == [
        "0 s",
        "250 ms",
        "90 s",
        "90 min",
        "3 d",
    ]
    assert parse_unit("L/s").show(0.0123456) == "12.35 L/s"
