"""A plant on the real clock. The water is moved on whenever someone looks at it or acts on it."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from plant_sim.devices.registers import Registers
from plant_sim.plant.plant import Plant

_REQUESTS_KEPT = 10_000


@dataclass(frozen=True)
class Request:
    """A request that reached a device, whether or not it was answered."""

    time: float
    """In seconds on the plant's clock."""
    device: str
    function: int
    address: int
    count: int
    values: tuple[int, ...]
    """What was written; empty for a read."""
    connection: int = 0
    """The connections of a plant are numbered as they are opened, from 1. Each UDP datagram counts as one."""


class LivePlant:
    def __init__(self, plant: Plant, wait_for_master: bool) -> None:
        """With `wait_for_master`, time stands still until the first request."""
        self.plant = plant
        self.registers = Registers(plant)
        self.requests: deque[Request] = deque(maxlen=_REQUESTS_KEPT)
        self.connections = count(1)
        self.on_reboot: Callable[[str], None] = lambda device: None
        self.started: float | None = None
        self._waits = wait_for_master
        # The requests of one cycle come in a burst, and need not each move a large plant.
        self._grain = min(plant.site.control.period / 50, 0.01)
        plant.on_forget = self._forget

    def start(self, by_master: bool = False) -> None:
        if self.started is None and (by_master or not self._waits):
            self.started = time.monotonic()

    def catch_up(self, exactly: bool = False) -> None:
        now = 0.0 if self.started is None else time.monotonic() - self.started
        if exactly or now - self.plant.time >= self._grain:
            self.registers.drive_plant()
            self.plant.advance_to(now)
            self.registers.show_fallbacks()
            self.registers.expire()

    def _forget(self, device: str, rebooted: bool) -> None:
        registers = self.registers
        registers.forget(device, rebooted)
        if rebooted:
            if device in registers.counters:
                registers.write([registers.counters[device]], [0])
            self.on_reboot(device)
