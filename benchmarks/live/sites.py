"""The sites of the benchmarks that run the real service."""

import tomllib

import numpy as np

from tests.support import sites
from tests.support.processes import ROOT


def region(tanks=1000, devices=20):
    """A random tree and half as many links again, with a supply on each device, noise and demand."""
    random, site = np.random.default_rng(3), sites.blank("250 ms")
    site["sources"]["works"] = {"target": "60 %"}
    for number in range(devices):
        sites.add_device(site, f"plc{number}", watchdog="2 s", timeout="500 ms")
    for number in range(tanks):
        name, device = f"t{number}", f"plc{number * devices // tanks}"
        level = round(random.uniform(0.6, 1.4), 3)
        sites.add_tank(site, name, device, level, "0.05 L/s", area="2 m^2", max_demand="0.2 L/s")
        site["sim"]["tanks"][name]["noise"] = "2 mm"
        first = number % (tanks // devices) == 0
        if first:
            sites.add_link(site, f"supply{number}", device, "works", name, lag="1 s")
        for count in range((1 + number % 2 - first) if number else 0):
            other = f"t{random.integers(number)}"
            sites.add_link(site, f"main{number}.{count}", device, other, name, kind="two_way", lag="1 s")
    return site


def demo(period):
    site = tomllib.loads((ROOT / "config" / "demo.toml").read_text())
    site["control"]["period"] = period
    return site
