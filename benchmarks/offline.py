"""A week of 20 tanks at a 10 s period, offline, beside real time."""

import time

import numpy as np

from benchmarks.table import row
from controller.site.load import parse_site
from controller.site.model import Site
from plant_sim.offline.controllers import Stillwell
from plant_sim.offline.simulate import Trial, simulate

TANKS, PERIOD, WEEK, TARGET = 20, 10, 7 * 86400.0, 30_000


def network() -> Site:
    """A random tree with a few cross links, fed at two places; lags, noise and a daily pattern."""
    random = np.random.default_rng(7)
    names = [f"t{number}" for number in range(TANKS)]
    pairs = [(names[random.integers(number)], names[number]) for number in range(1, TANKS)]
    pairs += [tuple(random.choice(names, 2, replace=False).tolist()) for _ in range(9)]
    main = {"kind": "two_way", "max_flow": "60 L/s", "lag": "10 s"}
    supply = {"kind": "pump", "from": "works", "max_flow": "120 L/s", "lag": "10 s"}
    links = {f"main{number}": main | {"from": a, "to": b} for number, (a, b) in enumerate(pairs)}
    tank = {"height": "6 m", "min_level": "1 m", "max_level": "5.5 m", "max_demand": "8 L/s"}
    truth = {"demand": "4 L/s", "pattern": "day", "noise": "1 cm"}
    day = [round(1 + 0.6 * float(np.sin(hour * np.pi / 12)), 2) for hour in range(24)]
    return parse_site(
        {
            "format": 1,
            "control": {"period": f"{PERIOD} s"},
            "sources": {"works": {"target": "70 %"}},
            "tanks": {name: tank | {"area": f"{random.uniform(80, 300):.0f} m^2"} for name in names},
            "links": links | {f"supply_{name}": supply | {"to": name} for name in names[:2]},
            "sim": {
                "patterns": {"day": {"step": "1 h", "factors": day}},
                "tanks": {
                    name: truth | {"initial_level": f"{random.uniform(1.5, 5):.2f} m"} for name in names
                },
            },
        }
    )


class Timed(Stillwell):
    seconds = 0.0

    def __init__(self, plant):
        super().__init__(plant)
        (process,) = self.processes
        process.step, process.delivered = _timed(process.step), _timed(process.delivered)


def _timed(work):
    def run(*arguments):
        start = time.perf_counter()
        result = work(*arguments)
        Timed.seconds += time.perf_counter() - start
        return result

    return run


def main() -> None:
    trial = Trial(network(), WEEK)
    start = time.perf_counter()
    outcome = simulate(trial, Timed)
    seconds = time.perf_counter() - start
    assert not outcome.crossings, outcome.crossings
    each = 1e6 * PERIOD / WEEK
    ours, plant = Timed.seconds * each, (seconds - Timed.seconds) * each
    row(
        f"offline simulation, a week of {TANKS} tanks at a {PERIOD} s period",
        f"{seconds:.1f} s ({ours:.0f} us a step in the controller, {plant:.0f} in the plant)",
        "real time",
        f"{WEEK / seconds:,.0f} times faster",
        f"at least {TARGET:,}",
        WEEK / seconds >= TARGET,
    )


if __name__ == "__main__":
    main()
