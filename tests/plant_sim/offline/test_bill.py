"""The cost of a run, judged from its flows minute by minute."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from typer.testing import CliRunner

from plant_sim.cli.main import app
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.rivals import OnOff
from plant_sim.offline.simulate import Trial, simulate
from plant_sim.plant.plant import Plant
from tests.support import sites

BERLIN = ZoneInfo("Europe/Berlin")
DAY = 86400


def plant(period="1 min", **tariff):
    """Two stations and a variable pump on one tariff, and a pump with none, each with a tank of its own."""
    table = sites.blank(period) | {"currency": "EUR", "calendar": {"time_zone": "Europe/Berlin"}}
    table["sources"]["river"] = {"target": "60 %"}
    table["tariffs"] = {"grid": {"prices": {"02:30": -0.05, "07:00": 0.3, "21:00": 0.1}} | tariff}
    links = {
        "one": {"pumps": 1, "power": "8 kW", "tariff": "grid"},
        "two": {"pumps": 2, "power": ["4 kW", "10 kW"], "tariff": "grid"},
        "variable": {"power": "6 kW", "tariff": "grid"},
        "free": {"power": "1 kW"},
    }
    for name, keys in links.items():
        tank = {
            "area": "20 m2",
            "height": "5 m",
            "min_level": "1 m",
            "max_level": "4 m",
            "max_demand": "7 L/s",
        }
        table["tanks"][name] = tank
        table["links"][name] = {"kind": "pump", "from": "river", "to": name, "max_flow": "10 L/s"} | keys
        table["sim"]["tanks"][name] = {"demand": "4 L/s"}
    return table


def hourly(path, start, values):
    rows = (f"{start + timedelta(hours=hour):%Y-%m-%d %H:%M},{value}" for hour, value in enumerate(values))
    path.write_text("\n".join(["Time,Value", *rows]))
    return {"file": str(path), "column": "Value"}


@pytest.mark.parametrize(
    ("start", "contender", "month_days"),
    [
        (datetime(2026, 10, 24, 20, 7), OnOff, {10: 31 + 1 / 24}),
        (datetime(2024, 3, 30, 23), Stillwell, {3: 31 - 1 / 24, 4: 30}),
    ],
)
def test_the_cost_is_that_of_each_minute(tmp_path, start, contender, month_days):
    table, batches = plant(peak_charge=12), []
    table["sim"]["tanks"]["one"] = {"measured": hourly(tmp_path / "d.csv", start, [3, 6]) | {"unit": "L/s"}}
    outcome = simulate(Trial(sites.parsed(table), 1.25 * DAY), contender, [batches.append])
    litres = 1000 * np.concatenate([batch.flows for batch in batches])[1:]
    powers = 0.8 * litres[:, 0] + np.interp(litres[:, 1], [0, 5, 10], [0, 4, 10]) + 0.6 * litres[:, 2]
    cost, quarters, minutes = 0.0, Counter(), Counter()
    for minute, power in enumerate(powers):
        moment = start.replace(tzinfo=BERLIN).timestamp() + 60 * minute
        local = datetime.fromtimestamp(moment, BERLIN)
        clock = f"{local:%H:%M}"
        cost += power / 60 * (-0.05 if "02:30" <= clock < "07:00" else 0.3 if "07" < clock < "21" else 0.1)
        quarters[local.month, moment // 900] += power / 15
        minutes[local.month] += 1
    peaks = {month: max(kw for (its, _), kw in quarters.items() if its == month) for month in minutes}
    charge = sum(12 * peaks[month] * minutes[month] / 1440 / days for month, days in month_days.items())
    bill = outcome.bill
    assert (bill.energy_cost, bill.peak_charge, bill.total) == pytest.approx((cost, charge, cost + charge))
    assert bill.peaks["grid"] == pytest.approx(1000 * max(peaks.values()))
    assert outcome.tally.energy / 3.6e6 == pytest.approx((powers + litres[:, 3] / 10).sum() / 60)


def test_a_period_may_be_longer_than_the_peaks_interval():
    table = plant("50 min", peak_charge=31)
    for tank in table["tanks"].values():
        tank["area"] = "1 ha"
    table["sim"]["tanks"] = {name: {"initial_level": "1.5 m"} for name in table["tanks"]}
    bill = simulate(Trial(sites.parsed(table), DAY), OnOff).bill
    assert (bill.peaks["grid"], bill.peak_charge) == pytest.approx((24e3, 24))
    assert bill.energy_cost == pytest.approx(24 * (-0.05 * 4.5 + 0.3 * 14 + 0.1 * 5.5))


def test_a_run_starts_on_a_monday_or_where_its_prices_do(tmp_path):
    assert Plant(sites.parsed(plant())).start == datetime(2024, 1, 1, tzinfo=BERLIN).timestamp()
    assert Plant(sites.parsed(sites.steady())).start == datetime(2024, 1, 1, tzinfo=UTC).timestamp()
    source = hourly(tmp_path / "p.csv", datetime(2026, 6, 2, 23), range(30)) | {"per": "kWh"}
    found = Plant(sites.parsed(plant(day_ahead=source)))
    assert found.start == datetime(2026, 6, 3, tzinfo=BERLIN).timestamp()
    assert found.prices.at("grid", found.start) == 1


def run(table, folder, *options):
    arguments = ["run", str(sites.save(table, folder / "site.toml")), "--duration", "3h", *map(str, options)]
    return " ".join(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout.split())


def test_the_summary_and_the_plot_give_every_controllers_cost(tmp_path):
    source = hourly(tmp_path / "p.csv", datetime(2026, 6, 3), [100, 100]) | {"per": "MWh"}
    table = plant(prices={"00:00": 0.1}, day_ahead=source, peak_charge=5)
    shown = run(table, tmp_path, "--compare", "--plot", tmp_path / "plot.svg")
    for text in (
        "Mean price of a kWh" + " 0.1000 EUR" * 3,
        "Peak power on grid",
        "starts on Wednesday 2026-06-03 at 00:00 CEST",
        "cover 2 h of the run; the fixed prices apply to the other 60 min",
        "leaves out links without a tariff",
    ):
        assert text in shown
    assert "Cost so far" in (tmp_path / "plot.svg").read_text()
    (tmp_path / "p.csv").unlink()
    assert "the fixed prices of grid apply, because p.csv cannot be read" in run(table, tmp_path)


def test_power_alone_gives_energy_but_no_cost(tmp_path):
    table = plant()
    for link in table["links"].values():
        link.pop("tariff", None)
    shown = run(table, tmp_path)
    assert ("Energy" in shown, "Cost" in shown) == (True, False)
