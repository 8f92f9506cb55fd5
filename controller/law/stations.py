"""Pumps that start and stop: stations of fixed-speed pumps, and variable-speed pumps with a minimum flow.

    change        when                                      which pump
    start one     the next stage's whole flow is wanted     of those that have rested, the least used
    stop one      no more than the stage below is wanted    of those that have run their time, the longest on
    stop at once  the level limits allow less, or no control  the longest on, whatever its run time

Between the first two rows nothing changes; that hysteresis is the pump's share of the proportional band.
A limit has its own: after it has stopped a pump, the next start waits for the room to run a while.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Floats, Ints
from controller.law.guard import Guard

if TYPE_CHECKING:
    from controller.site.model import Link

SHORTEST_RUN = 20  # loop delays: what a start should last at least, where the site gives no longer time
_ROUNDING = 1 + 1e-9


@dataclass(eq=False)
class Pump:
    running: bool = False
    since: float = math.inf
    """Seconds since it last started or stopped."""
    run_time: float = 0.0


class Station:
    """Each step: `propose` or `halt`, then `shed` until the limits allow the flow, then `settle`."""

    def __init__(self, link: Link, delay: float) -> None:
        self._stages = (0.0, *(link.stage_flows or (link.min_flow,)))
        self._variable = not link.pumps
        self._min_run, self.min_rest = link.min_run, link.min_rest
        self.worthwhile_run = max(link.min_run, SHORTEST_RUN * delay)
        self.pumps = [Pump() for _ in self._stages[1:]]
        self._proposed: list[Pump] = []
        """The latest to start comes first."""
        self.wary = False
        """A limit has stopped a pump, and none has started since."""
        self.waits_for = ""
        """"run" or "rest" while a minimum time holds a change back."""

    @property
    def least_flow(self) -> float:
        """The least that the proposed pumps give."""
        return self._stages[len(self._proposed)]

    @property
    def starting(self) -> bool:
        return bool(self._proposed) and not self._proposed[0].running

    def inherit(self, old: Station) -> None:
        self.wary = old.wary
        for pump, before in zip(self.pumps, old.pumps, strict=False):
            pump.running, pump.since, pump.run_time = before.running, before.since, before.run_time

    def _age(self, elapsed: float) -> None:
        self.waits_for = ""
        for pump in self.pumps:
            pump.since += elapsed
            pump.run_time += elapsed * pump.running

    def halt(self, elapsed: float) -> float:
        self._age(elapsed)
        self._proposed = []
        return 0.0

    def propose(self, wanted: float, elapsed: float, by_hand: bool) -> float:
        """`by_hand` drops the hysteresis: an operator gets the highest stage that is within `wanted`."""
        self._age(elapsed)
        on = self._proposed = sorted((p for p in self.pumps if p.running), key=lambda pump: pump.since)
        if len(on) < len(self.pumps) and wanted * _ROUNDING >= self._stages[len(on) + 1]:
            if rested := [p for p in self.pumps if not p.running and p.since * _ROUNDING >= self.min_rest]:
                on.insert(0, min(rested, key=lambda pump: pump.run_time))
            else:
                self.waits_for = "rest"
        elif on and (
            wanted * _ROUNDING < self._stages[len(on)] if by_hand else wanted <= self._stages[len(on) - 1]
        ):
            if on[-1].since * _ROUNDING >= self._min_run:
                on.pop()
            else:
                self.waits_for = "run"
        return self._flow(wanted)

    def shed(self) -> float:
        """Propose one pump fewer, because of a limit."""
        if self.starting:  # rather not start one than swap it for one that runs
            self._proposed.pop(0)
        else:
            self._proposed.pop()
            self.wary, self.waits_for = True, ""
        return self.least_flow

    def settle(self, allowed: float) -> float:
        """Switch the pumps as proposed, and return the flow that they give."""
        self.wary &= not self.starting
        for pump in self.pumps:
            if pump.running != (pump in self._proposed):
                pump.running, pump.since = not pump.running, 0.0
        return self._flow(allowed)

    def _flow(self, wanted: float) -> float:
        return max(wanted, self.least_flow) if self._proposed and self._variable else self.least_flow


def limit_in_stages(
    guard: Guard, stations: dict[int, Station], staged: Floats, full_flow: Floats
) -> tuple[Floats, Ints | None]:
    """As `Guard.limit`, with every station switched to a stage that it can really give.

    Each limit sheds one pump at a time. Cutting all by one factor would stop two where there is room for one.
    """
    asked, shed = staged.copy(), {}
    for j, station in stations.items():
        if station.wary and station.starting:
            limit = guard.too_near(j, station.least_flow, station.worthwhile_run)
            if limit >= 0:
                asked[j], shed[j] = station.shed(), limit
    flows, held_by = guard.limit(asked, full_flow)
    while held_by is not None and (cut := [j for j, s in stations.items() if flows[j] < s.least_flow]):
        victims = {int(held_by[j]): j for j in sorted(cut, key=lambda j: stations[j].starting)}
        for limit, j in victims.items():
            asked[j], shed[j] = stations[j].shed(), limit
        flows, held_by = guard.limit(asked, full_flow)
    for j, station in stations.items():
        flows[j] = station.settle(flows[j])
    if shed:
        held_by = np.full(len(flows), -1) if held_by is None else held_by
        held_by[list(shed)] = list(shed.values())
    return flows, held_by
