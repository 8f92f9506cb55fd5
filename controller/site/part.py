"""What one of several controllers must know of the whole site. `controller.law.division` works it out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.arrays import Bools, Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """Arrays go by the part's own links and zones. Two rows are for the minimum and the maximum."""

    controller: str
    rounds: dict[str, float]
    """As `slowest_rounds` gives them for the whole site, so that all controllers count on the same times."""

    neighbours: list[dict[str, str]]
    """For each zone, the other controllers' links that end there, each with its controller."""
    others: Floats
    """Two rows: the most flow that those links can take from each zone, and bring to it."""
    reserves: Floats
    """Two rows: the volume next to each limit that no link uses."""
    spread: Floats
    """Two rows: the part's links may move the room in no fewer seconds. Zero where they have it all."""
    follows: list[str | float | None]
    """The source whose target each zone follows, or the target of the tank that it follows."""
    smoothing: Floats

    band: Floats
    integral_time: Floats
    automatic: Bools
    switched: Bools
    """These five are as in `Gains`."""
    droop: Floats
    """The difference across a link that each unit of its integral term needs in order to last."""
    serves_head: Bools
    in_a_circle: Bools
