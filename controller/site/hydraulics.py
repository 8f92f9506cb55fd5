"""What a plan must know of the pipes, where the links' own flows and powers do not say enough."""

from typing import Annotated

from pydantic import Field

from controller.site import fields as f
from controller.site.links import MAX_PUMPS
from controller.site.sections import Section

MAX_PLANNED_TANKS = 500
MAX_EFFECTS = 20_000
MAX_PRESSURES = 200
MAX_COMBINATIONS = 64

_SignedPower = Annotated[float, f.measure("power")]


class Effect(Section):
    """One term of a linear model. All the terms that apply are added up."""

    running: dict[str, Annotated[f.Whole, Field(ge=0, le=MAX_PUMPS)]] = Field(default_factory=dict)
    """It applies only while these links run just so many pumps. For any other link, 1 is full flow."""
    per_fill: str | None = None
    """A tank. The term is multiplied by its volume, as a share of that at its height."""
    per_demand: f.Switch = False
    """The term is multiplied by the site's demand, as a share of the sum of each mean_demand."""
    inflow: dict[str, f.SignedFlow] = Field(default_factory=dict)
    """By tank: what it gains beyond the flows of its links."""
    power: dict[str, _SignedPower] = Field(default_factory=dict)
    """By link: what it takes beyond its `power`."""
    pressure: dict[str, f.Elevation] = Field(default_factory=dict)
    """By a name in `pressures`: its share of the pressure head there."""


class Hydraulics(Section):
    shut_when_full: tuple[str, ...] = ()
    """Tanks whose inlet closes by itself when they are full, so that a plan may fill them to the top."""
    pressures: dict[f.Name, f.Elevation] = Field(default_factory=dict)
    """The least pressure head that a plan keeps at each of these places."""
    demand: dict[str, Annotated[tuple[f.SignedFlow, ...], Field(min_length=24, max_length=24)]] = Field(
        default_factory=dict
    )
    """By tank: what it loses in each hour from 00:00 on, beyond its effects, until that is learnt."""
    effects: tuple[Effect, ...] = ()

    def groups(self) -> list[list[str]]:
        """The links that effects name, with those that are named together in one list."""
        group_of: dict[str, list[str]] = {}
        for named in dict.fromkeys(tuple(effect.running) for effect in self.effects):
            joined = list(dict.fromkeys(each for link in named for each in group_of.get(link, [link])))
            group_of |= dict.fromkeys(joined, joined)
        return list({id(group): group for group in group_of.values()}.values())
