"""Says in the plant's words why a link carries what it does."""

from collections.abc import Sequence

import numpy as np

from controller.law.network import Network
from controller.service.readings import Quality
from controller.service.snapshot import Shortage, Snapshot
from controller.site.units import show_time

_NOTICEABLE = 1e-3  # of max_flow


def listing(items: Sequence[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def near_limit(network: Network, limit: int) -> str:
    """`limit` is a value of `Decision.held_by`."""
    side = "maximum" if limit >= network.nodes else "minimum"
    return f"{network.names[limit % network.nodes]} is near its {side}"


def shortage_text(network: Network, shortage: Shortage) -> str:
    names = listing([network.names[zone] for zone in shortage.zones])
    lacks = f" by {network.site.units.flow.show(shortage.missing)}" if shortage.missing else ""
    left = (
        f"{show_time(shortage.seconds)} left to the minimum" if shortage.seconds else "the minimum is reached"
    )
    return f"demand at {names} exceeds the supply{lacks}: {shortage.cause}; {left}"


def cause(snapshot: Snapshot, link: int) -> str | None:
    """Why the link is stopped, or why its flow is not the wanted one. None when it is."""
    return _stopped(snapshot, link) or _changed(snapshot, link)


def _stopped(snapshot: Snapshot, link: int) -> str | None:
    network = snapshot.network
    if snapshot.lost and (device := snapshot.link_devices[link]) in snapshot.lost:
        return f"{'flow unknown' if snapshot.unknown[link] else 'stopped'}: device {device} is lost"
    if not snapshot.ready[link]:
        return "out of control: its status does not say ready (local mode, or tripped)"
    if snapshot.modes[link] == "off":
        return "stopped: switched off by an operator"
    if snapshot.decision.blind[link]:
        at_ends = (network.zone_of == network.tails[link]) | (network.zone_of == network.heads[link])
        tank = int(np.argmax(at_ends & (snapshot.quality != Quality.GOOD)))
        meaning = Quality(snapshot.quality[tank]).meaning
        return f"stopped: the level of {snapshot.tank_names[tank]} is unknown ({meaning})"
    return None


def _changed(snapshot: Snapshot, link: int) -> str | None:
    network, decision = snapshot.network, snapshot.decision
    wanted, sent, little = decision.wanted[link], decision.flows[link], _NOTICEABLE * network.max_flow[link]
    if abs(wanted - sent) <= little:
        return None
    at = snapshot.site.units.flow.show(sent)
    if decision.held_by is not None and decision.held_by[link] >= 0:
        return f"held to {at}: {near_limit(network, decision.held_by[link])}"
    if link in decision.waiting:
        return f"at {at}: a pump waits out its minimum {decision.waiting[link]} time"
    bounded = min(max(wanted, decision.low[link]), decision.high[link])
    if abs(bounded - decision.straight[link]) > little:
        return f"cut to {at}: the rest would only go round in a circle"
    equipment = snapshot.site.links[snapshot.link_names[link]]
    if (equipment.pumps or equipment.min_flow) and abs(bounded - sent) > little:
        return f"at {at}: " + (
            "its pumps run in whole stages" if equipment.pumps else "it is off, or at its minimum"
        )
    if abs(decision.eased[link] - decision.straight[link]) > little:
        return f"at {at}: easing to its new flow"
    if equipment.kind == "valve" and abs(sent) < network.max_flow[link] - little:
        return f"held to {at}: " + ("water does not run uphill" if not sent else "the head gives no more")
    if equipment.kind == "pump" and wanted < 0:
        return "at rest: a pump cannot run backwards"
    return f"held to {at}: that is its capacity"
