"""The time-varying bounds that hold every zone between its limits. docs/guarantee.md has the proof.

Each link threatens four limits, the rows of the arrays here:

    row   runs        threatens
    0     forwards    the minimum of its tail
    1     backwards   the minimum of its head
    2     forwards    the maximum of its head
    3     backwards   the maximum of its tail

Arrays over limits hold every node's minimum, then every node's maximum. An *effort* is a flow as a share of
the link's full flow; an open valve exerts its effort both ways.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Bools, Floats, Ints, some, total
from controller.law.clearing import cleared
from controller.law.network import Lag, Network, column
from controller.law.valves import Valves

if TYPE_CHECKING:
    from controller.site.model import Link, Site

_LAGS_TO_REST = 5  # after this many time constants, less than 1 % of a flow is left
_ROUNDING = 1e-12  # of the usable volume
_CLEARLY = 1e-9  # of the usable volume
_RESTART_ROOM = 0.1  # of the usable volume: the most that a stopped pump waits for, beyond its buffer
_FOR_EVER = 1e15  # seconds; unlike infinity, this times no flow is no volume


@dataclass(frozen=True)
class Doubts:
    """What the service knows beyond the readings, all of which narrows the bounds."""

    in_force: Floats
    """Rows forwards and backwards: the greatest drive that each link may have had since the last step."""
    age: Floats
    """Of each tank's reading."""
    drawn: Floats
    """For each zone, the volume taken since its reading last changed, which a stuck sensor would hide."""
    filled: Floats
    guessed: Bools | None = None
    """Tanks whose level is an estimate, which must not be relied on to bound the flow of a valve."""


def _hold_time(site: Site, link: Link, rounds: Mapping[str, float]) -> float:
    """The longest that a setpoint can stay in force after the step that chose it."""
    period = site.control.period
    longest = 2 * period
    for name in link.devices:
        if (device := site.devices[name]).watchdog:
            longest = max(longest, device.fed_for(period) + device.exchange_time + device.watchdog.timeout)
        else:
            longest = max(longest, 2 * period + rounds.get(name, 0.0))
    return longest


def _late_write_time(site: Site, link: Link) -> float:
    """How long the last request of an instance that has been replaced can stay in force."""
    slowest = max((site.devices[name].exchange_time for name in link.devices), default=0.0)
    return 2 * site.control.period + slowest + link.stroke_time


def _is_ideal(site: Site, link: Link, wired: bool) -> bool:
    if link.lag or link.tolerance or link.kind == "valve" or link.pumps or link.min_flow:
        return False
    return link.device is None or not (wired or site.devices[link.device].watchdog)


def _budget(room: Floats, promised: Floats) -> Floats:
    # Spending only half the room changes nothing in the proof, but keeps the flows from chattering.
    return np.maximum(np.minimum(room / 2, room - promised), 0)


class Guard:
    """Each step, call `observe`, then `limit` as often as needed. The last result is taken to be sent."""

    def __init__(
        self, network: Network, valves: Valves, wired: bool, rounds: Mapping[str, float] | None = None
    ) -> None:
        """`wired`: the setpoints go over a bus, so that no two links can be trusted to switch together.

        `rounds`: how long each device that has no watchdog may take to get to its next setpoint.
        """
        site, links = network.site, network.site.links.values()
        tails, heads, nodes, zones = network.tails, network.heads, network.nodes, network.zones
        self._network, self._valves = network, valves
        self.limit_of = np.stack((tails, heads, heads + nodes, tails + nodes))
        self._links = np.arange(network.links)
        holds = np.array([_hold_time(site, link, rounds or {}) for link in links])
        self.horizon = holds + column(links, "stroke_time")

        asked = np.stack((network.max_flow, -network.min_flow))
        utmost = asked.copy()
        # A valve's max_flow caps what is asked of it, not what it can pass should the drop grow.
        utmost[:, valves.links] = valves.conductance * np.sqrt(valves.greatest_drop)
        self.utmost = np.tile(utmost, (2, 1)) * (1 + network.flow_tolerance)
        self.usual = np.tile(np.minimum(asked, utmost), (2, 1)) * (1 + network.flow_tolerance)
        self.at_zones = self._both(np.ones(zones), np.ones(zones), 0.0) > 0
        self.uncontrolled = self._both(network.max_demand, network.max_inflow, 0.0)
        self._capacity = self.per_limit(self.utmost)
        self._capacity += self._both(network.unseen_outflow, network.unseen_inflow, 0.0)
        self._tail_at_full = self.utmost * network.lag
        self.stopping = 2 * self.horizon + network.lag
        """A link is held back once the room is less than what it moves in so many seconds."""
        self._never_binds = self.per_limit(self.utmost * self.stopping)
        self.buffer = self.per_limit(self.usual * self.stopping)
        """For each limit, the room below which links at full flow begin to be held back."""
        self._spread = np.zeros(2 * nodes)
        """Where other controllers draw on the room too: the links may move it in no fewer seconds."""
        if network.part:
            self._spread = self._both(network.part.spread[0], network.part.spread[1], 0.0)
            self._never_binds = np.maximum(self._never_binds, self._spread * self.per_limit(self.utmost))
            self.buffer = np.maximum(self.buffer, self._spread * self.per_limit(self.usual))
        self._any_shared = some(self._spread > 0)

        self._settling = self.horizon + _LAGS_TO_REST * network.lag
        self.reserves = self._reserves()
        """For each limit, the volume next to it that no link uses."""
        self._usable = self._both(network.usable, network.usable, np.inf)
        # Signed so that adding a zone's volume, negated for its maximum, gives the room.
        self._edge = self._both(-network.held_volumes[0], network.held_volumes[1], np.inf)
        rounding = _ROUNDING * network.usable
        self._guarded_edge = self._edge - (self.reserves + self._both(rounding, rounding, 0.0))
        self._no_sources = np.zeros(nodes - zones)

        real = np.array([not _is_ideal(site, link, wired) for link in links], dtype=np.float64)
        ideal = (
            (network.around(real) == 0)[:zones] & (network.around(1 - real) > 0)[:zones] & ~network.is_shared
        )
        # Inflow that is passed on is lost to a tank's own consumers, so a tank that has any counts none.
        unused, unfed = ideal & (network.max_demand == 0), ideal & (network.max_inflow == 0)
        self._ideal = self._both(1.0 * unused, 1.0 * unfed, 0.0) > 0
        """Limits of zones that have ideal links only. There, inflow counts in full."""
        self._any_ideal = bool(self._ideal.any())

        self._opening = np.zeros(len(valves.links))
        self._lagging = Lag(network.lag, np.zeros((2, network.links)))
        """The efforts as they would be with the longest lag. Times that lag, they bound the water to come."""
        self._net_sent = self._net_held = np.zeros(2 * nodes)

    def _reserves(self) -> Floats:
        """Demand goes on while the flows come to rest, and so does water that runs in by itself."""
        network, site = self._network, self._network.site
        if network.part:
            return self._both(network.part.reserves[0], network.part.reserves[1], 0.0)
        longest = np.full(network.nodes, 2 * network.period)
        for ends in (network.tails, network.heads):
            np.maximum.at(longest, ends, self._settling)
        reserves: Floats = self.uncontrolled * np.tile(longest, 2)
        if site.standby:
            late = np.array([_late_write_time(site, link) for link in site.links.values()])
            reserves += self.per_limit(self.utmost * late) * self.at_zones
        return reserves

    def assume_running(self) -> None:
        """Nothing is known of the past: any link may just have been at full flow."""
        self._lagging.value[:] = 1
        self._opening[:] = 1
        self._net_sent = self._capacity

    def inherit(self, old: Guard, new_links: list[int], old_links: list[int]) -> None:
        """Go on from what `old` knew of the same links' past."""
        # A longer declared lag reaches further back than `old` remembers.
        remembered = self._network.lag[new_links] <= old._network.lag[old_links]
        lagging = np.maximum(
            old._lagging.value[:, old_links], self._lagging.value[:, new_links] * ~remembered
        )
        self._lagging.value[:, new_links] = lagging
        openings = dict(zip(old._valves.links.tolist(), old._opening.tolist(), strict=True))
        before = dict(zip(new_links, old_links, strict=True))
        for number, link in enumerate(self._valves.links.tolist()):
            self._opening[number] = openings.get(before.get(link, -1), self._opening[number])

    def _both(self, at_minimum: Floats, at_maximum: Floats, at_sources: float) -> Floats:
        return np.concatenate([self._network.per_node(side, at_sources) for side in (at_minimum, at_maximum)])

    def per_limit(self, values: Floats) -> Floats:
        return total(self.limit_of.ravel(), values.ravel(), 2 * self._network.nodes)

    def _side_by_side(self, at_minimum: Floats, at_maximum: Floats) -> Floats:
        return np.concatenate((at_minimum, self._no_sources, at_maximum, self._no_sources))

    def observe(self, levels: Floats, doubts: Doubts, elapsed: float, waived: Bools | None = None) -> None:
        """Take in this step's readings, and account for the time since the last.

        `waived` has rows tail and head: the ends of links at which an operator answers for the limits.
        """
        self._waived = None if waived is None else waived[[0, 1, 1, 0]]
        network, valves = self._network, self._valves
        self._levels, self._elapsed, self._held = levels, elapsed, doubts.in_force
        if doubts.guessed is not None:
            self._levels = np.where(doubts.guessed, np.nan, levels)
        self._net_held = self._net_sent
        if len(valves.links):
            sent = doubts.in_force[:, valves.links].max(axis=0)
            self._held = self._held.copy()
            self._held[:, valves.links] = valves.effort(np.maximum(sent, self._opening))
            self._opening = np.maximum(sent, self._opening - elapsed / np.maximum(valves.stroke_time, 1e-300))
        self._lagging.follow(self._held, elapsed)

        self._unseen = self._side_by_side(doubts.drawn, doubts.filled)
        age = np.fmin(network.per_zone(doubts.age), _FOR_EVER)
        self._unseen += self._side_by_side(age, age) * self._capacity
        low = network.volumes(levels - network.level_tolerance)
        high = network.volumes(levels + network.level_tolerance)
        self._room = np.fmax(self._side_by_side(low, -high) + self._guarded_edge - self._unseen, 0)

    def limit(self, flows: Floats, full_flow: Floats) -> tuple[Floats, Ints | None]:
        """The flows that are safe to send, and for each link the limit that held it back, or -1.

        `full_flow` is each link's flow at full effort. The second result is None when no limit is near.
        """
        culprits = None
        if some(self._room < self._never_binds):
            flows, culprits = self._hold_back(flows, full_flow)
        if self._any_ideal:
            gain = self._network.net_inflow(flows)
            self._net_sent = np.maximum(self._side_by_side(-gain, gain), 0)
        return flows, culprits

    def unbound(self) -> Bools:
        """The links that no limit would hold back now, even if all links were at full flow."""
        near = (self._room < self._never_binds)[self.limit_of] & (self.utmost > 0)
        return np.logical_not(near.any(axis=0))

    def room_to_start(self, link: int, flow: float) -> float:
        """The least room at each end with which a link at rest is allowed `flow`."""
        return float(2 * flow * (1 + self._network.flow_tolerance[link]) * self.horizon[link])

    def too_near(self, link: int, flow: float, seconds: float) -> int:
        """The limit that would soon stop a pump again if it gave `flow` for `seconds`, or -1."""
        for row in (0, 2):
            if self._waived is not None and self._waived[row, link]:
                continue
            limit = self.limit_of[row, link]
            usable = self._usable[limit]
            spread = self._spread[limit] * (1 + self._network.flow_tolerance[link])
            needed = flow * max(self.stopping[link], spread) + min(flow * seconds, _RESTART_ROOM * usable)
            if self._room[limit] < min(needed, usable / 2):
                return int(limit)
        return -1

    def _at_full_effort(self) -> Floats:
        """The most that each link can pass against each limit within its horizon.

        A valve's drop grows if its *other* end moves. The threatened end lessens it on the way to its limit,
        so there only what a reading can hide counts: what is unseen, and the water that lags behind. But
        other controllers count on a bound at every moment, so a shared end may move away from its limit too.
        """
        valves, links = self._valves, self._valves.links
        if not len(links):
            return self.utmost
        own, other = self.limit_of[:, links], self.limit_of[[1, 0, 3, 2]][:, links]
        behind = self._unseen[self.limit_of[::-1, links]] + self.per_limit(self._tail_at_full)[own]
        if self._any_shared:
            opposite = self.limit_of[::-1, links]
            behind = behind + self._capacity[opposite] * self._settling[links] * (self._spread[own] > 0)
        away = self._unseen[other] + self._capacity[other] * self._settling[links]
        growth = behind / valves.least_area[[0, 1, 1, 0]] + away / valves.least_area[[1, 0, 0, 1]]
        drop = valves.drop(self._levels)
        worst = np.maximum(np.stack((drop, -drop, drop, -drop)) + valves.doubt + growth, 0)
        flows = self.utmost.copy()
        passed = valves.conductance * (1 + self._network.flow_tolerance[links]) * np.sqrt(worst)
        flows[:, links] = np.fmin(passed, flows[:, links])  # the utmost, where a level is unknown
        return flows

    def _hold_back(self, flows: Floats, full_flow: Floats) -> tuple[Floats, Ints]:
        at_full = self._at_full_effort().reshape(2, 2, -1)
        effort = np.maximum(np.array((flows, -flows)) / full_flow, 0)
        if len(valves := self._valves.links):
            effort[:, valves] = effort[:, valves].max(axis=0)
        room = self._room - self.per_limit(self._tail_at_full.reshape(2, 2, -1) * self._lagging.value)
        # A setpoint that has outlived its horizon may belong to a device that no longer listens.
        remaining = self.horizon - min(self._elapsed, self._network.period)
        budget = _budget(room, self.per_limit(at_full * (self._held * remaining)))
        asked = (at_full * (effort * self.horizon)).reshape(4, -1)
        if self._waived is not None:
            asked = asked * ~self._waived
        need = self.per_limit(asked)
        short = need > budget
        if self._any_ideal:
            passing_on = self._passing_on()
            short &= ~passing_on
        share = np.divide(budget, need, out=np.ones(len(need)), where=short)
        if self._any_shared:
            wanted = self.per_limit(asked / self.horizon) * self._spread
            too_fast = wanted > self._room
            share = np.minimum(share, np.divide(self._room, wanted, out=np.ones(len(need)), where=too_fast))
        shares = np.where(asked > 0, share[self.limit_of], 1.0)
        row = shares.argmin(axis=0)
        factor = shares[row, self._links]
        flows, culprits = flows * factor, np.where(factor < 1, self.limit_of[row, self._links], -1)
        return self._clear(flows, culprits, passing_on) if self._any_ideal else (flows, culprits)

    def _passing_on(self) -> Bools:
        """The limits at which inflow counts now. A zone that is past its limit keeps what it gets."""
        volumes = self._network.volumes(self._levels)
        inside = self._side_by_side(volumes, -volumes) + self._edge >= -_CLEARLY * self._usable
        return self._ideal & inside

    def _clear(self, flows: Floats, culprits: Ints, passing_on: Bools) -> tuple[Floats, Ints]:
        """The paper's bounds, on net flow. The pass for the maxima cannot undo the one for the minima."""
        tails, heads, period = self._network.tails, self._network.heads, self._network.period
        budget = _budget(self._room, self._net_held * period)
        outflow, inflow = np.where(passing_on, budget / (2 * period), np.inf).reshape(2, -1)
        backwards = (flows < 0).astype(np.intp)
        drained = cleared(tails, heads, flows, outflow)
        culprits = np.where(drained != flows, self.limit_of[backwards, self._links], culprits)
        filled = cleared(heads, tails, drained, inflow)
        return filled, np.where(filled != drained, self.limit_of[2 + backwards, self._links], culprits)
