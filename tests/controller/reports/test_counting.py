"""What is counted from a few cycles that the test makes up."""

from dataclasses import replace

import numpy as np
import pytest

from controller.history.bookkeeper import Bookkeeper
from controller.reports.tables import cautions
from controller.supervisor import FoundSetpoints, PumpReadings
from tests.controller.reports.runs import Store, at, figures
from tests.controller.web.standin import ODD, StandIn, table
from tests.support import sites

NOON = at("2026-06-01T12:00Z")


def priced(price=0.5, **link):
    site = table(calendar={"time_zone": "UTC"}, tariffs={"grid": {"prices": {"00:00": price}}})
    site["links"]["supply"] |= {"power": "36 kW", "tariff": "grid"} | link
    return site


class Desk(Store):
    def __init__(self, folder, site, observing=False):
        super().__init__(folder / "history.sqlite3")
        self.service, self.books = StandIn(folder, site, observing), Bookkeeper(self)
        self.now, self.wall = 0.0, NOON

    def cycles(self, count, flow=0.0, on=(), **changes):
        """Ten seconds apart, with `flow` sent to the first link and nothing to any other."""
        for _ in range(count):
            snapshot = self.service.step(**{"unknown": [False, False]} | changes)
            sent = replace(snapshot.decision, flows=np.array([flow, 0.0]), running=np.array(on, dtype=bool))
            snapshot = replace(snapshot, time=self.now, decision=sent)
            self.books.take(snapshot, self.wall + self.now, self.service.prices)
            self.now += 10

    def day(self):
        self.books.store()
        service = self.service
        return self.report(service.latest.network, "2026-06-01", observing=service.observing)

    def supply(self, *items):
        found = figures(self.day())
        return [found["link", "supply", item].value for item in items]


def test_a_run_of_one_cycle_is_counted_at_the_price_of_its_time(tmp_path):
    desk = Desk(tmp_path, priced(0.5))
    for count, flow in ((2, 0.0), (1, 0.01), (2, 0.0)):
        desk.cycles(count, flow)
    desk.service.reload(priced(-2.0))
    for count, flow in ((1, 0.0), (1, 0.005), (2, 0.0)):
        desk.cycles(count, flow)
    expected = [2, 20 / 3600, 0.15, 0.15, 0.1 * 0.5 - 0.05 * 2]
    assert desk.supply("starts", "run_time", "volume", "energy", "cost") == pytest.approx(expected, rel=1e-5)


def test_a_reload_or_a_restart_starts_no_pump_that_was_running(tmp_path):
    desk = Desk(tmp_path, priced())
    desk.cycles(1, 0.01, found=FoundSetpoints(drive=np.array([1.0, 0.0]), running=np.zeros(0, bool)))
    desk.cycles(2, 0.01)
    desk.service.reload(priced())
    desk.cycles(3, 0.01)
    assert desk.supply("starts") == [0]
    desk.books.store()
    desk.books = Bookkeeper(desk)
    desk.cycles(1, 0.01, found=FoundSetpoints(drive=np.zeros(2), running=np.zeros(0, bool)))
    desk.cycles(2, 0.01)
    assert desk.supply("starts") == [1]


@pytest.mark.parametrize(
    "doubt", [{"unknown": [True, False]}, {"not_followed": [True, False]}, {"lost": {"plc": "no answer"}}]
)
def test_nothing_is_booked_for_a_link_in_doubt_but_what_its_meter_shows(tmp_path, doubt):
    desk = Desk(tmp_path, priced())
    desk.cycles(4, 0.01, **doubt)
    assert np.isnan(desk.supply("run_time", "volume", "energy", "cost")).all()
    desk.cycles(2, 0.01, **doubt, meters=[0.0002, np.nan])
    assert desk.supply("volume", "energy") == pytest.approx([0.004, np.nan], nan_ok=True)


def test_a_pump_that_is_run_by_hand_is_counted_by_its_own_point(tmp_path):
    site = table(calendar={"time_zone": "UTC"})
    sites.add_station(site, "supply", "plc", "river", "north", power="36 kW")
    desk = Desk(tmp_path, site)
    for running in (0.0, 1.0):
        seen = PumpReadings(ready=np.array([1.0, 0.0]), running=np.array([0.0, running]))
        desk.cycles(3, on=(False, False), unknown=[True, False], pump_readings=seen)
    found = figures(desk.day())
    assert [found["pump", "supply/P2", item].value for item in ("starts", "volume", "energy")] == [
        1,
        0.3,
        0.3,
    ]
    assert found["pump", "supply/P1", "run_time"].value == 0


def test_an_observer_books_only_levels(tmp_path):
    desk = Desk(tmp_path, priced(), observing=True)
    desk.cycles(5, 0.01, meters=[0.01, np.nan])
    report = desk.day()
    known = {item for (_, _, item), each in figures(report).items() if each.basis != "unknown"}
    assert known == {"lowest_level", "highest_level", "time_below", "time_above"}
    assert "only observes" in " ".join(cautions(report))


def test_time_outside_the_limits_is_of_measured_levels(tmp_path):
    desk = Desk(tmp_path, priced())
    for count, level in ((2, 0.5), (3, 0.4), (6, 1.6), (4, np.nan), (1, 1.5)):
        desk.cycles(count, levels=[level, 1.0])
    found = figures(desk.day())
    items = "time_below", "time_above", "lowest_level", "highest_level"
    assert [found["tank", "north", item].value for item in items] == [0.5, 1, 0.4, 1.6]


def test_only_the_zone_has_a_consumption(tmp_path):
    site = table(calendar={"time_zone": "UTC"})
    sites.add_tank(site, "twin", "plc", 1.0, area="100 m^2", zone="hill")
    site["tanks"]["north"]["zone"] = "hill"
    desk = Desk(tmp_path, site)
    desk.cycles(1, 0.01, volumes=[200.0, 90.0])
    desk.cycles(1, 0.01, volumes=[199.0, 90.0])
    found = {key[:2]: each.value for key, each in figures(desk.day()).items() if key[2] == "consumption"}
    assert found == {("zone", "hill"): 1.1, ("tank", f"'{ODD}"): 0}


def test_a_clock_set_back_counts_each_second_once_and_hides_no_gap(tmp_path):
    desk = Desk(tmp_path, priced())
    desk.cycles(91, 0.01)
    desk.wall -= 900
    desk.cycles(90, 0.01)
    desk.now += 600  # a stall
    desk.cycles(1, 0.01)
    found = figures(desk.day())
    assert (found["link", "supply", "energy"].value, found["tariff", "grid", "energy"].value) == (18, 18)
    assert found["link", "supply", "energy"].missing == 86_400 - 900
    assert found["tariff", "grid", "peak_power"].value == pytest.approx(36)


def test_what_was_renamed_keeps_its_past(tmp_path):
    desk = Desk(tmp_path, priced())
    desk.cycles(3, 0.01)
    site = priced()
    site["links"] = {"well" if name == "supply" else name: link for name, link in site["links"].items()}
    desk.service.reload(site)
    desk.cycles(2, 0.01)
    found = figures(desk.day())
    energies = [found[key].value for key in (("link", "supply", "energy"), ("link", "well", "energy"))]
    assert (energies, found["all_links", "", "energy"].value) == ([0.2, 0.1], 0.3)


def test_a_damaged_row_is_a_gap_and_stops_no_writing(tmp_path):
    desk = Desk(tmp_path, priced())
    desk.cycles(100, 0.01)
    desk.books.store()
    desk.db.execute("UPDATE totals SET data = substr(data, 1, 20)")
    desk.cycles(2, 0.01)
    assert desk.supply("energy") == [0.2]
