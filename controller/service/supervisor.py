"""One cycle's thinking, with no I/O and no clock: readings -> levels with quality -> the law -> a snapshot.

The service and the offline simulator both run this.
"""

from collections.abc import Collection

import numpy as np

from controller.arrays import Bools, Floats
from controller.law.guard import Doubts
from controller.law.law import Law
from controller.modbus.timing import slowest_rounds
from controller.service.accounts import Accounts
from controller.service.commands import Command, SetMode, SetTarget, StopAll, TrustSensor
from controller.service.flows import Flows
from controller.service.ledger import Ledger, both_ways
from controller.service.modes import Modes, number_of
from controller.service.readings import Quality, Readings
from controller.service.screen import Screen
from controller.service.shortages import find_shortages
from controller.service.snapshot import Shortage, Snapshot
from controller.site.model import Site

_SHORTAGE_EVERY = 10  # cycles


class Supervisor:
    def __init__(self, site: Site, now: float, at_rest: bool = True, observing: bool = False) -> None:
        """Without `at_rest`, any link is taken to be running until its device says otherwise."""
        self.site = site
        self.law = Law(site, bool(site.devices), slowest_rounds(site))
        if not at_rest:
            self.law.guard.assume_running()
        self.network = network = self.law.network
        self.ledger = Ledger(site, now, at_rest)
        self.modes = Modes(self.law)
        self.retired = np.zeros(network.links, dtype=bool)
        """Links to stop because a reload is about to take them away."""
        self._observing = observing
        self._screen, self._flows = Screen(network), Flows(network)
        self._accounts = Accounts(network, float(self._screen.longest_age.max()))
        self._unsure = np.full(network.links, observing or not at_rest)
        self._idle = np.zeros(network.links, dtype=bool)
        self._shortages: tuple[Shortage, ...] = ()
        self._short_zones: set[int] = set()
        self._last: Snapshot | None = None
        self._time: float | None = None
        self._cycle = 0

    def apply(self, command: Command) -> None:
        match command:
            case SetMode():
                self.modes.set_mode(command)
            case StopAll():
                self.modes.stop_all()
            case SetTarget():
                self.modes.set_target(command)
            case TrustSensor(tank):
                self._accounts.trust(number_of("tank", tank, list(self.site.tanks)))

    def step(self, readings: Readings, now: float) -> Snapshot:
        network, law, modes, accounts, flows = self.network, self.law, self.modes, self._accounts, self._flows
        elapsed = network.period if self._time is None else now - self._time
        stopped, unknown = self._unavailable(readings, now)
        flows.update(self._taken(), self._unsure | unknown, readings.meters, elapsed)

        quality = self._screen.judge(readings, now)
        levels = np.where(quality, np.nan, readings.levels)
        age = now - self._screen.believed_at
        if (frozen := accounts.update(levels, flows.likely, flows.doubt, elapsed)) is not None:
            quality = np.where(frozen & (quality == Quality.GOOD), Quality.FROZEN, quality)
            levels[frozen] = np.nan
            age = np.where(frozen, np.maximum(age, self._last.age + elapsed if self._last else age), age)

        in_force = self._in_force(readings.ready)
        doubts = Doubts(in_force, np.where(quality, 0.0, age), accounts.drawn, accounts.filled)
        law.ease(self._idle)
        decision = law.step(levels, doubts, elapsed, stopped, modes.manual)
        self._idle = stopped | decision.blind
        self._unsure = unknown | decision.rough | self._observing
        if self._cycle % _SHORTAGE_EVERY == 0 and not self._observing:
            found = find_shortages(network, accounts, decision, stopped, ~np.isnan(modes.manual))
            # It counts when seen twice, and so outlasts the trend's settling after a fault.
            self._shortages = tuple(each for each in found if not self._short_zones.isdisjoint(each.zones))
            self._short_zones = {zone for each in found for zone in each.zones}
        self._time, self._cycle = now, self._cycle + 1
        self._last = Snapshot(
            network, self._cycle, now, self._observing, levels, quality, age, accounts.trend,
            accounts.learning, self._shortages, decision, modes.modes, modes.manual, modes.targets,
            readings.meters, readings.ready, unknown,
            flows.disagrees | self.ledger.differs | self.ledger.refused, readings.lost,
        )  # fmt: skip
        return self._last

    def _unavailable(self, readings: Readings, now: float) -> tuple[Bools, Bools]:
        """The links that cannot be driven, and those whose flow is not known."""
        stopped, unknown = self.modes.off | self.retired | ~readings.ready, ~readings.ready
        for device in readings.lost:
            self.ledger.expire(device, now)
            links = self.ledger.links_of[device]
            stopped[links] = True
            unknown[links] |= self.ledger.held[:, links].any(axis=0)
        return stopped, unknown | self.ledger.doubtful

    def _taken(self) -> Floats:
        """The last step's flows, less what the devices are known not to have taken."""
        if self._last is None or self._observing:
            return np.zeros(self.network.links)
        held, asked = self.ledger.held, np.abs(self._last.decision.drive)
        taken: Floats = self._last.decision.flows * (np.minimum(held[0] + held[1], asked) / (asked + 1e-300))
        return taken

    def _in_force(self, ready: Bools) -> Floats:
        loose = ~ready | self._flows.runs_away
        worst: Floats = self.ledger.worst * loose
        return np.maximum(self.ledger.in_force(), worst)

    def delivered(self, now: float, failed: Collection[str] = ()) -> None:
        """Offline: the last step's setpoints went to every device that is not lost; those named failed."""
        assert self._last is not None
        bound, ledger = both_ways(self._last.decision.drive), self.ledger
        taken = np.ones(self.network.links, dtype=bool)
        for device, links in ledger.links_of.items():
            if device in self._last.lost or device in failed:
                taken[links] = False
                if device not in self._last.lost:
                    ledger.sending(device, ledger.share(device, bound))
            if device not in self._last.lost:
                ledger.fed(device, now)
        numbers = slice(None) if taken.all() else np.flatnonzero(taken)
        ledger.known(numbers, bound[:, numbers])

    def inherit(self, old: "Supervisor", links: list[tuple[int, int]]) -> None:
        """Go on from `old` after a reload. `links` pairs the new and old numbers of the same equipment."""
        new_links, old_links = np.array(links, dtype=np.intp).reshape(-1, 2).T
        self.law.inherit(old.law, links)
        self.law.ease(np.ones(self.network.links, dtype=bool))
        self.ledger.inherit(old.ledger, new_links, old_links)
        self._accounts.inherit(old._accounts)
        self._screen.inherit(old._screen)
        self._time, self._cycle = old._time, old._cycle
