"""What the site does for each way of running its links, as one sum of terms.

Links that must be chosen together form a *group*, and each way of running a group is an *option*. A *weight*
is the share of the time for which an option holds. Each *term* adds to one *output*:

    value x the weight of one option x one feature

    outputs    the net inflow of each store, the power of each link, the pressure at each place
    features   1, the site's demand as a share of its mean, the fill of each store

Option 0 always holds. The links' own flows and powers are terms like those of [hydraulics].
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from controller.arrays import Bools, Floats, Ints, total
from controller.law.aims import Aims
from controller.law.network import Network
from controller.law.staging import staging
from controller.planning.power import PowerCurves
from controller.planning.stores import Stores
from controller.site.hydraulics import MAX_COMBINATIONS
from controller.site.model import Link

FIRST_FILL = 2  # among the features


@dataclass(frozen=True, kw_only=True, eq=False)
class Group:
    links: Ints
    options: Ints
    flows: Floats
    """Options by links."""
    counts: Ints
    """Likewise: how many pumps run; 1 for any other link that runs forwards, and -1 backwards."""
    is_smooth: bool
    """It is one link that takes any flow, so a weight is a share of its flow, and needs no runs."""


def _settings(link: Link, has_effects: bool) -> list[tuple[float, int]]:
    """Each flow that a plan may ask of the link, with its count."""
    if not (link.pumps or link.min_flow):
        return [
            (0.0, 0),
            (link.max_flow, 1),
            *[(-link.max_flow, -1)] * (link.kind != "pump" and not has_effects),
        ]
    marks = staging(link)
    stages = list(zip(marks.most, range(len(marks.most)), strict=True))
    if marks.least[1] < marks.most[1] and not has_effects:  # an effect holds for full speed
        slow = {max(marks.least[1], share * marks.most[1]) for share in (0.25, 0.5, 0.75)}
        stages += [(flow, 1) for flow in slow]
    return sorted(stages)


def spread(values: Floats, columns: Ints, size: int) -> Floats:
    """Adds up each row of `values` into `size` columns."""
    places = (np.arange(len(values))[:, None] * size + columns).ravel()
    return total(places, values.ravel(), len(values) * size).reshape(len(values), size)


class Model:
    def __init__(self, network: Network) -> None:
        self.network, self.stores, site = network, Stores(network), network.site
        self.served = Aims(network).served
        """The node that each link is there for."""
        self.priced: Bools = np.array([link.tariff is not None for link in site.links.values()], dtype=bool)
        self.places = list(site.hydraulics.pressures)
        self.pressures = np.array(list(site.hydraulics.pressures.values()), dtype=np.float64)
        self.first_power, self.first_pressure = self.stores.count, self.stores.count + network.links
        self.outputs = self.first_pressure + len(self.places)
        self._number = {name: number for number, name in enumerate(site.links)}
        self.groups = self._grouped()
        self.options = 1 + sum(len(group.options) for group in self.groups)
        self.flows, self.counts = (self._by_option(name) for name in ("flows", "counts"))
        """Options by links."""
        terms = np.array([*self._own_terms(), *self._effect_terms()], dtype=np.float64).reshape(-1, 4)
        self.option, self.output, self.feature = terms[:, :3].astype(np.intp).T
        self.value: Floats = terms[:, 3]
        self.by_fill: Bools = self.feature >= FIRST_FILL

    def _grouped(self) -> list[Group]:
        site, links = self.network.site, list(self.network.site.links.values())
        together = [[self._number[name] for name in names] for names in site.hydraulics.groups()]
        named = {link for group in together for link in group}
        settings = [_settings(link, number in named) for number, link in enumerate(links)]
        together += [[link] for link in range(len(links)) if link not in named]
        # Pumps that fill one zone take each other's place, so their runs are best chosen together.
        joined: list[list[int]] = []
        last_for: dict[int, list[int]] = {}
        for group in together:
            zones = [
                int(self.served[j]) for j in group if self.priced[j] and (links[j].pumps or links[j].min_flow)
            ]
            other = next((last_for[zone] for zone in zones if zone in last_for), None)
            if other is None or math.prod(len(settings[j]) for j in other + group) > MAX_COMBINATIONS:
                joined.append(other := [])
            other += group
            last_for |= dict.fromkeys(zones, other)
        groups, first = [], 1
        for group in joined:
            ways = np.array(list(product(*(settings[j] for j in group))))
            link = links[group[0]]
            groups.append(
                Group(
                    links=np.array(group, dtype=np.intp),
                    options=first + np.arange(len(ways)),
                    flows=ways[..., 0],
                    counts=ways[..., 1].astype(np.intp),
                    is_smooth=len(group) == 1 and not (link.pumps or link.min_flow),
                )
            )
            first += len(ways)
        return groups

    def _by_option(self, name: str) -> sparse.csr_array:
        blocks = [
            sparse.csr_array((1, 0)),
            *(sparse.csr_array(getattr(group, name)) for group in self.groups),
        ]
        order = np.argsort(np.concatenate([group.links for group in self.groups]))
        return sparse.csr_array(sparse.block_diag(blocks, dtype=np.float64))[:, order]

    def _own_terms(self) -> list[tuple[int, int, int, float]]:
        site, store_of, terms = self.network.site, self.stores.store_of, []
        links, curves = list(site.links.values()), PowerCurves(site)
        for group in self.groups:
            watts = curves.watts(self.flows[group.options].toarray(), self.counts[group.options].toarray())
            for (row, place), flow in np.ndenumerate(group.flows):
                option, link = int(group.options[row]), int(group.links[place])
                ends = (links[link].tail, -flow), (links[link].head, flow)
                terms += [(option, store_of[end], 0, gain) for end, gain in ends if end in store_of]
                terms.append((option, self.first_power + link, 0, watts[row, link]))
        return [term for term in terms if term[3]]

    def _effect_terms(self) -> list[tuple[int, int, int, float]]:
        store_of, terms = self.stores.store_of, []
        where = {int(link): (group, at) for group in self.groups for at, link in enumerate(group.links)}
        place_of = {place: self.first_pressure + number for number, place in enumerate(self.places)}
        for effect in self.network.site.hydraulics.effects:
            options = [0]
            if running := {self._number[name]: count for name, count in effect.running.items()}:
                group = where[next(iter(running))][0]
                counts = group.counts[:, [where[link][1] for link in running]]
                options = group.options[(counts == list(running.values())).all(axis=1)].tolist()
            feature = FIRST_FILL + store_of[effect.per_fill] if effect.per_fill else int(effect.per_demand)
            values = [(store_of[tank], value) for tank, value in effect.inflow.items()]
            values += [(self.first_power + self._number[link], value) for link, value in effect.power.items()]
            values += [(place_of[place], value) for place, value in effect.pressure.items()]
            terms += [(option, output, feature, value) for option in options for output, value in values]
        return terms

    def features(self, volumes: Floats, demand: Floats) -> Floats:
        """For rows of the stores' volumes, each with the demand of the whole site."""
        mean = self.stores.mean_demand.sum()
        share = demand / mean if mean else np.zeros(len(volumes))
        return np.column_stack((np.ones(len(volumes)), share, volumes / self.stores.capacity))

    def evaluate(self, weights: Floats, features: Floats) -> Floats:
        """Rows of outputs."""
        values = weights[:, self.option] * features[:, self.feature] * self.value
        return spread(values, self.output, self.outputs)

    def weights(self, flows: Floats) -> Floats:
        """Of the options that come nearest to these flows."""
        weights = np.zeros(self.options)
        weights[0] = 1
        for group in self.groups:
            own = flows[group.links]
            if group.is_smooth:
                shares = np.clip(own[0] / group.flows[1:, 0], 0, 1)
                weights[group.options] = 1 - shares.sum(), *shares
            else:
                weights[group.options[np.abs(group.flows - own).sum(axis=1).argmin()]] = 1
        return weights
