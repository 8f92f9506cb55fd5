"""Says in the plant's words why a link carries what it does."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Bools
from controller.law.network import Network
from controller.law.stations import WAITS
from controller.site.model import Link
from controller.site.units import show_time
from controller.supervisor.link_faults import Action
from controller.supervisor.readings import STATUS_WORDS, Quality
from controller.supervisor.snapshot import Shortage, Snapshot

_NOTICEABLE = 1e-3  # of max_flow


def listing(items: Sequence[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def near_limit(network: Network, limit: int) -> str:
    """`limit` is a value of `Holds.limit`."""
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
    if words := snapshot.links.unproven.get(link):
        return f"{_unknown(snapshot, link)}: {words}"
    return _stopped(snapshot, link) or _changed(snapshot, link)


def _unknown(snapshot: Snapshot, link: int) -> str:
    """For a link whose setpoint does not tell its flow. Its meter still may."""
    meter = float(snapshot.links.meters[link])
    return "flow unknown" if np.isnan(meter) else f"its meter shows {snapshot.site.units.flow.show(meter)}"


def _stopped(snapshot: Snapshot, link: int) -> str | None:
    faults, wanted = snapshot.links.faults, snapshot.decision.stages.wanted[link]
    one_way = snapshot.network.min_flow[link] == 0
    idle_way = Action.NOT_BACKWARDS if one_way or wanted > 0 else Action.NOT_FORWARDS
    fault = next((row for row in faults.rows(link) if row.words and row.action != idle_way), None)
    if fault is None:
        return None
    network, tanks = snapshot.network, snapshot.tanks
    at_tail, at_head = (network.zone_of == ends[link] for ends in (network.tails, network.heads))
    unknown = (
        (at_tail | at_head) & np.isnan(snapshot.decision.volumes)[network.zone_of] & (tanks.quality != 0)
    )
    tank = int(np.argmax(unknown))
    why = tanks.sensor_faults.get(tank) or Quality(tanks.quality[tank]).meaning
    gives, takes = (at_head, at_tail) if fault.action == Action.NOT_BACKWARDS else (at_tail, at_head)
    return fault.words.format(
        unknown=_unknown(snapshot, link),
        state=_unknown(snapshot, link) if snapshot.links.unknown[link] else "stopped",
        status=STATUS_WORDS[snapshot.links.not_ready_as.get((link, None))],
        device=snapshot.link_devices[link],
        tank=snapshot.tank_names[tank],
        why=why + ", and its estimate has run out" * (tank in tanks.expired),
        switch=_active_switch(snapshot, np.array((gives, takes))),
    )


def _active_switch(snapshot: Snapshot, among: Bools) -> str:
    switches = snapshot.tanks.switches
    for row, tank in np.argwhere(among & (switches == 1)).tolist():
        return f"the {('low', 'high')[row]} switch of {snapshot.tank_names[tank]}"
    return "a level switch"


def _in_steps(link: Link) -> str:
    if link.pumps and not link.has_drives:
        return "its pumps run in whole stages"
    if link.pumps > 1:
        return "it is too near to that flow to start or stop a pump"
    return "it is off, or at its minimum"


def _changed(snapshot: Snapshot, link: int) -> str | None:
    network, decision = snapshot.network, snapshot.decision
    wanted, sent, little = (
        decision.stages.wanted[link],
        decision.flows[link],
        _NOTICEABLE * network.max_flow[link],
    )
    if abs(wanted - sent) <= little:
        return None
    at = snapshot.site.units.flow.show(sent)
    if wanted * sent > 0 and abs(wanted) > abs(sent) >= network.max_flow[link] - little:
        return f"at {at}: that is its full flow"
    if decision.holds.limit is not None and decision.holds.limit[link] >= 0:
        return f"held to {at}: {near_limit(network, decision.holds.limit[link])}"
    if link in decision.holds.waiting:
        return f"at {at}: {WAITS[decision.holds.waiting[link]]}"
    bounded = min(max(wanted, decision.stages.low[link]), decision.stages.high[link])
    if abs(bounded - decision.stages.straight[link]) > little:
        return f"cut to {at}: the rest would only go round in a circle"
    equipment = snapshot.site.links[snapshot.link_names[link]]
    if (equipment.pumps or equipment.min_flow) and abs(bounded - sent) > little:
        return f"at {at}: {_in_steps(equipment)}"
    if abs(decision.stages.eased[link] - decision.stages.straight[link]) > little:
        return f"at {at}: easing to its new flow"
    if equipment.kind == "valve" and abs(sent) < network.max_flow[link] - little:
        return f"at {at}: the head gives no more" if sent else "at rest: water does not run uphill"
    if equipment.kind == "pump" and wanted < 0:
        return "at rest: a pump cannot run backwards"
    if decision.stages.high[link] < network.max_flow[link] and equipment.pumps:
        return f"held to {at}: its other pumps are out of service"
    return f"at {at}: that is all that it can give"
