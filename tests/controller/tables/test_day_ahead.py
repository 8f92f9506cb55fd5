"""Files are written from known moments and prices, in the shapes of the markets' exports."""

import os
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from openpyxl import Workbook

from controller.site.tariffs import DayAhead
from controller.tables.day_ahead import read_price_file

BERLIN, LONDON = ZoneInfo("Europe/Berlin"), ZoneInfo("Europe/London")
HOUR = timedelta(hours=1)
CLEAN = "Time,Price\n" + "".join(f"2026-01-20 {hour:02}:00,{hour}0.5\n" for hour in range(6))
MIDNIGHT = datetime(2026, 1, 20, tzinfo=BERLIN).timestamp()


@pytest.fixture
def read(tmp_path):
    def read(text, zone=BERLIN, **keys):
        if text is not None:
            (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        keys = {"file": str(tmp_path / "p.csv"), "column": "Price", "per": "MWh"} | keys
        return read_price_file(DayAhead(**keys), zone)

    return read


def named(time):
    near = (time - HOUR * 2).utcoffset() != (time + HOUR * 2).utcoffset()
    return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time:%Z})" * near


def comma(price):
    return str(price).replace(".", ",")


def utc(time):
    return time.astimezone(UTC)


# A heading; a row from a start, an end and a price; and the site's zone, which must not always be needed.
SHAPES = {
    "entsoe": (
        '"MTU (CET/CEST)","Price [EUR/MWh]","Currency"',
        lambda a, b, p: f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{p}","EUR"',
        LONDON,
    ),
    "entsoe with names": (
        '"MTU (CET/CEST)","Area","Price (EUR/MWh)","Intraday Period (CET/CEST)"',
        lambda a, b, p: f'"{named(a)} - {named(b)}","BZN|NL","{p}",""',
        UTC,
    ),
    "entsoe saved as one column": (
        '"MTU (UTC),""Price (EUR/MWh)"""',
        lambda a, b, p: f'"{utc(a):%d/%m/%Y %H:%M} - {utc(b):%d/%m/%Y %H:%M},""{p}"""',
        BERLIN,
    ),
    "nord pool": (
        "Delivery Start (CET);Delivery End (CET);SE3 (EUR);Price (EUR)",
        lambda a, b, p: f"{a:%d.%m.%Y %H:%M:%S};{b:%d.%m.%Y %H:%M:%S};1,5;{comma(p)}",
        ZoneInfo("Europe/Helsinki"),
    ),
    "octopus": (
        "Price,valid_to,valid_from",
        lambda a, b, p: f"{p},{utc(b):%Y-%m-%dT%H:%MZ},{a.astimezone(LONDON).isoformat()}",
        None,
    ),
    "two clocks": (
        "HourUTC;HourDK;Price",
        lambda a, b, p: f"{utc(a):%Y-%m-%d %H:%M};{a:%Y-%m-%d %H:%M};{comma(p)} €",
        BERLIN,
    ),
    "a standard time all year": (
        "Time (UTC+1)\tPrice",
        lambda a, b, p: f"{utc(a) + HOUR:%m/%d/%Y %I:%M %p}\t{p}",
        BERLIN,
    ),
    "periods": ("Day;Period;Price", lambda a, b, p: f"{a:%d.%m.%y};{a:%H:%M} - {b:%H:%M};{p}", BERLIN),
    "periods like offsets": ("Time,Price", lambda a, b, p: f"{a:%Y-%m-%d %H:%M}-{b:%H:%M},{p}", BERLIN),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("day", ["2026-02-03", "2026-03-28", "2026-10-24"])
@pytest.mark.parametrize(("minutes", "order"), [(60, 1), (15, 1), (30, -1)])
def test_an_export_gives_its_prices_at_their_moments(read, shape, day, minutes, order):
    heading, row, zone = SHAPES[shape]
    edges = datetime.fromisoformat(day).replace(tzinfo=BERLIN).timestamp() + np.arange(0, 2881, minutes) * 60
    times = [datetime.fromtimestamp(edge, BERLIN) for edge in edges]
    prices = np.random.default_rng(3).normal(60, 80, len(edges) - 1).round(2)
    rows = [row(*each) for each in zip(times, times[1:], prices, strict=False)]
    file = read("\n".join([heading, *rows[::order]]), zone, scale=1.2, adder=0.05)
    assert file.fault == ""
    assert file.market.edges.tolist() == edges.tolist()
    assert file.market.prices == pytest.approx(prices * 0.0012 + 0.05)


def test_a_workbook_of_hours_with_an_empty_row_where_the_clocks_skip(read, tmp_path):
    book = Workbook()
    for row in (["Prices in EUR/MWh"], [None, "Hours", "Price"]):
        book.active.append(row)
    for hour, price in enumerate([10, -20, None, 40, "#DIV/0!", 60]):
        book.active.append([datetime(2026, 3, 29), f"{hour:02}\u00a0-\u00a0{hour + 1:02}", price])
    book.save(tmp_path / "p.csv")
    moments = datetime(2026, 3, 29, tzinfo=BERLIN).timestamp() + 3600 * np.arange(6)
    expected = [0.01, -0.02, 0.04, np.nan, 0.06, np.nan]
    assert read(None).market.at(moments) == pytest.approx(expected, nan_ok=True)


def test_a_gap_stays_a_gap_and_hours_may_give_way_to_quarters(read):
    minutes = [0, 60, 180, 240, 300, 315, 330, 360, 375, 390, 405]
    rows = [f"2026-01-20 {m // 60}:{m % 60:02},{'n/e' if m == 375 else m}" for m in minutes]
    market = read("\n".join(["Time,Price", *rows]), per="kwh").market
    quarters = [0] * 4 + [60] * 4 + [np.nan] * 4 + [180] * 4 + [240] * 4
    quarters += [300, 315, 330, np.nan, 360, np.nan, 390, 405, np.nan]
    assert market.at(MIDNIGHT + 900 * np.arange(29)) == pytest.approx(quarters, nan_ok=True)


@pytest.mark.parametrize("written", ["-20.5", "\u221220.5", "(20.5)", "20.5-", "-£20.5", "(20.5 €)"])
def test_a_negative_price_under_a_heading_that_is_spelt_otherwise(read, written):
    text = CLEAN.replace("20.5", written).replace("Price", "day_ahead_price")
    assert read(text, column="Day-ahead Price").market.prices[1:3] == pytest.approx([0.0105, -0.0205])


def test_a_download_that_breaks_off_gives_no_wrong_price(read):
    text = CLEAN.replace("\n", ",EUR\n")
    whole = read(text).market
    for length in range(len(text) - 26, len(text)):
        cut = read(text[:length]).market
        assert cut.prices.tolist() == whole.at(cut.edges[:-1]).tolist()


def test_downloads_that_overlap_may_be_joined(read):
    assert read(CLEAN.replace("40.5", "-") + CLEAN) == read(CLEAN)


def test_the_site_may_name_the_clock_of_the_file(read):
    assert read(CLEAN, time_zone="UTC").market.edges[0] == MIDNIGHT + 3600


def test_a_real_offset_is_not_taken_for_a_period(read):
    market = read(CLEAN.replace(":00,", ":00-05:00,")).market
    assert market.edges[0] == MIDNIGHT + 6 * 3600


def test_why_there_is_no_price_for_now(read):
    file = read(CLEAN.replace("20.5", ""))
    faults = [file.fault_at(MIDNIGHT + 3600 * hour, BERLIN).partition(";")[0] for hour in (-1, 0, 2.5, 6)]
    assert faults == [
        "only begins at 2026-01-20 00:00",
        "",
        "has a gap from 2026-01-20 02:00",
        "ends at 2026-01-20 06:00",
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "cannot be read"),
        ("", "is empty"),
        ("<html>Service unavailable</html>", 'has no column "Price"'),
        (CLEAN.replace("Price", "Price (ct/kWh)"), 'per kWh, but the site says per = "MWh"'),
        (CLEAN.replace("Time", "Hour ending"), "only the end of each period"),
        (CLEAN.replace("30.5", "dear"), 'row 5: "dear" is not a number'),
        (CLEAN.replace("30.5", "1e300"), "row 5: 1e+300 is beyond the limit"),
        (CLEAN.replace("03:00", "02:00"), "row 5: it has the time of row 4, but another price"),
        (CLEAN.replace("01-20", "03-29"), "row 4: 2026-03-29 02:00 does not exist"),
        (CLEAN.replace("2026-01-20 05", "9999-12-31 23"), "row 7: its year is outside"),
        (CLEAN.replace("2026-01-20", "03/02/2026"), "is ambiguous: no day is past the 12th, so add dates ="),
        ("Time,Price\n2026-01-20,1\n2026-01-21,2\n", "has rows 24 h or more apart"),
        ("Time,Price\n2026-01-20,1\n2026-01-20,1\n", "has only one time"),
        ("Time,Price\n2026-01-20 00:00,\n2026-01-20 01:00,n/e\n", "has no prices"),
    ],
    ids=range(14),
)
def test_a_file_that_cannot_be_trusted_gives_no_prices(read, text, said):
    file = read(text)
    assert file.market is None
    assert said in file.fault


def test_a_pipe_is_not_waited_for(read, tmp_path):
    os.mkfifo(tmp_path / "p.csv")
    assert "not a plain file" in read(None).fault
