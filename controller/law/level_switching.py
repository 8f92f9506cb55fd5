"""Stations of fixed-speed pumps with tuned gains work like level switches, so as to start seldom.

The stations that serve one zone from the same side form a *group*, which takes turns. With `n` pumps of the
group called for, and the *need* being how far the zone is short of its aim (for a drain, above it):

    one more      when the need is at least   start + n * spacing         on the least used station
    one fewer     when it is at most          -stop + (n - 1) * spacing   on the one that has run longest

A neighbour that is merely going through its own swing counts as being at its aim. So swings do not add up
along a chain, while a real shortage upstream is still shared.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controller.arrays import Bools, Floats
from controller.law.aims import Aims
from controller.law.network import Network
from controller.law.stations import Station

# Shares of the range between the limits.
SWING = 0.18  # on each side of the aim
_SPACING = 0.08
_CLEAR_OF_THE_LIMIT = 0.02
_NEIGHBOURS_SWING = 0.25


@dataclass
class Group:
    """Its marks are in the balance variable, and count from the zone's aim."""

    zone: int
    fills: bool
    links: list[int]
    start: float = 0.0
    stop: float = 0.0
    spacing: float = 0.0


def in_a_circle(network: Network) -> Bools:
    """Links whose water could come back to their tail, taking all sources as one."""
    if network.part:
        return network.part.in_a_circle
    both = network.min_flow < 0
    tails, heads = np.minimum(network.tails, network.zones), np.minimum(network.heads, network.zones)
    starts, ends = np.concatenate((tails, heads[both])), np.concatenate((heads, tails[both]))
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(network.zones + 1,) * 2)
    loop = connected_components(graph, connection="strong")[1]
    return np.equal(loop[tails], loop[heads])


class LevelSwitching:
    def __init__(self, network: Network, aims: Aims, switched: Bools) -> None:
        self._network, self._aims = network, aims
        groups: dict[tuple[int, bool], list[int]] = {}
        for link in np.flatnonzero(switched).tolist():
            groups.setdefault((int(aims.served[link]), bool(aims.serves_head[link])), []).append(link)
        self.groups = [Group(zone, fills, links) for (zone, fills), links in groups.items()]
        self._circling = in_a_circle(network) if groups else switched
        self._most = [link.max_running for link in network.site.links.values()]
        self._calls = [0] * network.links
        self.set_marks()

    def set_marks(self) -> None:
        """Call it whenever a target has changed."""
        self._neighbours: dict[int, tuple[int, float, float]] = {}
        """For a link, the zone at its other end, with that zone's aim and its usual swing."""
        if not self.groups:
            return
        network, aims, nominal = self._network, self._aims, self._aims.nominal
        held_at = nominal if aims.shift is None else nominal - aims.shift
        for group in self.groups:
            self._set_marks(group, float(held_at[group.zone]))
            for link in group.links:
                other = int((aims.tails if group.fills else aims.heads)[link])
                if other < network.zones and nominal[other] == nominal[other]:
                    swing = _NEIGHBOURS_SWING * network.slope[other] * network.usable[other]
                    self._neighbours[link] = other, float(nominal[other]), float(swing)

    def _set_marks(self, group: Group, aim: float) -> None:
        network, (low, high) = self._network, self._aims.held_range(group.zone)
        span = high - low
        aim = min(max(aim, low), high) if aim == aim else (low + high) / 2
        before, after = (aim - low, high - aim) if group.fills else (high - aim, aim - low)
        group.start = min(SWING * span, before / 2)
        group.stop = min(SWING * span, max(after - _CLEAR_OF_THE_LIMIT * span, 0.0))
        if self._circling[group.links].any():  # past the aim, another link would take the water back
            group.stop = 0.0
        noise = 4 * float(network.slope[group.zone] * network.doubt[group.zone])
        group.stop = max(group.stop, noise - group.start, SWING * span / 4 - group.start)
        further = max(sum(self._most[link] for link in group.links) - 1, 1)
        group.spacing = min(
            _SPACING * span, 0.7 * (before - group.start) / further, (group.start + group.stop) / further
        )

    def call(
        self,
        wanted: Floats,
        errors: Floats,
        gain: Floats | None,
        passive: Bools,
        stations: Mapping[int, Station],
    ) -> None:
        """Put each station's flow into `wanted`. `gain` narrows the swing; `passive` links take no part."""
        for group in self.groups:
            needs, called = {}, 0
            for j in group.links:
                if passive.item(j):
                    self._calls[j] = 0
                    continue
                needs[j], count = self._need(group, j, errors, gain), stations[j].called
                # Short of its aim, a zone keeps its call on a pump that has to wait or that a limit has
                # stopped.
                if needs[j] > 0 and self._calls[j] > count:
                    count = min(self._calls[j], stations[j].in_service)
                self._calls[j], called = count, called + count
            enough, short = (called - 1) * group.spacing - group.stop, group.start + called * group.spacing
            for need in needs.values():
                if not enough < need < short:
                    self._switch(needs, enough, short, stations)
                    break
            for j in needs:
                wanted[j] = stations[j].stages[self._calls[j]]

    def _switch(
        self, needs: Mapping[int, float], enough: float, short: float, stations: Mapping[int, Station]
    ) -> None:
        calls = self._calls
        if done := [j for j, need in needs.items() if calls[j] and need <= enough]:
            calls[max(done, key=lambda j: stations[j].longest_run)] -= 1
        elif able := [j for j, need in needs.items() if need >= short and calls[j] < stations[j].in_service]:
            calls[min(able, key=lambda j: stations[j].run_time)] += 1

    def _need(self, group: Group, link: int, errors: Floats, gain: Floats | None) -> float:
        need = errors.item(link)
        if neighbour := self._neighbours.get(link):
            zone, aim, swing = neighbour
            usual = min(max(self._aims.values.item(zone) - aim, -swing), swing)
            need += -usual if group.fills else usual
        return need if gain is None else need * float(gain[link])
