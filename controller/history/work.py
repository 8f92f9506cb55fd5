"""What each link and pump did between two cycles, and how well that is known.

    what             is measured by         else is estimated from             and is unknown
    a pump runs      its `running` point    its command                        unless it is ready
    a link's flow    its meter              the pumps that run, or its setpoint
    a link's power                          the site's `power`

A command or a setpoint counts only while the device is known to follow it. Nothing counts under --observe.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, some, total
from controller.planning.power import PowerCurves
from controller.site.model import Site
from controller.supervisor import Snapshot

_MOVING = 0.05  # of max_flow: below this, a meter may be showing its own error


@dataclass(frozen=True, kw_only=True)
class Work:
    """By link, and by each pump of each station, in file order. NaN is "not known"."""

    flows: Floats
    metered: Bools
    watts: Floats
    """Zero for a link without `power`."""
    running: Floats
    """How many of a link's pumps run. A link that is no station is one pump."""
    sensed: Bools
    """Links whose `running` is measured."""
    pumps_running: Floats
    pumps_sensed: Bools


class WorkGauge:
    def __init__(self, site: Site) -> None:
        links = list(site.links.values())
        self._pumps = np.array([link.pumps for link in links], dtype=np.intp)
        self.link_of_pump = np.repeat(np.arange(len(links)), self._pumps)
        self._is_station = self._pumps > 0
        self._one_speed = self._is_station & ~np.array([link.has_drives for link in links], dtype=bool)
        self._stages = np.array([flow for x in links for flow in (x.flows_by_count if x.pumps else [0.0])])
        self._first_stage = np.cumsum(self._pumps + 1) - self._pumps - 1
        self._still = _MOVING * np.array([link.max_flow for link in links])
        self._devices = [link.devices for link in links]
        self._curves = PowerCurves(site) if any(link.power for link in links) else None

    def between(self, before: Snapshot, after: Snapshot) -> Work:
        """The first tells what was sent, and the second what came of it. For a moment, give one twice."""
        sent, blind = before.decision.flows, after.observing
        meters = after.links.meters * np.nan if blind else after.links.meters
        follows = self._follows(before, after)
        flows, running = np.where(follows, sent, np.nan), np.where(follows, sent != 0, np.nan)
        pumps, pumps_sensed, sensed = np.zeros(0), np.zeros(0, dtype=bool), np.zeros(len(sent), dtype=bool)
        if len(self.link_of_pump):
            asked, readings = before.decision.running, None if blind else after.links.pump_readings
            pumps = np.where(follows[self.link_of_pump], asked, np.nan)
            pumps_sensed = np.zeros(len(asked), dtype=bool)
            if readings:
                pumps_sensed = ~np.isnan(readings.running)
                pumps = np.where(pumps_sensed, readings.running, np.where(readings.ready == 1, pumps, np.nan))
            sensed = self._is_station & (self.per_link(pumps_sensed) == self._pumps)
            count, known = self.per_link(pumps == 1), follows | sensed
            running = np.where(self._is_station, np.where(known, count, np.nan), running)
            # The speed of a drive is known only while its station does just what it was told.
            flows[self._is_station & (count != self.per_link(asked))] = np.nan
            staged = known & (self._one_speed | (self._is_station & (count == 0)))
            flows[staged] = self._stages[self._first_stage + count.astype(np.intp)][staged]
        metered = ~np.isnan(meters)
        flows = np.where(metered, meters, flows)
        watts = running * 0.0
        if self._curves:
            watts += self._curves.watts(np.where(running == 0, 0.0, flows), running)
        return Work(
            flows=flows,
            metered=metered,
            watts=watts,
            running=running,
            sensed=sensed,
            pumps_running=pumps,
            pumps_sensed=pumps_sensed,
        )

    def per_link(self, pump_values: Floats | Bools) -> Floats:
        return total(self.link_of_pump, pump_values.astype(np.float64), len(self._pumps))

    def _follows(self, before: Snapshot, after: Snapshot) -> Bools:
        doubtful: Bools = before.links.unknown | after.links.unknown | after.observing
        if some(after.links.not_followed):
            # A worn pump gives less than was sent, but its meter still shows when it runs.
            meters = np.abs(after.links.meters)
            agrees = np.where(before.decision.flows != 0, meters > self._still, meters <= self._still)
            doubtful |= after.links.not_followed & ~agrees
        # A watchdog stops a link on a lost device, but that is also when somebody runs it by hand.
        if lost := before.devices.lost.keys() | after.devices.lost.keys():
            doubtful |= np.array([not lost.isdisjoint(devices) for devices in self._devices], dtype=bool)
        return ~doubtful
