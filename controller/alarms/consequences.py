"""Finds the shortages that ask for nothing while there is still time.

One that only follows from faults with alarms of their own, which have cut off the supply, is folded under its
cause. One that is a mere peak of demand is no alarm. Nothing else is held back: a level alarm means that time
has run short already, and a supply that goes on but falls short is news whatever else has failed.
"""

from collections.abc import Collection, Iterator

import numpy as np

from controller.alarms.evidence import flow_unknown_at, pump_alarm, status_alarm
from controller.alarms.keys import Key
from controller.alarms.messages import pump_subject
from controller.supervisor import Shortage, Snapshot

NOTICE = 4 * 3600.0
"""A shortage with less time than this to the minimum always has an alarm of its own."""
_PEAK_SLACK = 0.1  # a demand that is worked out from the levels and the pumps' ratings is no better than this


class Consequences:
    def __init__(self, grace: float) -> None:
        """A shortage may outlast its cause by `grace` seconds before it is seen to be over."""
        self._grace = grace
        self._found: dict[Key, tuple[Key, float]] = {}

    def find(self, snapshot: Snapshot, holding: Collection[Key]) -> dict[Key, Key]:
        """The cause of each."""
        network, before, self._found = snapshot.network, self._found, {}
        for shortage in snapshot.zones.shortages:
            if shortage.seconds <= NOTICE:
                continue
            key = Key("shortage", network.names[min(shortage.zones)])
            at_head, at_tail = np.isin((network.heads, network.tails), shortage.zones)
            supplies = np.flatnonzero((at_head != at_tail) & (at_head | (network.min_flow < 0))).tolist()
            causes = [next((k for k in _stops(snapshot, link) if k in holding), None) for link in supplies]
            if causes and causes[0] and all(causes):
                self._found[key] = causes[0], snapshot.time
            elif key in before and snapshot.time - before[key][1] <= self._grace:
                self._found[key] = before[key]
        return {key: cause for key, (cause, _) in self._found.items()}


def is_mere_peak(snapshot: Snapshot, shortage: Shortage) -> bool:
    """Whether the tanks only do their job: the supply meets the mean demand, and they bridge a stated peak.

    A burst, or a pump that has failed unseen, looks like more demand than the site says there can be.
    """
    network, zones, flows = snapshot.network, list(shortage.zones), snapshot.decision.flows
    if shortage.seconds <= NOTICE or any(flow_unknown_at(snapshot, zone) for zone in zones):
        return False
    supply = network.net_inflow(flows)[zones].sum()
    doubt = np.abs(flows * network.flow_tolerance)[np.isin(network.heads, zones)].sum()
    stated = network.max_demand[zones].sum()
    is_stated = supply + shortage.missing <= stated + max(doubt, _PEAK_SLACK * stated)
    return bool(is_stated and 0 < network.mean_demand[zones].sum() <= supply)


def _stops(snapshot: Snapshot, link: int) -> Iterator[Key]:
    """The alarms that would account for a stopped link."""
    if not snapshot.links.faults.stopped[link] or snapshot.links.modes[link] == "off":
        return
    network = snapshot.network
    yield Key("device_lost", snapshot.link_devices[link] or "")
    for zone in (network.tails[link], network.heads[link]):
        if zone < network.zones and np.isnan(snapshot.decision.volumes[zone]):
            yield Key("estimate_ending", network.names[zone])
            for name in snapshot.site.zones[network.names[zone]]:
                yield Key("bad_sensor", name)
                if level := snapshot.site.tanks[name].level:
                    yield Key("device_lost", level.device)
    for pump in snapshot.links.pump_faults:
        if pump[0] == link:
            yield Key(pump_alarm(snapshot, *pump), pump_subject(snapshot, *pump))
    yield status_alarm(snapshot, link)
