"""Hands each watched station what a cycle shows of it, and carries an operator's reset to its drive."""

from collections.abc import Collection, Mapping
from typing import Literal

import numpy as np

from controller.arrays import Bools
from controller.law.decision import Decision
from controller.site.model import Link, Site
from controller.supervisor.commands import CommandError
from controller.supervisor.pump_faults import KEPT_OFF, Seen, StationService, StationWatch, start_time
from controller.supervisor.readings import Place, Readings
from controller.supervisor.setpoints_in_force import SetpointsInForce
from controller.supervisor.snapshot import PumpFault

_OFF_AFTER_RESET = 3  # cycles, from the last in which the reset was still to be written
_AFTER_A_STALL = 2  # cycles: the readings of the first may be from before it


def is_watched(link: Link) -> bool:
    """Whether a station has something to judge its pumps by."""
    if link.run or link.has_drives or link.is_split or any(p.status or p.running for p in link.named_pumps):
        return True
    return bool(link.meter and (link.named_pumps or link.fail_to_start))


def _takes_reset(link: Link, pump: int) -> bool:
    return (
        bool(link.named_pumps) and (run := link.named_pumps[pump].run) is not None and run.reset is not None
    )


def why_no_reset(link: Link, pump: int, fault: PumpFault | None, lost: Collection[str]) -> str | None:
    """None if an operator may reset this pump now."""
    if fault and fault.local:
        return "is in local mode, which no reset ends; switch it to remote on site"
    if not _takes_reset(link, pump):
        if fault and fault.latched:
            return None
        remedy = "; reset it on site, or give its run point a reset value" if fault and link.coils else ""
        return f"has no latched fault to reset{remedy}"
    if (device := link.pump_devices[pump]) in lost:
        return f"cannot be reset while device {device} is lost; try again when it is back"
    # With neither point, a trip cannot be seen from here, so the operator's word is enough.
    can_tell = link.named_pumps[pump].status or link.named_pumps[pump].running
    return "has no fault to reset" if can_tell and not fault else None


class PumpWatch:
    def __init__(self, site: Site, in_force: SetpointsInForce, observing: bool) -> None:
        self._site, self._links, self._in_force = site, list(site.links.values()), in_force
        self._observing = observing
        self.stations: dict[int, StationWatch] = {}
        """By the number of the link."""
        self.first_pump: list[int] = np.cumsum([0, *(link.pumps for link in self._links)]).tolist()
        self.split = {number: link.pump_devices for number, link in enumerate(self._links) if link.is_split}
        """The stations that are on several devices, with the device of each pump."""
        self.drives = {j for j, link in enumerate(self._links) if link.run or link.has_drives}
        for number, link in enumerate(self._links):
            if link.pumps and is_watched(link):
                self.watch(number)
        self._all_ready, self._unsensed = [1.0] * self.first_pump[-1], [-1.0] * self.first_pump[-1]
        self._resetting: dict[tuple[int, int], int] = {}
        """By link and pump: the cycles for which it is still kept off."""
        self._timeouts = {
            name: device.watchdog.timeout
            for name, device in site.devices.items()
            if device.watchdog and device.watchdog.address is None
        }
        self._stalled: dict[str, int] = {}
        """Devices whose own timeout may have passed between two steps, with the cycles that this excuses."""

    def watch(self, link: int) -> StationWatch:
        """A station is also watched if it has a latched pump, whatever points the site gives it now."""
        if link not in self.stations:
            station, period = self._links[link], self._site.control.period
            self.stations[link] = StationWatch(station, period, self.first_pump[link], is_watched(station))
        return self.stations[link]

    def keep_off(self, link: int, pump: int) -> None:
        """Until it is reset."""
        self.watch(link).latched.setdefault(pump, KEPT_OFF)

    def cancel_reset(self, link: int, pump: int) -> None:
        self._in_force.resets.discard(self.first_pump[link] + pump)

    def unsensed(self) -> dict[int, float]:
        """The drives that only the levels can vouch for, each with the time that a start may take."""
        links = ((number, self._links[number]) for number in sorted(self.drives))
        return {j: start_time(x) for j, x in links if not (x.meter or any(p.running for p in x.named_pumps))}

    def reset(self, link: int, pump: int, lost: Collection[str]) -> None:
        station, name = self._links[link], list(self._site.links)[link]
        watch = self.stations.get(link)
        if watch and watch.latched.get(pump) == KEPT_OFF:  # its drive has nothing to be reset for
            del watch.latched[pump]
            return
        fault = watch.faults.get(pump) if watch else None
        if watch and pump in watch.latched:  # it may have been restored since the last step
            fault = PumpFault(words=watch.latched[pump], latched=True)
        elif fault and fault.latched:  # or reset
            fault = None
        if refusal := why_no_reset(station, pump, fault, lost):
            raise CommandError(
                f"{name if station.run else f'{station.pump_names[pump]} of {name}'} {refusal}"
            )
        self.watch(link).latched.pop(pump, None)
        if _takes_reset(station, pump) and not self._observing:
            self._in_force.resets.add(self.first_pump[link] + pump)
            self._resetting[link, pump] = _OFF_AFTER_RESET

    def update(
        self,
        last: Decision | None,
        readings: Readings,
        in_touch: Bools,
        water: Mapping[int, Literal["no flow", "unbidden"]],
        tagged: Collection[Place],
        elapsed: float,
    ) -> dict[int, StationService]:
        """`last` is the decision that was sent, if any. `in_touch` links have had their writes confirmed."""
        ready, running, services = self._all_ready, self._unsensed, {}
        if readings.pumps:
            ready, running = np.fmax((readings.pumps.ready, readings.pumps.running), -1.0).tolist()
        asked = last.running.tolist() if last else [False] * len(ready)
        if self._timeouts:
            self._stalled = {name: left - 1 for name, left in self._stalled.items() if left > 1}
            self._stalled |= {
                name: _AFTER_A_STALL for name, most in self._timeouts.items() if elapsed >= most
            }
        for link, watch in self.stations.items():
            on, drive = asked[watch.pumps], last.drive.item(link) if last else 0.0
            seen = Seen(
                asked=on,
                obeyed=self._obeyed(link, on, drive, readings, in_touch) if last else [False] * len(on),
                ready=ready[watch.pumps],
                running=running[watch.pumps],
                water=water.get(link),
            )
            if refused := self._in_force.refused_pumps:
                seen.refusing = [pump for pump in range(len(on)) if (link, pump) in refused]
            if tagged:
                seen.tagged = [p for p in range(len(on)) if (link, p) in tagged or (link, None) in tagged]
            if readings.not_ready_as:
                whys = ((pump, readings.not_ready_as.get((link, pump))) for pump in range(len(on)))
                seen.not_ready_as = {pump: why for pump, why in whys if why}
            if link in self.split:
                self._see_each_device(link, seen, readings.lost)
            if 0 in seen.ready and link in self.drives and in_touch.item(link):
                self._see_trips(link, seen)
            if self._stalled or self._resetting:
                self._excuse(link, seen, readings.lost)
            share = 1.0
            if watch.has_drives and drive:
                share = drive * self._links[link].max_flow / watch.flows[sum(on)]
            services[link] = watch.update(seen, readings.meters.item(link), share, elapsed)
        return services

    def _obeyed(
        self, link: int, asked: list[bool], drive: float, readings: Readings, in_touch: Bools
    ) -> list[bool]:
        """For each pump, whether its device is known to hold what was asked."""
        in_force, watch = self._in_force, self.stations[link]
        # A drive that confirms each start, and then drops it, has been told all the same.
        drops = (link in self.drives or link in self.split) and in_force.differs.item(link)
        if link in self.split:
            found = readings.found is not None and not np.isnan(readings.found.drive[link])
            doubts = zip(self.split[link], in_force.pump_doubtful[watch.pumps].tolist(), strict=True)
            heard = [not (found or doubtful or device in readings.lost) for device, doubtful in doubts]
            holds = ((in_force.pump_held[watch.pumps] > 0) == asked).tolist()
        else:
            held, heard = in_force.held.item(0, link), [in_touch.item(link)] * len(asked)
            # A drive's speed may wait within a deadband, which does not keep it from running.
            holds = [(held > 0) == (drive > 0) if watch.has_drives else abs(held - drive) < 1e-6] * len(asked)
        return [heard[pump] and (holds[pump] or (drops and on)) for pump, on in enumerate(asked)]

    def _see_each_device(self, link: int, seen: Seen, lost: Collection[str]) -> None:
        seen.lost = {pump: device for pump, device in enumerate(self.split[link]) if device in lost}
        seen.commanded = np.flatnonzero(self._in_force.pump_held[self.stations[link].pumps] > 0).tolist()

    def _see_trips(self, link: int, seen: Seen) -> None:
        """A drive may clear its command as it trips. So may a fired counter, which latches nothing."""
        for pump, device in enumerate(self._links[link].pump_devices):
            watchdog = self._site.devices[device].watchdog
            if seen.asked[pump] and seen.ready[pump] == 0 and not (watchdog and watchdog.address):
                seen.obeyed[pump] |= pump not in (seen.lost or ())

    def _excuse(self, link: int, seen: Seen, lost: Collection[str]) -> None:
        """A drive that has just been reset, or has tripped because nobody spoke to it, is not to blame."""
        seen.resetting = resetting = set[int]()
        for pump, device in enumerate(self._links[link].pump_devices):
            if left := self._resetting.pop((link, pump), 0):
                resetting.add(pump)
                if device in lost:
                    self.cancel_reset(link, pump)
                if left := left - (self.first_pump[link] + pump not in self._in_force.resets):
                    self._resetting[link, pump] = left
            if pump in resetting or device in self._stalled:
                seen.obeyed[pump] = False

    @property
    def faults(self) -> dict[tuple[int, int], PumpFault]:
        return {
            (link, pump): fault
            for link, watch in self.stations.items()
            for pump, fault in watch.faults.items()
        }

    @property
    def kept_off(self) -> frozenset[tuple[int, int]]:
        return frozenset(
            (link, pump)
            for link, watch in self.stations.items()
            for pump, words in watch.latched.items()
            if words == KEPT_OFF
        )
