"""Roll-ups, retention and trends, judged against plain numpy on the samples that went in."""

import csv
from contextlib import closing, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from controller.history import database, queries, upkeep
from controller.history.recorder import write_samples
from controller.history.records import Layout, Sample, Series
from controller.site.operations import DAY, History
from controller.web.export import samples_csv
from tests.controller.web.standin import table
from tests.support import sites

START = 1_800_000_000
SITE = sites.parsed(table(control={"period": "1 s"}))
NORTH = [Series("level", "north")]


@pytest.fixture
def db(tmp_path):
    with closing(database.open_to_write(tmp_path / "history.sqlite3")) as db:
        db.execute("PRAGMA synchronous = OFF")
        yield db


def write(db, times, levels, site=SITE, roll=True):
    """Every series gets the level, plus its number."""
    layout = Layout(site)
    rows = (np.broadcast_to(levels, len(times))[:, None] + np.arange(len(layout.series))).astype("<f4")
    with db:
        write_samples(
            db, [Sample(START + t, layout, row.tobytes()) for t, row in zip(times, rows, strict=True)]
        )
    while roll and upkeep.roll_up(db):
        pass


def trend(db, start, end, series=NORTH, points=500):
    return queries.trend(db, series, START + start, START + end, points)


def exported(db, tier, end):
    lines = samples_csv(SimpleNamespace(reading=lambda: nullcontext(db)), SITE, NORTH, tier, 0, START + end)
    return list(csv.reader("".join(lines).splitlines()))[1:]


@pytest.mark.parametrize("span", [3 * 3600, 24 * 3600, 30 * DAY])
def test_every_tier_keeps_the_peaks_and_counts_each_sample_once(db, span):
    random = np.random.default_rng(1)
    levels = random.normal(size=10_000).astype("f4")
    levels[random.integers(10_000, size=500)] = np.nan
    for part in np.array_split(np.arange(10_000), 7):
        write(db, part, levels[part], roll=part[0] < 8000)
    least, greatest, total, count = trend(db, 0, span).stats[:, :, 0]
    assert (np.nanmin(least), np.nanmax(greatest)) == (np.nanmin(levels), np.nanmax(levels))
    assert count.sum() == np.isfinite(levels).sum()
    assert total.sum() == pytest.approx(np.nansum(levels, dtype="f8"), abs=1e-3)
    assert len(count) <= 501


def test_an_outage_and_a_bad_sensor_are_gaps_and_nothing_else_is(db):
    times = np.r_[0:100, 130:300]
    write(db, times, np.where((times >= 200) & (times < 203), np.nan, 1.0))
    found = trend(db, 0, 300, points=2000)
    assert (found.times[np.isnan(found.means[:, 0])] - START).tolist() == [102, 200, 201, 202]


@pytest.mark.parametrize("span", [3600, DAY, 30 * DAY])
def test_slow_sampling_is_no_gap(db, span):
    write(db, np.arange(0, 7200, 1200), 1.0, sites.parsed(table(history={"interval": "20 min"})))
    assert set(trend(db, 0, span).means[:, 0]) == {1.0}


def test_series_go_by_name_across_changes_to_the_site(db):
    other = table(control={"period": "1 s"})
    sites.add_tank(other, "new", "far", 1.0)
    other["tanks"] = dict(reversed(other["tanks"].items()))
    write(db, np.arange(30), 10.0)
    write(db, np.arange(30, 60), 20.0, sites.parsed(other))
    both = [*NORTH, Series("level", "new")]
    assert np.array_equal(trend(db, 0, 60, both).means[[0, -1]], [[10, np.nan], [22, 20]], equal_nan=True)
    assert trend(db, 0, DAY, both).means.tolist() == [[16, 20]]


def test_a_clock_that_goes_back_a_day_loses_no_sample(db):
    write(db, DAY + np.arange(60), 1.0)
    write(db, np.arange(60), 2.0)
    write(db, DAY + np.arange(60), 3.0)
    least, greatest, _, count = trend(db, 0, 3 * DAY).stats[:, [0, -1], 0]
    assert (least.tolist(), greatest.tolist(), count.tolist()) == ([2, 1], [2, 3], [60, 120])


def test_roll_ups_stand_in_for_expired_samples_without_a_gap(db):
    write(db, np.arange(3600), np.arange(3600))
    upkeep.expire(db, History(keep_samples="1 h"), START + 3600 + 1000)
    assert database.oldest(db, "samples") == START + 960
    found = trend(db, 0, 3600)
    assert (found.stats[3].sum(), np.isnan(found.means).any()) == (3600, False)
    assert trend(db, 70, 100).means.tolist() == [[89.5]]
    rows = exported(db, database.SAMPLES, 3600)
    expected = [["60", f"{60 * minute + 29.5}"] for minute in range(16)] + [
        ["0", str(n)] for n in range(960, 3600)
    ]
    assert [row[1:] for row in rows] == expected
    assert [row[2:] for row in exported(db, database.QUARTERS, 3600)][-1] == ["2700", "3149.5", "3599"]


def test_a_clock_years_ahead_wipes_out_little(db):
    write(db, np.arange(0, DAY, 30), 1.0)
    upkeep.expire(db, History(), START + 5000 * DAY)
    assert database.oldest(db, "samples") == database.oldest(db, "quarters") == START + upkeep.MOST_EXPIRED


def test_the_file_is_held_to_its_size_and_the_long_view_outlasts_the_samples(db, tmp_path):
    large = sites.parsed(sites.steady(*(f"d{n}" for n in range(200))))
    for first in range(0, 10_800, 900):
        write(db, first + np.arange(900), 1.0, large)
        while first > 5400 and upkeep.shrink(db, History(max_megabytes=10)):
            pass
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    assert 8e6 < (tmp_path / "history.sqlite3").stat().st_size <= 10e6
    assert START < database.oldest(db, "samples") < START + 10_800 - 900
    for span in (10_800, 30 * DAY):
        assert trend(db, 0, span, [Series("level", "d0.tank")]).stats[3].sum() == 10_800


@pytest.mark.parametrize(("span", "width"), [(3600, 60), (5 * 3600, 900)])
def test_a_sample_stamped_backwards_hides_no_roll_up(db, span, width):
    write(db, np.arange(0, 3600, 10), np.arange(360))
    with db:
        db.execute("DELETE FROM samples")
        db.execute("DELETE FROM minutes WHERE ?", (width == 900,))
    write(db, [DAY], 1.0)
    write(db, [-DAY], 1.0)
    found = trend(db, 0, span)
    assert (found.stats[3].sum(), set(found.widths)) == (360, {width})
    assert trend(db, 70, 100).stats[3].sum() == width / 10
    assert len(exported(db, database.SAMPLES, 3600)) == 1 + 3600 // width
