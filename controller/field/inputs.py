"""From the register image to readings in SI units."""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate

import numpy as np

from controller.arrays import Bools, Floats, Words
from controller.law.network import column
from controller.modbus.plan import Plan
from controller.site.model import NamedPoint, Site
from controller.site.points import LevelSwitch, Status
from controller.supervisor import LevelReadings, NotReady, Place, PumpReadings, Quality, Readings


class Image:
    """The registers as they were last read."""

    def __init__(self, plan: Plan) -> None:
        self.words: Words = np.zeros(plan.size, dtype=np.uint16)
        self.good: Bools = np.zeros(len(plan.blocks), dtype=bool)
        """Whether the last read of each block succeeded."""
        self.read_at: Floats = np.full(len(plan.blocks), -np.inf)


class _Role:
    """The points that have one role. Each fills its own slot in an array of `size` readings."""

    def __init__(
        self, site: Site, plan: Plan, role: str, size: int, slot: Callable[[NamedPoint], int]
    ) -> None:
        self.points, self._size = plan.with_role(role), size
        self.codec, self.blocks = plan.codec(self.points), plan.block_numbers(self.points)
        self.slots = np.array([slot(named) for named in self.points], dtype=np.intp)
        devices = [site.devices[named.point.device] for named in self.points]
        self._age_limit = np.array([device.age_limit(site.control.period) for device in devices])
        points = [named.point for named in self.points]
        pairs = [(n, x) for n, point in enumerate(points) if isinstance(point, Status) for x in point.ready]
        self._ready_point, self._ready_value = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._reasons: dict[int, dict[float, NotReady]] = {
            n: {float(value): why for value, why in p.reasons.items()}
            for n, p in enumerate(points)
            if isinstance(p, Status) and p.reasons
        }
        self._masked_sentinels = any(point.bits and point.invalid for point in points)
        self._inverted = np.array([isinstance(p, LevelSwitch) and p.invert for p in points], dtype=bool)

    def young(self, image: Image, now: float) -> Bools:
        young: Bools = now - image.read_at[self.blocks] <= self._age_limit
        return young

    def current(self, image: Image, now: float) -> Bools:
        current: Bools = image.good[self.blocks] & self.young(image, now)
        return current

    def spread(self, values: Floats | Bools, valid: Bools | bool = True, absent: float = np.nan) -> Floats:
        """NaN where a point's value is not valid, and `absent` in the slots that have no point."""
        spread = np.full(self._size, absent)
        spread[self.slots] = np.where(valid, values, np.nan)
        return spread

    def ready(self, image: Image, now: float) -> Floats:
        says_so, raw = np.zeros(len(self.points), dtype=bool), self.codec.raw(image.words)
        says_so[self._ready_point[raw[self._ready_point] == self._ready_value]] = True
        if self._masked_sentinels:  # the bits of a word that means "no reading" may look ready
            says_so &= ~self.codec.no_reading(image.words, raw)
        return self.spread(says_so, self.young(image, now), absent=1.0)

    def reasons(self, image: Image, now: float) -> Iterator[tuple[NamedPoint, NotReady]]:
        """The statuses that tell why they do not say ready."""
        if self._reasons:
            raw = self.codec.raw(image.words)
            valid = self.young(image, now) & ~self.codec.no_reading(image.words, raw)
            for number, reasons in self._reasons.items():
                if valid[number] and (why := reasons.get(raw.item(number))):
                    yield self.points[number], why

    def contacts(self, image: Image, valid: Bools) -> Floats:
        raw = self.codec.raw(image.words)
        return self.spread((raw != 0) != self._inverted, valid & ~self.codec.no_reading(image.words, raw))

    def levels(self, image: Image, tolerance: Floats) -> LevelReadings:
        raw, read_at = self.codec.raw(image.words), image.read_at[self.blocks]
        found = self.codec.beyond_range(raw, tolerance[self.slots]) * np.intp(Quality.OUT_OF_RANGE)
        found[self.codec.no_reading(image.words, raw)] = Quality.INVALID
        found[read_at == -np.inf] = Quality.NO_REPLY
        if len(found) == self._size:
            return LevelReadings(values=self.codec.to_si(raw), quality=found, read_at=read_at)
        quality = np.full(self._size, Quality.NO_REPLY, dtype=np.intp)
        quality[self.slots] = found
        values, read_at = self.spread(self.codec.to_si(raw)), self.spread(read_at, absent=-np.inf)
        return LevelReadings(values=values, quality=quality, read_at=read_at)


class Inputs:
    def __init__(self, site: Site, plan: Plan) -> None:
        tanks = {name: number for number, name in enumerate(site.tanks)}
        self._links = links = {name: number for number, name in enumerate(site.links)}
        *firsts, pumps = accumulate((link.pumps for link in site.links.values()), initial=0)
        self._levels, self._backups, self._low_switches, self._high_switches = (
            _Role(site, plan, role, len(tanks), lambda named: tanks[named.owner])
            for role in ("level", "backup_level", "low_switch", "high_switch")
        )
        self._meters, self._statuses = (
            _Role(site, plan, role, len(links), lambda named: links[named.owner])
            for role in ("meter", "status")
        )
        self._pump_statuses, self._running = (
            _Role(site, plan, role, pumps, lambda named: firsts[links[named.owner]] + (named.pump or 0))
            for role in ("pump_status", "running")
        )
        self._tolerance = column(site.tanks.values(), "tolerance")
        self._meter_margin = (column(site.links.values(), "max_flow") / 50)[self._meters.slots]
        self._no_meters = np.full(len(links), np.nan)
        self._all_ready = np.ones(len(links), dtype=bool)

    def readings(self, image: Image, lost: Mapping[str, str], now: float) -> Readings:
        return Readings(
            levels=self._levels.levels(image, self._tolerance),
            meters=self._flows(image, now) if self._meters.points else self._no_meters,
            ready=self._statuses.ready(image, now) == 1 if self._statuses.points else self._all_ready,
            lost=lost,
            backup_levels=self._backups.levels(image, self._tolerance) if self._backups.points else None,
            switches=self._switches(image, now),
            pumps=self._pumps(image, now),
            not_ready_as=self._not_ready_as(image, now),
        )

    def _not_ready_as(self, image: Image, now: float) -> dict[Place, NotReady]:
        roles = self._statuses, self._pump_statuses
        return {(self._links[p.owner], p.pump): why for role in roles for p, why in role.reasons(image, now)}

    def _flows(self, image: Image, now: float) -> Floats:
        role = self._meters
        raw = role.codec.raw(image.words)
        bad = role.codec.no_reading(image.words, raw) | role.codec.beyond_range(raw, self._meter_margin)
        return role.spread(role.codec.to_si(raw), role.current(image, now) & ~bad)

    def _switches(self, image: Image, now: float) -> Floats | None:
        low, high = self._low_switches, self._high_switches
        if not (low.points or high.points):
            return None
        return np.stack([role.contacts(image, role.young(image, now)) for role in (low, high)])

    def _pumps(self, image: Image, now: float) -> PumpReadings | None:
        statuses, running = self._pump_statuses, self._running
        if not (statuses.points or running.points):
            return None
        return PumpReadings(
            ready=statuses.ready(image, now), running=running.contacts(image, running.current(image, now))
        )
