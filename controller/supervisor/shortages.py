"""Finds the groups of zones whose demand is more than their links can bring, and says why."""

from collections.abc import Collection

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.law.decision import Decision
from controller.law.network import Network, components
from controller.supervisor.causes import listing
from controller.supervisor.snapshot import Shortage
from controller.supervisor.water_balance import WaterBalance

_AT_CAPACITY = 0.02  # of max_flow


class Shortages:
    """A shortage counts once it has been seen twice, which outlasts the trend's settling after a fault.

    It then stands until the links could do more, or the level has clearly risen from its lowest. A trend is
    too noisy to end it by, and a dry tank has none.
    """

    def __init__(self, network: Network, balance: WaterBalance) -> None:
        self._network, self._balance = network, balance
        self.found: tuple[Shortage, ...] = ()
        self._seen: set[int] = set()
        self._lowest = np.full(network.zones, np.nan)
        """Of each zone that is short: its least volume since then."""

    def update(
        self,
        decision: Decision,
        stopped: Bools,
        by_hand: Bools,
        alone: Bools | None,
        unproven: Collection[int],
    ) -> None:
        """The devices of links that are `alone` start them when a tank needs it.

        The pumps of `unproven` links may not be doing as they are told.
        """
        volumes = decision.volumes
        standing = volumes < self._lowest + self._balance.clearly
        found = _find(self._network, self._balance, decision, stopped, by_hand, alone, standing, unproven)
        self.found = tuple(each for each in found if not self._seen.isdisjoint(each.zones))
        self._seen = {zone for each in found for zone in each.zones}
        short = (
            np.isin(np.arange(len(volumes)), [zone for each in self.found for zone in each.zones])
            if found
            else False
        )
        self._lowest = np.where(short, np.fmin(self._lowest, volumes), np.nan)


def _find(
    network: Network,
    balance: WaterBalance,
    decision: Decision,
    stopped: Bools,
    by_hand: Bools,
    alone: Bools | None,
    standing: Bools,
    unproven: Collection[int],
) -> tuple[Shortage, ...]:
    room = decision.volumes - network.held_volumes[0]
    # A dry tank has no trend: its consumers take just what arrives, which may be nothing.
    dry = (decision.volumes <= balance.clearly) & (network.max_demand > 0)
    empty = (balance.trend <= 0) & (dry | ((room < 0) & (balance.consumers < -balance.precision)))
    losing = (balance.trend < 0) | empty | (standing & (balance.trend == balance.trend))
    losing &= network.others[1] == 0  # what another controller could still bring is not known here
    if not losing.any():
        return ()
    givers, takers = _spare_routes(network, decision, stopped | by_hand, alone)
    starved = _unreached(givers, takers, network.per_node(losing.astype(np.float64)) > 0)
    if not starved.any():
        return ()
    inner = starved[givers] & starved[takers]
    labels = components(givers[inner], takers[inner], network.nodes)
    found = []
    for label in np.unique(labels[starved]):
        inside = labels == label
        zones = np.flatnonzero(inside)
        inwards = inside[network.heads].astype(np.float64) - inside[network.tails]
        supply = np.maximum(decision.flows * inwards, 0)
        missing = float(-balance.consumers[zones].sum() - supply.sum())
        if (empty | standing)[zones].any() or missing > 3 * np.linalg.norm(balance.precision[zones]):
            net = network.net_inflow(decision.flows) + balance.unmetered
            falling = np.maximum(-net[zones], balance.precision[zones])
            seconds = float((np.maximum(room[zones], 0) / falling).min())
            cause = _cause(network, decision, stopped, by_hand, inwards, unproven)
            found.append(Shortage(tuple(zones.tolist()), max(missing, 0.0), seconds, cause))
    return tuple(found)


def _spare_routes(
    network: Network, decision: Decision, fixed: Bools, alone: Bools | None
) -> tuple[Ints, Ints]:
    """The pairs of nodes between which the law could move more water than it does."""
    free, slack = ~fixed, _AT_CAPACITY * network.max_flow
    held = np.zeros(network.links, dtype=bool) if decision.holds.limit is None else decision.holds.limit >= 0
    forwards = free & (decision.flows < decision.stages.high - slack) & ~(held & (decision.stages.staged > 0))
    backwards = free & (decision.flows > decision.stages.low + slack) & ~(held & (decision.stages.staged < 0))
    if alone is not None:
        forwards |= alone
    givers = np.concatenate((network.tails[forwards], network.heads[backwards]))
    return givers, np.concatenate((network.heads[forwards], network.tails[backwards]))


def _unreached(givers: Ints, takers: Ints, losing: Bools) -> Bools:
    """The losing nodes that no route leads to from any other node."""
    onward: dict[int, list[int]] = {}
    inner = losing[givers] & losing[takers]
    for giver, taker in zip(givers[inner].tolist(), takers[inner].tolist(), strict=True):
        onward.setdefault(giver, []).append(taker)
    starved = losing.copy()
    reached = takers[~losing[givers] & losing[takers]].tolist()
    for node in reached:
        starved[node] = False
        reached += onward.pop(node, ())
    return starved


def _cause(
    network: Network,
    decision: Decision,
    stopped: Bools,
    by_hand: Bools,
    inwards: Floats,
    unproven: Collection[int],
) -> str:
    names, show = list(network.site.links), network.site.units.flow.show
    reasons = []
    for link in np.flatnonzero((inwards > 0) | ((inwards < 0) & (network.min_flow < 0))):
        supply = max(decision.flows[link] * inwards[link], 0)
        if stopped[link]:
            state = "is stopped"
        elif link in unproven:
            state = "may not be giving its flow"
        elif by_hand[link]:
            state = f"is in manual at {show(supply)}"
        elif decision.holds.limit is not None and decision.holds.limit[link] >= 0:
            state = f"is held back to protect {network.names[decision.holds.limit[link] % network.nodes]}"
        else:
            state = f"is at its capacity of {show(supply)}" if supply else "has no head to run on"
        reasons.append(f"{names[link]} {state}")
    return listing(reasons) or "no link can bring in water"
