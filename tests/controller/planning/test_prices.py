"""Prices are judged minute by minute, by what a clock on the wall shows."""

import pickle
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.planning.prices import MarketPrices, Prices
from tests.support import sites

TARIFF = {
    "prices": {"21:00": 0.07, "2:30": -0.02, "07:00": 0.28, "00:30": 0.07},
    "when": [
        {"from": "12-25", "until": "12-25", "prices": {"12:00": 0.01}},
        {"days": ["Sat"], "from": "10-26", "until": "02-29", "prices": {"23:30": 0.5, "01:30": 0.6}},
        {"days": ["saturday", "MON"], "prices": {"07:00": 0.11, "20:00": 0.05}},
    ],
}


def site(zone):
    table = sites.steady() | {"tariffs": {"t": TARIFF}}
    return sites.parsed(table | ({"calendar": {"time_zone": zone}} if zone else {}))


def on_the_wall(moment, zone):
    local = datetime.fromtimestamp(moment, zone)
    day, date, clock = f"{local:%a %m-%d %H:%M}".split()
    if date == "12-25":
        return 0.01
    if day == "Sat" and not "03-01" <= date < "10-26":
        return 0.6 if "01:30" <= clock < "23:30" else 0.5
    if day in ("Sat", "Mon"):
        return 0.11 if "07:00" <= clock < "20:00" else 0.05
    return -0.02 if "02:30" <= clock < "07:00" else 0.28 if "07:00" <= clock < "21:00" else 0.07


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def agree(prices, minutes, expected):
    random = np.random.default_rng(1)
    changes = minutes[1:][np.diff(expected) != 0]
    assert prices.changes("t", minutes[0], minutes[-1] + 60).tolist() == changes.tolist()
    for moment in (*changes, *(changes - 0.001), *random.choice(minutes, 20)):
        assert prices.at("t", moment) == expected[int((moment - minutes[0]) // 60)]
    for count in (2, 7, 200):
        cuts = np.sort(random.choice(len(minutes), count, replace=False))
        means = [part.mean() for part in np.split(expected, cuts)[1:-1]]
        assert prices.mean("t", minutes[cuts]) == pytest.approx(means)


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2026-03-27"), ("Europe/Berlin", "2026-10-23"), ("Europe/Berlin", "2026-12-23"),
        ("America/Santiago", "2026-04-03"), ("America/Santiago", "2026-09-04"),  # they change at midnight
        ("Australia/Lord_Howe", "2026-04-03"), ("Asia/Kathmandu", "2026-02-26"), (None, "2026-10-23"),
    ],
)  # fmt: skip
def test_fixed_prices_follow_the_wall_clock(zone, start):
    minutes = utc(start) + 60 * np.arange(5 * 1440.0)
    expected = np.array([on_the_wall(moment, ZoneInfo(zone or "UTC")) for moment in minutes])
    agree(Prices(site(zone)), minutes, expected)


def test_a_site_without_a_zone_can_follow_the_machine(monkeypatch):
    minutes, zone = utc("2026-10-30") + 60 * np.arange(4 * 1440.0), ZoneInfo("America/New_York")
    prices = Prices(site(None), default_zone=None)
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
            time.tzset()
            agree(prices, minutes, np.array([on_the_wall(moment, zone) for moment in minutes]))
            assert prices.month(minutes[-1]) == (utc("2026-11-01 04:00"), utc("2026-12-01 05:00"))
    finally:
        time.tzset()


def test_market_prices_stand_in_where_there_are_some():
    minutes = utc("2026-10-24") + 60 * np.arange(3 * 1440.0)
    expected = np.array([on_the_wall(moment, ZoneInfo("Europe/Berlin")) for moment in minutes])
    quoted = np.random.default_rng(2).normal(0.1, 0.2, 120)
    quoted[30:70] = np.nan
    by_minute = np.repeat(quoted, 15)
    expected[600:2400] = np.where(np.isnan(by_minute), expected[600:2400], by_minute)
    prices = Prices(site("Europe/Berlin"), {"t": MarketPrices(minutes[600:2401:15].copy(), quoted)})
    agree(pickle.loads(pickle.dumps(prices)), minutes, expected)


def test_the_ends_of_a_query():
    prices, seven = Prices(site(None)), utc("2026-12-22 07:00")
    assert prices.changes("t", seven, seven + 14 * 3600).tolist() == []
    assert prices.mean("t", [seven - 0.3, seven, seven, seven + 0.1]).tolist() == [-0.02, 0.28, 0.28]


def test_a_price_that_holds_over_midnight_is_given_exactly():
    prices, ten = Prices(site(None)), utc("2026-12-22 22:00")
    for start in ten - np.random.default_rng(0).uniform(2, 20, 50) * 3600:
        assert prices.mean("t", [start, ten, ten + 4 * 3600])[-1] == 0.07


def test_months_are_those_of_the_site():
    prices, april = Prices(site("Europe/Berlin")), utc("2026-03-31 22:00")
    assert prices.month(april - 1e-6) == (utc("2026-02-28 23:00"), april)
    assert prices.month(april)[0] == april
    assert prices.month(utc("2026-12-31 12:00")) == (utc("2026-11-30 23:00"), utc("2026-12-31 23:00"))
