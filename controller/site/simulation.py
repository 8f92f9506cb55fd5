"""The [sim] tables of a site file: the truth about the plant, which the controller never uses."""

from typing import Annotated, Literal

from pydantic import Field

from controller.site import fields as f
from controller.site.endpoint import Url
from controller.site.sections import Section
from controller.site.table_column import TableColumn


class Pattern(Section):
    step: f.PositiveTime
    factors: Annotated[tuple[f.Number, ...], Field(min_length=1)]
    """Each multiplies the demand for one step; then the pattern repeats."""


class Measured(TableColumn):
    """One column of a CSV or xlsx file that has a time on each row."""

    unit: f.FlowUnit
    max_gap: f.Time = Field(default_factory=lambda: 7 * 86400.0)
    """The longest stretch without readings that may be filled in. Default 7 d."""


class SimTank(Section):
    initial_level: f.Length | None = None
    """Default: halfway between the limits."""
    demand: f.SignedFlow = 0.0
    """Negative for water that runs in by itself."""
    pattern: str | None = None
    measured: Measured | None = None
    """Demand from a file, in place of `demand` and `pattern`."""
    leak: f.Flow = 0.0
    """Through a hole in the floor, when the tank is full to its height."""
    noise: f.Length = 0.0
    """Each reading is off by up to this much, uniformly."""
    resolution: f.Length = 0.0


class SimLink(Section):
    lag: f.Time | None = None
    """Default: the link's declared lag."""
    flow_error: f.SignedShare = 0.0


class Pipe(Section):
    """An orifice that nobody controls: flow = coefficient * area * sqrt(2 g * difference in head)."""

    tail: str = Field(alias="from")
    head: str = Field(alias="to")
    area: f.Area
    coefficient: Annotated[f.Number, Field(gt=0)] = 0.6


class SimDevice(Section):
    url: Url | None = None
    """Where the simulator serves it, such as the other end of a serial cable."""
    certificate: f.File | None = None
    key: f.File | None = None
    on_timeout: Annotated[Literal["trip", "stop"], f.lower_case] = "trip"
    """After its own communication timeout, a drive needs a reset if it trips, and only `off` if it stops."""


class Epanet(Section):
    """An EPANET model, which the simulator steps in place of its own physics."""

    model: f.File
    tanks: dict[str, str] = Field(default_factory=dict)
    """The model's ID for each tank. Default: the tank's name."""
    links: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """The model's IDs for each link: one for each pump of a station. Default: the link's name."""
    bypasses: dict[str, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """For a link, the IDs of pipes or valves in the model that are open exactly while it is at rest."""
    series: dict[str, tuple[Annotated[tuple[str, ...], Field(min_length=1)], ...]] = Field(
        default_factory=dict
    )
    """For a link, stations of the model that run along with it, each as the IDs of its pumps."""


class Simulation(Section):
    seed: Annotated[f.Whole, Field(ge=0)] = 0
    epanet: Epanet | None = None
    tanks: dict[str, SimTank] = Field(default_factory=dict)
    links: dict[str, SimLink] = Field(default_factory=dict)
    pipes: dict[f.Name, Pipe] = Field(default_factory=dict)
    patterns: dict[f.Name, Pattern] = Field(default_factory=dict)
    devices: dict[str, SimDevice] = Field(default_factory=dict)
