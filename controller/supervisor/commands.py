"""What an operator can ask of the service. Values are in SI units.

    mode     the link's wanted flow is     on entering it
    auto     its PI term                   eases from the present flow
    manual   the operator's flow           keeps the present flow, or eases to a given one
    off      zero                          stops at once

The level limits bind in every mode. `tags` says what a tag forbids.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from controller.errors import UserError

Mode: TypeAlias = Literal["auto", "manual", "off"]

LONGEST_OVERRIDE = 86_400.0


class CommandError(UserError):
    """A command was refused, and nothing changed."""


@dataclass(frozen=True, kw_only=True)
class Signature:
    """Who gave a command, why, and when in Unix time."""

    user: str
    note: str
    since: float


@dataclass(frozen=True, kw_only=True)
class Tag(Signature):
    id: str
    subject: str
    """The link, or "link/pump", by the name that it had when the tag was hung."""


@dataclass(frozen=True)
class SetMode:
    link: str
    mode: Mode
    flow: float | None = None
    """For manual. None keeps the present flow."""
    override: float | None = None
    """For manual: the seconds for which it runs past a level that is not measured. Its mode then returns."""
    by: Signature | None = field(default=None, compare=False)


@dataclass(frozen=True)
class StopAll:
    """Sets every link to off, and remembers what each was."""

    by: Signature | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Resume:
    """Gives links back what they were before Stop all. One whose mode was lost goes to auto, if named."""

    links: tuple[str, ...] | None = None
    """None stands for all that wait for it."""
    last_stop: float | None = None
    """The time of the latest Stop all that the operator knows of."""
    by: Signature | None = field(default=None, compare=False)


@dataclass(frozen=True)
class TagOut:
    link: str
    pump: str | None
    """None for the whole link."""
    tag: Tag


@dataclass(frozen=True)
class RemoveTag:
    id: str
    by: Signature


@dataclass(frozen=True)
class SetTarget:
    source: str
    target: float


@dataclass(frozen=True)
class TrustSensor:
    """Takes back the verdict that a tank's main sensor is frozen or wrong."""

    tank: str


@dataclass(frozen=True)
class ResetPump:
    """Returns a pump to service after a trip or a failure to start, and has its `reset` value written."""

    link: str
    pump: str | None = None
    """It may be left out for a link that has only one."""

    def pump_in(self, names: Sequence[str]) -> str:
        """The name that is meant, for a link with these pumps. One that was given is not checked."""
        if not names:
            raise CommandError(
                f"{self.link} has no run point and no list of pumps, so there is nothing to reset"
            )
        if self.pump is None and len(names) > 1:
            raise CommandError(f"{self.link} has several pumps; name one of {', '.join(names)}")
        return names[0] if self.pump is None else self.pump


Command: TypeAlias = SetMode | StopAll | Resume | TagOut | RemoveTag | SetTarget | TrustSensor | ResetPump


def is_urgent(command: Command) -> bool:
    """Whether it should not wait for the next cycle: it stops something, or changes the tags on show."""
    return isinstance(command, StopAll | TagOut | RemoveTag) or (
        isinstance(command, SetMode) and command.mode == "off"
    )
