"""From 1,000 to 10,000 tanks: loading, tuning, `check` and `Controller.step`, each beside itself.

The site is one random network with 1.5 links a tank (a fifth of the loops' links are pumps), demand at every
tank, a source for each 50 tanks, and a register for everything. For the steps, 30 % of the tanks start at
their minimum. Time is CPU time; memory is the peak that Python and numpy allocate, without HiGHS's own.
"""

import tempfile
import tracemalloc
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.table import best_time, duration, row
from controller import Controller, load_site
from controller.cli.review.as_text import report
from controller.cli.review.findings import Review
from tests.controller.law.networks import link, make_site, random_edges, site_table, tank
from tests.controller.law.plant import Plant

SIZES = (1000, 10_000)
STEPS, TURNS = 200, 3


def parts(size):
    rng = np.random.default_rng(size)
    tanks = [tank(area=rng.uniform(30, 150), max_demand=rng.uniform(0, 0.002)) for _ in range(size)]
    feeds = [(f"s{number}", number * 50) for number in range(-(-size // 50))]
    edges = random_edges(rng, size, round(1.5 * size) - len(feeds))
    kinds = ["pump" if number >= size and rng.random() < 0.2 else "two_way" for number in range(len(edges))]
    links = [
        link(*e, kind, max_flow=rng.uniform(0.05, 0.1), lag=5) for e, kind in zip(edges, kinds, strict=True)
    ]
    links += [link(*feed, "pump", max_flow=0.15, lag=5) for feed in feeds]
    return tanks, links, {name: {"target": "70 %"} for name, _ in feeds}


def write_site(size, folder):
    tanks, links, sources = parts(size)
    for number, keys in enumerate(tanks):
        keys["level"] = {"device": "plc", "address": f"input:{number}", "type": "uint16", "unit": "mm"}
    for number, keys in enumerate(links, 1):
        keys["setpoint"] = {"device": "plc", "address": f"holding:{number}", "type": "int16", "unit": "L/s"}
    plc = {"url": "tcp://127.0.0.1:5020", "watchdog": {"address": "holding:0", "timeout": "20 s"}}
    path = Path(folder, f"{size}.toml")
    path.write_text(tomli_w.dumps(site_table(tanks, links, sources, {"plc": plc}, period=5)))
    return path


def recorded_levels(site, steps, empty):
    """What a controller reads in closed loop, so that its steps can be timed without the plant's."""
    rng, size = np.random.default_rng(0), len(site.tanks)
    plant = Plant(site, np.where(rng.random(size) < empty, 0.5, rng.uniform(1, 4, size)))
    plant.demand = np.array([tank.max_demand / 2 for tank in site.tanks.values()])
    controller, readings = Controller(site), []
    for _ in range(steps):
        readings.append(plant.levels + rng.uniform(-0.025, 0.025, size))
        plant.run(controller.step(readings[-1]).flows)
    return readings


def replay(controller, readings):
    for levels in readings:
        controller.step(levels)


def check(site):
    return list(report(Review(site)))


def step_time(site, readings):
    return min(best_time(partial(replay, Controller(site), readings), 1) for _ in range(3)) / len(readings)


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(paths):
    """For each site, the seconds and megabytes of each piece of work. The sites take turns at the clock."""
    tasks, figures = [], []
    for path in paths:
        site = load_site(path)
        works = {
            "loading": partial(load_site, path),
            "tuning (`Controller(site)`)": partial(Controller, site),
            "`check`, after loading": partial(check, site),
        }
        readings = recorded_levels(site, STEPS, empty=0.3)
        memory = {name: peak_memory(work) for name, work in works.items()}
        memory["`Controller.step`"] = peak_memory(partial(replay, Controller(site), readings[::20]))
        timers = {name: partial(best_time, work, 1) for name, work in works.items()}
        tasks.append(timers | {"`Controller.step`": partial(step_time, site, readings)})
        figures.append({name: [np.inf, megabytes] for name, megabytes in memory.items()})
    for _, name in product(range(TURNS), tasks[0]):
        for timers, found in zip(tasks, figures, strict=True):
            found[name][0] = min(found[name][0], timers[name]())
    return figures


def small_site():
    site = make_site(*parts(20), period=10)
    seconds = step_time(site, recorded_levels(site, 5000, empty=0.3))
    row(
        "`Controller.step`, 20 tanks and 30 links",
        duration(seconds),
        "",
        duration(seconds),
        "under 120 us",
        seconds < 120e-6,
    )


def main():
    small_site()
    with tempfile.TemporaryDirectory() as folder:
        small, large = measure([write_site(size, folder) for size in SIZES])
    for name, (seconds, megabytes) in large.items():
        slower, larger = seconds / small[name][0], megabytes / small[name][1]
        row(
            f"{name}, {SIZES[1]:,} tanks",
            f"{duration(seconds)}, {megabytes:.3g} MB",
            f"{SIZES[0]:,} tanks: {duration(small[name][0])}, {small[name][1]:.3g} MB",
            f"{slower:.1f} times the time, {larger:.1f} times the memory",
            "at most 15 times",
            max(slower, larger) <= 15,
        )


if __name__ == "__main__":
    main()
