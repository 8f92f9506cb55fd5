"""Runs a simulated plant into a history, and keeps the plant's own truth beside it."""

import csv
import io
from contextlib import nullcontext
from datetime import datetime
from types import SimpleNamespace

import numpy as np

from controller.history import database, upkeep
from controller.history.bookkeeper import Bookkeeper
from controller.history.recorder import write_samples
from controller.history.records import Layout
from controller.history.totals import write_totals
from controller.planning.prices import site_zone
from controller.reports.as_csv import as_csv
from controller.reports.period import Period
from controller.reports.summing import sum_up
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.loop import Loop
from plant_sim.plant.plant import Plant
from plant_sim.scenario.events import Event
from tests.support import sites
from tests.support.cases import case

PRICES = {"00:00": 0.1, "02:30": -0.2, "07:10": 0.3, "21:00": 0.2}


def at(text):
    return datetime.fromisoformat(text).timestamp()


def town():
    """p1 has two stages; p2 has duty and standby, `running` points and a meter; p3 is a variable pump."""
    site = case("zones") | {"name": "Town", "currency": "EUR", "calendar": {"time_zone": "Europe/Berlin"}}
    site["tariffs"] = {"grid": {"prices": PRICES, "peak_charge": 8.0, "peak_interval": "30 min"}}
    links = site["links"]
    links["p1"] |= {"power": ["30 kW", "55 kW"], "tariff": "grid"}
    meter = {"device": "plc2", "address": "input:5", "type": "uint16", "unit": "mL/s"}
    sites.add_station(site, "p2", "plc2", "low", "mid", max_flow="40 L/s", min_run="5 min", min_rest="5 min")
    links["p2"] |= {"lag": "5 s", "meter": meter, "power": "20 kW", "tariff": "grid"}
    sites.add_link(site, "p3", "plc3", "mid", "high", max_flow="15 L/s", power="6 kW")
    for tank in site["sim"]["tanks"].values():
        tank["noise"] = "1 mm"
    return site


class Store:
    """Stands in for the history's thread, so that a day takes no longer than its sums."""

    def __init__(self, path):
        self.db = database.open_to_write(path)
        self.db.execute("PRAGMA synchronous = OFF")

    def add_totals(self, part):
        write_totals(self.db, [part])

    def reading(self):
        return nullcontext(self.db)

    def report(self, network, name, now=2e9, observing=False):
        period = Period.named(name, site_zone(network.site))
        return next(filter(None, sum_up(self, network, period, now, observing)))


def figures(report):
    """As a user gets them: by section, name, pump and item, from the CSV."""
    rows = csv.DictReader(io.StringIO(as_csv(report).removeprefix("\ufeff")))
    return {
        (row["section"], "/".join(filter(None, (row["name"], row["pump"]))), row["item"]): SimpleNamespace(
            value=float(row["value"] or "nan"),
            basis=row["basis"],
            missing=float(row["seconds_missing"]),
            time=row["time"],
        )
        for row in rows
        if row["basis"]
    }


class Run(Store):
    def __init__(self, path, table, start, seconds, events=()):
        super().__init__(path)
        run, self.site = self, sites.parsed(table)
        plant, layout, books, samples = Plant(self.site), Layout(self.site), Bookkeeper(self), []
        for event in events:
            plant.schedule(Event.model_validate(event))

        class Booked(Stillwell):
            def note(self, snapshot):
                run.network = snapshot.network
                books.take(snapshot, start + snapshot.time, plant.prices)
                books.catch_up()
                samples.append(layout.sample(snapshot, start + snapshot.time, plant.prices))

        loop, water, period, truth = Loop(plant, Booked(plant)), plant.water, self.site.control.period, []
        for moment in np.arange(0, seconds + 2 * period, period):
            tally = water.tally
            truth.append([np.array(x) for x in (tally.moved, tally.starts, water.running, water.levels)])
            loop.cycle(moment + period)
        books.store()
        write_samples(self.db, samples)
        while upkeep.roll_up(self.db):
            pass
        self.times, self.books = start + period * np.arange(len(truth)), books
        self.moved, self.starts, self.running, self.levels = map(np.array, zip(*truth, strict=True))
        """A row for each of `times`. `running` is of the period that ends then."""
