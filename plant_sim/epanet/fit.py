"""Fits the terms of [hydraulics] to a walk: as few as will do, chosen one by one by what each explains."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.site.hydraulics import MAX_COMBINATIONS
from controller.site.model import Site
from plant_sim.epanet.walk import Walk

_MOST_TERMS = 60  # for one set of outputs
_MOST_JOINED = 12  # ways of running links that fill different zones, as each costs every plan time
_JOINING = 4.0  # times as much must a term explain that makes a plan choose two links together
_OF_THE_REST = 0.2  # of what is still unexplained: a term that explains less may only fit chance
_FOR_EACH_TERM = 20  # moments, without which a condition is too rare to fit
_MOST_PAIRED = 12  # links, among which pairs are tried


class Term(NamedTuple):
    running: tuple[tuple[str, int], ...] = ()
    per_fill: str | None = None
    per_demand: bool = False


class Fitter:
    def __init__(self, site: Site, walk: Walk, tanks: list[str]) -> None:
        """`tanks` has the name of each of the walk's."""
        self._site = site
        self.counts = dict(zip(site.links, walk.counts.T, strict=True))
        self._fills = {}
        for name, levels in zip(tanks, walk.levels.T, strict=True):
            marks, volumes = np.array(site.tanks[name].curve).T
            self._fills[name] = np.interp(levels, marks, volumes) / np.interp(
                site.tanks[name].height, marks, volumes
            )
        self._ones = self.demand = np.ones(len(walk.counts))
        """The site's demand, as a share of its mean."""
        self._stages = {name: max(link.pumps, 1) for name, link in site.links.items()}
        zone_of = {tank: zone for zone, members in site.zones.items() for tank in members}
        self._ends = {
            name: {zone_of.get(end, end) for end in (x.tail, x.head)} for name, x in site.links.items()
        }
        self._fed = {name: zone_of[link.head] for name, link in site.links.items()}
        self._zone_of = zone_of
        self._together = {name: frozenset([name]) for name in site.links}

    def column(self, term: Term) -> Floats:
        column = (
            self._fills[term.per_fill] if term.per_fill else self.demand if term.per_demand else self._ones
        )
        for link, count in term.running:
            column = column * (self.counts[link] == count)
        return column

    def candidates(self, zones: set[str], by_demand: bool, only: str | None = None) -> Iterator[Term]:
        """For outputs in these zones. With `only`, they hold only while that link runs."""
        near = [link for link, ends in self._ends.items() if ends & zones]
        reach = zones.union(*(self._ends[link] for link in near))
        further = [link for link, ends in self._ends.items() if ends & reach]
        tanks = [tank for tank, zone in self._zone_of.items() if zone in reach]

        def conditions(*links: str) -> Iterator[tuple[tuple[str, int], ...]]:
            return product(*([(link, count + 1) for count in range(self._stages[link])] for link in links))

        for running in (
            conditions(only) if only else [(), *(each for link in near for each in conditions(link))]
        ):
            yield from (Term(running, tank) for tank in (None, *tanks))
            yield from [Term(running, per_demand=True)] * by_demand
        if not only:
            yield from (Term(running) for link in further if link not in near for running in conditions(link))
        for pair in combinations(near[:_MOST_PAIRED], 2):
            if only is None or only in pair:
                yield from map(Term, conditions(*pair))

    def _group(self, term: Term) -> frozenset[str]:
        return frozenset().union(*(self._together[link] for link, _ in term.running))

    def _hurdle(self, term: Term) -> float:
        """How many times the usual it must explain."""
        if len(term.running) < 2 or self._group(term) == self._together[term.running[0][0]]:
            return 1.0
        ways = math.prod(self._stages[link] + 1 for link in self._group(term))
        if len({self._fed[link] for link in self._group(term)}) == 1:
            return 1.0 if ways <= MAX_COMBINATIONS else np.inf
        return _JOINING if ways <= _MOST_JOINED else np.inf

    def fit(
        self, terms: list[Term], outputs: Floats, enough: Floats, given: Floats, weights: Floats | None = None
    ) -> tuple[dict[Term, Floats], Floats]:
        """The values of the chosen terms, and those of the `given` columns, which are always used.

        A term is taken if it explains `enough`, as a root mean square, of one of the outputs.
        """
        roots = np.sqrt(self._ones if weights is None else weights / weights.mean())[:, None]
        terms = [term for term in terms if np.count_nonzero(self.column(term)) >= _FOR_EACH_TERM]
        table = np.array([self.column(term) for term in terms]).reshape(-1, len(roots)).T * roots
        basis = np.linalg.qr(given * roots)[0]
        free, left = (each - basis @ (basis.T @ each) for each in (table, outputs * roots / enough))
        sizes = (table**2).sum(axis=0)
        chosen: list[int] = []
        while terms and len(chosen) < _MOST_TERMS:
            lengths = (free**2).sum(axis=0)
            noise = np.maximum(_OF_THE_REST * left.std(axis=0), 1)[:, None]
            explained = ((left.T @ free / noise) ** 2).max(axis=0) / np.where(
                lengths > 1e-5 * sizes, lengths, np.inf
            )
            merit = np.sqrt(explained / len(roots)) / [self._hurdle(term) for term in terms]
            if merit[best := int(merit.argmax())] < 1:
                break
            chosen.append(best)
            self._together |= dict.fromkeys(self._group(terms[best]), self._group(terms[best]))
            unit = free[:, best] / np.sqrt(lengths[best])
            free, left = free - np.outer(unit, unit @ free), left - np.outer(unit, unit @ left)
        values = np.linalg.lstsq(np.hstack((table[:, chosen], given * roots)), outputs * roots, rcond=None)[0]
        return dict(zip((terms[at] for at in chosen), values, strict=False)), values[len(chosen) :]
