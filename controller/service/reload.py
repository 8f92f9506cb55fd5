"""A site made ready to run, and the change from one to the next."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from controller.alarms import unset_variables, unusable_urls
from controller.arrays import Bools
from controller.errors import UserError
from controller.field import Field
from controller.modbus.bus import open_buses
from controller.modbus.timing import slowest_rounds
from controller.service.parts import part_of
from controller.service.systemd import notify
from controller.site.errors import SiteError
from controller.site.load import load_wired_site, require_extras
from controller.site.model import Site
from controller.standby import Permit
from controller.supervisor import Supervisor, capture, listing, restore, same_links

_TO_STOP = 5.0  # seconds in which the links that a new site drops must confirm their stop

log = structlog.get_logger()


@dataclass(frozen=True)
class Rig:
    supervisor: Supervisor
    field: Field
    permit: Permit | None = None
    """Of one of a pair, for the term in which this rig is used."""


def load_to_run(path: Path, observing: bool, controller: str | None = None) -> Site:
    """An instance that only observes calls nobody, so it can do without the secrets."""
    site = part_of(require_extras(load_wired_site(path), path), controller)
    unset = [] if observing else [*unset_variables(site), *site.unset_passwords(os.environ)]
    if problems := [*unusable_urls(site), *unset]:
        raise SiteError(path, problems)
    return site


def prepare(site: Site, observing: bool, running: Rig | None = None, permit: Permit | None = None) -> Rig:
    """Touches no device. Open connections are kept where they suit, but certificates are read anew."""
    buses = open_buses(site)
    if running:
        _refuse_other_pairing(running.supervisor.site, site)
        permit = running.permit
        old = running.supervisor.site.devices
        kept = {
            (d.url, d.handle_local_echo): running.field.buses[name] for name, d in old.items() if not d.tls
        }
        buses = {
            name: kept.get((d.url, d.handle_local_echo), buses[name]) for name, d in site.devices.items()
        }
    supervisor = Supervisor(site, slowest_rounds(site), time.monotonic(), at_rest=False, observing=observing)
    if permit:
        for bus in buses.values():
            bus.gate = permit.check
    return Rig(supervisor, Field(site, supervisor.in_force, buses, observing, permit), permit)


def _refuse_other_pairing(old: Site, new: Site) -> None:
    if old.standby != new.standby or (old.standby and old.given_name != new.given_name):
        raise UserError("a change to [standby], or to the name of a site that has one, needs a restart")


def _leaving(old: Site, new: Site) -> Bools:
    """The old links that nobody would write to any more, which must be stopped first."""
    return ~np.isin(np.arange(len(old.links)), [number for _, number in same_links(old, new)])


async def _hand_over(old: Rig, new: Rig, hurry: Callable[[], None]) -> list[str]:
    """Between two cycles. Returns a note on each operator's command that the new site undoes."""
    await old.field.pause()
    for bus in set(old.field.buses.values()) - set(new.field.buses.values()):
        bus.close()
    notes = restore(new.supervisor, capture(old.supervisor, 0.0), 0.0)
    new.supervisor.inherit(old.supervisor, same_links(old.supervisor.site, new.supervisor.site))
    await new.field.start(hurry, old.field)
    return notes


class Reloader:
    """Reads the file beside the running cycle, stops the links that would be left behind, then hands over."""

    def __init__(self, path: Path, observing: bool, hurry: Callable[[], None]) -> None:
        """`hurry` asks for a cycle ahead of its time."""
        self._path, self._observing, self._hurry = path, observing, hurry
        self._requested = False
        self._loading: asyncio.Future[Rig] | None = None
        self._give_up_at: float | None = None
        self._pausing: asyncio.Future[list[None]] | None = None

    def request(self) -> None:
        self._requested = True
        self._hurry()

    async def advance(self, rig: Rig) -> Rig | None:
        """Call after each cycle. Returns the new rig once it has taken over."""
        if (loaded := self._load(rig)) is None:
            return None
        try:
            new = loaded.result()
            ready = self._observing or self._pausing
            if not (ready or self._leavers_stopped(rig.supervisor, new.supervisor.site)):
                return None
        except Exception as error:  # whatever is wrong with the new site, the old one still works
            rig.supervisor.retire(None)
            self._refuse(error)
            return None
        if self._pausing is None and (pausing := rig.field.pause_silent()):
            self._pausing = pausing
            pausing.add_done_callback(lambda _: self._hurry())
        if self._pausing and not self._pausing.done():
            return None
        for note in await _hand_over(rig, new, self._hurry):
            log.warning("command_undone", message=note)
        return self._accept(new)

    def advance_idle(self, rig: Rig) -> Rig | None:
        """As `advance`, for a standby, which has nothing to hand over."""
        if (loaded := self._load(rig)) is None:
            return None
        if error := loaded.exception():
            self._refuse(error)
            return None
        return self._accept(loaded.result())

    def postpone(self) -> None:
        """The instance changes its role, so what is being loaded would not fit."""
        self._requested |= self._loading is not None
        self._loading = self._pausing = None

    def _load(self, rig: Rig) -> asyncio.Future[Rig] | None:
        """The load that was asked for, once it is over."""
        if self._loading is None and self._requested:
            self._requested, self._give_up_at = False, None
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            path, observing, controller = self._path, self._observing, rig.supervisor.site.controller
            self._loading = asyncio.get_running_loop().run_in_executor(
                None, lambda: prepare(load_to_run(path, observing, controller), observing, rig)
            )
            self._loading.add_done_callback(lambda _: self._hurry())
        return self._loading if self._loading and self._loading.done() else None

    def _accept(self, new: Rig) -> Rig:
        log.info("reloaded", message=f"reloaded {self._path}")
        self._finish()
        return new

    def _refuse(self, error: BaseException) -> None:
        message = f"the site is not reloaded, and the old one runs on: {error}"
        log.error(
            "reload_refused", message=message, exc_info=False if isinstance(error, UserError) else error
        )
        self._finish()

    def _leavers_stopped(self, old: Supervisor, site: Site) -> bool:
        if self._give_up_at is None:
            old.retire(_leaving(old.site, site))
            self._hurry()
            self._give_up_at = time.monotonic() + max(_TO_STOP, 3 * old.site.control.period)
        running = old.retired_but_running()
        if running and time.monotonic() > self._give_up_at:
            names = listing(running)
            remedy = "bring its device back, or stop it on site and restart the service"
            raise UserError(f"the new site drops or rewires {names}, which cannot be stopped; {remedy}")
        return not running

    def _finish(self) -> None:
        self._loading = self._pausing = None
        notify("READY=1")
        if self._requested:
            self._hurry()
