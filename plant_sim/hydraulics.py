"""What the virtual plant asks of a model of the water, be it the built-in physics or EPANET.

Arrays are in SI units and file order, by tank or by link.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controller.arrays import Bools, Floats
from controller.site.model import Site


@dataclass(frozen=True)
class Setpoints:
    drive: Floats
    """Each link's flow as a signed share of its max_flow; for a valve, its opening from 0 to 1."""
    running: Bools
    """Each fixed-speed pump of each station. A station follows these, not its drive."""
    efforts: Floats | None = None
    """What each of those pumps gives while it runs, as a share of its flow at full speed. Default: 1."""


class Upsets:
    """What a scenario has done to the water so far."""

    def __init__(self, site: Site) -> None:
        tanks, links = len(site.tanks), len(site.links)
        self.demand = np.full(tanks, np.nan)
        """In place of the tank's usual demand, where it is not NaN."""
        self.leak = np.zeros(tanks)
        """Further loss, as it would be with the tank full to its height."""
        self.stuck = np.zeros(links, dtype=bool)
        """Links that keep their opening or flow, whatever their setpoint."""
        self.tripped = np.zeros(links, dtype=bool)
        """Links that carry nothing, whatever their setpoint."""
        self.tripped_pumps = np.zeros(sum(link.pumps for link in site.links.values()), dtype=bool)
        """Fixed-speed pumps that stand still while the rest of their station may run."""


class Tally:
    """Totals since the start."""

    def __init__(self, site: Site) -> None:
        tanks, links = len(site.tanks), len(site.links)
        self.lowest, self.highest = np.full(tanks, np.inf), np.full(tanks, -np.inf)
        """Of each tank's level, over every step of the model."""
        self.spilled, self.unmet = np.zeros(tanks), np.zeros(tanks)
        """Volumes: over the top, and asked by the tank's consumers but not given."""
        self.withheld = np.zeros(tanks)
        """The part of `unmet` for which there was water, but not the pressure."""
        self.starved = np.zeros(tanks)
        """The volume asked of a dry tank by pumps."""
        self.dry_time = np.zeros(tanks)
        self.moved = np.zeros(links)
        """The volume through each link, either way."""
        self.starts = np.zeros(links, dtype=np.intp)
        self.energy: float | None = None
        """Joules used by the pumps, where the model knows."""
        self.link_energy, self.other_energy = np.zeros(links), 0.0
        """Its parts: that of each link, and that of the pumps that belong to none."""
        self.failure: str | None = None
        """Why the model's results cannot be trusted from some moment on, if so."""

    def use_energy(self, by_link: Floats, other: float = 0.0) -> None:
        self.link_energy += by_link
        self.other_energy += other
        self.energy = float(self.link_energy.sum()) + self.other_energy


class Hydraulics(Protocol):
    @property
    def tally(self) -> Tally: ...

    @property
    def start_clock(self) -> float:
        """The time of day at which the model starts, in seconds from midnight."""

    @property
    def levels(self) -> Floats:
        """The true levels."""

    @property
    def flows(self) -> Floats:
        """The true flows."""

    @property
    def running(self) -> Bools:
        """The fixed-speed pumps that really turn."""

    def advance(self, seconds: float, setpoints: Setpoints, upsets: Upsets) -> None:
        """Let `seconds` pass with these in force."""

    def close(self) -> None: ...
