import asyncio
import signal
import threading
import time
import tomllib
from contextlib import closing
from datetime import UTC, datetime

import pytest

from controller.service import price_files
from controller.service.price_files import PriceFiles
from controller.service.runner import Service
from controller.tables.day_ahead import read_price_file
from tests.controller.alarms.room import Room
from tests.controller.web import histories
from tests.support import sites
from tests.support.processes import wait_for

NOW = datetime(2026, 1, 20, 1, 30, tzinfo=UTC).timestamp()


def text(price):
    return "Time,Price\n" + "".join(f"2026-01-20T0{hour}:00Z,{price}\n" for hour in range(3))


def tariffs(path, fixed=0.5):
    source = {"file": str(path), "column": "Price", "per": "kWh"}
    return {"spot": {"prices": {"00:00": fixed}, "day_ahead": source}}


def site(path, fixed=0.5, **more):
    return sites.parsed(sites.steady() | {"tariffs": tariffs(path, fixed)} | more)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(price_files, "_LOOK_EVERY", 0.01)
    (tmp_path / "p.csv").write_text(text(0.1))
    return tmp_path / "p.csv"


def costs(files, price):
    wait_for(lambda: files.prices.at("spot", NOW) == price)


def test_the_file_is_followed_through_its_faults(path):
    with closing(PriceFiles(site(path))) as files:
        costs(files, 0.1)
        assert files.faults(NOW) == {}
        assert files.prices.at("spot", NOW + 7200) == 0.5
        assert "the fixed prices of spot apply, because p.csv ends at" in files.faults(NOW + 7200)["spot"]
        for spoil, said in (
            (path.unlink, "cannot be read"),
            (lambda: path.write_text("Time,Pr"), "no column"),
        ):
            spoil()
            wait_for(lambda said=said: said in files.faults(NOW).get("spot", ""))
            costs(files, 0.5)
            path.with_name("new").write_text(text(-0.2))
            path.with_name("new").replace(path)
            costs(files, -0.2)
            assert files.faults(NOW) == {}


def test_prices_are_another_object_only_when_one_has_changed(path, monkeypatch):
    readings = []
    monkeypatch.setattr(price_files, "read_price_file", lambda *a: readings.append(a) or read_price_file(*a))
    with closing(PriceFiles(site(path))) as files:
        costs(files, 0.1)
        before = files.prices
        for count, same in enumerate(("0.10", "0.100"), 2):  # the third reading shows that the second is over
            path.with_name("new").write_text(text(same))
            path.with_name("new").replace(path)
            wait_for(lambda count=count: len(readings) >= count)
        files.follow(site(path, name="Renamed"))
        assert files.prices is before
        files.follow(site(path, fixed=0.7))
        assert files.prices.mean("spot", [NOW, NOW + 3 * 3600]) == pytest.approx([0.4])
        path.with_name("other.csv").write_text(text(0.3))
        files.follow(site(path.with_name("other.csv")))
        costs(files, 0.3)


def test_what_is_read_while_the_file_is_written_is_not_used(path, monkeypatch):
    path.write_text(text(0.19)[:-2])
    seen = []

    def read_beside_a_writer(*arguments):
        file = read_price_file(*arguments)
        seen.append(files.prices.day_ahead.get("spot"))
        if len(seen) == 1:
            path.write_text(text(0.19))
        return file

    monkeypatch.setattr(price_files, "read_price_file", read_beside_a_writer)
    with closing(PriceFiles(sites.parsed(sites.steady()))) as files:
        files.follow(site(path))
        costs(files, 0.19)
        assert seen == [None, None]
        assert files.prices.at("spot", NOW + 3600) == 0.19


def test_a_disk_that_hangs_holds_nobody_up(path, monkeypatch):
    answers = threading.Event()
    monkeypatch.setattr(price_files, "_PATIENCE", 0.0)
    monkeypatch.setattr(price_files, "read_price_file", lambda *a: answers.wait() and read_price_file(*a))
    with closing(PriceFiles(site(path))) as files:
        files.follow(site(path, fixed=0.7))
        assert files.prices.at("spot", time.time()) == 0.7
        assert "has not been read yet" in files.faults(NOW)["spot"]
        answers.set()
        costs(files, 0.1)


def test_the_service_takes_up_a_reloaded_tariff_and_alarms_for_its_file(plant_for, path, tmp_path):
    site_path = plant_for(sites.steady()).site_path
    service = Service(site_path, tmp_path / "state")
    table = tomllib.loads(site_path.read_text()) | {"tariffs": tariffs(path)}

    async def reload():
        running = asyncio.create_task(service.run())
        try:
            await asyncio.to_thread(wait_for, lambda: service.cycles)
            sites.save(table, site_path)
            signal.raise_signal(signal.SIGHUP)
            await asyncio.to_thread(wait_for, lambda: service.prices.day_ahead)
        finally:
            service.stop()
            await running

    asyncio.run(reload())
    assert service.prices.at("spot", NOW) == 0.1
    with histories.running(tmp_path) as history:
        room = Room(history)
        room.service.price_faults = service.price_faults  # the file's day is long past
        assert room.hold(5) == {("price_file", "spot"): "unacknowledged"}
        assert "p.csv ends at 2026-01-" in room.standing["price_file", "spot"]
        room.service.price_faults = {}
        assert room.hold(5) == {("price_file", "spot"): "cleared"}
