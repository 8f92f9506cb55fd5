from datetime import UTC, datetime, timedelta

import pytest

from tests.support import sites


@pytest.fixture
def site(tmp_path):
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(hours=1)
    rows = (f"{start + timedelta(hours=hour):%Y-%m-%dT%H:%MZ},{40 * hour - 20}" for hour in range(4))
    (tmp_path / "p.csv").write_text("\n".join(["Time,Price", *rows]))
    table = sites.steady() | {"currency": "EUR", "calendar": {"time_zone": "UTC"}}
    winter = {"days": ["sun", "sat"], "from": "11-01", "until": "02-29", "prices": {"00:00": 0.05}}
    source = {"file": "p.csv", "column": "Price", "per": "MWh"}
    grid = {
        "prices": {"21:00": 0.07, "7:00": 0.28},
        "when": [winter],
        "peak_charge": 9.5,
        "day_ahead": source,
    }
    table["tanks"]["plc.tank"] |= {"reserve": "30 %", "max_demand": "1 L/s"}
    table["links"]["plc.pump"] |= {"tariff": "grid", "power": "18 kW"}
    return table | {"tariffs": {"grid": grid}}


def warnings(check, site):
    code, data = check(site, "--json")
    assert code == 0
    return {each["key"]: each["message"] for each in data["warnings"] if not each["key"].startswith("tanks")}


def test_tariffs_powers_and_reserves_are_shown(check, site):
    shown = " ".join(check(site)[1].split())
    for text in (
        "-0.02 to 0.1, from p.csv",
        "Sat, Sun from 1 Nov to 29 Feb 0.05 all day",
        "other days 0.28 from 07:00 to 21:00, 0.07 from 21:00 to 07:00",
        "9.5 EUR per kW of the highest mean over 15 min",
        "plc.pump grid 18 kW 10 L/s 0.5",
        "plc.tank 30 % 3 m^3 0.8 m",
    ):
        assert text in shown
    data = check(site, "--json")[1]
    assert (data["tanks"]["plc.tank"]["reserve"], data["links"]["plc.pump"]["stage_powers"]) == (0.3, [18e3])
    span = data["tariffs"]["grid"]["day_ahead"]
    assert span["end"] - span["start"] == 4 * 3600


def test_what_is_doubtful_gets_a_warning(check, site, tmp_path):
    before = warnings(check, site)
    assert not any(key.startswith(("tariffs", "calendar")) for key in before)
    site["tariffs"]["grid"]["day_ahead"]["per"] = "kWh"
    site["tariffs"]["spare"] = {"prices": {"00:00": 1}}
    del site["calendar"]
    found = warnings(check, site)
    assert found.keys() - before.keys() == {"calendar.time_zone", "tariffs.spare", "tariffs.grid.day_ahead"}
    assert "about 50 per kWh" in found["tariffs.grid.day_ahead"]
    (tmp_path / "p.csv").unlink()
    assert "p.csv cannot be read" in warnings(check, site)["tariffs.grid.day_ahead"]


def test_a_planned_tank_is_judged_from_its_reserve_and_asked_for_one(check, site):
    def said():
        return {each["key"]: each["message"] for each in check(site, "--json")[1]["warnings"]}

    found = said()  # 30 % of 10 m^3, and 5 m^3 below the minimum, go at 1 L/s
    assert "(from its reserve, at mean demand" in found["tanks.plc.tank"]
    assert "in 2.22 h if plc.pump trips" in found["tanks.plc.tank"]
    assert "tanks.plc.tank.reserve" not in found
    del site["tanks"]["plc.tank"]["reserve"]
    assert "may run the tank down to its minimum" in said()["tanks.plc.tank.reserve"]
