"""How controllers that never speak to each other share the room at a limit. docs/guarantee.md has the proof.

A share of the room is not enough by itself: a quick controller could take its share again and again, while
the water that a slow one has ordered is still to come. So each also spreads its share over a time that is
long enough for the slowest.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints
from controller.law.guard import Guard


@dataclass(frozen=True, kw_only=True)
class SharedRoom:
    """For each limit of a whole site's guard. All are zero where one controller has all the links."""

    buffer: Floats
    """The room below which the links are held to less than their full flow."""
    reserve: Floats
    """What consumers, or water that runs in by itself, may take before the links have caught up."""


def spreading_time(horizon: Floats, lag: Floats) -> Floats:
    return math.e * horizon + 4 * lag


def share_room(guard: Guard, owner: Ints, lag: Floats) -> SharedRoom:
    """`owner` numbers the controller of each link."""
    threat = guard.utmost > 0
    limits = guard.limit_of[threat]

    def greatest(link_values: Floats | Ints) -> Floats:
        found = np.full(len(guard.buffer), -np.inf)
        np.maximum.at(found, limits, np.broadcast_to(link_values, threat.shape)[threat])
        return found

    shared = (greatest(owner) > -greatest(-owner)) & guard.at_zones
    time = np.where(shared, spreading_time(greatest(guard.horizon), greatest(lag)), 0.0)
    return SharedRoom(buffer=time * guard.per_limit(guard.usual), reserve=time * guard.uncontrolled)
