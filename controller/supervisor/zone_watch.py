"""Follows each zone's water from step to step: its balance, its learnt demand, and a reckoning of its volume.

While every reading moves, that is all. A reading that stands still is compared with the reckoning every few
steps, and in every step once anything is amiss. The level limits hear at once of what it may be hiding.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints, some
from controller.forecast import Consumers, Demand, Reckoning
from controller.law.network import Network
from controller.supervisor.frozen_sensor import FrozenSensors
from controller.supervisor.water_balance import WaterBalance

_JUDGE_EVERY = 8  # steps


@dataclass(slots=True, kw_only=True)
class ZoneFlows:
    """What the links have brought each zone since the last step."""

    net: Floats
    doubt: Floats
    """By link: how far its flow may be off, tolerance and lag included."""
    unsure: Bools | None
    """Links whose flow is anybody's guess."""
    elapsed: float


@dataclass(slots=True, kw_only=True)
class Gain:
    """What each zone is thought to have gained in one step, and how far that may be off."""

    volume: Floats
    doubt: Floats


class ZoneWatch:
    def __init__(self, network: Network, estimating: Bools, latency: float) -> None:
        self._network, self.latency, zones = network, latency, network.zones
        self.demand, self.balance = Demand(Consumers.of(network)), WaterBalance(network)
        self.frozen = FrozenSensors(network, self.balance, estimating, latency)
        self.reckoning = Reckoning(network)
        """From the last reading that can be trusted: the last one to have changed, other than by a jump."""
        self.downtime = 0.0
        """Seconds for which the service was not running, still to be reckoned with."""
        falling_back = np.array([float(link.fallback is not None) for link in network.site.links.values()])
        self._runs_alone = network.around(falling_back)[:zones] > 0
        self._by_others: Floats | None = network.others.max(axis=0) if network.part else None
        """Other controllers' flows are guesswork, so a shared zone's demand is never learnt."""
        self._jump = np.zeros(zones)
        """By how much each zone's last jump missed the reckoning."""
        self._pending: list[ZoneFlows] = []
        self._amiss = True
        self._estimating, self._blind = estimating, estimating
        """Zones that may be estimated, and those of them that had no level in the last step."""

    def update(
        self, volumes: Floats, flows: ZoneFlows, jumped: Ints | None, confirmed: Bools | None, urgent: bool
    ) -> None:
        """`confirmed` zones have two sensors that agree. `urgent`: some level is not good."""
        still = self.balance.update(volumes, flows.net, flows.elapsed)
        self.demand.observe(flows.net, self._guesswork(flows), flows.elapsed)
        if still is None and jumped is None and not some(self._blind):
            self.frozen.all_moved()
            self.reckoning.start_all(volumes)
            self._pending.clear()
            self._amiss, self.downtime = False, 0.0
            return
        self._pending.append(flows)
        due = len(self._pending) >= _JUDGE_EVERY or flows.unsure is not None or jumped is not None
        if due or urgent or self._amiss:
            self._judge(volumes, jumped, confirmed)
        else:
            self.frozen.hide()

    def learn(self, volumes: Floats, doubted: Ints, clock: float) -> None:
        """Call it when the demand `is_due`. The levels of the `doubted` zones teach nothing."""
        telling = ~self.frozen.at_an_end(volumes) & ~self.frozen.frozen
        telling[doubted] = False
        self.demand.close_stretch(np.where(telling, volumes, np.nan), self.balance.since, clock)

    def _guesswork(self, flows: ZoneFlows) -> Floats | None:
        if flows.unsure is None:
            return self._by_others
        guessed = self._network.around(flows.doubt * flows.unsure)[: self._network.zones]
        return guessed if self._by_others is None else guessed + self._by_others

    def advance(self, reckoning: Reckoning, flows: ZoneFlows, by_pattern: bool = False) -> Gain:
        """`by_pattern` leaves out what today's readings have shown, for when they are on trial."""
        demand = self.demand
        used, doubt = (
            (demand.expected, demand.spread)
            if by_pattern
            else demand.now(reckoning.age, self.balance.last_demand)
        )
        if (guesswork := self._guesswork(flows)) is not None:
            doubt = doubt + guesswork
        if not demand.all_learnt:  # the links' errors cancel only once they are part of the learnt demand
            doubt = doubt + self._network.around(flows.doubt)[: self._network.zones] * ~demand.is_learnt
        gain = Gain(volume=(flows.net - used) * flows.elapsed, doubt=doubt * flows.elapsed)
        reckoning.advance(gain.volume, gain.doubt, flows.elapsed)
        return gain

    def _take_pending(self) -> ZoneFlows:
        steps, self._pending = self._pending, []
        if len(steps) == 1:
            return steps[0]
        times = np.array([step.elapsed for step in steps])
        shares = times / max(times.sum(), 1e-300)
        return ZoneFlows(
            net=shares @ [step.net for step in steps],
            doubt=shares @ [step.doubt for step in steps],
            unsure=steps[-1].unsure,
            elapsed=float(times.sum()),
        )

    def _judge(self, volumes: Floats, jumped: Ints | None, confirmed: Bools | None) -> None:
        network, balance, frozen, flows = self._network, self.balance, self.frozen, self._take_pending()
        known = volumes == volumes
        still = (balance.since >= flows.elapsed * (1 - 1e-9)) & (balance.since > 0)
        self._advance_own(flows)
        # However long a sensor was away, it has jumped if it comes back where the water cannot be.
        miss = self.reckoning.volume - volumes
        fresh = self._blind & (np.abs(miss) > self.reckoning.spread + balance.clearly)
        if jumped is not None:
            fresh[jumped] = True
        frozen.jumped = (frozen.jumped & still) | fresh
        self._jump, self._blind = (
            np.where(fresh & (miss == miss), miss, self._jump),
            self._estimating & ~known,
        )
        resting = known & frozen.at_an_end(volumes) & ~frozen.jumped & ~frozen.frozen
        if confirmed is not None:
            resting |= known & confirmed
        trusted = ((~still & ~frozen.jumped) | resting) & (balance.anchor == balance.anchor)
        since_then = (balance.moved + balance.unmetered * balance.since) * ~resting
        self.reckoning.start(trusted, balance.anchor + since_then)
        gained = self.reckoning.volume - volumes - self._jump * frozen.jumped
        overdue = np.copysign(np.fmax(np.abs(gained) - self.reckoning.spread, 0), gained)
        overdue *= self.demand.is_learnt & frozen.has_own_flow
        before, slack = frozen.frozen.copy(), network.around(flows.doubt)[: network.zones]
        frozen.judge(still, resting | ~known, flows.net, slack, overdue, flows.elapsed)
        for zone in (frozen.frozen > before).nonzero()[0].tolist():
            self.demand.unlearn(zone, float(balance.since[zone]))
            balance.break_off(zone)
        self._amiss = frozen.any_suspect or some(frozen.frozen) or some(~known)

    def _advance_own(self, flows: ZoneFlows) -> None:
        if self.downtime:  # a fallback is taken to have kept its zones as they were
            used, doubt = self.demand.over(self.downtime)
            alone = self._runs_alone
            self.reckoning.advance(-used * ~alone, doubt + np.abs(used) * alone, self.downtime)
            self.downtime = 0.0
        self.advance(self.reckoning, flows)

    def inherit(self, old: "ZoneWatch", new_zones: Ints, old_zones: Ints) -> None:
        self.balance.inherit(old.balance, new_zones, old_zones)
        self.frozen.inherit(old.frozen, new_zones, old_zones)
        self.demand.recall(old.demand.learnt())
        self.demand.hours_learnt = old.demand.hours_learnt
