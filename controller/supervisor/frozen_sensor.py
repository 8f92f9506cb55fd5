"""Tells a reading that has frozen from a level that stands still.

    a reading that stands still is     when
    suspect                            the links have moved more than declared demands and errors explain; or
                                       at the demand last seen, or the one learnt, the level would be far away
    frozen                             it has been suspect for as long as a slow device needs, and no flow of
                                       the consumers' own could excuse it
    good again                         it changes, or an operator vouches for it

A fire can take exactly what a pump gives, and a storm can bring exactly what a drain takes. Such an excuse
cannot outlast a change of flow. So the level limits are told that all the pumped water may have gone in; they
stop the pump in good time, and the reading then either moves or is frozen.

Another controller's links can match ours for ever, and can change unseen. So in a shared zone, the links are
stopped for a moment whenever they have moved some water and the reading has not changed at all. Those that
fill are stopped sooner than those that drain, so that two controllers do not cancel each other's test.

A tank that is dry or brimming stands still whatever its links do. A reading that has jumped to where it
stands has neither excuse.
"""

import numpy as np

from controller.arrays import Bools, Floats, Ints, some
from controller.law.network import Network, column
from controller.supervisor.water_balance import WaterBalance

_BY_LAST_SEEN = 0.25  # of the usable volume, for movement that only a change in demand could explain
_BY_PATTERN = 0.1  # of the usable volume, beyond the forecast's own spread
_TEST_FILLING, _TEST_DRAINING = 0.1, 0.2  # of the usable volume of a shared zone
_A_PAUSE = 900.0  # seconds for which consumers may draw nothing at all
_CARRIED = ("frozen", "jumped", "_certain", "_suspect", "_paused", "_first_net", "_since_then")


class FrozenSensors:
    def __init__(self, network: Network, balance: WaterBalance, estimating: Bools, latency: float) -> None:
        """`latency` is the longest time from a setpoint to the reading that shows it."""
        self._network, self._balance, self._latency = network, balance, latency
        zones, tolerance = network.zones, network.level_tolerance
        rim = np.minimum(
            network.max_level + tolerance, column(network.site.tanks.values(), "height") - tolerance
        )
        hair = 1e-3 * network.usable
        self._floor, self._brim = network.doubt + hair, network.volumes(rim) - hair
        self._flow_error = network.around(network.max_flow * network.flow_tolerance)[:zones]
        self.has_own_flow: Bools = (network.max_demand > 0) | (network.max_inflow > 0)
        # On an estimate a wrong verdict mends itself, because the links go on and move the level.
        self._pause = np.where(estimating, 0.0, _A_PAUSE)
        self._none = np.zeros(zones)
        self.drawn = self.filled = self._none
        """What a frozen reading would be hiding from the level limits."""
        self.frozen = np.zeros(zones, dtype=bool)
        self._certain, self._suspect, self._paused, self._first_net, self._since_then = np.zeros((5, zones))
        self._excused = np.zeros(zones, dtype=bool)
        self.jumped = np.zeros(zones, dtype=bool)
        """Zones whose reading has not changed since it jumped."""
        self._calm = False

    def at_an_end(self, volumes: Floats) -> Bools:
        at_end: Bools = (volumes <= self._floor) | (volumes >= self._brim)
        return at_end

    def all_moved(self) -> None:
        if not self._calm:
            self._accept_excuses(self._suspect > 0)
            self._calm, self.drawn, self.filled = True, self._none, self._none
            self._certain[:] = self._suspect[:] = self._paused[:] = self.frozen[:] = self._excused[:] = False
            self.jumped[:] = False

    @property
    def any_suspect(self) -> bool:
        return some(self._suspect > 0)

    def hide(self) -> Floats:
        """Work out `drawn` and `filled`, and return the second less the first."""
        balance, self._calm = self._balance, False
        self._paused = np.minimum(self._paused, balance.since)
        expected: Floats = (
            balance.moved + balance.consumers * (balance.since - self._paused)
        ) * ~self._excused
        self.filled = np.maximum(expected, 0)
        self.drawn = self.filled - expected
        return expected

    def judge(
        self, still: Bools, excused: Bools, net: Floats, slack: Floats, overdue: Floats, elapsed: float
    ) -> None:
        """`excused` zones may stand still. `overdue` is what the learnt demand says that they have gained."""
        network, balance = self._network, self._balance
        self._accept_excuses((self._suspect > 0) > still)
        unmetered, judged = balance.consumers, still & ~excused
        least = net - slack + np.minimum(unmetered, -network.max_demand) - network.others[0]
        most = net + slack + np.maximum(unmetered, network.max_inflow) + network.others[1]
        self._certain = (self._certain + (np.maximum(least, 0) + np.minimum(most, 0)) * elapsed) * judged
        # With its links at rest and its level still, a zone has no demand, unless it clearly had consumers.
        paused = slack + np.abs(net) < balance.finest / 10
        if some(paused):
            paused &= ~(
                self.has_own_flow & (np.abs(unmetered) > self._flow_error) & (balance.since > self._pause)
            )
        self._paused = (self._paused + paused * elapsed) * still
        self._excused = excused
        expected = self.hide()

        evidence = self._certain * (np.abs(self._certain) > balance.clearly)
        if some(far := np.abs(expected) > _BY_LAST_SEEN * network.usable):
            far &= judged & (balance.learnt > 0) & (slack + 3 * balance.precision < np.abs(net + unmetered))
            # A tank at its maximum may have shut its inlet, and one that is nearly dry gives less and less.
            full, low = (
                balance.anchor >= network.max_volume - network.doubt,
                balance.anchor <= balance.clearly,
            )
            evidence += expected * (far & ~np.where(expected > 0, full, low))
        evidence += expected * (self.jumped & (np.abs(expected) > balance.clearly))
        evidence += overdue * (judged & (np.abs(overdue) > _BY_PATTERN * network.usable))
        if network.part:
            moved = balance.moved / network.usable
            tested = judged & network.is_shared & ((moved > _TEST_FILLING) | (moved < -_TEST_DRAINING))
            evidence = np.where(tested & (moved * net > 0), balance.moved, evidence)
        self.frozen &= still
        if some(evidence != 0) or self.any_suspect:
            self._weigh(judged, evidence, net, slack, elapsed)

    def _weigh(self, judged: Bools, evidence: Floats, net: Floats, slack: Floats, elapsed: float) -> None:
        network, balance = self._network, self._balance
        new, suspect = self._suspect == 0, judged & ((self._suspect > 0) | (evidence != 0))
        rising = np.where(evidence != 0, evidence, self._first_net) > 0
        excusable = np.where(
            rising, network.unseen_outflow > 0, (network.unseen_inflow > 0) | (balance.unmetered > 0)
        )
        pumping = np.where(rising, net, -net) > slack
        self._first_net = np.where(new, net * (excusable & pumping & ~self.jumped), self._first_net)
        self._since_then = np.where(new, 0.0, self._since_then + (net - self._first_net) * elapsed)
        self._suspect = (self._suspect + elapsed) * suspect
        excuse = suspect & np.where(rising, self._first_net > 0, self._first_net < 0)
        excuse &= np.abs(self._since_then) <= balance.clearly
        pumped = (balance.moved + np.copysign(slack, self._first_net) * balance.since) * excuse
        pumped = np.where(network.is_shared, np.sign(self._first_net) * suspect * network.capacity, pumped)
        self.drawn, self.filled = np.maximum(self.drawn, -pumped), np.maximum(self.filled, pumped)
        # A slow device may not yet have acted on the setpoints, or told of their effect.
        self._suspect = np.where(excuse, np.minimum(self._suspect, elapsed), self._suspect)
        self.frozen |= (self._suspect > self._latency) & ~excuse

    def _accept_excuses(self, moved: Bools) -> None:
        """A suspect reading that moves after all was right, so the other water did match the pumps."""
        if some(moved):
            matched = moved & (self._first_net != 0) & ~self.frozen
            self._balance.unmetered[matched] = -self._first_net[matched]

    def recall(self, zone: int) -> None:
        self.frozen[zone], self._calm = True, False

    def inherit(self, old: "FrozenSensors", new_zones: Ints, old_zones: Ints) -> None:
        for key in _CARRIED:
            getattr(self, key)[new_zones] = getattr(old, key)[old_zones]
