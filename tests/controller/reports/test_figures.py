"""A report's figures, judged by the simulator's own tally and by sums that are written out here."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.history import upkeep
from controller.reports.period import Period
from controller.reports.tables import cautions, span_line
from controller.site.operations import DAY, History
from tests.controller.reports.runs import PRICES, Run, Store, at, figures, town

LONG_DAY, HOURS = "2026-10-25", 25
AREAS, DEMANDS = {"low": 300, "mid": 150, "high": 60}, {"low": 0.015, "mid": 0.010, "high": 0.005}
FACTORS = np.repeat([0.4, 0.3, 0.5, 1.5, 1.6, 1.1, 1.0, 1.0, 1.2, 1.6, 1.2, 0.6], 2)
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """From an hour before the day on which the clocks go back, until an hour after it."""
    path = tmp_path_factory.mktemp("run") / "history.sqlite3"
    run = Run(path, town(), at(f"{LONG_DAY}T00:00+02:00") - 3600, (HOURS + 2) * 3600)
    run.first, run.last = 60, 60 + 60 * HOURS
    run.pumps = run.running[run.first + 1 : run.last + 1].astype(float)
    return run


def copied(run, tmp_path):
    store = Store(tmp_path / "copy.sqlite3")
    run.db.commit()
    run.db.backup(store.db)
    return store


def over_the_day(run, series):
    return series[run.last] - series[run.first]


def test_hours_starts_and_volumes_are_the_simulators(run):
    report = run.report(run.network, LONG_DAY)
    found = figures(report)
    assert "this day has 25 hours" in span_line(report)
    assert (list(cautions(report)), {each.missing for each in found.values()}) == ([], {0})
    for link, moved, starts in zip(
        run.site.links, over_the_day(run, run.moved), over_the_day(run, run.starts), strict=True
    ):
        assert found["link", link, "volume"].value == pytest.approx(moved, rel=0.002)
        assert found["link", link, "starts"].value == starts
    for pump, on in zip(["p1/1", "p1/2", "p2/P1", "p2/P2"], run.pumps.T, strict=True):
        assert found["pump", pump, "run_time"].value == pytest.approx(on.sum() / 60)
        assert on.sum() > 60
    starts = (np.diff(run.running[run.first : run.last + 1].astype(int), axis=0) > 0).sum(axis=0)
    assert [found["pump", pump, "starts"].value for pump in ("p1/1", "p1/2", "p2/P1", "p2/P2")] == [*starts]
    assert found["pump", "p2/P1", "volume"].value == pytest.approx(
        run.pumps[:, 2].sum() * 60 * 0.04, rel=0.002
    )
    items = "run_time", "volume", "energy", "cost"
    assert [found["link", "p2", item].basis for item in items] == 2 * ["measured"] + 2 * ["estimated"]
    assert {found["link", "p1", item].basis for item in items} == {"estimated"}


def test_energy_is_priced_by_the_clock_on_the_wall_and_the_peak_is_charged_once(run):
    p1, p2 = (
        np.array([0, 30, 55])[run.pumps[:, :2].sum(axis=1).astype(int)],
        20 * run.pumps[:, 2:].sum(axis=1),
    )
    clocks = [f"{datetime.fromtimestamp(t, BERLIN):%H:%M}" for t in run.times[run.first : run.last]]
    prices = np.array([PRICES[max(since for since in PRICES if since <= clock)] for clock in clocks])
    found = figures(run.report(run.network, LONG_DAY))
    for link, kilowatts in (("p1", p1), ("p2", p2)):
        assert found["link", link, "energy"].value == pytest.approx(kilowatts.sum() / 60)
        assert found["link", link, "cost"].value == pytest.approx(kilowatts @ prices / 60, rel=1e-5)
    pumps = found["pump", "p1/1", "cost"].value + found["pump", "p1/2", "cost"].value
    assert pumps == pytest.approx(found["link", "p1", "cost"].value, rel=1e-5)
    assert found["link", "p3", "energy"].value == pytest.approx(
        over_the_day(run, run.moved)[2] / 54 * 6, 0.002
    )
    half_hours = (p1 + p2).reshape(-1, 30).mean(axis=1)
    peak = found["tariff", "grid", "peak_power"]
    assert peak.value == pytest.approx(half_hours.max())
    assert at(peak.time) == run.times[run.first] + 1800 * half_hours.argmax()
    assert ("tariff", "grid", "total_cost") not in found

    month = figures(run.report(run.network, LONG_DAY[:7]))
    cost, peak, charge, total = (
        month["tariff", "grid", item].value for item in ("cost", "peak_power", "peak_charge", "total_cost")
    )
    assert (charge, total) == pytest.approx((8 * peak, cost + 8 * peak), rel=1e-5)
    assert month["tariff", "grid", "cost"].missing == pytest.approx((31 * 24 + 1 - 27) * 3600, abs=60)


def test_consumption_is_what_the_simulators_consumers_drew(run):
    found, hours = figures(run.report(run.network, LONG_DAY)), np.arange(1, HOURS + 1) % 24
    for number, (tank, demand) in enumerate(DEMANDS.items()):
        levels = run.levels[run.first + 1 : run.last + 1, number]
        assert found["tank", tank, "consumption"].value == pytest.approx(
            demand * 3600 * FACTORS[hours].sum(), rel=0.005
        )
        assert found["tank", tank, "least_night_flow"].value == pytest.approx(300 * demand, rel=0.08)
        assert found["tank", tank, "lowest_level"].value == pytest.approx(levels.min(), abs=0.005)
        assert found["tank", tank, "highest_level"].value == pytest.approx(levels.max(), abs=0.005)


def test_the_days_add_up_to_the_month_and_need_no_samples(run, tmp_path):
    store = copied(run, tmp_path)
    while store.db.execute("SELECT count(*) FROM minutes").fetchone()[0]:
        upkeep.expire(store.db, History(), run.times[-1] + 100 * DAY)
    days = [figures(store.report(run.network, f"2026-10-{day}")) for day in (24, 25, 26)]
    month = figures(store.report(run.network, "2026-10"))
    for key in [key for key in month if key[2] in ("volume", "cost", "starts", "run_time", "consumption")]:
        assert month[key].value == pytest.approx(sum(day[key].value for day in days), rel=1e-5)
    assert month["link", "p1", "volume"].value == pytest.approx(run.moved[-1, 0], rel=0.003)


@pytest.mark.parametrize("gone", [["totals"], ["totals", "samples", "minutes"]], ids=["minutes", "quarters"])
def test_without_totals_the_roll_ups_give_what_they_can(run, tmp_path, gone):
    store = copied(run, tmp_path)
    for table in gone:
        store.db.execute(f"DELETE FROM {table}")
    report = store.report(run.network, LONG_DAY)
    found, counted = figures(report), figures(run.report(run.network, LONG_DAY))
    assert "For 25 h the history has only levels and flows" in " ".join(cautions(report))
    for key, each in found.items():
        section, _, item = key
        unknown = section in ("pump", "tariff") or item in ("energy", "cost")
        if unknown or (item == "starts" and "minutes" in gone):
            assert each.basis == "unknown", key
        else:
            close = 0.15 if item == "least_night_flow" else 0.01
            assert (each.value, each.missing) == (pytest.approx(counted[key].value, rel=close), 0), key


def test_faults_are_missing_time_and_not_guesses(tmp_path):
    events = [
        {"at": "1 h", "duration": "1 h", "kind": "service_down"},
        {"at": "3 h", "duration": "30 min", "kind": "silent", "device": "plc1"},
        {"at": "4 h", "duration": "20 min", "kind": "sensor_invalid", "tank": "high"},
        {"at": "0 s", "duration": "6 h", "kind": "tripped", "link": "p2", "pump": "P1"},
    ]
    start = at("2026-03-29T00:00+01:00")
    run = Run(tmp_path / "history.sqlite3", town(), start, 5 * 3600, events)
    report = run.report(run.network, "2026-03-29", now=start + 5 * 3600)
    found = figures(report)
    assert "this day has 23 hours" in span_line(report)
    assert list(cautions(report)) == [
        "The day is not over: this report ends at 06:00.",
        "Nothing was recorded for 1 h 1 min, which every figure leaves out.",
    ]
    assert [(gap.start - start, gap.end - start, gap.seconds) for gap in report.gaps] == [(2700, 7200, 3660)]
    for key, minutes in (
        (("link", "p1", "energy"), 90),
        (("tariff", "grid", "cost"), 90),
        (("tank", "low", "consumption"), 90),
        (("tank", "high", "lowest_level"), 80),
        (("pump", "p2/P2", "run_time"), 60),
    ):
        assert found[key].missing / 60 == pytest.approx(minutes, abs=5), key
    assert [found["pump", "p2/P1", item].value for item in ("run_time", "starts", "energy")] == [0, 0, 0]
    drawn = DEMANDS["high"] * 3600 * (0.4 + 0.3 + 0.3 + 0.5 * 2 / 3)
    assert found["tank", "high", "consumption"].value == pytest.approx(drawn, rel=0.05)


@pytest.mark.parametrize(
    ("zone", "name", "start", "hours"),
    [
        ("Europe/Berlin", "2026-03", "2026-03-01T00:00+01:00", 743),
        ("America/Santiago", "2026-09-06", "2026-09-06T01:00-03:00", 23),
        ("America/Havana", "2026-11-01", "2026-11-01T00:00-04:00", 25),
        ("Australia/Lord_Howe", "2026-10-04", "2026-10-04T00:00+10:30", 23.5),
        ("Asia/Kathmandu", "2028-02", "2028-02-01T00:00+05:45", 29 * 24),
        ("UTC", "2026-12", "2026-12-01T00:00Z", 744),
    ],
)
def test_a_period_runs_from_midnight_to_midnight(zone, name, start, hours):
    period = Period.named(name, ZoneInfo(zone))
    assert (period.start, period.end) == (at(start), at(start) + 3600 * hours)
