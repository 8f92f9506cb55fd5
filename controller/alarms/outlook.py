"""What somebody who is woken by an alarm asks next: how long is there, and what is Stillwell doing?"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.alarms.keys import Key
from controller.alarms.messages import pumps_by_subject
from controller.arrays import Floats
from controller.law.network import Network
from controller.site.units import roughly
from controller.supervisor import Snapshot, cause

_MOST_LINKS = 3


@dataclass(frozen=True, kw_only=True)
class Prospect:
    seconds: float
    """Until the first tank could be empty, or spill."""
    lines: list[str]


class Outlook:
    """It keeps each zone's last reading, which is all there is to go by once a sensor has died."""

    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self._network: Network | None = None
        self._last_volumes: Floats = np.empty(0)
        self._last_at: Floats = np.empty(0)

    def see(self, snapshot: Snapshot | None) -> None:
        self._snapshot = snapshot
        if snapshot is None:
            return
        volumes = snapshot.zones.volumes
        if snapshot.network is not self._network:
            self._network = snapshot.network
            self._last_volumes, self._last_at = np.full((2, len(volumes)), np.nan)
        read = ~np.isnan(volumes)
        self._last_volumes[read], self._last_at[read] = volumes[read], snapshot.time

    def of(self, keys: Iterable[Key]) -> Prospect | None:
        """For whichever tank of these alarms has least time. None if they concern no tank."""
        if (snapshot := self._snapshot) is None:
            return None
        found = [
            (*self._time_left(snapshot, zone, rising), zone, rising)
            for zone, rising in {place for key in keys for place in _places(snapshot, key)}
        ]
        if not found:
            return None
        seconds, words, zone, rising = min(found)
        return Prospect(seconds=seconds, lines=list(filter(None, (words, _doing(snapshot, zone, rising)))))

    def _time_left(self, snapshot: Snapshot, zone: int, rising: bool) -> tuple[float, str]:
        network, name = snapshot.network, snapshot.network.names[zone]
        volume, age, verb = snapshot.zones.volumes[zone], 0.0, "is"
        if np.isnan(volume) and not snapshot.tanks.estimates.keys().isdisjoint(network.tanks_of[zone]):
            volume, verb = snapshot.decision.volumes[zone], "is estimated to be"
        if np.isnan(volume):
            volume, age, verb = self._last_volumes[zone], snapshot.time - self._last_at[zone], "was last"
        if np.isnan(volume):
            return 0.0, f"The time left at {name} is unknown."
        state = f"{name} {verb} {100 * volume / network.capacity[zone]:.0f} % full"
        flows, trend = snapshot.decision.flows, snapshot.zones.trend[zone]
        inwards = flows * ((network.heads == zone).astype(np.float64) - (network.tails == zone))
        if rising:
            rooms = {
                "its maximum": network.max_volume[zone] - volume,
                "full": network.capacity[zone] - volume,
            }
            worst, case = (
                network.max_inflow[zone] + inwards[inwards > 0].sum(),
                "At the most inflow and none out",
            )
        else:
            rooms = {"its minimum": volume - network.min_volume[zone], "empty": volume}
            worst, case = (
                network.mean_demand[zone] - inwards[inwards < 0].sum(),
                "At mean demand and no inflow",
            )
        # The trend lags behind a fault, so it counts only where it is the worse.
        rate = trend if rising else -trend
        rate, case = (rate, "At this rate") if rate > worst else (worst, case)
        if rate <= 0:
            return math.inf, f"{state}."
        times = {limit: float(room / rate - age) for limit, room in rooms.items()}
        ahead = (f"{case}: about {roughly(left)} to {limit}" for limit, left in times.items() if left >= 1)
        return max(times.values()), f"{state}. {next(ahead, 'There may be no time left')}."


def _places(snapshot: Snapshot, key: Key) -> set[tuple[int, bool]]:
    """The zones that an alarm puts at risk, each with whether the risk is a spill."""
    site, network = snapshot.site, snapshot.network
    tanks: list[int] = []
    links: list[int] = []
    match key.kind:
        case "device_lost":
            sensors = (tank.level for tank in site.tanks.values())
            tanks = [n for n, point in enumerate(sensors) if point and point.device == key.subject]
            links = [
                n for n, k in enumerate(site.links.values()) if key.subject in (k.device, *k.pump_devices)
            ]
        case "modes_unknown":
            links = list(snapshot.links.mode_lost)
        case "low_level" | "high_level" | "bad_sensor" | "sensors_disagree" if key.subject in site.tanks:
            tanks = [snapshot.tank_names.index(key.subject)]
        case "shortage" | "estimate_ending" | "unusual_demand" if key.subject in site.zones:
            tanks = [int(network.tanks_of[network.names.index(key.subject)][0])]
        case "channel_failed" | "price_file" | "no_plan":
            pass
        case _ if pump := pumps_by_subject(site).get(key.subject):
            links = [pump[0]]
        case _ if key.subject in site.links:
            links = [snapshot.link_names.index(key.subject)]
    zones = network.zone_of[tanks].tolist()
    if key.kind in ("low_level", "high_level", "shortage"):
        return {(zone, key.kind == "high_level") for zone in zones}
    filled = [zone for zone in (*zones, *network.heads[links].tolist()) if zone < network.zones]
    emptied = [zone for zone in (*zones, *network.tails[links].tolist()) if zone < network.zones]
    return {(zone, False) for zone in filled} | {(zone, True) for zone in emptied if network.max_inflow[zone]}


def _doing(snapshot: Snapshot, zone: int, rising: bool) -> str:
    network, said = snapshot.network, []
    at_head, at_tail = network.heads == zone, network.tails == zone
    links = np.flatnonzero(at_head | (at_tail & (rising | (network.min_flow < 0)))).tolist()
    for link in links[:_MOST_LINKS]:
        flow = snapshot.decision.flows[link]
        plainly = f"set to {snapshot.site.units.flow.show(flow)}" if flow else "at rest"
        by_hand = " (in manual)" if snapshot.links.modes[link] == "manual" else ""
        said.append(f"{snapshot.link_names[link]}{by_hand}: {cause(snapshot, link) or plainly}")
    more = f"; and {len(links) - _MOST_LINKS} more" if len(links) > _MOST_LINKS else ""
    return f"Control now: {'; '.join(said)}{more}." if said else ""
