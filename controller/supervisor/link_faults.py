"""What a link does under each fault: one table, in order of rank.

A link obeys every row that holds for it, and the first of them is given as its cause. Nothing here has a
memory: a row stops acting in the cycle in which its condition ends, and the link then eases back to its flow.
The level limits come after this table, and can only reduce a flow further.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, Flag, auto

import numpy as np

from controller.arrays import Bools, some


class Action(Flag):
    STOP = auto()
    """Send zero at once, whatever the mode and the pumps' minimum run time."""
    NOT_FORWARDS = auto()
    NOT_BACKWARDS = auto()
    """As STOP, for one direction."""
    ALLOW_FOR_FULL_FLOW = auto()
    """The level limits keep a buffer as if it ran flat out."""


class LinkFault(Enum):
    """Each row is what the link does, and the words for it. `causes` fills in the braces."""

    ON_ITS_OWN = (
        Action.STOP | Action.ALLOW_FOR_FULL_FLOW,
        "{unknown}: device {device} is lost, and runs it by its fallback, whatever its mode",
    )
    DEVICE_LOST = Action.STOP, "{state}: device {device} is lost"
    NOT_READY = (
        Action.STOP | Action.ALLOW_FOR_FULL_FLOW,
        "out of control: {status}",
    )
    TAGGED_OUT = Action.STOP, "stopped: it is tagged out"
    MODE_LOST = Action.STOP, "stopped: its saved mode is lost, so it is off until an operator sets one"
    SWITCHED_OFF = Action.STOP, "stopped: switched off by an operator"
    RETIRED = Action.STOP, "stopped: a reload is taking it away"
    NO_PUMP = Action.STOP, "stopped: none of its pumps is in service"
    SWITCH_FORWARDS = Action.NOT_FORWARDS, "stopped: {switch} is active"
    SWITCH_BACKWARDS = Action.NOT_BACKWARDS, "stopped: {switch} is active"
    LEVEL_UNKNOWN = Action.STOP, "stopped: the level of {tank} is unknown ({why})"
    RUNS_AWAY = Action.ALLOW_FOR_FULL_FLOW, ""

    def __init__(self, action: Action, words: str) -> None:
        self.action, self.words = action, words

    __hash__ = object.__hash__  # Enum's own is written in Python, and each step looks rows up


@dataclass(frozen=True, kw_only=True)
class Reaction:
    """The table, applied to every link."""

    holding: Mapping[LinkFault, Bools]
    """Only the rows that hold for some link."""
    stopped: Bools
    loose: Bools
    """Links to allow for at full flow."""
    barred: Bools | None
    """Rows forwards and backwards."""

    def rows(self, link: int) -> list[LinkFault]:
        """Those that hold for a link, in order."""
        return [row for row in LinkFault if row in self.holding and self.holding[row][link]]


def react(conditions: Mapping[LinkFault, Bools | None], nothing: Bools) -> Reaction:
    """`conditions` says for which links each row holds; None, like `nothing`, stands for none of them."""
    holding = {row: on for row, on in conditions.items() if on is not None and some(on)}

    if not holding:
        return Reaction(holding=holding, stopped=nothing, loose=nothing, barred=None)

    def doing(action: Action) -> Bools:
        links = nothing
        for row, on in holding.items():
            if action in row.action:
                links = links | on
        return links

    barred = np.array((doing(Action.NOT_FORWARDS), doing(Action.NOT_BACKWARDS)))
    return Reaction(
        holding=holding,
        stopped=doing(Action.STOP),
        loose=doing(Action.ALLOW_FOR_FULL_FLOW),
        barred=barred if barred.any() else None,
    )
