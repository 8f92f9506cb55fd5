"""Finds the pumps and valves between a model's zones that Stillwell can drive."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from controller.arrays import Bools
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.model_prices import pump_price
from plant_sim.epanet.zones import Layout, base_demands

MOST_PUMPS = 32  # in one station of a site file


@dataclass(frozen=True)
class Crossing:
    """Like pumps in parallel, or one valve, from one zone to another."""

    tail: int
    head: int
    links: tuple[int, ...]
    is_valve: bool
    is_metered: bool
    """A flow control valve, which takes any flow. All else is on or off."""
    series: tuple[tuple[int, ...], ...] = ()
    """Other stations on its way, with no tank between, which run along with it."""
    bypasses: tuple[int, ...] = ()
    """Pipes that are open exactly while it rests."""

    @property
    def pumps(self) -> list[int]:
        return [*self.links * (not self.is_valve), *(pump for station in self.series for pump in station)]


def along(station: tuple[int, ...], running: int, of: int) -> tuple[int, ...]:
    """The pumps of a station in series that run while so many of a link's own do: the same share."""
    return station[: math.ceil(len(station) * running / of)]


def switch(controls: Controls, running: Mapping[Crossing, list[int]]) -> None:
    """Run just these links of each crossing."""
    on = {link for links in running.values() for link in links}
    for crossing, links in running.items():
        on.update(*(along(station, len(links), len(crossing.links)) for station in crossing.series))
        on.update(() if links else crossing.bypasses)
    for crossing in running:
        for link in (*crossing.links, *crossing.pumps, *crossing.bypasses):
            controls.give(link, controls.working_setting(link) if link in on else None)


class Crossings:
    def __init__(self, engine: Engine, controls: Controls, layout: Layout) -> None:
        self._engine, self._controls, self._layout = engine, controls, layout
        self.left: dict[int, str] = dict.fromkeys(
            layout.is_switched_pipe.nonzero()[0].tolist(), "a pipe that the model opens and closes"
        )
        """The links that stay with the model, each with the reason."""
        self._fed = self._reach(layout.is_store, ~layout.is_pump)
        self._delivers = self._reach(layout.is_tank, ~layout.is_pump, backwards=True)
        self.found = list(self._find())
        for crossing in self.found:
            for link in (*crossing.pumps, *crossing.bypasses):
                self.left.pop(link, None)

    def _reach(self, starts: Bools, usable: Bools, backwards: bool = False) -> Bools:
        """Where water from `starts` can get to along `usable` links; `backwards`, where it can come from."""
        engine, usable = self._engine, usable & ~self._layout.is_shut
        one_way = np.isin(engine.link_types, (en.CVPIPE, en.PUMP, en.PRV, en.PSV))
        tails, heads = (engine.heads, engine.tails) if backwards else (engine.tails, engine.heads)
        root, both = len(starts), usable & ~one_way
        graph = self._layout.graph(
            np.concatenate((tails[usable], heads[both], np.full(starts.sum(), root))),
            np.concatenate((heads[usable], tails[both], starts.nonzero()[0])),
        )
        return np.isin(np.arange(root), breadth_first_order(graph, root, return_predecessors=False))

    def _feeders(self, link: int) -> list[tuple[int, ...]]:
        """The stations that water must pass on its way to the link, the nearest first."""
        engine, is_pump, stations = self._engine, self._layout.is_pump, []
        taken, links = np.arange(len(is_pump)) == link, np.array([link])
        while len(tails := engine.tails[links][~self._fed[engine.tails[links]]]):
            before = self._reach(np.isin(np.arange(len(self._fed)), tails), ~is_pump, backwards=True)
            if len(links := (is_pump & before[engine.heads] & ~taken).nonzero()[0]):
                taken[links] = True
                stations.append(tuple(links.tolist()))
        return stations

    def _boosters(self, link: int) -> list[tuple[int, ...]]:
        """Pumps that only its water reaches, and that help it on to the tank."""
        engine, layout = self._engine, self._layout
        after = self._reach(np.arange(len(self._fed)) == engine.heads[link], ~layout.is_pump)
        after &= ~self._reach(layout.is_tank, ~layout.is_pump)
        inner = layout.zone_of[engine.tails] == layout.zone_of[engine.heads]
        found = layout.is_pump & inner & after[engine.tails] & self._delivers[engine.heads]
        return [tuple(found.nonzero()[0].tolist())] if found.any() else []

    def _find(self) -> Iterator[Crossing]:
        engine, layout = self._engine, self._layout
        feeders = {}
        for link in (layout.is_cut & ~layout.is_switched_pipe).nonzero()[0].tolist():
            if reason := self._objection(link):
                self.left[link] = reason
            else:
                feeders[link] = [*self._boosters(link), *self._feeders(link)]
        links = np.arange(len(engine.link_ids))
        ours = np.isin(
            links, [*feeders, *(pump for each in feeders.values() for one in each for pump in one)]
        )
        consumes = np.array([any(base > 0 for base in bases) for bases in base_demands(engine)])
        stranded = consumes & ~self._reach(layout.is_store, ~ours)
        is_lifeline = self._reach(stranded, ~ours, backwards=True)[engine.heads] & ours
        self.left |= dict.fromkeys(is_lifeline.nonzero()[0].tolist(), "some consumers have no other supply")
        groups: dict[tuple[int, int, tuple[tuple[int, ...], ...], object], list[int]] = defaultdict(list)
        for link in (link for link in feeders if not is_lifeline[link]):
            tail, head = (int(layout.zone_of[ends[link]]) for ends in (engine.tails, engine.heads))
            series = []
            for station in feeders[link]:  # what must run for consumers needs its own feeders too
                if is_lifeline[list(station)].any():
                    break
                series.append(station)
            groups[tail, head, tuple(series), self._make(link) if layout.is_pump[link] else link].append(link)
        for (tail, head, stations, _), group in groups.items():
            for at in range(0, len(group), MOST_PUMPS):
                own = group[at : at + MOST_PUMPS]
                yield Crossing(
                    tail=tail,
                    head=head,
                    links=tuple(own),
                    is_valve=not layout.is_pump[own[0]],
                    is_metered=bool(engine.link_types[own[0]] == en.FCV),
                    series=stations,
                    bypasses=tuple(pipe for pipe, pumps in layout.bypasses.items() if pumps == own),
                )

    def _make(self, pump: int) -> object:
        """Equal for pumps that can take each other's place."""
        engine, curves = self._engine, []
        for code in (en.PUMP_HCURVE, en.PUMP_ECURVE):
            curve = int(engine.link_values([pump], code)[0])
            points = range(1, engine.call(en.getcurvelen, curve) + 1) if curve else ()
            curves.append(tuple(tuple(engine.call(en.getcurvevalue, curve, point)) for point in points))
        power = float(engine.link_values([pump], en.PUMP_POWER)[0])
        return *curves, power, self._controls.working_setting(pump), pump_price(engine, pump)

    def _objection(self, link: int) -> str | None:
        engine, layout = self._engine, self._layout
        tail, head = layout.zone_of[engine.tails[link]], layout.zone_of[engine.heads[link]]
        if engine.link_types[link] == en.CVPIPE:
            return "a check valve that bypasses a pump"
        if tail < 0 or head < 0:
            return "no tank or reservoir behind it"
        if tail == head:
            annexed = layout.in_annex[engine.tails[link]] or layout.in_annex[engine.heads[link]]
            return "no tank on one side" if annexed else "both its ends are nearest to the same tank"
        if not layout.zones[head].tanks:
            return "it fills no tank"
        if not self._delivers[engine.heads[link]]:
            return "its water reaches a tank only through a pump"
        if not (layout.is_pump[link] or engine.link_types[link] == en.FCV or self._controls.closes(link)):
            return "it regulates pressure, or the model never shuts it"
        return None
