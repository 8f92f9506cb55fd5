"""The last cycle as the API gives it: SI units, Unix seconds, and null for what is unknown."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.alarms import Alarm
from controller.history.sampler import wall_time
from controller.service.calendar import around
from controller.site.model import Link
from controller.supervisor import (
    Estimate,
    Mode,
    PumpWord,
    Quality,
    Signature,
    Snapshot,
    Tag,
    cause,
    pump_states,
)


@dataclass
class EstimateState:
    level: float
    low: float
    high: float
    basis: Literal["zone", "demand", "disputed"]
    seconds_left: float | None


@dataclass
class TankState:
    level: float | None
    fill: float | None
    quality: str
    problem: str | None
    age: float | None
    net_inflow: float | None
    time_to_limit: float | None
    estimate: EstimateState | None = None
    on_backup: bool = False
    low_switch: bool | None = None
    high_switch: bool | None = None


@dataclass
class PumpState:
    name: str
    run: bool
    fault: str | None
    latched: bool
    resettable: bool
    speed: float | None
    state: PumpWord
    turning: bool | None
    run_time: float
    starts: int
    tags: tuple[Tag, ...]


@dataclass
class BeforeStop:
    mode: Mode
    manual_flow: float | None
    set_by: Signature | None


@dataclass
class LinkState:
    mode: Mode
    wanted: float
    flow: float
    flow_known: bool
    manual_flow: float | None
    meter: float | None
    opening: float | None
    cause: str | None
    override_left: float | None
    mode_lost: bool
    pumps: list[PumpState]
    tags: tuple[Tag, ...] = ()
    set_by: Signature | None = None
    before_stop: BeforeStop | None = None


@dataclass
class NextTarget:
    time: str
    target: float


@dataclass
class SourceState:
    target: float
    next: NextTarget | None


@dataclass
class DeviceState:
    lost: bool
    problem: str | None


@dataclass
class PairState:
    other_console: str | None
    why_no_switch: str | None


@dataclass
class State:
    revision: str
    cycle: int
    time: float
    stale: bool
    observing: bool
    tanks: dict[str, TankState]
    links: dict[str, LinkState]
    sources: dict[str, SourceState]
    devices: dict[str, DeviceState]
    alarms: tuple[Alarm, ...]
    stops: tuple[Signature, ...]
    stray_tags: tuple[Tag, ...]
    role: Literal["active", "standby"]
    pair: PairState | None


_QUALITIES = {int(q): (q.name.lower(), q.meaning if q else None) for q in Quality}
_SWITCH = {0.0: False, 1.0: True}


def _tanks(snapshot: Snapshot) -> dict[str, TankState]:
    network = snapshot.network
    trend = np.where(np.isnan(snapshot.zones.volumes), np.nan, snapshot.zones.trend)
    by_zone = network.fills(snapshot.zones.volumes), trend, snapshot.time_to_limit
    columns = (
        snapshot.tanks.levels,
        snapshot.tanks.quality,
        snapshot.tanks.age,
        *(values[network.zone_of] for values in by_zone),
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    states = [
        TankState(level, fill, *_QUALITIES[quality], age, inflow, seconds)
        for level, quality, age, fill, inflow, seconds in rows
    ]
    tanks = snapshot.tanks
    for tank, words in (*tanks.sensor_faults.items(), *tanks.disputes.items()):
        states[tank].problem = words
    for tank, estimate in tanks.estimates.items():
        states[tank].estimate = _estimate(estimate)
    for tank in tanks.on_backup:
        states[tank].on_backup = True
    if tanks.switches is not None:
        for state, pair in zip(states, tanks.switches.T.tolist(), strict=True):
            state.low_switch, state.high_switch = (_SWITCH.get(value) for value in pair)
    return dict(zip(snapshot.site.tanks, states, strict=True))


def _estimate(found: Estimate) -> EstimateState:
    return EstimateState(
        level=found.level, low=found.low, high=found.high, basis=found.basis, seconds_left=found.seconds_left
    )


def _speed(link: Link, flow: float, count: int) -> float | None:
    """The share of full speed that `count` pumps are asked for. A pump that takes a flow chooses its own."""
    if not link.has_drives or any(p.setpoint and p.setpoint.dimension == "flow" for p in link.named_pumps):
        return None
    if not count:
        return 0.0
    return float(np.interp(flow / link.stage_flows[count - 1], (link.least_share, 1), (link.min_speed, 1)))


def _station(snapshot: Snapshot, number: int, link: Link) -> Iterator[PumpState]:
    running = snapshot.decision.running[slice(*snapshot.first_pump[number : number + 2])].tolist()
    speed = _speed(link, snapshot.decision.flows[number], sum(running))
    for place, (pump, run) in enumerate(zip(pump_states(snapshot, number), running, strict=True)):
        fault = snapshot.links.pump_faults.get((number, place))
        yield PumpState(
            run=run,
            fault=fault.words if fault else None,
            latched=fault is not None and fault.latched,
            speed=None if speed is None else speed * run,
            **vars(pump),
        )


def _links(snapshot: Snapshot) -> dict[str, LinkState]:
    decision, links = snapshot.decision, snapshot.links
    columns = (
        decision.stages.wanted,
        decision.flows,
        ~snapshot.links.unknown,
        snapshot.links.manual,
        snapshot.links.meters,
        decision.drive,
    )
    rows = zip(
        snapshot.site.links.items(),
        snapshot.links.modes,
        *(column.tolist() for column in columns),
        strict=True,
    )
    states = {
        name: LinkState(
            mode, wanted, flow, known, manual, meter, abs(drive) if link.kind == "valve" and known else None,
            cause(snapshot, number), links.overrides.get(number), number in links.mode_lost,
            list(_station(snapshot, number, link)) if link.pumps else [],
            links.tags.get((number, None), ()), links.set_by.get(number),
        )
        for number, ((name, link), mode, wanted, flow, known, manual, meter, drive) in enumerate(rows)
    }  # fmt: skip
    for number, was in links.before_stop.items():
        flow = was.flow if was.mode == "manual" else None
        states[snapshot.link_names[number]].before_stop = BeforeStop(was.mode, flow, was.by)
    return states


def _sources(snapshot: Snapshot) -> dict[str, SourceState]:
    calendar, states = snapshot.site.calendar, {}
    for name, target in zip(snapshot.site.sources, snapshot.targets.tolist(), strict=True):
        states[name] = SourceState(target, None)
        if day := calendar.targets.get(name):
            _, coming = around(day, calendar.time_zone or "UTC", time.time())
            states[name].next = NextTarget(f"{coming.when:%H:%M}", coming.target)
    return states


def _without_the_plant(state: State) -> None:
    """A standby has the modes, the tags and the targets, but does not read the plant."""
    why = "this instance is the standby"
    state.tanks = {name: TankState(None, None, "no_reply", why, None, None, None) for name in state.tanks}
    state.devices = {}
    for link in state.links.values():
        link.wanted = link.flow = 0.0
        link.flow_known, link.meter, link.opening, link.cause = False, None, None, f"flow unknown: {why}"
        for pump in link.pumps:
            pump.run, pump.speed, pump.turning = False, None, None
            pump.state = pump.state if pump.state in ("tagged_out", "kept_off") else "unknown"


def state_view(
    snapshot: Snapshot,
    revision: str,
    alarms: tuple[Alarm, ...],
    stale: bool,
    pair: PairState | None = None,
    is_standby: bool = False,
) -> State:
    lost = snapshot.devices.lost
    state = State(
        revision=revision,
        cycle=snapshot.cycle,
        time=wall_time(snapshot),
        stale=stale,
        observing=snapshot.observing,
        tanks=_tanks(snapshot),
        links=_links(snapshot),
        sources=_sources(snapshot),
        devices={name: DeviceState(name in lost, lost.get(name)) for name in snapshot.site.devices},
        alarms=alarms,
        stops=snapshot.links.stops,
        stray_tags=snapshot.links.stray_tags,
        role="standby" if is_standby or snapshot.observing else "active",
        pair=pair,
    )
    if is_standby:
        _without_the_plant(state)
    return state
