"""Pumps that start and stop: stations of fixed-speed pumps, and variable-speed pumps with a minimum flow.

    change        when                                      which pump
    start one     the next stage's whole flow is wanted     of those that have rested, the least used
    stop one      no more than the stage below is wanted    of those that have run their time, the longest on
    stop at once  the level limits allow less, or no control  the longest on, whatever its run time

Between the first two rows nothing changes; that hysteresis is the pump's share of the proportional band.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.site.model import Link

_ROUNDING = 1 + 1e-9


@dataclass
class Pump:
    running: bool = False
    since: float = math.inf
    """Seconds since it last started or stopped."""
    run_time: float = 0.0


class Station:
    """Call `propose`, limit the flow that it returns, then call `settle`."""

    def __init__(self, link: Link) -> None:
        self._stages = (0.0, *(link.stage_flows or (link.min_flow,)))
        self._variable = not link.pumps
        self._min_run, self.min_rest = link.min_run, link.min_rest
        self.pumps = [Pump() for _ in self._stages[1:]]
        self._proposed: list[Pump] = []
        self.waits_for = ""
        """"run" or "rest" while a minimum time holds a change back."""

    def propose(self, wanted: float, elapsed: float, by_hand: bool) -> float:
        """`by_hand` drops the hysteresis: an operator gets the highest stage that is within `wanted`."""
        for pump in self.pumps:
            pump.since += elapsed
            pump.run_time += elapsed * pump.running
        on = sorted((pump for pump in self.pumps if pump.running), key=lambda pump: pump.since)
        self.waits_for = ""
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
        self._proposed = on
        return max(wanted, self._stages[1]) if on and self._variable else self._stages[len(on)]

    def settle(self, allowed: float) -> float:
        """Switch the pumps, within the `allowed` flow, and return the flow that they give."""
        on = self._proposed
        while on and self._stages[len(on)] > allowed * _ROUNDING:
            on.pop(-1 if on[0].running else 0)  # rather not start one than swap it for one that runs
        for pump in self.pumps:
            if pump.running != any(pump is chosen for chosen in on):
                pump.running, pump.since = not pump.running, 0.0
        return max(allowed, self._stages[1]) if on and self._variable else self._stages[len(on)]
