"""What the two instances tell each other, as JSON. Each record has format 1, and unknown keys are ignored."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()


class Term(_Record):
    """One stretch for which an instance is active. The state of a later term replaces that of an earlier."""

    number: Annotated[int, Field(ge=0)] = 0
    author: str = ""
    """Names a state directory on one machine, and so outlasts the process."""


class Member(_Record):
    """An instance that is in touch with etcd."""

    author: str
    console: Annotated[str, Field(pattern=r"^https?://[\w.:\[\]%-]+$", max_length=300)]
    token: str
    """Lets the other instance ask this one's console whether it is active."""
    plant: dict[str, str]
    """A digest of each table of its site file that the two must agree on."""
    reaches: bool | None
    """Whether any device answers it. None if a standby may ask none."""
    has_reached: bool
    """One has been answering for some seconds, so the other instance would have found it too."""
    willing: bool
    """False once it is stopping."""
    hands_over: bool
    """It has stopped writing, and asks the other to take over."""
