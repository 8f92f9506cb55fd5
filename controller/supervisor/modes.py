"""What the operators have asked for: each link's mode and each source's target.

    at Stop all, a link that is   is left   and Resume
    in auto or manual             off       gives it back that mode and flow, with their signature
    under an override             off       gives it back what it was before the override
    off                           as it is  leaves it off

Any other command for a link, and a tag, takes it out of those that Resume acts on.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import get_args

import numpy as np

from controller.law.law import Law
from controller.law.staging import staging
from controller.site.errors import suggest
from controller.site.plant_checks import bounds_fault
from controller.site.units import show_time
from controller.supervisor.commands import (
    LONGEST_OVERRIDE,
    CommandError,
    Mode,
    Resume,
    SetMode,
    SetTarget,
    Signature,
    Tag,
)

_STOPS_KEPT = 10


def signed(by: Signature, deed: str) -> str:
    return f"{by.user} {deed}" + (f' ("{by.note}")' if by.note else "")


def number_of(kind: str, name: str, names: list[str]) -> int:
    if name not in names:
        raise CommandError(f'unknown {kind} "{name:.100}"; {suggest(name, names)}')
    return names.index(name)


def _check_override(mode: Mode, seconds: float) -> None:
    if mode != "manual":
        raise CommandError(f"an override goes with manual mode only; leave it out for {mode}")
    if not 0 < seconds <= LONGEST_OVERRIDE:
        raise CommandError(f"an override must have a time, of at most {show_time(LONGEST_OVERRIDE)}")


@dataclass(frozen=True, kw_only=True)
class Setting:
    mode: Mode
    flow: float = math.nan
    """For manual."""
    by: Signature | None = None


@dataclass
class Override:
    """A link in manual that runs past a level which is not measured."""

    seconds_left: float
    then: Setting


class Modes:
    """Arrays and mappings that snapshots share are replaced, never changed in place."""

    def __init__(self, law: Law) -> None:
        self._law, self._site = law, law.network.site
        self.targets = law.network.targets
        self.overrides: dict[int, Override] = {}
        self.lost: frozenset[int] = frozenset()
        """Links that are off because nobody knows what they were."""
        self.set_by: Mapping[int, Signature] = {}
        self.before_stop: Mapping[int, Setting] = {}
        """The links that are off only because of Stop all, each with what it was."""
        self.stops: tuple[Signature, ...] = ()
        """Each Stop all since the last time that no link waited to be resumed."""
        self.set_all(["auto"] * law.network.links, [math.nan] * law.network.links)

    def set_all(self, modes: list[Mode], flows: list[float]) -> None:
        network = self._law.network
        self.modes = tuple(modes)
        self.off = np.array([mode == "off" for mode in modes], dtype=bool)
        by_hand = np.array([mode == "manual" for mode in modes], dtype=bool)
        self.manual = np.where(by_hand, np.clip(flows, network.min_flow, network.max_flow), np.nan)

    def lasting(self, link: int) -> Setting:
        """What the link is, or goes back to after its override."""
        if override := self.overrides.get(link):
            return override.then
        return Setting(mode=self.modes[link], flow=self.manual.item(link), by=self.set_by.get(link))

    def put(self, settings: Mapping[int, Setting]) -> None:
        """This ends whatever else these links were waiting for."""
        modes, flows = list(self.modes), self.manual.tolist()
        for link, setting in settings.items():
            modes[link], flows[link] = setting.mode, setting.flow
            self.overrides.pop(link, None)
        self.set_all(modes, flows)
        self.lost = self.lost.difference(settings)
        self.set_by = {link: by for link, by in self.set_by.items() if link not in settings} | {
            link: setting.by for link, setting in settings.items() if setting.by
        }
        self.before_stop = {link: was for link, was in self.before_stop.items() if link not in settings}
        self.stops = self.stops if self.before_stop or self.lost else ()

    def _change(self, settings: Mapping[int, Setting]) -> None:
        self.put(settings)
        self._law.ease(np.isin(np.arange(len(self.modes)), list(settings)))

    def set_mode(self, command: SetMode) -> None:
        number = number_of("link", command.link, list(self._site.links))
        if command.mode not in get_args(Mode):
            raise CommandError(f'unknown mode "{command.mode}"; use auto, manual or off')
        if command.flow is not None:
            self._check_flow(number, command)
        if command.override is not None:
            _check_override(command.mode, command.override)
        if command.mode == "off":
            self.switch_off(number, command.by)
            return
        before, flow = self.lasting(number), self._law.sent[number] if command.flow is None else command.flow
        self._change({number: Setting(mode=command.mode, flow=flow, by=command.by)})
        if command.override is not None:
            self.overrides[number] = Override(command.override, before)

    def switch_off(self, link: int, by: Signature | None) -> None:
        """Somebody's reason for an earlier "off" gives way only to another reason."""
        before = self.lasting(link)
        if before.mode == "off" and link not in self.before_stop and before.by and before.by.note:
            by = by if by and by.note and not isinstance(by, Tag) else before.by
        self._change({link: Setting(mode="off", by=by)})

    def let_pass(self, elapsed: float) -> None:
        for number, override in list(self.overrides.items()):
            override.seconds_left -= elapsed
            if override.seconds_left <= 0:
                self._change({number: override.then})

    def _check_flow(self, number: int, command: SetMode) -> None:
        if command.mode != "manual":
            raise CommandError(f"a flow goes with manual mode only; leave it out for {command.mode}")
        link, show, flow = self._site.links[command.link], self._site.units.flow.show, command.flow or 0.0
        low, high, rounding = self._law.network.min_flow[number], link.max_flow, 1 + 1e-9
        if not low * rounding <= flow <= high * rounding:
            raise CommandError(f"{command.link} cannot carry {show(flow)}; use {show(low)} to {show(high)}")
        least = staging(link).least[1] if link.pumps else link.min_flow
        if 0 < flow * rounding < least:
            raise CommandError(f"{command.link} gives at least {show(least)} when it runs; use that, or 0")

    def stop_all(self, by: Signature | None = None) -> None:
        """What is off already stays as it is, so a second stop forgets nothing of the first."""
        running = {link: self.lasting(link) for link in np.flatnonzero(~self.off).tolist()}
        off = Setting(mode="off", by=by)
        stops = (*self.stops, by) if by else self.stops
        self.put({link: was if was.mode == "off" else off for link, was in running.items()})
        self.before_stop = {**self.before_stop, **{j: was for j, was in running.items() if was.mode != "off"}}
        # The first stop is the cause, so it is the ones after it that make room.
        self.stops = (*stops[:1], *stops[1:][1 - _STOPS_KEPT :]) if self.before_stop or self.lost else ()

    def resume(self, command: Resume) -> None:
        numbers = {name: number for number, name in enumerate(self._site.links)}
        if self.stops and command.last_stop not in (None, (last := self.stops[-1]).since):
            raise CommandError(f"{signed(last, 'stopped all links again')}; look again before you resume")
        settings = {} if command.links is not None else dict(self.before_stop)
        for name in command.links or ():
            link = numbers[name] if name in numbers else number_of("link", name, list(numbers))
            if link not in self.before_stop and link not in self.lost:
                by, mode = self.set_by.get(link), self.modes[link]
                state = signed(by, f"set it to {mode}") if by else f"its mode is {mode}"
                raise CommandError(f"{name} does not wait to be resumed, as {state}; look again")
            settings[link] = self.before_stop.get(link) or Setting(mode="auto", by=command.by)
        if not settings:
            raise CommandError("no link waits to be resumed; set the mode of each link that is off")
        self._change(settings)

    def forget(self, links: Collection[int]) -> None:
        self.put(dict.fromkeys(links, Setting(mode="off")))
        self.lost = self.lost.union(links)

    def set_target(self, command: SetTarget) -> None:
        number = number_of("source", command.source, list(self._site.sources))
        finite = math.isfinite(command.target)
        if fault := bounds_fault(self._site, command.source, command.target) if finite else "is not a number":
            raise CommandError(f"the target of {command.source} {fault}")
        self.targets = self.targets.copy()
        self.targets[number] = command.target
        self._law.set_targets(self.targets)
