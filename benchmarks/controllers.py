"""Controllers that run apart: how fast they settle, and what the size of the site costs one of them.

docs/controllers.md keeps the figures.
"""

import multiprocessing
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.live.service import started
from benchmarks.table import duration, row
from benchmarks.tuning import NETWORKS, PERIODS, REST, Trial
from plant_sim import VirtualPlant
from tests.support import sites

STATION, SIZES, SECONDS = 5, (100, 10_000), 10


def chain(tanks):
    """Each station has a device, a controller, and five tanks with the links that lead to them."""
    site = sites.blank("250 ms") | {"controllers": {}}
    site["sources"]["works"] = {"target": "60 %"}
    for station in range(tanks // STATION):
        own, device = sites.blank(), f"plc{station}"
        sites.add_device(site, device, watchdog="2 s")
        for number in range(station * STATION, (station + 1) * STATION):
            sites.add_tank(own, f"t{number}", device, 1.0, area="2 m^2")
            own["sim"]["tanks"][f"t{number}"]["noise"] = "2 mm"
            sites.add_link(own, f"p{number}", device, f"t{number - 1}" if number else "works", f"t{number}")
        for table in ("tanks", "links"):
            site[table] |= own[table]
        site["sim"]["tanks"] |= own["sim"]["tanks"]
        site["controllers"][f"c{station}"] = {"links": list(own["links"])}
    return site


def one_controller(plant, tanks, folder):
    """Its requests, its CPU time and its memory. The plant need have only the devices that it talks to."""
    site = chain(tanks)
    for name, device in tomllib.loads(plant.site_path.read_text())["devices"].items():
        site["devices"][name]["url"] = device["url"]
    for name in site["devices"].keys() - plant.urls.keys():
        site["devices"][name]["url"] = f"tcp://127.1.{int(name[3:]) // 250}.{int(name[3:]) % 250 + 1}:502"
    with started(
        sites.save(site, folder / f"{tanks}.toml"), folder / str(tanks), "--controller", "c1"
    ) as service:
        service.reports_for(2)
        began = plant.time
        first, *_, last = reports = service.reports_for(SECONDS)
        requests = [each for each in plant.requests if each.time > began]
    cycles = last["cycles"] - first["cycles"]
    levels_read = sum(each.function == 4 and each.device == "plc1" for each in requests)
    length = median(each for report in reports for each in report["lengths"])
    return len(requests) / levels_read, (last["cpu"] - first["cpu"]) / cycles, length, last["memory"]


def size():
    with (
        tempfile.TemporaryDirectory() as folder,
        VirtualPlant(sites.save(chain(3 * STATION), Path(folder, "plant.toml"))) as plant,
    ):
        small, large = (one_controller(plant, tanks, Path(folder)) for tanks in SIZES)
    shown = ("requests", "{:.1f}".format), ("CPU time", duration), ("length", duration)
    for (name, show), few, many in zip(shown, small, large, strict=False):
        work, met = f"one controller's cycle at {SIZES[1]:,} tanks: {name}", many <= 1.3 * few
        row(work, show(many), f"{show(few)} at {SIZES[0]}", f"{many / few:.2f} times", "at most 1.3", met)
    row(
        "the same: memory", f"{large[3] / 1e6:.0f} MB", f"{small[3] / 1e6:.0f} MB at {SIZES[0]}", "", "", True
    )


def _settle(seed, period, apart):
    trial = Trial(seed, period, NETWORKS, apart)
    ratios, deviations = trial.settle(), np.zeros(0)
    if apart:
        trial.rest(REST)
        deviations = trial.rest(REST)[0]
    return ratios, deviations, int(((trial.plant.lowest < 0) | (trial.plant.highest > 1)).sum())


def settling():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [pool.map(_settle, range(len(PERIODS)), PERIODS, [apart] * 3) for apart in (True, False)]
        (apart, noise, crossed), (whole, *_) = (list(zip(*run, strict=True)) for run in runs)
    apart, whole, noise = map(np.concatenate, (apart, whole, noise))
    work = f"time to balance over the fastest, {len(apart)} networks, one controller for each link"
    for name, share in (("median", 0.5), ("90th percentile", 0.9)):
        ours, theirs = (np.quantile(each, share, method="higher") for each in (apart, whole))
        target, met = ("at most 1.3", ours <= 1.3 * theirs) if name == "median" else ("", True)
        row(
            f"{work}: {name}",
            f"{ours:.2f}",
            f"{theirs:.2f}, one process",
            f"{ours / theirs:.2f} times",
            target,
            met,
        )
    row(
        "the same: setpoint noise at rest",
        f"median {100 * np.median(noise):.1f} %",
        "",
        f"worst {100 * noise.max():.1f} %",
        "",
        True,
    )
    row("the same: tanks that crossed a limit", sum(crossed), "", sum(crossed), "none", not sum(crossed))


if __name__ == "__main__":
    size()
    settling()
