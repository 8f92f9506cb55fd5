"""What one cycle learnt from the plant, in SI units. The field and the offline simulator both make these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, TypeAlias

from controller.arrays import Bools, Floats, Ints

Place: TypeAlias = tuple[int, int | None]
"""The number of a link, and that of a pump in its station; None for the link as a whole."""
NotReady: TypeAlias = Literal["local", "tripped"]
STATUS_WORDS: dict[NotReady | None, str] = {
    "local": "it is in local mode",
    "tripped": "it has tripped",
    None: "its status does not say ready (local mode, or tripped)",
}


class Quality(IntEnum):
    """Of a level. History stores these numbers, so they never change."""

    GOOD = 0
    NO_REPLY = 1
    INVALID = 2
    OUT_OF_RANGE = 3
    JUMPED = 4
    FROZEN = 5

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Quality.GOOD: "good",
    Quality.NO_REPLY: "no timely reply from its device",
    Quality.INVALID: 'the sensor says "no reading"',
    Quality.OUT_OF_RANGE: "the reading is out of range",
    Quality.JUMPED: "the reading moved faster than water can",
    Quality.FROZEN: "the reading stands still while water moves",
}


@dataclass(frozen=True, kw_only=True)
class LevelReadings:
    """One sensor of each tank."""

    values: Floats
    """The last that each gave. A read that fails leaves all three as they were, to grow older."""
    quality: Ints
    """GOOD, INVALID or OUT_OF_RANGE; NO_REPLY before the first answer, and for a tank without this sensor."""
    read_at: Floats
    """When each value was asked for, on the cycle's clock; minus infinity before the first."""


@dataclass(frozen=True, kw_only=True)
class PumpReadings:
    """For each fixed-speed pump of each station, in file order: 1, 0, or NaN for "not known"."""

    ready: Floats
    """1 without a status point. The last answer serves until its age limit."""
    running: Floats
    """NaN without the point, and as soon as a read fails."""


@dataclass(frozen=True, kw_only=True)
class FoundSetpoints:
    """What devices were found to hold, in the one cycle in which they are first, or again, in touch."""

    drive: Floats
    """Of each link, as in `Decision`; NaN for the links of other devices."""
    running: Bools
    """Each fixed-speed pump. It counts only where its link's drive is a number."""


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Arrays are in file order. The supervisor keeps them, so they must not be changed afterwards."""

    levels: LevelReadings
    meters: Floats
    """Each link's measured flow; NaN without a meter, or if its last read failed."""
    ready: Bools
    """False for a link whose status does not say ready, or is past its age limit."""
    lost: Mapping[str, str]
    """The devices that have been out of reach for longer than their `patience`, each with the reason."""
    backup_levels: LevelReadings | None = None
    """None if no tank has a second sensor."""
    switches: Floats | None = None
    """Rows low and high, by tank: 1 while active, after `invert`, else 0; NaN without the switch, or past
    its age limit. None if the site has no switch."""
    pumps: PumpReadings | None = None
    """None if no pump has a `status` or a `running` point."""
    found: FoundSetpoints | None = None
    not_ready_as: Mapping[Place, NotReady] = field(default_factory=dict)
    """For the statuses that tell why they do not say ready."""
