"""Cuts one group's shares of the hours into whole runs, by dynamic programming over its own stores.

The other groups keep their weights. Water that the group takes from other stores, or leaves in its own at the
end, is priced at the worth that the linear program found. Of the paths that reach about the same volumes with
the same pumps running, only the best goes on.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.planning.model import FIRST_FILL, Group, spread
from controller.planning.problem import DOUBTFUL_PRESSURE, FINE_SLOT, HOUR, Problem
from controller.planning.relaxed import END_SHORT, Relaxed

_START = 280.0  # seconds of running, at the mean price, that the start of a whole station counts as
_OFTEN = 1.5  # recent starts, at which the next costs twice as much
_PATHS = 100
_PARTS = np.array([1.0, 2 / 3, 1 / 3])  # of a long slot, for which a new option may hold
_CELLS = 60  # into which the range of a zone is cut
_STRAYING = 0.5  # water left at the end loses this share of its worth for each range that it is off


class _Steps(NamedTuple):
    """The paths that go on after one slot."""

    option: Ints
    parent: Ints
    part: Floats
    volumes: Floats


class Runs:
    def __init__(
        self, problem: Problem, group: Group, relaxed: Relaxed, weights: Floats, volumes: Floats
    ) -> None:
        self._problem, self._relaxed, model, stores = problem, relaxed, problem.model, problem.model.stores
        self._group, self._usable = group, np.flatnonzero(problem.high[group.options])
        self.stores: Ints = np.flatnonzero(np.isin(stores.zone_of, model.served[group.links]))
        self._bands = np.flatnonzero(stores.bands[:, self.stores].any(axis=1))
        self._to_bands = stores.bands[np.ix_(self._bands, self.stores)].T
        passes_on = stores.passes_on[np.ix_(self.stores, self.stores)] - np.eye(len(self.stores))
        self._passed_on = passes_on if stores.shuts[self.stores].any() else None
        self._linearise(weights[: problem.firm], problem.features(volumes)[: problem.firm])
        self._rules()

    def _linearise(self, weights: Floats, features: Floats) -> None:
        """Each output that the group bears on, by slot and option, as a constant and a slope per store."""
        problem, model, stores = self._problem, self._problem.model, self._problem.model.stores
        options, own, slots = self._group.options[self._usable], self.stores, len(weights)
        weights, features = weights.copy(), features.copy()
        weights[:, self._group.options], features[:, FIRST_FILL + own] = 0, 1 / stores.capacity[own]
        weights[:, options] = 1
        row, column = np.full(model.options, len(options)), np.zeros(features.shape[1], dtype=np.intp)
        row[options], column[FIRST_FILL + own] = np.arange(len(options)), 1 + np.arange(len(own))
        row, column = row[model.option], column[model.feature]
        peaks = [peak for peak in problem.peaks if np.isin(peak.links, self._group.links).any()]
        touched = model.output[(row < len(options)) | (column > 0)]
        outputs = np.unique(np.concatenate([own, touched, *(model.first_power + p.links for p in peaks)]))
        terms = np.flatnonzero(np.isin(model.output, outputs))
        shape = len(options) + 1, len(outputs), 1 + len(own)
        places = np.ravel_multi_index(
            (row[terms], np.searchsorted(outputs, model.output[terms]), column[terms]), shape
        )
        values = weights[:, model.option[terms]] * features[:, model.feature[terms]] * model.value[terms]
        table = spread(values, places, int(np.prod(shape))).reshape(slots, *shape)
        table = table[:, :-1] + table[:, -1:]

        seconds = problem.seconds[:slots, None, None]
        inflow = table[:, :, np.searchsorted(outputs, own)]
        self._gain = (inflow[..., 0] - problem.demand[:slots, None, own]) * seconds
        self._step = np.linalg.inv(np.eye(len(own)) - inflow[..., 1:] * seconds[..., None]).swapaxes(2, 3)
        prices = np.hstack(
            (-self._relaxed.worth, problem.weighed_price, np.zeros((len(problem.price), len(model.places))))
        )
        prices[:, own] = 0
        cost = np.einsum("ko,kcof->kcf", prices[:slots, outputs], table) * seconds
        is_place = outputs >= model.first_pressure
        lack = -table[:, :, is_place]
        margins = problem.pressure_margins[:slots, None, outputs[is_place] - model.first_pressure]
        lack[..., 0] += model.pressures[outputs[is_place] - model.first_pressure] + margins
        # A pressure that holds at any volume needs no looking at.
        at_risk = (lack[..., 0] + np.maximum(lack[..., 1:], 0) @ stores.capacity[own] > 0).any(axis=(0, 1))
        lack, self._margins = lack[:, :, at_risk], margins[:, 0, at_risk]
        charges = [
            p.rate * table[:, :, np.isin(outputs, model.first_power + p.links)].sum(axis=2) for p in peaks
        ]
        self._figures = np.concatenate(
            [cost[:, :, None], *(each[:, :, None] for each in charges), lack], axis=2
        )
        """The cost of the slot, the charge on each peak, and then the pressure that each place lacks."""
        given = dict(zip(map(id, problem.peaks), self._relaxed.peaks, strict=True))
        self._charged = np.array([peak.rate * given[id(peak)] for peak in peaks])

    def _rules(self) -> None:
        """For each change from one option to another: its price, and for how long no other may follow."""
        problem, group = self._problem, self._group
        links = [list(problem.model.network.site.links.values())[link] for link in group.links]
        counts, flows = np.abs(group.counts[self._usable]), group.flows[self._usable]
        now = np.abs(group.flows - problem.now.flows[group.links]).sum(axis=1).argmin()
        change = counts - np.vstack((counts, np.abs(group.counts[now])))[:, None]
        """From each option, and last from what runs now."""
        prices = _START * problem.running_cost / np.maximum(group.counts.max(axis=0), 1)
        prices *= 1 + (problem.now.starts[group.links] / _OFTEN) ** 3
        speeds = np.abs(flows - np.vstack((flows, group.flows[now]))[:, None]) / group.flows.max(axis=0)
        self._starts = (np.maximum(change, 0) + 0.1 * speeds * (change == 0)) @ prices
        cycle = np.array([HOUR / (link.max_starts_per_hour or np.inf) / max(link.pumps, 1) for link in links])
        run, rest = (
            np.maximum([getattr(x, key) for x in links], cycle / 2) for key in ("min_run", "min_rest")
        )
        self._holds = np.where(change > 0, run, np.where(change < 0, rest, 0.0)).max(axis=2)
        self._changes: Bools = (change != 0).any(axis=2)
        waits = (
            np.where(change[-1] < 0, run, np.where(change[-1] > 0, rest, -np.inf))
            - problem.now.since[group.links]
        )
        self._first_at = waits.max(axis=1)
        """When each option may first hold. What is forced by a fault does not wait."""
        self._first_at[self._first_at.argmin()] = 0

    def choose(self) -> tuple[Floats, Floats]:
        """For each firm slot: the weights of the group's options, and its own volumes at the end.

        Were changes allowed only at the edges of the long slots, a short run now would often serve to make
        the later ones fit. So there a change may also come within the slot.
        """
        problem, own, stores = self._problem, self.stores, self._problem.model.stores
        count, peaks = len(self._usable), len(self._charged)
        zones = self._bands < problem.model.network.zones
        cells = self._to_bands[:, zones] * _CELLS / stores.band_usable[self._bands[zones]]
        strides = count * (4.0 * _CELLS) ** np.arange(cells.shape[1])
        penalties = [problem.penalties(band) for band in self._bands.tolist()]
        volumes, last, free_at = problem.start[None, own], np.array([count]), np.zeros(1)
        spent, charged, trail = np.zeros(1), self._charged[None], []
        for slot in range(problem.firm):
            begins, seconds = problem.edges[slot], problem.seconds[slot]
            after, cost, charges = self._ways_on(slot, volumes)
            barred = (self._changes[last].T & (free_at > begins + 1)) | (self._first_at[:, None] > begins + 1)
            option, parent = np.nonzero(~barred)
            part = np.ones(len(option))
            reached, costs = after[option, parent], cost[option, parent]
            if slot and seconds > 2 * FINE_SLOT:
                new = np.flatnonzero(option != last[parent])
                new = np.concatenate((np.arange(len(option)), *[new] * (len(_PARTS) - 1)))
                part = np.append(part, np.repeat(_PARTS[1:], (len(new) - len(part)) // (len(_PARTS) - 1)))
                option, parent = option[new], parent[new]
                stay = last[parent], parent
                reached = part[:, None] * reached[new] + (1 - part[:, None]) * after[stay]
                costs = part * costs[new] + (1 - part) * cost[stay]
            costs += spent[parent] + self._starts[last[parent], option]
            if peaks:
                before, highest = charged[parent], np.maximum(charged[parent], charges[option, parent])
                costs += (highest - before).sum(axis=1)
            for (marks, values), band in zip(penalties, (reached @ self._to_bands).T, strict=True):
                costs += np.interp(band, marks[slot], values[slot])
            if slot + 1 == problem.week_end:
                costs += self._short_of_the_week(reached)
            order = np.argsort(costs - reached @ self._relaxed.worth[min(slot + 1, problem.firm - 1), own])
            keys = np.floor(reached @ cells) @ strides + option
            kept = order[np.sort(np.unique(keys[order], return_index=True)[1])[:_PATHS]]
            option, parent, part = option[kept], parent[kept], part[kept]
            free_at = np.maximum(
                free_at[parent], begins + (1 - part) * seconds + self._holds[last[parent], option]
            )
            volumes, last, spent = reached[kept], option, costs[kept]
            charged = highest[kept] if peaks else charged
            trail.append(_Steps(option, parent, part, volumes))
        return self._best(trail, spent)

    def _ways_on(self, slot: int, volumes: Floats) -> tuple[Floats, Floats, Floats]:
        """Options by paths: the volumes after the slot, its cost, and the charge for each peak in it."""
        problem, peaks = self._problem, len(self._charged)
        after = (volumes + self._gain[slot][:, None]) @ self._step[slot]
        if self._passed_on is not None:
            after += np.maximum(after - problem.model.stores.top[self.stores], 0) @ self._passed_on
        figures = self._figures[slot].swapaxes(1, 2)
        values = figures[:, :1] + (volumes + after) / 2 @ figures[:, 1:]
        cost = values[..., 0]
        if values.shape[2] > 1 + peaks:
            lack = np.maximum(values[..., 1 + peaks :], 0)
            lack -= (1 - DOUBTFUL_PRESSURE) * np.minimum(lack, self._margins[slot])
            cost = cost + lack.sum(axis=2) * (problem.low_pressure * problem.seconds[slot])
        return after, cost, values[..., 1 : 1 + peaks]

    def _short_of_the_week(self, volumes: Floats) -> Floats:
        """The group answers for its own share of what the week must end with."""
        problem, stores = self._problem, self._problem.model.stores
        foreseen = self._relaxed.volumes[problem.week_end]
        spare = (
            max(foreseen.sum() - problem.now.week_volume, 0)
            * stores.usable[self.stores].sum()
            / stores.usable.sum()
        )
        short = np.maximum(foreseen[self.stores].sum() - spare - volumes.sum(axis=1), 0)
        penalty: Floats = END_SHORT * problem.dear_water * short
        return penalty

    def _best(self, trail: list[_Steps], spent: Floats) -> tuple[Floats, Floats]:
        problem, own, volumes = self._problem, self.stores, trail[-1].volumes
        off = (volumes - self._relaxed.volumes[problem.firm, own]).sum(axis=1)
        straying = _STRAYING * problem.usual_water * off**2 / (problem.model.stores.usable[own].sum() or 1.0)
        path = int((spent - volumes @ self._relaxed.worth[problem.firm - 1, own] + straying).argmin())
        weights, ends = np.zeros((len(trail), len(self._group.options))), np.zeros((len(trail), len(own)))
        for slot, steps in reversed(list(enumerate(trail))):
            weights[slot, self._usable[steps.option[path]]], ends[slot] = (
                steps.part[path],
                steps.volumes[path],
            )
            left, path = 1 - steps.part[path], int(steps.parent[path])
            if left:
                weights[slot, self._usable[trail[slot - 1].option[path]]] = left
        return weights, ends
