"""One cycle's setpoints, sorted so that every reduction is written before any increase."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Words


class Gate:
    """Opens when the named devices have all arrived, or after `seconds`, whichever is first."""

    def __init__(self, names: Iterable[str], seconds: float) -> None:
        self._missing = set(names)
        self._open = asyncio.Event()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._open.set)
        self.arrive("")

    def arrive(self, name: str) -> None:
        self._missing.discard(name)
        if not self._missing:
            self._timer.cancel()
            self._open.set()

    async def wait(self) -> None:
        await self._open.wait()


@dataclass(frozen=True)
class Setting:
    """Setpoints for the whole site: as an image, as the value of each point, and as the ledger's bound."""

    words: Words
    values: Floats
    bound: Floats


@dataclass(frozen=True)
class Order:
    decided_at: float
    setting: Setting
    urgent: Bools | None
    """Links that are to stop, or that threaten a limit. None in an order that feeds no watchdog."""
    reduced: Gate
    done: Gate
    interim: Words | None
    """The image with only the reductions made. None if they are all in one request, which goes whole."""


def directions(old: Floats, new: Floats) -> tuple[Bools, Bools]:
    """Which points fall and which rise. One that reverses does both; from NaN, all but a stop is a rise."""
    before, after, reverses, unknown = np.abs(old), np.abs(new), old * new < 0, np.isnan(old)
    falls = (after < before) | reverses | (unknown & (new == 0))
    return falls, (after > before) | reverses | (unknown & (new != 0))


def halfway(old: Floats, new: Floats) -> Floats:
    """The values with every fall made, and no rise."""
    return np.where(old * new < 0, 0, np.where(np.abs(old) < np.abs(new), old, new))
