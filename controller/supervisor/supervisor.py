"""One cycle's thinking, with no I/O and no clock. A later stage overrules an earlier one, never the reverse:

    readings -> levels (measured, backup or estimated) -> faults of links -> wanted flows -> pumps -> limits

The service and the offline simulator both run this.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from controller.arrays import Bools, Floats, some
from controller.forecast import Demand, LearntDemand, UnusualDemand
from controller.law.guard import Doubts
from controller.law.law import NO_EXCEPTIONS, Exceptions, Law
from controller.site.model import Site
from controller.supervisor.actual_flows import ActualFlows
from controller.supervisor.commands import (
    Command,
    CommandError,
    RemoveTag,
    ResetPump,
    Resume,
    SetMode,
    SetTarget,
    StopAll,
    TagOut,
    TrustSensor,
)
from controller.supervisor.estimates import Steering
from controller.supervisor.fallbacks import Fallbacks
from controller.supervisor.flow_by_balance import FlowByBalance
from controller.supervisor.levels import Levels, LevelSources
from controller.supervisor.link_faults import LinkFault, Reaction, react
from controller.supervisor.link_identity import HeldBack, Identity, identity
from controller.supervisor.modes import Modes, number_of
from controller.supervisor.offline_delivery import deliver
from controller.supervisor.plan_follower import PlanFollower
from controller.supervisor.pump_faults import StationService
from controller.supervisor.pump_watch import PumpWatch
from controller.supervisor.readings import FoundSetpoints, Readings
from controller.supervisor.setpoints_in_force import SetpointsInForce
from controller.supervisor.shortages import Shortages
from controller.supervisor.snapshot import DeviceStates, LinkStates, Snapshot, TankStates, ZoneStates
from controller.supervisor.tags import Tags
from controller.supervisor.zone_watch import ZoneFlows

_SHORTAGE_EVERY = 10  # cycles
_MAY_BE_TAGGED = "may have been tagged out on the other instance, which could not say"


class Supervisor:
    def __init__(
        self,
        site: Site,
        rounds: Mapping[str, float],
        now: float,
        at_rest: bool = True,
        observing: bool = False,
    ) -> None:
        """`rounds`: how long each device that has no watchdog may take to get to its next setpoint.

        Without `at_rest`, any link is taken to be running until its device says otherwise.
        """
        self.site = site
        self.law = Law(site, bool(site.devices), rounds)
        if not at_rest:
            self.law.assume_running()
        self.network = network = self.law.network
        self.in_force = SetpointsInForce(site, now, at_rest)
        self.modes = Modes(self.law)
        self._retired: Bools | None = None
        self.held_back: list[HeldBack] = []
        self._observing, self._distrusts_rest = observing, False
        self.levels, self.pumps = LevelSources(network), PumpWatch(site, self.in_force, observing)
        self.tags = Tags(site, self.modes, self.pumps)
        self._stations = [self.law.stations[j] for j, link in enumerate(site.links.values()) if link.pumps]
        self._flows, self._fallbacks = ActualFlows(network), Fallbacks(network)
        self._shortages = Shortages(network, self.levels.watch.balance)
        self._by_balance: FlowByBalance | None = None
        if not observing and (unsensed := self.pumps.unsensed()):
            watch = self.levels.watch
            self._by_balance = FlowByBalance(network, unsensed, watch.balance.clearly, watch.latency)
        self.follower: PlanFollower | None = None
        if any(link.tariff for link in site.links.values()):
            self.follower = PlanFollower(self.law, self.levels.watch)
        self._last_levels = np.full(len(site.tanks), np.nan)
        self._alone: Bools | None = None
        self._unsure = np.full(network.links, observing or not at_rest)
        self._stopped = self._nothing = np.zeros(network.links, dtype=bool)
        self._last: Snapshot | None = None
        self._time: float | None = None
        self._cycle = 0

    @cached_property
    def identities(self) -> dict[str, Identity]:
        return {name: identity(self.site, link) for name, link in self.site.links.items()}

    def apply(self, command: Command) -> None:
        match command:
            case SetMode():
                if command.mode != "off" and self.tags.on:
                    self.tags.forbid(number_of("link", command.link, list(self.site.links)))
                self.modes.set_mode(command)
            case StopAll():
                self.modes.stop_all(command.by)
            case Resume():
                names = list(self.site.links)
                for link in self.tags.links:
                    if names[link] in (command.links or ()):
                        self.tags.forbid(link)
                self.modes.resume(command)
            case TagOut() | RemoveTag() if self._observing:
                raise CommandError(
                    "this instance only observes, so its tags would hold nothing; use the one that controls"
                )
            case TagOut():
                self.tags.tag_out(command)
            case RemoveTag():
                self.tags.remove(command)
            case SetTarget():
                self.modes.set_target(command)
            case TrustSensor(tank):
                self.levels.trust(number_of("tank", tank, list(self.site.tanks)))
            case ResetPump():
                self._reset(command)

    def _reset(self, command: ResetPump) -> None:
        link = number_of("link", command.link, list(self.site.links))
        names = self.site.links[command.link].pump_names
        pump = number_of("pump", command.pump_in(names), names)
        self.tags.forbid(link, pump)
        self.pumps.reset(link, pump, self._last.devices.lost if self._last else ())

    def forget_modes(self) -> None:
        """The saved modes cannot be known, and somebody may be working on any link, so all start off."""
        self.modes.forget(range(self.network.links))

    def distrust_rest(self) -> None:
        """Before the first step. Somebody may have stopped or tagged anything that it finds at rest."""
        self._distrusts_rest = True

    def _hold_what_rests(self, found: FoundSetpoints | None) -> None:
        self._distrusts_rest, first = False, self.pumps.first_pump
        moving = np.abs(found.drive) > 0 if found else self._nothing
        in_use = [
            link
            for link, mode in enumerate(self.modes.modes)
            if mode != "off" or self.modes.before_stop.get(link)
        ]
        self.modes.forget([link for link in in_use if not moving[link]])
        for link in np.flatnonzero(moving).tolist():
            for pump in (
                np.flatnonzero(~found.running[first[link] : first[link + 1]]).tolist() if found else ()
            ):
                self.pumps.watch(link).latched.setdefault(pump, _MAY_BE_TAGGED)

    @property
    def has_stepped(self) -> bool:
        return self._time is not None

    @property
    def carried_on(self) -> list[int]:
        """Before the first step: the pumps, by their number in the site, that are taken to be running."""
        return np.flatnonzero([pump.running for each in self._stations for pump in each.pumps]).tolist()

    @property
    def hours_learnt(self) -> int:
        """Rises whenever `learnt_demand` has something new."""
        return self.levels.watch.demand.hours_learnt

    def learnt_demand(self) -> LearntDemand:
        parts = [demand.learnt() for demand in self._demands]
        names = [name for part in parts for name in part.zones]
        return LearntDemand(zones=names, hourly=np.concatenate([part.hourly for part in parts]))

    def recall_demand(self, learnt: LearntDemand) -> None:
        """Before the first step. Raises ValueError if it has the wrong shape."""
        for demand in self._demands:
            demand.recall(learnt)

    @property
    def _demands(self) -> list[Demand]:
        unmodelled = self.follower and self.follower.unmodelled
        return [self.levels.watch.demand, *([unmodelled.demand] if unmodelled else [])]

    def retire(self, links: Bools | None) -> None:
        """Stop these links, because a reload is about to take them away; None lets them go again."""
        self._retired = links

    def retired_but_running(self) -> list[str]:
        if self._retired is None:
            return []
        running = self.in_force.running()
        running[[link for link, watch in self.pumps.stations.items() if watch.unbidden]] = True
        running &= self._retired
        return [name for name, runs in zip(self.site.links, running, strict=True) if runs]

    def unbound_links(self) -> Bools:
        """Those that threaten no limit now, even at full flow."""
        return self.law.unbound()

    def step(self, readings: Readings, now: float, clock: float | None = None) -> Snapshot:
        """`clock` is the local time in seconds since some Monday at 00:00. By default, `now` is that too."""
        network, law, modes = self.network, self.law, self.modes
        elapsed = network.period if self._time is None else now - self._time
        if modes.overrides:
            modes.let_pass(elapsed)
        if self._distrusts_rest:
            self._hold_what_rests(readings.found)
        lost, unknown = self._out_of_reach(readings, now)
        stations = self._watch_pumps(readings, unknown, lost, elapsed) if self.pumps.stations else {}
        flows = self._zone_flows(readings, stations, unknown, elapsed)
        clock = now if clock is None else clock
        levels, tanks = self.levels.update(readings, flows, now, clock)
        if self._by_balance and self._last:
            volumes, asked = network.volumes(tanks.levels), self._last.decision.drive > 0
            self._by_balance.update(volumes, flows.net, self._flows, asked, elapsed)

        waived = self._waived(tanks) if modes.overrides else None
        faults = self._faults(readings, lost, levels, tanks, waived)
        law.ease(self._stopped)
        if readings.found:
            self._adopt(readings.found)
        doubts = Doubts(self._held(faults, stations), levels.age, levels.drawn, levels.filled, levels.guessed)
        exceptions = NO_EXCEPTIONS
        if levels.steering or faults.barred is not None or waived is not None:
            steering = levels.steering or Steering()
            exceptions = Exceptions(
                barred=faults.barred, waived=waived, steer_to=steering.volumes, swing=steering.swings
            )
        if follower := self.follower:
            if follower.unmodelled:
                follower.unmodelled.update(tanks.levels, self._flows.rated, flows.unsure, elapsed, clock)
            proposal = follower.propose(
                now, clock, elapsed, levels.values, tanks.levels, faults, modes.manual
            )
            steer_to = {**proposal.steer_to, **exceptions.steer_to}
            exceptions = replace(exceptions, proposed=proposal.flows, steer_to=steer_to)
        decision = law.step(levels.values, doubts, elapsed, faults.stopped, modes.manual, exceptions)

        self._stopped, self._last_levels = faults.stopped, levels.values
        self._unsure = unknown | decision.rough | self._observing
        unproven = {link: each.doubt for link, each in stations.items() if each.doubt} if stations else {}
        if unproven:
            unknown = unknown.copy()
            unknown[list(unproven)] = True
        if self._cycle % _SHORTAGE_EVERY == 0 and not self._observing:
            stopped = faults.stopped if faults.barred is None else faults.stopped | faults.barred[0]
            self._shortages.update(decision, stopped, ~np.isnan(modes.manual), self._alone, unproven)
        self._time, self._cycle = now, self._cycle + 1
        self._last = Snapshot(
            network=network,
            cycle=self._cycle,
            time=now,
            observing=self._observing,
            tanks=tanks,
            zones=ZoneStates(
                volumes=decision.volumes if tanks.levels is levels.values else network.volumes(tanks.levels),
                trend=self.levels.watch.balance.known_trend(),
                learning=self.levels.watch.balance.learning,
                shortages=self._shortages.found,
                unusual=self._unusual(),
            ),
            links=LinkStates(
                modes=modes.modes,
                manual=modes.manual,
                meters=readings.meters,
                ready=readings.ready,
                unknown=unknown,
                unproven=unproven,
                not_followed=self._flows.disagrees | self.in_force.differs | self.in_force.refused,
                faults=faults,
                overrides={link: each.seconds_left for link, each in modes.overrides.items()},
                mode_lost=modes.lost,
                pump_faults=self.pumps.faults if stations else {},
                pump_readings=readings.pumps,
                not_ready_as=readings.not_ready_as,
                found=readings.found,
                pump_usage=[(p.run_time, p.start_count) for station in self._stations for p in station.pumps],
                kept_off=self.pumps.kept_off,
                tags=self.tags.on,
                stray_tags=self.tags.stray if self.tags.sought else (),
                set_by=modes.set_by,
                before_stop=modes.before_stop,
                stops=modes.stops,
            ),
            devices=DeviceStates(lost=readings.lost),
            targets=modes.targets,
            decision=decision,
            plan=follower.state if follower else None,
        )
        return self._last

    def _unusual(self) -> dict[int, UnusualDemand]:
        """Where pipes join zones, a change of plan moves water between them, which is nobody's burst."""
        found = self.levels.watch.demand.unusual
        if found and self.follower and self.follower.unmodelled:
            return {zone: found[zone] for zone in self.follower.unmodelled.unusual_zones() if zone in found}
        return found

    def _out_of_reach(self, readings: Readings, now: float) -> tuple[Bools | None, Bools]:
        """The links whose device is lost, and those whose flow is not known."""
        if not readings.lost:
            self._alone = None
            return None, ~readings.ready | self.in_force.doubtful
        lost = self._nothing.copy()
        for device in readings.lost:
            self.in_force.expire(device, now)
            lost[self.in_force.links_of[device]] = True
        for link, devices in self.pumps.split.items():
            lost[link] = all(device in readings.lost for device in devices)
        self._alone = lost & self.in_force.has_fallback
        return lost, ~readings.ready | self.in_force.doubtful | (lost & self.in_force.running())

    def _watch_pumps(
        self, readings: Readings, unknown: Bools, lost: Bools | None, elapsed: float
    ) -> dict[int, StationService]:
        last = None if self._last is None or self._observing else self._last.decision
        in_touch = ~unknown if lost is None else ~(unknown | lost)
        if readings.found:
            in_touch &= np.isnan(readings.found.drive)
        water: dict[int, Literal["no flow", "unbidden"]] = {}
        if self._by_balance:
            water |= dict.fromkeys(self._by_balance.no_flow, "no flow")
            water |= dict.fromkeys(self._by_balance.unbidden, "unbidden")
        for link in self.pumps.drives:
            if last and self._flows.runs_away[link] and not last.drive[link]:
                water[link] = "unbidden"
        stations = self.pumps.update(last, readings, in_touch, water, self.tags.on, elapsed)
        for link, service in stations.items():
            self.law.set_service(link, service.available, service.running_alone, service.turning)
        return stations

    def _zone_flows(
        self, readings: Readings, stations: Mapping[int, StationService], unknown: Bools, elapsed: float
    ) -> ZoneFlows:
        taken, unsure, flows = self._taken(), self._unsure | unknown, self._flows
        likely = taken
        if stations:
            likely = taken.copy()
            for link, service in stations.items():
                unsure[link] |= service.unseen
                watch = self.pumps.stations[link]
                if watch.has_drives:  # one that runs by itself does so at a speed that nobody knows
                    likely[link] *= watch.flows[service.likely] / (watch.flows[service.asked] or 1.0)
                    unsure[link] |= service.running_alone > 0
                elif taken[link] or service.running_alone:
                    likely[link] = watch.flows[service.likely]
        if self._alone is not None:
            likely = self._fallbacks.guess(likely, self._alone, self._last_levels)
        flows.update(likely, unsure, readings.meters, elapsed)
        guessed = some(unsure) and some(unsure := unsure & np.isnan(readings.meters))
        return ZoneFlows(
            net=self.network.net_inflow(flows.likely),
            doubt=flows.doubt,
            unsure=unsure if guessed else None,
            elapsed=elapsed,
        )

    def _taken(self) -> Floats:
        """The last step's flows, less what the devices are known not to have taken."""
        if self._last is None or self._observing:
            return np.zeros(self.network.links)
        held, asked = self.in_force.held, np.abs(self._last.decision.drive)
        taken: Floats = self._last.decision.flows * (np.minimum(held[0] + held[1], asked) / (asked + 1e-300))
        return taken

    def _waived(self, tanks: TankStates) -> Bools:
        """Rows tail and head: the ends that are not measured, of the links that an operator overrides."""
        network = self.network
        overridden = np.isin(np.arange(network.links), list(self.modes.overrides))
        waived: Bools = np.isnan(network.at_ends(network.per_zone(tanks.levels))) & overridden
        return waived

    def _faults(
        self, readings: Readings, lost: Bools | None, levels: Levels, tanks: TankStates, waived: Bools | None
    ) -> Reaction:
        network, modes = self.network, self.modes
        conditions = {
            LinkFault.ON_ITS_OWN: self._alone,
            LinkFault.DEVICE_LOST: lost,
            LinkFault.NOT_READY: ~readings.ready,
            LinkFault.SWITCHED_OFF: modes.off,
            LinkFault.RETIRED: self._retired,
            LinkFault.RUNS_AWAY: self._flows.runs_away,
        }
        if self.tags.on:
            conditions[LinkFault.TAGGED_OUT] = np.isin(np.arange(network.links), self.tags.links)
        if modes.lost:
            conditions[LinkFault.MODE_LOST] = np.isin(np.arange(network.links), list(modes.lost))
        watched = self.pumps.stations
        if watched and (empty := [link for link in watched if not self.law.stations[link].in_service]):
            conditions[LinkFault.NO_PUMP] = np.isin(np.arange(network.links), empty)
        if levels.switches is not None and some(active := levels.switches == 1):
            low, high = (network.at_ends(network.count(row)) > 0 for row in active)
            conditions[LinkFault.SWITCH_FORWARDS] = low[0] | high[1]
            conditions[LinkFault.SWITCH_BACKWARDS] = (low[1] | high[0]) & (network.min_flow < 0)
        if tanks.levels is not levels.values:
            blind = np.isnan(network.at_ends(network.per_zone(levels.values)))
            conditions[LinkFault.LEVEL_UNKNOWN] = np.logical_or(
                *(blind if waived is None else blind & ~waived)
            )
        return react(conditions, self._nothing)

    def _adopt(self, found: FoundSetpoints) -> None:
        """Go on from what devices were found doing, so that taking them back starts and stops nothing."""
        first = self.pumps.first_pump
        for link in np.flatnonzero(np.abs(found.drive) > 0).tolist():
            drive = min(max(float(found.drive[link]), -1.0), 1.0)
            running = found.running[first[link] : first[link + 1]]
            if link in self.pumps.split and self._last:  # the devices that stayed in touch have no news
                running = running | self._last.decision.running[first[link] : first[link + 1]]
            self.law.adopt(link, drive, running.tolist())

    def _held(self, faults: Reaction, stations: Mapping[int, StationService]) -> Floats:
        """The greatest drive that each link may have had since the last step."""
        held = self.in_force.peak()
        if faults.holding:
            held = np.maximum(held, self.in_force.worst * faults.loose)
        for link, service in stations.items():
            watch = self.pumps.stations[link]
            if service.most > service.asked or service.running_alone or not watch.has_drives:
                most = watch.flows[service.most] / self.network.max_flow[link]
                held[0, link] = max(held[0, link], min(most, 1.0))
        return held

    def delivered(self, now: float, failed: Collection[str] = ()) -> None:
        """Offline: the last step's setpoints went to every device that is not lost; those named failed."""
        assert self._last is not None
        deliver(self._last, self.in_force, self.pumps, now, failed)

    def inherit(self, old: "Supervisor", links: list[tuple[int, int]]) -> None:
        """Go on from `old` after a reload. `links` pairs the new and old numbers of the same equipment."""
        new_links, old_links = np.array(links, dtype=np.intp).reshape(-1, 2).T
        self.law.inherit(old.law, links)
        self.law.ease(np.ones(self.network.links, dtype=bool))
        self.in_force.inherit(old.in_force, new_links, old_links)
        self.levels.inherit(old.levels)
        if self.follower and old.follower:
            self.follower.inherit(old.follower)
        self._time, self._cycle = old._time, old._cycle
