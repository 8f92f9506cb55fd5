"""The service's side of a pair: what it hands to the other instance, takes from it, and goes on from.

shared value   holds                                     is sent
state          as state.json                             at each command and change of a pump, and each 5 s
memos          {"format": 1, "memos": {OWNER: {...}}}    when an alarm, a call or the calendar has moved on
demand/N       as demand.npz, for some of the zones      each hour
"""

import asyncio
import json
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import structlog

from controller.errors import UserError
from controller.modbus.bus import open_buses
from controller.service.demand_file import DemandFile, pack_demand, unpack_demand
from controller.service.local_clock import local_clock
from controller.service.reload import Rig, prepare
from controller.service.saving import Then
from controller.service.state_file import StateFile
from controller.service.term_file import TermFile
from controller.site.model import Site
from controller.standby import Lookout, Pair, Succession, Term
from controller.supervisor import (
    LearntDemand,
    LevelReadings,
    Quality,
    Readings,
    Snapshot,
    State,
    Supervisor,
    capture,
    restore,
)

Memos: TypeAlias = dict[str, dict[str, Any]]

_ZONES_IN_ONE = 250  # of the learnt demand: half a megabyte
_BETWEEN_TRIALS = 60.0  # seconds from one hand-over to a standby of unknown reach to the next

log = structlog.get_logger()


class Pairing:
    """It belongs to the event loop, but `memos` may be read from any thread."""

    def __init__(
        self,
        folder: Path,
        supervisor: Supervisor,
        saved: State | None,
        files: tuple[StateFile, DemandFile],
        wake: Callable[[], None],
    ) -> None:
        """`supervisor` has what the files hold, and `saved` is their state if it could be read."""
        self._state_file, self._demand_file = files
        self._term_file, self.wake = TermFile(folder), wake
        self._state = saved or capture(supervisor, time.time())
        self._is_own_only = saved is not None and not self._term_file.term.author
        self._lacks_stops = False
        self._demand, self._demand_parts = supervisor.learnt_demand(), dict[str, LearntDemand]()
        self._hours_shared: int | None = None
        self._took_over_at = -math.inf
        self._view: tuple[State, Site, asyncio.Future[Supervisor]] | None = None
        self._shown: Snapshot | None = None
        self.memos: Memos | None = None
        """The other instance's. Another object whenever they have changed."""
        term = self._term_file.term if saved else Term()
        self.pair = Pair(supervisor.site, self._term_file.id, term, self)

    def remember(self, term: Term) -> None:
        self._term_file.save(term)

    def follow(self, values: dict[str, bytes], is_live: bool) -> None:
        if "state" in values:
            self._follow_state(values["state"], is_live)
        for name in sorted(values.keys() - {"state"}):
            try:
                self._follow_other(name, values[name])
            except Exception as error:  # these only spare a second call, and some learning
                log.warning("shared_value_unusable", message=f"{name} in etcd cannot be used: {error!s:.200}")
        if any(name.startswith("demand/") for name in values) and self._demand_parts:
            # A part that is left over from a larger site must lose to the newer ones.
            parts = [self._demand_parts[name] for name in sorted(self._demand_parts, reverse=True)]
            zones = [zone for part in parts for zone in part.zones]
            self._demand = LearntDemand(zones=zones, hourly=np.concatenate([part.hourly for part in parts]))
            self._demand_file.save(self._demand)

    def _follow_state(self, data: bytes, is_live: bool) -> None:
        try:
            state = State.model_validate_json(data)
        except ValueError:
            if not self._lacks_stops:
                message = "the state in etcd cannot be read, so after a takeover what is at rest stays off"
                log.error("shared_value_unusable", message=message)
            self._lacks_stops = True
            return
        if self._is_own_only:
            message = (
                f"this instance follows the other; its own state is kept as {self._state_file.keep_copy()}"
            )
            log.warning("state_replaced", message=message)
        # The two machines' clocks may differ.
        self._state = state.model_copy(update={"saved_at": time.time()}) if is_live else state
        self._is_own_only = self._lacks_stops = False
        self._state_file.save(self._state)
        self.wake()

    def _follow_other(self, name: str, data: bytes) -> None:
        if name.startswith("demand/"):
            self._demand_parts[name] = unpack_demand(data)
        elif name == "memos":
            if (shared := json.loads(data))["format"] != 1:
                raise UserError("it has a later format")
            self.memos = {owner: dict(memos) for owner, memos in shared["memos"].items()}

    async def look_out(self, site: Site | None) -> None:
        """Begin to stand by for this site, or for none."""
        if lookout := self.pair.lookout:
            self.pair.lookout = None
            await lookout.close()
        if site:
            self.pair.lookout = Lookout(site, open_buses(site))

    def view(self, site: Site) -> Snapshot | None:
        """The modes, tags and targets that this instance would go on with. None until that is worked out."""
        view = self._view
        if view is None or (view[2].done() and (view[0] is not self._state or view[1] is not site)):
            made = asyncio.get_running_loop().run_in_executor(None, _viewer, site, self._state)
            made.add_done_callback(lambda _: self.wake())
            self._view = view = self._state, site, made
        if view[2].done():
            viewer, shown = view[2].result(), self._shown
            if shown is None or shown.network is not viewer.network or time.monotonic() > shown.time + 1:
                self._shown = _unread(viewer)
        return self._shown

    async def take_over(self, site: Site, succession: Succession) -> Rig:
        await self.look_out(None)
        rig = await asyncio.to_thread(prepare, site, False, None, succession.permit)
        supervisor, state = rig.supervisor, self._state
        watchdogs = [device.watchdog.timeout for device in site.devices.values() if device.watchdog]
        still_running = not succession.is_behind and succession.idle_for < min(watchdogs, default=math.inf)
        if succession.is_behind:  # an estimate would miss all that has been pumped since
            state = state.model_copy(update={"zones": {}})
        supervisor.recall_demand(self._demand)
        for note in restore(supervisor, state, time.time(), still_running):
            log.warning("command_undone", message=note)
        self._lacks_stops |= succession.lacks_stops
        if self._lacks_stops:
            supervisor.distrust_rest()
        self._hours_shared, self._took_over_at, self._view = None, time.monotonic(), None
        self._is_own_only, self._shown = False, None
        return rig

    def share(
        self, supervisor: Supervisor, state: State, then: Then | None = None, stops: bool = False
    ) -> None:
        self._state, self._lacks_stops = state, False
        self.pair.share("state", lambda: state.model_dump_json().encode(), then, stops)
        if supervisor.hours_learnt != self._hours_shared:
            self._hours_shared, self._demand = supervisor.hours_learnt, supervisor.learnt_demand()
            for first in range(0, len(self._demand.zones), _ZONES_IN_ONE):
                rows = slice(first, first + _ZONES_IN_ONE)
                part = LearntDemand(zones=self._demand.zones[rows], hourly=self._demand.hourly[rows])
                self.pair.share(f"demand/{first // _ZONES_IN_ONE:03}", partial(pack_demand, part))

    def share_memos(self, memos: Memos, then: Then) -> None:
        if self.pair.permit:
            self.pair.share("memos", lambda: json.dumps({"format": 1, "memos": memos}).encode(), then)
        else:
            then(False)

    def should_give_way(self, rig: Rig) -> bool:
        """This instance has lost all its devices, and the other reaches them, or may."""
        standby = rig.supervisor.site.standby
        assert standby
        if not rig.field.is_cut_off(standby.lease) or (other := self.pair.successor) is None:
            return False
        if other.reaches is None:
            tried_for = time.monotonic() - self._took_over_at
            return rig.field.has_been_in_touch or tried_for > _BETWEEN_TRIALS
        return other.has_reached

    async def close(self) -> None:
        await self.look_out(None)
        await self.pair.close()
        self._term_file.close()


def _viewer(site: Site, state: State) -> Supervisor:
    supervisor = Supervisor(site, {}, time.monotonic(), observing=True)
    restore(supervisor, state.model_copy(update={"zones": {}}), time.time())
    return supervisor


def _unread(supervisor: Supervisor) -> Snapshot:
    site = supervisor.site
    tanks, links = np.ones(len(site.tanks)), np.ones(len(site.links))
    quality = np.full(len(tanks), Quality.NO_REPLY, dtype=np.intp)
    levels = LevelReadings(values=tanks * np.nan, quality=quality, read_at=tanks * -np.inf)
    readings = Readings(levels=levels, meters=links * np.nan, ready=links > 0, lost={})
    snapshot = supervisor.step(readings, time.monotonic(), local_clock(site, time.time()))
    return replace(snapshot, observing=False)
