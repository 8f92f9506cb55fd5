"""How the plan stands in one cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from controller.planning.plan import Plan

Standing: TypeAlias = Literal["plan", "full", "drains", "reserve", "spares", "waiting", "law"]
"""Who chooses the flow that is wanted of a link with a tariff. Pump timers and level limits come after.

    plan      the plan
    full      it gives less than planned, because the tank that it fills is full sooner than foreseen
    drains    the tank that it empties is too full, so it runs whatever the price
    reserve   the tank that it fills is below its reserve, so it runs whatever the price
    spares    it gives less than planned, because the tank that it draws on is below its reserve
    waiting   it keeps its flow for the moment that the first plan takes
    law       not the plan: there is none, the link is not in auto or is stopped by a fault, a level at one
              of its ends is not measured, or its tank is too small to plan with
"""


@dataclass(frozen=True, kw_only=True)
class PlanState:
    plan: Plan | None
    """The one in force."""
    problem: str | None
    """Why none is in force, in words such as "the planner did not answer within 2 min"; None if one is."""
    failed: bool
    """The problem needs an alarm, unlike the wait for the first plan."""
    links: Mapping[int, Standing]
    """Each link that has a tariff, and any other while a reserve overrules the law."""
