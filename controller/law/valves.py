"""Gravity valves: flow = conductance * f(opening) * sqrt(difference in head), downhill only.

f, the *effort*, runs from 0 to 1. It is the opening itself on a linear valve, and
rangeability ** (opening - 1) on an equal-percentage one.
"""

import numpy as np

from controller.arrays import Bools, Floats
from controller.law.network import Network, column

_CALM_TOLERANCES = 4.0
_CALM_SHARE = 0.005  # of the range between the limits
_SHUT_BELOW, _OPEN_ABOVE = 0.03, 0.2  # of the calm drop


class Valves:
    """Every array here has one value for each valve; `links` says which links those are."""

    def __init__(self, network: Network) -> None:
        site = network.site
        self.links = np.flatnonzero([link.kind == "valve" for link in site.links.values()])
        valves = [link for link in site.links.values() if link.kind == "valve"]
        place = {name: number for number, name in enumerate([*site.tanks, *site.sources])}
        self._ends = np.array(
            [[place[v.tail] for v in valves], [place[v.head] for v in valves]], dtype=np.intp
        )
        self._elevation = network.elevation
        self._source_heads = np.array([source.head or 0.0 for source in site.sources.values()])
        self.conductance = column(valves, "conductance")
        self.stroke_time = column(valves, "stroke_time")
        self._max_flow = network.max_flow[self.links]
        self._equal = np.array([valve.characteristic == "equal_percentage" for valve in valves], dtype=bool)
        self._log_range = np.log(column(valves, "rangeability"))
        self.doubt = self._at_ends(network.level_tolerance, 0.0).sum(axis=0)
        span = self._at_ends(network.max_level - network.min_level, np.inf).min(axis=0)
        self.calm: Floats = np.maximum(_CALM_TOLERANCES * self.doubt, _CALM_SHARE * span)
        """The drop below which the two ends count as level."""
        self._resting: Bools = np.zeros(len(valves), dtype=bool)
        self.least_area = self._at_ends(network.shapes.least_area, np.inf)
        """Rows tail and head."""
        floors = self._at_ends(network.elevation, self._source_heads)
        brims = self._at_ends(network.elevation + column(site.tanks.values(), "height"), self._source_heads)
        self.greatest_drop: Floats = np.maximum(brims - floors[::-1], 0)
        """Rows forwards and backwards: with one end brimming and the other dry."""

    def _at_ends(self, tank_values: Floats, at_sources: Floats | float) -> Floats:
        return np.concatenate((tank_values, self._source_heads * 0 + at_sources))[self._ends]

    def drop(self, levels: Floats) -> Floats:
        """Head at the tail less head at the other end; NaN where a level is unknown."""
        heads = np.concatenate((levels + self._elevation, self._source_heads))[self._ends]
        return np.diff(heads[::-1], axis=0).ravel()

    def nearly_level(self, drop: Floats) -> Bools:
        return np.less(np.abs(drop), self.calm)

    def full_flow(self, drop: Floats) -> Floats:
        """The flow at full effort. It has a floor, or a vanishing drop would fling the valve open."""
        flow: Floats = self.conductance * np.sqrt(np.maximum(np.abs(drop), self.calm))
        return flow

    def reach(self, drop: Floats) -> Floats:
        """The most that may be asked, signed downhill. Call it once a step.

        It tapers as the heads meet. Once they have, the valve stays shut until they part by more than noise.
        """
        taper: Floats = np.minimum(np.maximum(drop / self.calm, -1), 1)
        self._resting = np.abs(taper) < np.where(self._resting, _OPEN_ABOVE, _SHUT_BELOW)
        taper[self._resting] = 0
        return np.minimum(self.full_flow(drop), self._max_flow) * taper

    def flow(self, opening: Floats, drop: Floats) -> Floats:
        return self.conductance * self.effort(opening) * np.copysign(np.sqrt(np.abs(drop)), drop)

    def effort(self, opening: Floats) -> Floats:
        return np.where(self._equal & (opening > 0), np.exp((opening - 1) * self._log_range), opening)

    def opening(self, effort: Floats) -> Floats:
        """An effort below the valve's range shuts it."""
        equal = 1 + np.log(np.maximum(effort, 1e-300)) / self._log_range
        return np.minimum(np.maximum(np.where(self._equal, equal, effort), 0), 1)
