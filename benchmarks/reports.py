"""What counting costs a large site, and whether a month's report disturbs control.

The real service controls 20 virtual tanks at 100 ms. Its history holds one month as totals, and the month
before only as roll-ups by the minute, as an earlier release left it.
"""

import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np

from benchmarks.console import chain
from benchmarks.table import best_time, duration, row
from controller.history import database, upkeep
from controller.history.bookkeeper import Bookkeeper
from controller.history.recorder import write_samples
from controller.history.records import Layout, Sample
from controller.history.tally import SiteFigures
from controller.history.totals import QUARTER, Totals, write_totals
from controller.reports.period import Period
from tests.controller.web.standin import StandIn
from tests.support import sites
from tests.support.processes import Process, command, service_command

CYCLES = 200


def counting(folder):
    service = StandIn(folder, chain(1000, "250 ms", devices=25))
    snapshot, books = service.step(1.0), Bookkeeper(SimpleNamespace(add_totals=lambda part: None))
    cycles = [replace(snapshot, cycle=n, time=0.25 * n) for n in range(CYCLES)]

    def count():
        for each in cycles:
            books.take(each, 1.8e9 + each.time, service.prices)
        books.catch_up()

    cost = best_time(count, 5) / CYCLES
    figure = f"{100 * cost / 0.25:.2g} % of a core"
    row("counting, 1,000 tanks at 250 ms", f"{duration(cost)} a cycle", "none", figure, "0.5 ms", cost < 5e-4)


def fill_history(path, site, older, newer):
    layout, figures, random = Layout(site), SiteFigures(site), np.random.default_rng(0)
    with closing(database.open_to_write(path)) as db:
        db.execute("PRAGMA synchronous = OFF")
        minutes = np.arange(older.start, older.end, 60).tolist()
        write_samples(
            db, (Sample(t, layout, random.random(len(layout.series), "f4").tobytes()) for t in minutes)
        )
        while upkeep.roll_up(db):
            pass
        with db:
            db.execute("DELETE FROM samples")
            for quarter in np.arange(newer.start, newer.end, QUARTER).tolist():
                data = np.full((3, len(figures.column)), float(QUARTER))
                data[0] = random.random(len(figures.column))
                write_totals(db, [Totals(time=quarter, figures=figures, data=data)])


def overruns(client):
    lines = client.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("stillwell_overruns_total"))


def month_before(moment):
    first = Period.yesterday(moment, None).first.replace(day=1)
    return Period(first=first, is_month=True, zone=None)


def months(folder):
    site, copy = chain(20, "100 ms") | {"history": {"keep_samples": "100 d"}}, folder / "served.toml"
    newer = month_before(month_before(time.time()).start)
    older = month_before(newer.start)
    fill_history(folder / "history.sqlite3", sites.parsed(site), older, newer)
    serve = command("stillwell-sim", "serve", sites.save(site, folder / "site.toml"), "--free-ports", copy)
    with Process(serve) as plant:
        plant.wait_for(lambda: "Ready." in plant.output)
        with Process(service_command(copy, folder)) as service:
            service.wait_for_event("started")
            url = service.wait_for_event("console_listening")["url"]
            with httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
                for period, kept in ((newer, "totals"), (older, "roll-ups")):
                    before, began = overruns(client), time.monotonic()
                    client.get("/api/v1/report.html", params={"period": period.name}).raise_for_status()
                    took, missed = time.monotonic() - began, overruns(client) - before
                    work = f"a month's report from {kept}, 20 tanks at 100 ms"
                    row(work, duration(took), "none", f"{missed:.0f} missed", "no missed cycle", not missed)


if __name__ == "__main__":
    for measure in (counting, months):
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name))
