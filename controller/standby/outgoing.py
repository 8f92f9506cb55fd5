"""The values that wait to be written to etcd, and those who wait to hear of it."""

import asyncio
from collections.abc import Callable, Collection
from typing import TypeAlias

Make: TypeAlias = Callable[[], bytes]
Then: TypeAlias = Callable[[bool], None]

_PATIENCE = 3.0  # seconds, after which an operator hears that the other instance would not have a command
_TOGETHER = ("state", "memos")
"""Any others are large, and go one at a time."""


class Outgoing:
    """It belongs to the event loop."""

    def __init__(self, on_unshared_stop: Callable[[bool], None]) -> None:
        """That hears when a stop has failed to reach etcd, and when it has got there after all."""
        self._on_unshared_stop = on_unshared_stop
        self._values: dict[str, Make] = {}
        self._latest: dict[str, Make] = {}
        self._waiting: list[tuple[Then, asyncio.TimerHandle]] = []
        self._stops = self._stops_shared = 0

    def __bool__(self) -> bool:
        return bool(self._values)

    @property
    def is_awaited(self) -> bool:
        return bool(self._waiting)

    def add(self, name: str, make: Make, then: Then | None = None, stops: bool = False) -> None:
        """`stops`: it holds something back that the other instance would otherwise start."""
        self._values[name] = self._latest[name] = make
        self._stops += stops
        if then or stops:
            timer = asyncio.get_running_loop().call_later(_PATIENCE, self.failed)
            self._waiting.append((then or (lambda _: None), timer))

    def add_missing(self, present: Collection[str]) -> None:
        """etcd may have been set up anew."""
        self._values |= {name: make for name, make in self._latest.items() if name not in present}

    def take(self) -> tuple[dict[str, Make], Callable[[], None]]:
        """The next values to write, and what to call once they are written."""
        names = [name for name in _TOGETHER if name in self._values] or [next(iter(self._values))]
        batch = {name: self._values[name] for name in names}
        waiting, stops = list(self._waiting), self._stops

        def written() -> None:
            self._values = {name: make for name, make in self._values.items() if batch.get(name) is not make}
            self._stops_shared = stops
            if stops == self._stops:
                self._on_unshared_stop(False)
            self._answer([each for each in self._waiting if each in waiting], True)

        return batch, written

    def failed(self) -> None:
        if self._stops > self._stops_shared:
            self._on_unshared_stop(True)
        self._answer(list(self._waiting), False)

    def forget(self) -> None:
        """Another instance has taken over, and its values count."""
        self._values, self._latest, self._stops_shared = {}, {}, self._stops
        self.failed()

    def _answer(self, waiting: list[tuple[Then, asyncio.TimerHandle]], shared: bool) -> None:
        self._waiting = [each for each in self._waiting if each not in waiting]
        for then, timer in waiting:
            timer.cancel()
            then(shared)
