"""All that a standby asks of the devices: whether their watchdog counters move, and whether they answer."""

import asyncio
import math
from dataclasses import dataclass

from controller.modbus.bus import Bus, DeviceError
from controller.site.machines import standby_may_read, witnesses
from controller.site.model import Device, Site
from controller.site.points import Address
from controller.standby.permit import now

_SLOWLY = 1.0  # seconds between two looks at a device that has no counter, or does not answer


@dataclass(kw_only=True)
class _Watch:
    is_witness: bool
    count: int | None = None
    """As last read."""
    since: float = math.inf
    """When that count was first seen."""
    asked_at: float = -math.inf
    """For the last reading."""
    moved_at: float = -math.inf
    answering_since: float = math.inf
    misses: int = 0


class Lookout:
    """Make it on the event loop. It only reads, and only from devices that take no harm from that."""

    def __init__(self, site: Site, buses: dict[str, Bus]) -> None:
        assert site.standby
        period, counters = site.control.period, set(witnesses(site))
        self._stillness = site.standby.stillness(period)
        self._pause = min(period / 2 + 0.1, self._stillness / 4)
        addresses = {
            each.point.device: each.point.address
            for each in site.points()
            if (each.role == "watchdog" and each.owner in counters)
            or (not counters and not each.is_written and standby_may_read(site.devices[each.point.device]))
        }
        self._watches = {name: _Watch(is_witness=name in counters) for name in addresses}
        self._counters = [watch for watch in self._watches.values() if watch.is_witness]
        self.misses_some_outputs = bool(site.driving_devices - counters)
        """Some links are driven by devices that are no witnesses."""
        self._buses = buses
        self._tasks = [
            asyncio.create_task(self._watch(self._watches[name], buses[name], site.devices[name], address))
            for name, address in addresses.items()
        ]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for bus in self._buses.values():
            bus.close()

    async def _watch(self, watch: _Watch, bus: Bus, device: Device, address: Address) -> None:
        while True:
            asked_at = now()
            try:
                count = int((await bus.read(device, address, 1))[0])
            except DeviceError as error:
                # A device may refuse half of a value of two registers, and is there all the same.
                self._note(watch, 0 if error.answered and not watch.is_witness else None, asked_at)
            else:
                self._note(watch, count, asked_at)
            if not watch.is_witness or asked_at - watch.since > self._stillness:
                bus.close_if_idle()  # a device that takes one connection may be keeping the active one out
            await asyncio.sleep(self._pause if watch.is_witness and watch.misses < 2 else _SLOWLY)

    def _note(self, watch: _Watch, count: int | None, asked_at: float) -> None:
        if count is None:
            watch.misses += 1
            if watch.misses > 1:
                watch.answering_since = math.inf
            return
        is_fresh = watch.count is not None and asked_at - watch.asked_at < self._stillness
        if count != watch.count or not is_fresh:
            watch.since = now()
            watch.moved_at = watch.since if is_fresh else watch.moved_at
        watch.count, watch.asked_at, watch.misses = count, asked_at, 0
        watch.answering_since = min(watch.answering_since, asked_at)

    def _current(self) -> list[_Watch]:
        recently = now() - 2 * self._pause - _SLOWLY
        return [watch for watch in self._counters if not watch.misses and watch.asked_at > recently]

    @property
    def has_witnesses(self) -> bool:
        return bool(self._counters)

    @property
    def counts(self) -> list[int]:
        """Of the counters that answer now."""
        return [watch.count for watch in self._current() if watch.count is not None]

    @property
    def last_counts(self) -> list[int]:
        """Of all that have ever answered."""
        return [watch.count for watch in self._counters if watch.count is not None]

    @property
    def moved_at(self) -> float:
        return max((watch.moved_at for watch in self._counters), default=-math.inf)

    @property
    def is_moving(self) -> bool:
        return now() - self.moved_at < self._stillness

    @property
    def has_seen_movement(self) -> bool:
        return self.moved_at > -math.inf

    @property
    def is_still(self) -> bool:
        """One counter has been read to stand still for long enough, and none has been seen to move."""
        stood = any(watch.asked_at - watch.since >= self._stillness for watch in self._current())
        return stood and not self.is_moving

    @property
    def has_tried_all(self) -> bool:
        return all(watch.count is not None or watch.misses for watch in self._counters)

    @property
    def is_blind(self) -> bool:
        return all(watch.misses > 1 for watch in self._counters)

    def reaches_for(self, seconds: float) -> bool | None:
        """Whether a device has been answering for so long. None if there is none to ask."""
        if not self._watches:
            return None
        return any(now() - watch.answering_since >= seconds for watch in self._watches.values())
