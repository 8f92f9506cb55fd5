"""The immutable record of one cycle: all that the log, alarms, history and console ever see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Literal

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.forecast import UnusualDemand
from controller.law.decision import Decision
from controller.law.network import Network
from controller.site.model import Site
from controller.supervisor.commands import Mode, Signature, Tag
from controller.supervisor.link_faults import Reaction
from controller.supervisor.modes import Setting
from controller.supervisor.plan_state import PlanState
from controller.supervisor.readings import FoundSetpoints, NotReady, Place, PumpReadings


def stale_after(period: float) -> float:
    """The age at which a snapshot no longer tells how the plant is."""
    return 2 * period + 3.0


@dataclass(frozen=True)
class Shortage:
    """Zones that are losing water while their links can do no more."""

    zones: tuple[int, ...]
    missing: float
    """The flow that they lack."""
    seconds: float
    """Until the first of them reaches its minimum; 0 if one has."""
    cause: str


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A level that the law goes by, but that no trusted sensor of the tank gives."""

    level: float
    low: float
    high: float
    basis: Literal["zone", "demand", "disputed"]
    """The other tanks of its zone; the flows and the learnt demand; or sensors that disagree."""
    seconds_left: float
    """Until its links stop; infinite unless the basis is the demand."""


@dataclass(frozen=True, kw_only=True)
class PumpFault:
    words: str
    """Such as "tripped while it ran" or "did not start within 15 s"."""
    latched: bool
    """It stays out of service until an operator resets it."""
    local: bool = False
    """Its status says that it is in local mode."""


@dataclass(frozen=True, kw_only=True)
class TankStates:
    """The mappings go by the tank's number, and are empty while all is well."""

    levels: Floats
    """As measured, by the main sensor or the backup; NaN unless the quality is good."""
    quality: Ints
    age: Floats
    """Since each tank's last good reading; infinite before the first."""
    on_backup: frozenset[int] = frozenset()
    """Tanks whose level is that of the backup sensor."""
    sensor_faults: Mapping[int, str] = field(default_factory=dict)
    """What is wrong with any of a tank's sensors, in words, whether or not another stands in."""
    disputes: Mapping[int, str] = field(default_factory=dict)
    """Sensors or switches that disagree, and which is believed, in words."""
    estimates: Mapping[int, Estimate] = field(default_factory=dict)
    expired: frozenset[int] = frozenset()
    """Tanks whose estimate has run out of time, so that their links are stopped."""
    switches: Floats | None = None
    """As in `Readings`."""
    ignored_switches: Bools | None = None
    """Those of them that are not obeyed, because the water has moved away from them."""


@dataclass(frozen=True, kw_only=True)
class ZoneStates:
    """In the order of `network.names`. A tank on its own is a zone of one."""

    volumes: Floats
    """As measured; NaN unless every tank's level is good."""
    trend: Floats
    """The net inflow, from the levels; NaN while unknown."""
    learning: Bools
    """Zones whose trend rests on too few readings to rule out a shortage."""
    shortages: tuple[Shortage, ...]
    unusual: Mapping[int, UnusualDemand] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class LinkStates:
    modes: tuple[Mode, ...]
    manual: Floats
    """The operator's flows; NaN for links that are not in manual."""
    meters: Floats
    ready: Bools
    """False for a link that is in local mode or tripped."""
    unknown: Bools
    """Links that may be carrying more than they were last asked to, or are `unproven`."""
    not_followed: Bools
    """Links whose device holds another setpoint than was written, or whose meter disagrees with it."""
    faults: Reaction
    unproven: Mapping[int, str] = field(default_factory=dict)
    """Stations whose pumps may not be doing as they are told, each with the reason in words."""
    overrides: Mapping[int, float] = field(default_factory=dict)
    """The seconds left to each link that an operator runs past an unknown level."""
    mode_lost: frozenset[int] = frozenset()
    """Links that are off because their saved mode could not be known, until an operator sets one."""
    pump_faults: Mapping[tuple[int, int], PumpFault] = field(default_factory=dict)
    """By the number of the link, and of the pump in its station."""
    pump_readings: PumpReadings | None = None
    not_ready_as: Mapping[Place, NotReady] = field(default_factory=dict)
    found: FoundSetpoints | None = None
    """All three as in `Readings`."""
    pump_usage: Sequence[tuple[float, int]] = ()
    """For each pump of each station, in file order: the seconds that it was told to run, and its starts."""
    kept_off: frozenset[tuple[int, int]] = frozenset()
    """Pumps that were tagged out, and have not been returned to service."""
    tags: Mapping[Place, tuple[Tag, ...]] = field(default_factory=dict)
    stray_tags: tuple[Tag, ...] = ()
    """Those whose equipment has been taken out of the site."""
    set_by: Mapping[int, Signature] = field(default_factory=dict)
    before_stop: Mapping[int, Setting] = field(default_factory=dict)
    stops: tuple[Signature, ...] = ()
    """These three as in `Modes`."""


@dataclass(frozen=True, kw_only=True)
class DeviceStates:
    lost: Mapping[str, str]
    """Those out of reach, each with the reason."""


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """Arrays are in SI units and file order."""

    network: Network
    """A new object after each reload of the site, and only then."""
    cycle: int
    time: float
    """On the monotonic clock."""
    observing: bool
    """The flows are what would be sent, and nothing is."""

    tanks: TankStates
    zones: ZoneStates
    links: LinkStates
    devices: DeviceStates
    targets: Floats
    """Of each source."""
    decision: Decision
    plan: PlanState | None = None
    """None on a site in which no link has a tariff."""

    @property
    def site(self) -> Site:
        return self.network.site

    @cached_property
    def tank_names(self) -> list[str]:
        return list(self.site.tanks)

    @cached_property
    def link_names(self) -> list[str]:
        return list(self.site.links)

    @cached_property
    def first_pump(self) -> list[int]:
        """For each link, where its pumps begin among those of the whole site."""
        return list(accumulate((link.pumps for link in self.site.links.values()), initial=0))

    @cached_property
    def link_devices(self) -> list[str | None]:
        return [link.device for link in self.site.links.values()]

    @cached_property
    def time_to_limit(self) -> Floats:
        """For each zone, seconds to the limit that `trend` leads to; infinite if steady, NaN if unknown."""
        network, volumes, trend = self.network, self.zones.volumes, self.zones.trend
        room = np.where(trend < 0, volumes - network.min_volume, network.max_volume - volumes)
        steady = np.where(np.isnan(room + trend), np.nan, np.inf)
        return np.divide(np.maximum(room, 0), np.abs(trend), out=steady, where=trend != 0)
