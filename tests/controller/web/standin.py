"""A service without devices or a clock: the real supervisor, stepped by the test."""

import time
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from controller.errors import UserError
from controller.planning.prices import Prices
from controller.supervisor import Estimate, PumpReadings, SetMode
from tests.support import sites
from tests.support.processes import wait_for

ODD = '=a/"b" <i>\\é'
"""A name that is a formula, a path, markup and an escape."""


def table(**more):
    """river -> north <-> ODD, each tank with its link on a device of its own."""
    site = sites.blank("10 s") | {"name": "Test"}
    site["sources"]["river"] = {"target": "50 %"}
    for device, tank, link, tail in (("plc", "north", "supply", "river"), ("far", ODD, f"to {ODD}", "north")):
        sites.add_device(site, device, watchdog="40 s")
        sites.add_tank(site, tank, device, 1.0, area="100 m^2")
        sites.add_link(site, link, device, tail, tank, kind="pump" if tail == "river" else "two_way")
    return site | more


def equipped(**more):
    """As `table`. North also has a backup on the far device and two switches, and its supply two pumps."""
    site = table(**more)
    site["control"]["on_unknown_level"] = "estimate"

    def point(address, **keys):
        return {"device": "plc", "address": address, **keys}

    north, supply = site["tanks"]["north"], site["links"]["supply"]
    north["backup_level"] = north["level"] | {"device": "far", "address": "input:9"}
    north |= {"low_switch": point("discrete:0", at="0.4 m"), "high_switch": point("discrete:1", at="1.6 m")}
    north["target"] = "80 %"
    del supply["setpoint"]
    supply["pumps"] = [
        {"name": name, "run": point(f"coil:{n}"), "running": point(f"discrete:{2 + n}")}
        for n, name in enumerate(("P1", ODD))
    ]
    supply["fallback"] = {"start": "0.7 m", "stop": "1.3 m"}
    return site


def switches(low=0.0, high=0.0):
    """Changes to a snapshot, for the switches of north."""
    return {"switches": [[low, np.nan], [high, np.nan]]}


def estimated(level=1.0, spread=0.2, basis="demand", seconds_left=40 * 3600.0):
    """Changes to a snapshot, by which north has no reading but an estimate."""
    estimate = Estimate(
        level=level, low=level - spread, high=level + spread, basis=basis, seconds_left=seconds_left
    )
    return {
        "levels": [np.nan, 1.0],
        "quality": [2, 0],
        "volumes": [np.nan, 100.0],
        "estimates": {0: estimate},
    }


def overruled(snapshot, changes):
    """Each change goes to the snapshot's own field of that name, or to that of one of its groups."""
    for key, given in changes.items():
        change = {key: np.array(given) if isinstance(given, list) else given}
        for name in ("tanks", "zones", "links", "devices"):
            if hasattr(group := getattr(snapshot, name), key):
                change = {name: replace(group, **change)}
                break
        snapshot = replace(snapshot, **change)
    return snapshot


class StandIn:
    def __init__(self, state_dir, site=None, observing=False):
        self.state_dir, self.observing, self.state_error = state_dir, observing, None
        self.cycles = self.overruns = self.cycle_seconds = 0
        self.latest, self.commands, self.on_cycle = None, [], []
        self.price_faults, self.pairing, self.is_standby, self.terms = {}, None, False, 1
        self.reload(site or table())

    def reload(self, site):
        self.site = sites.parsed(site)
        self.prices = Prices(self.site)
        self._supervisor = sites.supervisor(self.site, time.monotonic(), observing=self.observing)

    def step(self, level=0.9, **changes):
        """A cycle with every tank at `level`; `changes` then overrule fields of its snapshot."""
        now = time.monotonic()
        snapshot = self._supervisor.step(sites.readings(self.site, level, now), now)
        self._supervisor.delivered(now)
        self.latest, self.cycles = overruled(snapshot, changes), self.cycles + 1
        for take in self.on_cycle:
            take(self.latest)
        return self.latest

    def trip_second_pump(self):
        """For `equipped`: it is latched out, as the supervisor finds it not ready while it runs."""
        self._supervisor.apply(SetMode("supply", "manual", 0.01))
        pumps = PumpReadings(ready=np.array([1.0, 0.0]), running=np.full(2, np.nan))
        wait_for(lambda: self.step().decision.running.all())
        now = time.monotonic()
        self._supervisor.step(sites.readings(self.site, 0.9, now, pumps=pumps), now)

    def submit(self, command):
        done = Future()
        try:
            self._supervisor.apply(command)
        except UserError as error:
            done.set_exception(error)
        else:
            self.commands.append(command)
            done.set_result(not self.observing and self.state_error is None)
        return done
