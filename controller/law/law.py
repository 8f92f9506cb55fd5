"""One step of the law, from levels to flows:

    plan, PI or switches -> capacity -> no circles -> modes -> pump stages -> level limits -> valve openings

Only the level limits and what follows them matter for safety; the steps after them can only reduce a flow.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Bools, Floats, Ints, some
from controller.law.aims import Aims
from controller.law.circulation import Loops, loop_nodes
from controller.law.decision import Decision, Holds, Stages
from controller.law.estimator import Estimator
from controller.law.guard import Doubts, Guard
from controller.law.level_switching import LevelSwitching
from controller.law.network import Network, column
from controller.law.stations import Station, limit_in_stages
from controller.law.tuning import loop_delay, tune
from controller.law.valves import Valves

if TYPE_CHECKING:
    from controller.site.model import Site

EASING_STEPS = 5
_NEAR_A_LIMIT = 0.1  # of the range; there a pump starts however often it has started already


@dataclass(frozen=True, kw_only=True)
class Exceptions:
    """How faults, operators and a plan change one step."""

    barred: Bools | None = None
    """Rows forwards and backwards: the ways in which links must not run."""
    waived: Bools | None = None
    """Rows tail and head: the ends of links at which an operator answers for the level."""
    steer_to: Mapping[int, float] = field(default_factory=dict)
    """Zones whose level is in doubt, each with the volume to hold it at."""
    swing: Mapping[int, float] = field(default_factory=dict)
    """For those zones, the share of its usual swing that a station may use."""
    proposed: Floats | None = None
    """Flows that a plan wants in place of the PI terms; NaN for the other links."""


NO_EXCEPTIONS = Exceptions()


class Law:
    def __init__(self, site: Site, wired: bool, rounds: Mapping[str, float] | None = None) -> None:
        self.network = network = Network(site)
        self.gains = tune(network)
        self.valves = Valves(network)
        self.guard = Guard(network, self.valves, wired, rounds)
        self.estimator = Estimator(network, self.gains.smoothing)
        links = list(site.links.values())
        delays = loop_delay(network).tolist()
        self.stations = {j: Station(x, delays[j]) for j, x in enumerate(links) if x.pumps or x.min_flow}
        self._is_fixed = (column(links, "pumps") > 0) & (column(links, "has_drives") == 0)
        self._of_pumps = [station for j, station in self.stations.items() if links[j].pumps]
        self.integral = column(links, "initial_bias")
        """The integral term of each link, as a flow."""
        self.sent = np.zeros(network.links)
        self._control, self._halfway = site.control, (network.min_level + network.max_level) / 2
        self._gain = network.max_flow / self.gains.band
        self._integral_gain = self._gain / self.gains.integral_time * ~self.gains.switched
        self._short_of_pumps: set[int] = set()
        self.aims = Aims(network)
        self.switching = LevelSwitching(network, self.aims, self.gains.switched)
        self._is_station = np.isin(np.arange(network.links), list(self.stations))
        self._all_automatic = bool(self.gains.automatic.all())
        self._easing = np.zeros(network.links)
        self._nothing = self._by_hand = np.zeros(network.links, dtype=bool)
        self.set_targets(network.targets)

    def set_targets(self, targets: Floats) -> None:
        self.aims.set_targets(targets)
        self.switching.set_marks()
        self._loops = Loops(*loop_nodes(self.network, targets), self.network.nodes)

    def inherit(self, old: Law, links: list[tuple[int, int]]) -> None:
        """Go on from `old` after a reload. `links` pairs the new and old numbers of the same equipment."""
        now, before = [new for new, _ in links], [number for _, number in links]
        # Without an integral term, nothing would ever work an inherited one off.
        integrating = self._integral_gain[now] > 0
        self.integral[now] = np.where(integrating, old.integral[before], self.integral[now])
        if self._control.anti_windup:
            self.integral = self._within_capacity(self.integral)
        self.sent[now], self._easing[now] = old.sent[before], old._easing[before]
        self.guard.inherit(old.guard, now, before)
        for new, number in links:
            if new in self.stations and number in old.stations:
                self.stations[new].inherit(old.stations[number])
        if self._control.balance == old._control.balance:
            self.estimator.inherit(old.estimator, now, before)

    def assume_running(self) -> None:
        """Nothing is known of the past: any link may just have been at full flow."""
        self.guard.assume_running()

    def adopt(self, link: int, drive: float, running: Sequence[bool]) -> None:
        """Go on from what a link was found doing. `running` has each pump of a station."""
        self.sent = self.sent.copy()  # the last decision shares it
        self.sent[link], self._easing[link] = drive * self.network.max_flow[link], EASING_STEPS
        if station := self.stations.get(link):
            station.adopt(running or [drive > 0])

    def set_service(
        self, link: int, available: Sequence[bool], running_alone: int, turning: Collection[int] = ()
    ) -> None:
        """Which pumps of a station may be used, how many someone else runs, and which may be turning."""
        station = self.stations[link]
        station.set_service(available, running_alone, turning)
        self._short_of_pumps -= {link}
        if station.in_service < len(station.stages) - 1:
            self._short_of_pumps.add(link)

    def pumps_running(self) -> bytes:
        """Changes whenever any pump starts or stops."""
        return bytes(pump.running for station in self.stations.values() for pump in station.pumps)

    def unbound(self) -> Bools:
        """The links that no level limit would hold back now, even at full flow."""
        return self.guard.unbound()

    def ease(self, links: Bools) -> None:
        """Take these links from their present flow to their new one in equal steps."""
        if some(links):
            self._easing[links] = EASING_STEPS

    def step(
        self,
        levels: Floats,
        doubts: Doubts,
        elapsed: float,
        stopped: Bools,
        manual: Floats,
        exceptions: Exceptions = NO_EXCEPTIONS,
    ) -> Decision:
        """`levels` are NaN where unknown; `manual` holds the operator's flows, NaN for links in auto."""
        network, valves = self.network, self.valves
        volumes = network.volumes(levels)
        balance = network.balance(levels, volumes)
        estimate = self.estimator.update(balance, self.sent, elapsed)
        error = self._error(balance, estimate, self.aims.shifts(exceptions.steer_to))
        blind = np.isnan(error)
        if exceptions.waived is not None:
            blind &= (np.isnan(network.at_ends(volumes)) & ~exceptions.waived).any(axis=0)
        idle = blind | stopped
        if exceptions.barred is not None:
            idle |= exceptions.barred[0] & (network.min_flow == 0)
        wanted, by_hand = self._wanted(error, idle, manual, exceptions)

        drop = self._steady_drop(levels, balance) if len(valves.links) else None
        low, high, full_flow = self._capacity(drop, exceptions.barred)
        bounded = np.minimum(np.maximum(wanted, low), high)
        self.guard.observe(levels, doubts, elapsed, exceptions.waived)
        bounded, straight, cut_by = self._straightened(bounded, by_hand, full_flow)
        eased = self._eased(straight, idle, low, high)

        if self.stations:
            staged = self._staged(eased, elapsed, idle, by_hand, volumes)
            flows, held_by = limit_in_stages(self.guard, self.stations, staged, full_flow)
        else:
            staged = eased
            flows, held_by = self.guard.limit(staged, full_flow)
        if cut_by is not None and held_by is not None:
            held_by = np.where(held_by < 0, cut_by, held_by)
        if network.part:
            error = error - network.part.droop * self.integral * ~(idle | by_hand)
        self._integrate(error, elapsed, wanted - bounded, None if held_by is None else staged - flows)

        flows = flows + 0.0  # a copy, and without negative zeros
        drive, rough = flows / full_flow, self._nothing
        if drop is not None:
            drive[valves.links] = opening = valves.opening(np.abs(drive[valves.links]))
            flows[valves.links] = valves.flow(opening, drop) + 0.0
            rough = rough.copy()
            rough[valves.links] = valves.nearly_level(drop)
        self.sent = flows
        running = np.array([pump.running for station in self._of_pumps for pump in station.pumps], dtype=bool)
        waiting = {j: station.waits_for for j, station in self.stations.items() if station.waits_for}
        return Decision(
            volumes=volumes,
            stages=Stages(wanted=wanted, low=low, high=high, straight=straight, eased=eased, staged=staged),
            holds=Holds(limit=held_by, waiting=waiting),
            flows=flows,
            drive=drive,
            running=running,
            rough=rough,
        )

    def _error(self, balance: Floats, estimate: Floats, shift: Floats | None) -> Floats:
        if shift is not None:
            balance, estimate = balance + shift, estimate + shift
        plain = None if self._all_automatic else self.aims.across(balance)
        error = self.aims.across(estimate)
        if self.estimator.unsettled is not None:
            # A difference that the first few readings could show by chance moves no water.
            margin = self.network.at_ends(self.estimator.unsettled).sum(axis=0)
            error -= np.minimum(np.maximum(error, -margin), margin)
        return error if plain is None else np.where(self.gains.automatic, error, plain)

    def _wanted(
        self, error: Floats, idle: Bools, manual: Floats, exceptions: Exceptions
    ) -> tuple[Floats, Bools]:
        """The flows asked for, and which are the operator's or the plan's, and so are given as they are."""
        by_hand, gain, swing = ~np.isnan(manual), None, exceptions.swing
        given = by_hand
        if exceptions.proposed is not None:
            manual = np.where(by_hand, manual, exceptions.proposed)
            given = ~np.isnan(manual)
        if swing and self.stations:
            shares = np.ones(self.network.nodes)
            shares[list(swing)] = list(swing.values())
            gain = np.where(self._is_station, 1 / shares[self.aims.served], 1.0)
        passive = idle | given
        wanted = self._by_pi(error, self._gain if gain is None else self._gain * gain, passive, by_hand)
        if self.switching.groups:
            self.switching.call(wanted, error, gain, passive, self.stations)
        if some(passive):
            wanted = np.where(idle, 0.0, np.where(given, manual, wanted))
        return wanted, given

    def _by_pi(self, error: Floats, gain: Floats, passive: Bools, by_hand: Bools) -> Floats:
        """Clears `error` where the PI terms are out."""
        if not some(passive) and self._by_hand is self._nothing:
            return gain * error + self.integral
        error[passive] = 0
        proportional = gain * error
        # Back from manual, the integral takes up as much of the difference as it can hold; the rest is eased.
        released = self._by_hand & ~passive
        taking_over = released & (self._integral_gain > 0)
        self.integral = np.where(taking_over, self._within_capacity(self.sent - proportional), self.integral)
        self.ease(released)
        self._by_hand = by_hand if by_hand.any() else self._nothing
        return proportional + self.integral

    def _within_capacity(self, flows: Floats) -> Floats:
        return np.minimum(np.maximum(flows, self.network.min_flow), self.network.max_flow)

    def _steady_drop(self, levels: Floats, balance: Floats) -> Floats:
        """Across each valve, from the filtered levels; one that is unknown is taken as halfway."""
        network = self.network
        noise = (balance - self.estimator.estimate) / (network.slope * network.area)
        steady = levels - noise[network.zone_of]
        return self.valves.drop(np.where(np.isnan(steady), self._halfway, steady))

    def _capacity(self, drop: Floats | None, barred: Bools | None) -> tuple[Floats, Floats, Floats]:
        """Each link's lowest and highest flow now, and its flow at full effort."""
        network, valves = self.network, self.valves
        low, high, full_flow = network.min_flow, network.max_flow, network.max_flow
        if drop is not None:
            low, high, full_flow, reach = low.copy(), high.copy(), full_flow.copy(), valves.reach(drop)
            low[valves.links], high[valves.links] = np.minimum(reach, 0), np.maximum(reach, 0)
            full_flow[valves.links] = valves.full_flow(drop)
        if self._short_of_pumps:
            high = high.copy()
            for j in self._short_of_pumps:
                high[j] = self.stations[j].stages[self.stations[j].in_service]
        if barred is not None:
            high, low = high * ~barred[0], low * ~barred[1]
        return low, high, full_flow

    def _straightened(
        self, flows: Floats, by_hand: Bools, full_flow: Floats
    ) -> tuple[Floats, Floats, Ints | None]:
        """The flows with and without their circles, and the limit, or -1, that has cut each on the way.

        Only water that the limits let through can go round. Taking out more would hold a feed back for
        the sake of an outflow that never runs.
        """
        circles = self._circles(flows, by_hand) if self._control.cancel_circulation else None
        if circles is None:
            return flows, flows, None
        allowed, limits = self.guard.limit(flows, full_flow)
        cut = (circles != 0) & (allowed != flows)
        cut_by = np.where(cut, limits, -1) if limits is not None and cut.any() else None
        if cut_by is not None:
            flows = np.where(cut, allowed, flows)
            if (circles := self._circles(flows, by_hand)) is None:
                return flows, flows, cut_by
        self.integral = self.integral - circles * (self._integral_gain > 0)
        return flows, flows - circles, cut_by

    def _circles(self, flows: Floats, by_hand: Bools) -> Floats | None:
        return self._loops.circulation(flows * ~by_hand if some(by_hand) else flows)

    def _eased(self, flows: Floats, idle: Bools, low: Floats, high: Floats) -> Floats:
        if not some(self._easing > 0):
            return flows
        self._easing[idle | self._is_fixed] = 0  # a stop is never eased, and a fixed speed cannot be
        between = self.sent + (flows - self.sent) / np.maximum(self._easing, 1)
        eased = np.where(self._easing > 1, np.clip(between, low, high), flows)
        self._easing = np.maximum(self._easing - 1, 0)
        return eased

    def _staged(self, flows: Floats, elapsed: float, idle: Bools, by_hand: Bools, volumes: Floats) -> Floats:
        staged = flows.copy()
        for j, station in self.stations.items():
            if idle.item(j):
                staged[j] = station.halt(elapsed)
            else:
                urgent = station.most_starts < math.inf and self._is_needed(j, volumes)
                staged[j] = station.propose(flows.item(j), elapsed, by_hand.item(j), urgent)
        return staged

    def _is_needed(self, link: int, volumes: Floats) -> bool:
        network = self.network
        tail, head, (least, most) = network.tails[link], network.heads[link], network.held_volumes
        return bool(
            (head < network.zones and volumes[head] < least[head] + _NEAR_A_LIMIT * network.usable[head])
            or (tail < network.zones and volumes[tail] > most[tail] - _NEAR_A_LIMIT * network.usable[tail])
        )

    def _integrate(self, error: Floats, elapsed: float, over_capacity: Floats, held: Floats | None) -> None:
        # After a stall the error was not there all the while; two periods are the most that count.
        change = self._integral_gain * error * min(elapsed, 2 * self.network.period)
        if not self._control.anti_windup:
            self.integral = self.integral + change
            return
        change[over_capacity * error > 0] = 0
        if held is not None:
            change[held * error > 0] = 0
        self.integral = self._within_capacity(self.integral + change)
