"""What is worth saying about a valid site. A problem means that it cannot be balanced; a warning does not."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.law.capacity import Bottleneck, balance_range, bottlenecks
from controller.law.guard import Guard
from controller.law.network import Network, members
from controller.law.stability import unstable_links
from controller.law.tuning import automatic_band, tune
from controller.law.valves import Valves
from controller.modbus.timing import line_times, slowest_rounds
from controller.site.errors import Problem
from controller.site.model import Site
from controller.site.units import PERCENT, show_time
from controller.site.wiring_checks import missing_points

_MOST_NAMES = 8
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Imbalance(Problem):
    tanks: Sequence[str]
    links: Sequence[str] = ()
    missing_flow: float = 0.0


@dataclass(frozen=True)
class Piece:
    """Tanks that links join, and that therefore come to agree."""

    zones: list[int]
    tanks: list[str]
    sources: list[str]


def listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[: _MOST_NAMES - 1])} and {len(names) - _MOST_NAMES + 1:,} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


class Review:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.network = network = Network(site)
        self.gains = tune(network)
        self._valves = valves = Valves(network)
        self.guard = Guard(network, valves, wired=True, rounds=slowest_rounds(site))
        self.buffer = self.guard.buffer.reshape(2, -1)[:, : network.zones]
        """Rows minimum and maximum, for each zone."""
        self.closed = np.array((network.doubt + self.guard.reserve, network.doubt))
        """Likewise: the volume next to each limit that links never use."""
        self._link_names = list(site.links)
        self.pieces = self._pieces()
        self.bottlenecks = [
            self._explained(neck) for neck in bottlenecks(network, valves, network.mean_demand)
        ]
        self.problems = [*self._out_of_range(), *self.bottlenecks]
        self.warnings = [
            *self._devices(),
            *self._busy_lines(),
            *(missing_points(site) if site.devices else ()),
            *self._peaks(),
            *self._targets(),
            *self._unstable_gains(),
            *self._cramped_tanks(),
            *self._pumps_too_large(),
        ]

    def _tanks_of(self, zones: Iterable[int]) -> list[str]:
        return [tank for zone in zones for tank in self.site.zones[self.network.names[zone]]]

    def _pieces(self) -> list[Piece]:
        network, labels = self.network, self.network.pieces()
        groups = [zones.tolist() for zones in members(labels)]
        pieces = [Piece(zones, self._tanks_of(zones), []) for zones in groups]
        zones, sources = network.feeds()
        for piece, source in sorted(set(zip(labels[zones].tolist(), sources.tolist(), strict=True))):
            pieces[piece].sources.append(network.names[network.zones + source])
        return pieces

    def _out_of_range(self) -> Iterator[Imbalance]:
        """Balance by level or head can lie outside a tank's limits."""
        (low, high), show = balance_range(self.network), self.site.balance_unit.show
        balance = self.site.control.balance
        for piece in self.pieces:
            zones = np.array(piece.zones)
            highest, lowest = zones[low[zones].argmax()], zones[high[zones].argmin()]
            if low[highest] > high[lowest]:
                upper, lower = self.network.names[highest], self.network.names[lowest]
                yield Imbalance(
                    "control.balance",
                    f"{upper} has a {balance} of at least {show(low[highest])}, and {lower} of at most "
                    f'{show(high[lowest])}, so they can never agree; use balance = "fill"',
                    self._tanks_of((highest, lowest)),
                )
                continue
            for source in piece.sources:
                target = self.site.sources[source].target.value
                outside = zones[(target < low[zones] - _ROUNDING) | (target > high[zones] + _ROUNDING)]
                if tanks := self._tanks_of(outside):
                    yield Imbalance(
                        f"sources.{source}.target",
                        f"{show(target)} is outside the limits of {listed(tanks)}; "
                        f"use {show(low[highest])} to {show(high[lowest])}",
                        tanks,
                    )

    def _explained(self, neck: Bottleneck) -> Imbalance:
        tanks, links = self._tanks_of(neck.zones), [self._link_names[link] for link in neck.links]
        show, names = self.site.units.flow.show, listed(tanks)
        is_peak = neck.demand == self.network.max_demand[neck.zones].sum()
        draw = f"consumers draw {'up to' if is_peak else 'a mean of'} {show(neck.demand)} from {names}"
        missing = f"{show(neck.missing)} is missing"
        if neck.cannot == "lose":
            message = (
                f"water can only flow into {names}, through {listed(links)}, so a surplus would stay there; "
                "give the max_demand that consumers draw, or add a link that leads out"
            )
        elif not links:
            message = f"{draw}, and no source supplies it: {missing}; add a link from a source"
        elif not neck.demand and not neck.supply:
            message = (
                f"water can only flow out of {names}, through {listed(links)}, so a deficit would stay "
                "there; add a link that leads in"
            )
        else:
            verdict = missing if neck.missing > 1e-6 * neck.demand else "nothing is left to refill with"
            message = (
                f"{draw}, but {listed(links)} can bring in at most {show(neck.supply)}: {verdict}; "
                "add capacity there, or lower the demand"
            )
        key = f"links.{links[0]}" if len(links) == 1 else f"tanks.{tanks[0]}"
        return Imbalance(key, message, tanks, links, neck.missing)

    def _peaks(self) -> Iterator[Problem]:
        """Where the mean demand can be met, the tanks are there to cover its peaks."""
        network, show = self.network, self.site.units.flow.show
        if self.bottlenecks or (network.mean_demand == network.max_demand).all():
            return
        for neck in bottlenecks(network, self._valves, network.max_demand):
            if neck.missing > _ROUNDING * neck.demand:
                tanks, lasts = self._tanks_of(neck.zones), network.usable[neck.zones].sum() / neck.missing
                yield Problem(
                    f"tanks.{tanks[0]}.max_demand",
                    f"at the peak, consumers draw {show(neck.missing)} more from {listed(tanks)} than links "
                    f"can bring in; from full, that can be covered for at most {show_time(lasts)}",
                )

    def _devices(self) -> Iterator[Problem]:
        period, driving = self.site.control.period, {link.device for link in self.site.links.values()}
        for name, device in self.site.devices.items():
            if device.watchdog is None and name in driving:
                yield Problem(
                    f"devices.{name}",
                    "has no watchdog, so if the service or the connection dies its links run on, through "
                    'any level limit; add watchdog = { address = "holding:99", timeout = "..." }',
                )
            elif device.watchdog and device.watchdog.timeout < 2 * period + device.timeout:
                yield Problem(
                    f"devices.{name}.watchdog.timeout",
                    f"is too short: one slow reply would trip it, at a period of {show_time(period)} and a "
                    f"timeout of {show_time(device.timeout)}; "
                    f"use at least {show_time(3 * period + 2 * device.timeout)}",
                )

    def _busy_lines(self) -> Iterator[Problem]:
        period = self.site.control.period
        for names, seconds in line_times(self.site):
            # A probe of a dead unit holds its line for one timeout.
            probe = max(self.site.devices[name].timeout for name in names) * (len(names) > 1)
            if seconds and 2 * seconds + probe > period:
                dead = f", and a dead unit holds the line for {show_time(probe)} more" if probe else ""
                yield Problem(
                    f"devices.{names[0]}.url",
                    f"a cycle's requests to {listed(names)} take at least {show_time(seconds)} before any "
                    f"time to answer{dead}, so cycles will fall behind; use a period of at least "
                    f"{show_time(2 * seconds + probe)}, or a faster line",
                )

    def _targets(self) -> Iterator[Problem]:
        for piece in self.pieces:
            if len({self.site.sources[source].target.value for source in piece.sources}) > 1:
                yield Problem(
                    f"sources.{piece.sources[-1]}.target",
                    f"{listed(piece.sources)} reach the same tanks with different targets, so water may run "
                    "from one to the other for ever; give them one target",
                )

    def _unstable_gains(self) -> Iterator[Problem]:
        unstable = np.flatnonzero(unstable_links(self.network, self.gains)).tolist()
        safe = automatic_band(self.network) if unstable else np.zeros(0)
        blamed: dict[str, list[int]] = {}
        for number in unstable:
            link = self.site.links[name := self._link_names[number]]
            key = "proportional_band" if self.gains.band[number] < safe[number] else "integral_time"
            given_here = getattr(link, key) or not getattr(self.site.control, key)
            blamed.setdefault(f"links.{name}.{key}" if given_here else f"control.{key}", []).append(number)
        for key, numbers in blamed.items():
            names = listed([self._link_names[number] for number in numbers])
            yield Problem(
                key,
                f"the gains of {names} are unstable at a period of {show_time(self.network.period)} when "
                "setpoints act late, so the flows may swing (the level limits still hold); widen the band, "
                "lengthen integral_time, or leave both out to have them tuned",
            )

    def _cramped_tanks(self) -> Iterator[Problem]:
        network, show = self.network, self.site.units.volume.show
        closed = self.closed.sum(axis=0) / network.usable
        taken = closed + self.buffer.sum(axis=0) / network.usable
        remedy = "shorten the period, the watchdog's timeout or the links' lag, or widen the limits"
        for zone in np.flatnonzero((taken > 1) | (closed > 0.5)).tolist():
            usable = f"the {show(network.usable[zone])} between its limits"
            if closed[zone] > 0.5:
                what = f"its tolerance and demand reserve take {PERCENT.show(closed[zone])} of {usable}"
            else:
                buffers = " and ".join(map(show, self.buffer[:, zone]))
                what = f"its buffers of {buffers} leave none of {usable} for full flow"
            yield Problem(f"tanks.{self._tanks_of([zone])[0]}", f"{what}; {remedy}")

    def _pumps_too_large(self) -> Iterator[Problem]:
        network = self.network
        room = network.at_ends(network.usable - self.closed.sum(axis=0), np.inf)
        for number, (name, link) in enumerate(self.site.links.items()):
            least = link.stage_flows[0] if link.stage_flows else link.min_flow
            if least and (needed := self.guard.room_to_start(number, least)) > room[:, number].min():
                yield Problem(
                    f"links.{name}",
                    f"can never start: that takes {self.site.units.volume.show(needed)} of room, more than "
                    f"{(link.tail, link.head)[room[:, number].argmin()]} has; shorten the period or the "
                    "watchdog's timeout",
                )
