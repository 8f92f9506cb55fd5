"""Turns the time between two cycles into totals. No I/O and no clock."""

import math
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from controller.arrays import Bools, Floats, total
from controller.history.totals import ESTIMATED, KNOWN, QUARTER, VALUE, Figure, FigureKind, Figures, Totals
from controller.history.work import Work, WorkGauge
from controller.law.network import Network
from controller.planning.prices import Prices
from controller.site.model import Site
from controller.site.tariffs import JOULES_PER_KWH
from controller.supervisor import Snapshot

_MINUTE = 60  # no price changes within one, and no interval of a peak charge begins


class SiteFigures(Figures):
    """Those of one site, a kind at a time. A *machine* is a link, or one pump of a station with several."""

    def __init__(self, site: Site) -> None:
        links = site.links
        pumps = [(name, pump) for name, link in links.items() for pump in link.pump_names]
        self.own_pumps = np.flatnonzero([links[name].pumps > 1 for name, _ in pumps])
        """Of all the stations' pumps, those that are machines."""
        self.machines = [(name, "") for name in links] + [pumps[number] for number in self.own_pumps]
        owners = [links[name] for name, _ in self.machines]
        pumped = np.flatnonzero([link.kind != "valve" for link in owners])
        self.machines_with = {
            "volume": np.arange(len(owners)),
            "run_time": pumped,
            "starts": pumped,
            "energy": np.flatnonzero([bool(link.power) for link in owners]),
            "cost": np.flatnonzero([bool(link.power and link.tariff) for link in owners]),
        }
        in_use = {link.tariff for link in links.values() if link.power}
        self.tariffs = [name for name in site.tariffs if name in in_use]
        figures = [Figure("recorded")]
        self.span: dict[FigureKind, slice] = {"recorded": slice(0, 1)}

        def add(kinds: list[FigureKind], names: list[tuple[str, str]]) -> None:
            for kind in kinds:
                chosen = self.machines_with.get(kind, range(len(names)))
                self.span[kind] = slice(len(figures), len(figures) + len(chosen))
                figures.extend(Figure(kind, *names[number]) for number in chosen)

        add(["volume", "run_time", "starts", "energy", "cost"], self.machines)
        add(["lowest", "highest", "below", "above"], [(name, "") for name in site.tanks])
        add(["consumption"], [(name, "") for name in site.zones])
        add(["tariff_energy", "tariff_cost", "peak", "peak_charge"], [(name, "") for name in self.tariffs])
        super().__init__(figures)


class Tally:
    """For one form of the site. `earlier` is that of the form before a reload."""

    def __init__(self, network: Network, earlier: "Tally | None" = None) -> None:
        self.network, site = network, network.site
        self.figures = figures = SiteFigures(site)
        self._gauge = WorkGauge(site)
        self._owner = self._gauge.link_of_pump[figures.own_pumps]
        self._two_way = network.min_flow < 0
        was_running = dict(zip(earlier.figures.machines, earlier._ran, strict=True)) if earlier else {}
        self._ran: Floats = np.array([was_running.get(machine, np.nan) for machine in figures.machines])
        """Each machine's last known state."""
        self._shares = np.zeros(len(self._owner))
        """Each pump's share of its station's work. Water that still moves after a stop is the last pump's."""
        self._priced = figures.machines_with["cost"]
        number = {name: number for number, name in enumerate(figures.tariffs)}
        tariffs = (site.links[figures.machines[machine][0]].tariff for machine in self._priced)
        self._tariff_of = np.array([number[name or ""] for name in tariffs], dtype=np.intp)
        self._is_link = self._priced < network.links
        self._intervals = np.array([site.tariffs[name].peak_interval for name in figures.tariffs])
        self._charges = np.array([site.tariffs[name].peak_charge / 1000 for name in figures.tariffs])
        drawn = dict(zip(earlier.figures.tariffs, earlier._drawn.T, strict=True)) if earlier else {}
        self._drawn: Floats = np.array([drawn.get(name, (0.0,) * 3) for name in number]).reshape(-1, 3).T
        """By tariff: where its peak interval began, and the seconds and the energy counted in it."""
        self._quoted: tuple[Prices | None, float] = None, 0.0
        self._per_joule = self._interval_starts = np.zeros(0)
        extremes = np.isnan(figures.blank()[VALUE])
        self._is_rate, self._unknown = ~extremes, np.where(extremes, np.nan, 0.0)
        self._is_rate[figures.span["starts"]] = False
        self.rates = np.full(len(figures.column), np.nan)
        """What the figures that add up gained in a second, between the last two cycles."""

    def between(self, before: Snapshot, after: Snapshot, end: float, prices: Prices) -> Iterator[Totals]:
        """`end` is the time of `after` on the wall clock."""
        figures, elapsed = self.figures, after.time - before.time
        values, estimated = np.zeros(len(figures.column)), np.ones(len(figures.column), dtype=bool)
        values[figures.span["recorded"]], estimated[figures.span["recorded"]] = 1.0, False
        work = self._gauge.between(before, after)
        watts = self._of_machines(before, work, values, estimated)
        self._of_tanks(before, after, work, values, estimated)
        self.rates, start = values, end - elapsed
        while start < end:
            minute = math.floor(start / _MINUTE) * _MINUTE
            seconds = (stop := min(minute + _MINUTE, end)) - start
            whole = self._of_tariffs(watts, prices, minute, seconds, values) if figures.tariffs else None
            known = ~np.isnan(values)
            data = np.empty((3, len(values)))
            data[VALUE] = np.where(known, np.where(self._is_rate, values * seconds, values), self._unknown)
            data[KNOWN] = known * seconds
            if whole is not None:
                data[KNOWN, figures.span["tariff_energy"].start :] *= np.tile(whole, 4)
            data[ESTIMATED] = data[KNOWN] * estimated
            yield Totals(time=minute // QUARTER * QUARTER, figures=figures, data=data)
            values[figures.span["starts"]] *= 0
            start = stop

    def _of_machines(self, before: Snapshot, work: Work, values: Floats, estimated: Bools) -> Floats:
        """Returns each machine's power."""
        figures, own, owner = self.figures, self.figures.own_pumps, self._owner
        flows, watts = np.where(self._two_way, np.abs(work.flows), work.flows), work.watts
        running, sensed, metered = work.running, work.sensed, work.metered
        if len(own):
            on, count = work.pumps_running[own], self._gauge.per_link(work.pumps_running == 1)[owner]
            self._shares = np.where(count > 0, (on == 1) / np.maximum(count, 1), self._shares)
            # With the link's own count unknown, nobody can say how many pumps share its work.
            share = np.where(on == 0, 0.0, self._shares + (on + running[owner]) * 0)
            coasting = np.where(running[owner] == 0, self._shares + on * 0, share)
            flows = np.append(flows, np.where(coasting == 0, 0.0, coasting * flows[owner]))
            watts = np.append(watts, np.where(share == 0, 0.0, share * watts[owner]))
            alone = work.metered[owner] & work.pumps_sensed[own] & (share % 1 == 0)
            running, sensed = np.append(running, on), np.append(sensed, work.pumps_sensed[own])
            metered = np.append(metered, alone)
        amounts: tuple[tuple[FigureKind, Floats, Bools | None], ...] = (
            ("volume", flows, metered),
            ("run_time", running, sensed),
            ("starts", self._starts(before, running), sensed),
            ("energy", watts, None),
        )
        for kind, amount, measured in amounts:
            values[figures.span[kind]] = amount[figures.machines_with[kind]]
            if measured is not None:
                estimated[figures.span[kind]] = ~measured[figures.machines_with[kind]]
        return watts

    def _starts(self, before: Snapshot, running: Floats) -> Floats:
        links, own = self.network.links, self.figures.own_pumps
        if found := before.links.found:  # a pump that was found running was not started by that cycle
            held = np.append(found.drive != 0, found.running[own])
            self._ran = np.where(np.isnan(np.append(found.drive, found.drive[self._owner])), self._ran, held)
        starts = ((running > 0) & (self._ran == 0)).astype(np.float64)
        self._ran = np.where(np.isnan(running), self._ran, running)
        if len(own):
            starts[self._owner] = total(self._owner, starts[links:], links)[self._owner]
        return np.where(np.isnan(running), np.nan, starts)

    def _of_tanks(
        self, before: Snapshot, after: Snapshot, work: Work, values: Floats, estimated: Bools
    ) -> None:
        network, span, levels = self.network, self.figures.span, after.tanks.levels
        values[span["lowest"]] = values[span["highest"]] = levels
        values[span["below"]] = np.heaviside(network.min_level - levels, 0.0)
        values[span["above"]] = np.heaviside(levels - network.max_level, 0.0)
        estimated[span["lowest"].start : span["above"].stop] = False
        stored = (after.zones.volumes - before.zones.volumes) / (after.time - before.time)
        values[span["consumption"]] = net_inflow(network, work.flows) - stored
        estimated[span["consumption"]] = network.around(np.where(work.metered, 0.0, 1.0))[: network.zones] > 0

    def _of_tariffs(
        self, watts: Floats, prices: Prices, minute: float, seconds: float, values: Floats
    ) -> Bools:
        """Returns the tariffs whose links are all known. The others get what is known, as a lower bound."""
        span, count = self.figures.span, len(self.figures.tariffs)
        if self._quoted != (prices, minute):
            self._quoted = prices, minute
            self._per_joule = np.array([prices.at(name, minute) for name in self.figures.tariffs])
            self._per_joule /= JOULES_PER_KWH
            local = datetime.fromtimestamp(minute, prices.zone)
            self._interval_starts = minute - (3600 * local.hour + 60 * local.minute) % self._intervals
        power = watts[self._priced]
        values[span["cost"]] = power * self._per_joule[self._tariff_of]
        tariff_of, power = self._tariff_of[self._is_link], power[self._is_link]
        summed = total(tariff_of, np.nan_to_num(power), count)
        self._drawn[1:] *= self._drawn[0] == self._interval_starts
        self._drawn[0] = self._interval_starts
        self._drawn[1] += seconds
        self._drawn[2] += summed * seconds
        # An interval lasts longer if the clock is set back within it.
        peak = self._drawn[2] / np.maximum(self._drawn[1], self._intervals)
        values[span["tariff_energy"]], values[span["tariff_cost"]] = summed, summed * self._per_joule
        values[span["peak"]], values[span["peak_charge"]] = peak, peak * self._charges
        whole: Bools = ~np.isnan(total(tariff_of, power, count))
        return whole


def net_inflow(network: Network, flows: Floats) -> Floats:
    """Of each zone; NaN where a link of it is, or belongs to another controller."""
    ends = total(network.heads, flows, network.nodes) - total(network.tails, flows, network.nodes)
    return np.where(network.is_shared, np.nan, ends[: network.zones])
