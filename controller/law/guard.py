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

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Floats, Ints, total
from controller.law.clearing import limit_flows
from controller.law.network import Network, column
from controller.law.valves import Valves

if TYPE_CHECKING:
    from controller.site.model import Link, Site

_LAGS_TO_REST = 5  # after this many time constants, less than 1 % of a flow is left
_ROUNDING = 1e-12  # of the usable volume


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


def hold_time(site: Site, link: Link, wired: bool) -> float:
    """The longest that a setpoint can stay in force after the step that chose it."""
    period = site.control.period
    if link.device is None:
        return 2 * period
    device = site.devices[link.device]
    if device.watchdog:
        return max(2 * period, device.send_window(period) + device.timeout + device.watchdog.timeout)
    return 2 * period + device.timeout * wired


def _is_ideal(site: Site, link: Link, wired: bool) -> bool:
    if link.lag or link.tolerance or link.kind == "valve" or link.pumps or link.min_flow:
        return False
    return link.device is None or not (wired or site.devices[link.device].watchdog)


class Guard:
    def __init__(self, network: Network, valves: Valves, wired: bool) -> None:
        """`wired`: the setpoints go over a bus, so that no two links can be trusted to switch together."""
        site, links = network.site, network.site.links.values()
        tails, heads, nodes = network.tails, network.heads, network.nodes
        self._network, self._valves = network, valves
        self._limit_of = np.stack((tails, heads, heads + nodes, tails + nodes))
        self.horizon = np.array([hold_time(site, link, wired) for link in links]) + column(
            links, "stroke_time"
        )
        self._flow_at_full = np.tile(network.max_flow * (1 + network.flow_tolerance), (4, 1))
        self._flow_at_full[1::2, network.min_flow == 0] = 0
        self._capacity = self._per_limit(self._flow_at_full)

        # Demand goes on while the flows come to rest, so its share is kept back from the minimum.
        self._settling = self.horizon + _LAGS_TO_REST * network.lag
        longest = np.full(nodes, 2 * network.period)
        for ends in (tails, heads):
            np.maximum.at(longest, ends, self._settling)
        self.reserve = network.max_demand * longest[: network.zones]
        self._floor = network.min_volume + self.reserve + _ROUNDING * network.usable
        self._ceiling = network.max_volume - _ROUNDING * network.usable
        self._capacity[: network.zones] += network.max_demand

        real = np.array([not _is_ideal(site, link, wired) for link in links], dtype=np.float64)
        self._ideal = np.tile(network.around(real) == 0, 2)
        """Limits of nodes that have ideal links only. There, inflow counts in full."""
        widest = self._flow_at_full.copy()
        widest[:, valves.links] = np.inf
        self._never_binds = self._per_limit(widest * (2 * self.horizon + network.lag))
        self.buffer = self._per_limit(self._flow_at_full * (2 * self.horizon + network.lag))
        """For each limit, the room below which links at full flow begin to be held back."""

        self._room = np.full(2 * nodes, np.inf)
        self._opening = np.zeros(len(valves.links))
        self._lagging = np.zeros((2, network.links))
        """The efforts as they would be with the longest lag. Times that lag, they bound the water still to come."""
        self._net_outflow = np.zeros(nodes)

    def assume_running(self) -> None:
        """Nothing is known of the past: any link may just have been at full flow."""
        self._lagging[:] = 1
        self._opening[:] = 1

    def _per_limit(self, values: Floats) -> Floats:
        return total(self._limit_of.ravel(), values.ravel(), 2 * self._network.nodes)

    def observe(self, levels: Floats, doubts: Doubts, elapsed: float) -> None:
        """Take in this step's readings, and account for the time since the last."""
        network, valves = self._network, self._valves
        self._held = doubts.in_force
        if len(valves.links):
            self._held = self._held.copy()
            sent = doubts.in_force[:, valves.links].max(axis=0)
            self._held[:, valves.links] = valves.effort(np.maximum(sent, self._opening))
            self._opening = np.maximum(sent, self._opening - elapsed / np.maximum(valves.stroke_time, 1e-300))
        self._lagging += (self._lagging - self._held) * np.expm1(-elapsed / np.maximum(network.lag, 1e-300))
        self._elapsed = elapsed

        zones, nodes, room = network.zones, network.nodes, self._room
        self._age = network.per_zone(doubts.age)
        low = (
            network.volumes(levels - network.level_tolerance)
            - doubts.drawn
            - self._age * self._capacity[:zones]
        )
        high = network.volumes(levels + network.level_tolerance) + doubts.filled
        high += self._age * self._capacity[nodes : nodes + zones]
        room[:zones], room[nodes : nodes + zones] = (
            np.fmax(low - self._floor, 0),
            np.fmax(self._ceiling - high, 0),
        )
        if len(valves.links):
            self._expose_valves(valves.drop(levels))

    def _expose_valves(self, drop: Floats) -> None:
        """The most that each valve can pass against each limit, should the *other* end move as fast as it can.

        The threatened zone's own movement does no harm: on its way to a limit it lessens the drop.
        """
        network, valves, links = self._network, self._valves, self._valves.links
        area = np.tile(network.per_node(network.per_zone(network.shapes.least_area), np.inf), 2)
        age = np.tile(network.per_node(self._age), 2)
        other = self._limit_of[[1, 0, 3, 2]][:, links]
        others = np.maximum(
            self._capacity[other] - network.max_flow[links] * (1 + network.flow_tolerance[links]), 0
        )
        movement = others / area[other] * (self._settling[links] + age[other])
        worst = np.maximum(np.stack((drop, -drop, drop, -drop)) + valves.doubt + movement, 0)
        self._flow_at_full[:, links] = (
            valves.conductance * (1 + network.flow_tolerance[links]) * np.sqrt(worst)
        )
        # A valve's max_flow is a request, not a physical cap: under a higher drop it would pass more.
        self._never_binds = self._per_limit(self._flow_at_full * (2 * self.horizon + network.lag))

    def limit(self, flows: Floats, full_flow: Floats) -> tuple[Floats, Ints | None]:
        """The flows that are safe to send, and for each link the limit that held it back, or -1.

        `full_flow` is each link's flow at full effort. The second result is None when nothing was held back.
        """
        culprits = None
        if not (self._room >= self._never_binds).all():
            flows, culprits = self._hold_back(flows, full_flow)
        if self._ideal.any():
            self._net_outflow = -self._network.per_node(self._network.net_inflow(flows))
        return flows, culprits

    def _hold_back(self, flows: Floats, full_flow: Floats) -> tuple[Floats, Ints]:
        network, links = self._network, np.arange(len(flows))
        effort = np.maximum(np.stack((flows, -flows)) / full_flow, 0)
        effort[:, self._valves.links] = effort[:, self._valves.links].max(axis=0)

        def volume(efforts: Floats, seconds: Floats) -> Floats:
            return self._flow_at_full * np.concatenate((efforts, efforts)) * seconds

        room = self._room - self._per_limit(volume(self._lagging, network.lag))
        # A setpoint that has outlived its horizon may belong to a device that no longer listens.
        remaining = self.horizon - min(self._elapsed, network.period)
        promised = self._per_limit(volume(self._held, remaining))
        # Spending only half the room changes nothing in the proof, but keeps the flows from chattering.
        budget = np.maximum(np.minimum(room / 2, room - promised), 0)
        asked = volume(effort, self.horizon)
        need = self._per_limit(asked)
        share = np.divide(budget, need, out=np.ones(len(need)), where=(need > budget) & ~self._ideal)
        shares = np.where(asked > 0, share[self._limit_of], 1.0)
        row = shares.argmin(axis=0)
        factor = shares[row, links]
        flows, culprits = flows * factor, np.where(factor < 1, self._limit_of[row, links], -1)
        return self._clear(flows, culprits) if self._ideal.any() else (flows, culprits)

    def _clear(self, flows: Floats, culprits: Ints) -> tuple[Floats, Ints]:
        """The paper's bounds, on net flow, for the nodes whose links are all ideal."""
        network, period = self._network, self._network.period
        promised = np.maximum(np.concatenate((self._net_outflow, -self._net_outflow)), 0) * period
        budget = np.maximum(np.minimum(self._room / 2, self._room - promised), 0)
        outflow, inflow = np.where(self._ideal, budget / (2 * period), np.inf).reshape(2, -1)
        backwards = (flows < 0).astype(np.intp)
        links = np.arange(len(flows))
        drained = limit_flows(network.tails, network.heads, flows, outflow)
        culprits = np.where(drained != flows, self._limit_of[backwards, links], culprits)
        cleared = -limit_flows(network.tails, network.heads, -drained, inflow)
        return cleared, np.where(cleared != drained, self._limit_of[2 + backwards, links], culprits)
