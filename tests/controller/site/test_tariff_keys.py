import re
import tomllib

import pytest

from controller.site.errors import SiteError
from controller.site.load import parse_site
from tests.support.edits import GONE, edited
from tests.support.processes import ROOT

SITE = """
format = 1
control.period = "1 s"
sources.well.target = "70 %"
tanks.tower = { area = "80 m2", height = "7 m", min_level = "1 m", max_level = "6 m", reserve = "30 %" }

[tariffs.grid]
prices = { "07:00" = 0.28, "21:00" = -0.07 }
when = [
  { days = ["Sat", "Sun"], prices = { "00:00" = 0.07 } },
  { from = "11-01", until = "02-29", prices = { "00:00" = 1 } },
]

[links.pump]
kind = "pump"
from = "well"
to = "tower"
max_flow = "20 L/s"
pumps = 3
max_running = 2
tariff = "grid"
power = "22 kW"
"""


@pytest.mark.parametrize(
    ("power", "watts"),
    [
        ("22 kW", (11e3, 22e3)),
        ("500 W", (250, 500)),
        (["0 kw", "0,5 MW"], (0, 5e5)),
        (["2 HP"], (745.7, 1491.4)),
    ],
)
def test_power_as_typed(power, watts):
    assert parse_site(edited(SITE, {"links.pump.power": power})).links["pump"].stage_powers == pytest.approx(
        watts
    )


def test_a_capital_w_is_still_a_week():
    assert parse_site(edited(SITE, {"history": {"keep": "2 W"}})).history.keep == 14 * 86400


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("currency", "", "1 to 12 printable"),
        ("tanks.tower.reserve", "100 %", "leaves no volume"),
        ("tanks.tower.reserve", "-1 %", "zero or more"),
        ("tanks.tower.reserve", "2 m", "a percentage"),
        ("links.pump.tariff", "gird", 'did you mean "grid"'),
        ("links.pump.power", GONE, "a tariff needs the power"),
        ("links.pump.power", 22, "has no unit"),
        ("links.pump.power", "22 kWh", "not a known unit"),
        ("links.pump.power", "2 mW", "not a known unit"),
        ("links.pump.power", "-1 kW", "out of range"),
        ("links.pump.power", [], "a list of 1 to 32"),
        ("links.pump.power", ["1 kW"] * 3, "3 entries for 2 stages"),
        ("tariffs.grid.prices", GONE, "is missing"),
        ("tariffs.grid.prices", {}, "is empty"),
        ("tariffs.grid.prices", 0.2, 'write { "00:00" = 0.2 }'),
        ("tariffs.grid.prices", {"24:00": 1}, "not a time of day"),
        ("tariffs.grid.prices", {"7:00": 1, "07:00": 2}, 'gives "07:00" twice'),
        ("tariffs.grid.prices.07:00", "0,28", "a number, without quotes"),
        ("tariffs.grid.prices.07:00", float("nan"), "finite"),
        ("tariffs.grid.prices.07:00", 1e12, "less than or equal"),
        ("tariffs.grid.peak_charge", -1, "greater than or equal"),
        ("tariffs.grid.peak_interval", "7 min", "divide an hour"),
        ("tariffs.grid.peak_interval", "30 min", "is for a peak_charge"),
        ("tariffs.grid.when[0].days[1]", "Mon-Fri", "list each day"),
        ("tariffs.grid.when[0]", {"prices": {"00:00": 1}}, "does not say when"),
        ("tariffs.grid.when[1]", {"days": ["sun"], "prices": {"00:00": 1}}, "never applies"),
        ("tariffs.grid.when[1].until", "31-03", 'write "MM-DD"'),
        ("tariffs.grid.when[1].until", GONE, "needs both from and until"),
        ("tariffs.grid.when", [{"days": ["Mon"], "prices": {"00:00": 1}}] * 101, "limit of 100"),
    ],
    ids=range(29),
)
def test_a_mistake_is_named_by_its_key(key, value, said):
    with pytest.raises(SiteError) as refused:
        parse_site(edited(SITE, {key: value}))
    assert {problem.key for problem in refused.value.problems} == {key}
    assert said in str(refused.value)


def test_the_manuals_tariffs_load():
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/tariffs.md").read_text(), re.DOTALL)
    tariffs = {name: t for text in examples for name, t in tomllib.loads(text).get("tariffs", {}).items()}
    assert list(parse_site(edited(SITE, {"tariffs": tariffs})).tariffs) == ["day_night", "grid", "spot"]
