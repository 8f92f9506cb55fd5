"""What the planner is asked, and what it answers. Arrays are in SI units and file order.

Times are on the supervisor's clock, which is `Snapshot.time`. Adding `posix` makes them POSIX seconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from controller.arrays import Bools, Floats, Ints

HORIZON = 48 * 3600.0

Need: TypeAlias = Literal["reserve", "pressure", "top"]


class NoPlanError(Exception):
    """The planner has no answer. Its text says why."""


@dataclass(frozen=True, kw_only=True)
class Situation:
    time: float
    clock: float
    """The local time, in seconds since some Monday at 00:00."""
    volumes: Floats
    """Of each store; NaN where it is not known."""
    aims: Floats
    """The volume at which the law would hold each band."""
    floor: Floats
    ceiling: Floats
    """The volumes of each band that keep its reserve, with no link held back and no alarm raised."""
    week_end: float
    week_volume: float
    """At the time `week_end`, all stores together should hold at least this."""
    peaks: Mapping[str, float]
    """For each tariff with a charge on it, the month's highest power so far."""
    demand: Floats
    """A row for each hour of the clock from this one on, with the flow that leaves each store."""
    spread: Floats
    """Likewise: how far that may be off."""
    planned: Bools
    """The links that would follow the plan."""
    least: Floats
    most: Floats
    """The flows that each link can have now. They are equal for one that is stopped or in manual."""
    flows: Floats
    """What each link carries."""
    since: Floats
    """Seconds since each link last started or stopped a pump."""
    starts: Floats
    """How many starts each link has made lately: each counts less as the hours pass."""


@dataclass(frozen=True, kw_only=True)
class Shortfall:
    """Something that the plan could not keep."""

    need: Need
    name: str
    """The tank or zone, or the place of a pressure."""
    time: float
    """When it is first missed."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Rows are slots of time. Everything in it is an expectation."""

    edges: Floats
    """Where each slot begins, and the last ends. The first is when the plan was made."""
    posix: float
    firm_until: float
    """Up to here the flows are cut into runs. A slot in which one begins or ends holds the mean flow."""
    month_end: float
    planned: Bools
    """The links that it commands. The flows of the others are only what it expects of them."""
    flows: Floats
    """Slots by links."""
    pumps: Ints
    """Slots by links: how many pumps run, rounded after `firm_until`; 1 for any other link that runs."""
    power: Floats
    """Slots by links, in watts."""
    cost: Floats
    """Slots by links, without any charge on the peak."""
    volumes: Floats
    """Edges by stores."""
    spare: Floats
    """Edges by zones: the volume above the floor."""
    levels: Floats
    """Edges by tanks; NaN where it cannot be foreseen."""
    shortfalls: tuple[Shortfall, ...] = ()

    @property
    def made_at(self) -> float:
        return float(self.edges[0])

    def slot(self, time: float) -> int:
        return min(max(int(np.searchsorted(self.edges, time, side="right")) - 1, 0), len(self.edges) - 2)
