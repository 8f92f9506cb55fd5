"""One situation, laid out over the slots of the hours ahead, with a price on all that a plan should avoid."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.planning.model import FIRST_FILL, Group, Model, spread
from controller.planning.plan import HORIZON, Situation
from controller.planning.prices import Prices
from controller.site.tariffs import JOULES_PER_KWH

HOUR = 3600.0
FINE_SLOT = 300.0
_FINE_UNTIL, _FIRM_UNTIL = 1.25 * HOUR, 16 * HOUR  # the first outlasts any plan's time in force
_LATER_SLOTS = 1800.0, 900.0, FINE_SLOT  # the longest is taken in which no pump fills a third of its zone
_MOST_FIRM_SLOTS = 96
_SHORTEST_SLOT = 60.0
_MARGIN, _WIDEST_MARGIN = 0.005, 0.15  # of a band's range
_MARGIN_TIME = HOUR  # the margin also holds the forecast's spread from now to then, for at most so long
_PATIENCE = (
    0.001 / HOUR
)  # of what a price is above the lowest: dear water is bought only when it is surely needed

# For each cubic metre and hour, as a share of what a cubic metre costs. Only their order of size matters.
_SUNK = {0.1: 200.0, 0.5: 60.0, 1.0: 20.0}  # below each share of the way from the minimum to the floor
_ABOVE_CEILING, _IN_MARGIN, _HELD_BY_LAW = 300.0, 0.25, 0.3
_BELOW_AIM, _ABOVE_AIM = 2e-4, 1e-4  # these only choose among plans that cost the same
_FLAT, _FIRMLY = 0.02, 250  # with prices within this share, little is to be saved, so the aim counts more
DOUBTFUL_PRESSURE = 0.15  # of the price below, for pressure that only an unusual demand would take away
_MOST_STATIONS = 3  # a larger site does not make a start any dearer
_LOW_PRESSURE = 2.0  # for each metre and hour, as a share of what all pumps cost in an hour


@dataclass(frozen=True, kw_only=True)
class Peak:
    links: Ints
    so_far: float
    rate: float
    """What each watt above that costs, shared out over the rest of the month."""


def _edges(model: Model, now: Situation) -> tuple[Floats, int]:
    """Seconds from now, and how many of the slots are short enough to be cut into runs."""
    network, longest = model.network, np.inf
    for link, equipment in enumerate(network.site.links.values()):
        if now.planned[link] and model.served[link] < network.zones:
            longest = min(longest, network.usable[model.served[link]] / equipment.pump_flow / 3)
    edges = [0.0]

    def add(step: float) -> None:
        edges.append(((now.clock + edges[-1] + _SHORTEST_SLOT) // step + 1) * step - now.clock)

    later = next((step for step in _LATER_SLOTS if step <= longest), FINE_SLOT)
    for until, step in ((_FINE_UNTIL, FINE_SLOT), (_FIRM_UNTIL, later)):
        while len(edges) <= _MOST_FIRM_SLOTS and edges[-1] < until:
            add(step)
    firm = len(edges) - 1
    while edges[-1] < HORIZON:
        add(HOUR)
    return np.array(edges), firm


class Problem:
    def __init__(self, model: Model, now: Situation, prices: Prices, posix: float) -> None:
        self.model, self.now, stores = model, now, model.stores
        self.edges, self.firm = _edges(model, now)
        self.seconds = np.diff(self.edges)
        middles = now.clock + self.edges[:-1] + self.seconds / 2
        self.hour: Ints = np.minimum(middles // HOUR - now.clock // HOUR, len(now.demand) - 1).astype(np.intp)
        self.demand, self.doubt = now.demand[self.hour], now.spread[self.hour]
        self.start = np.where(np.isnan(now.volumes), stores.least + stores.usable / 2, now.volumes)
        self._read_prices(prices, now.time + posix)
        above = self.price - self.price.min(axis=0)
        self.weighed_price = self.price - above * (_PATIENCE * self.edges[:-1, None])
        self._set_scales()
        self._set_bands()
        self.pressure_margins = self._pressure_margins()
        self.low, self.high = np.zeros(model.options), np.ones(model.options)
        """The bounds of each weight."""
        self.low[0] = 1
        for group in model.groups:
            self._bound(group)
        week = int(np.searchsorted(self.edges, now.week_end - now.time + 1e-3, side="right")) - 1
        self.week_end = week if 0 < week < len(self.seconds) else None
        """The edge at which the stores must hold the `week_volume`."""
        if (
            self.week_end
        ):  # what is missing then cannot be made up, so the hours before count on a high demand
            later = slice(int(np.searchsorted(self.edges, _FINE_UNTIL)), self.week_end)
            floor, ceiling = (each[: model.network.zones].sum() for each in (now.floor, now.ceiling))
            self.demand[later] += (
                self.doubt[later] * np.clip((now.week_volume - floor) / (ceiling - floor), 0, 1) ** 2
            )

    def _read_prices(self, prices: Prices, start: float) -> None:
        site = self.model.network.site
        self.price = np.zeros((len(self.seconds), len(site.links)))
        """Slots by links, for each joule."""
        self.peaks: list[Peak] = []
        self.month_end = prices.month(start)[1]
        for name, tariff in site.tariffs.items():
            links = np.flatnonzero([link.tariff == name for link in site.links.values()])
            self.price[:, links] = prices.mean(name, start + self.edges)[:, None] / JOULES_PER_KWH
            if tariff.peak_charge and len(links):
                share = min(self.edges[-1] / (self.month_end - start), 1.0)
                so_far = self.now.peaks.get(name, 0.0)
                self.peaks.append(Peak(links=links, so_far=so_far, rate=tariff.peak_charge / 1000 * share))

    def _set_scales(self) -> None:
        network = self.model.network
        watts = np.array([link.stage_powers[-1] for link in network.site.links.values()])
        dearest, usual = np.abs(self.price).max(axis=0) * watts, np.abs(self.price).mean(axis=0) * watts
        for peak in self.peaks:
            dearest[peak.links] += peak.rate * watts[peak.links] / HOUR
            usual[peak.links] += peak.rate * watts[peak.links] / HORIZON
        if not usual.any():  # nothing costs anything, but the levels and the starts still count
            dearest = usual = self.model.priced / HOUR
        self.running_cost = float(min(usual.sum(), _MOST_STATIONS * usual.max()))
        """Of the site at full flow, for a second. It prices every start, since small pumps wear too."""
        self.dear_water = float((dearest / network.max_flow).sum())
        """No cubic metre costs more, whatever pumps it passes."""
        self.usual_water = float((usual / network.max_flow)[usual > 0].mean())
        self.low_pressure = _LOW_PRESSURE * float(dearest.sum())

    def _set_bands(self) -> None:
        """Each band's penalty for a second is convex in its volume, with one more slope than bends."""
        model, now, stores, zones = self.model, self.now, self.model.stores, self.model.network.zones
        doubt = np.outer(np.minimum(self.edges[1:], _MARGIN_TIME), stores.bands @ self.doubt.mean(axis=0))
        widest = np.minimum(_WIDEST_MARGIN * stores.band_usable, (now.ceiling - now.floor) / 3)
        safe = now.floor + np.minimum(_MARGIN * stores.band_usable + doubt, widest)
        least = np.minimum(stores.bands @ stores.least, now.floor)
        # The lower a band, the dearer each further drop, so that a shortage is shared.
        sunk = [least + share * (now.floor - least) for share in _SUNK]
        bends = np.broadcast_arrays(*sunk, safe, np.clip(now.aims, safe, now.ceiling), now.ceiling)
        self.bends = np.stack(bends, axis=1)
        """For the end of each slot: bends by bands."""
        dear, usual = self.dear_water, self.usual_water
        firmly = (
            _FIRMLY if (np.ptp(self.price, axis=0) <= _FLAT * np.abs(self.price).mean(axis=0)).all() else 1
        )
        slopes = (
            *(-each * dear for each in _SUNK.values()),
            -_IN_MARGIN * dear,
            -_BELOW_AIM * firmly * usual,
            _ABOVE_AIM * firmly * usual,
        )
        self.slopes = np.tile(np.array((*slopes, _ABOVE_CEILING * dear))[:, None] / HOUR, len(least))
        self.slopes[-3:-1, zones:] = 0
        # Where the law drives a link, it holds the zone at its aim, whatever a plan would like.
        by_law, by_plan = (
            np.isin(np.arange(len(least)), model.served[links & (model.served < zones)])
            for links in (~now.planned & (now.least < now.most), now.planned)
        )
        self.slopes[-3, by_law & ~by_plan] = -_HELD_BY_LAW * dear / HOUR
        self.slopes[-2, by_law] = _HELD_BY_LAW * dear / HOUR

    def penalties(self, band: int) -> tuple[Floats, Floats]:
        """For each slot, volumes and the penalty at each, between which it runs straight."""
        far = 10 * self.model.stores.band_usable[band]
        bends = self.bends[:, :, band]
        volumes = np.column_stack((bends[:, 0] - far, bends, bends[:, -1] + far))
        rises = np.cumsum(np.diff(volumes) * self.slopes[:, band], axis=1)
        values = np.column_stack((np.zeros(len(rises)), rises))
        return volumes, (values - values.min(axis=1, keepdims=True)) * self.seconds[:, None]

    def _bound(self, group: Group) -> None:
        least, most = self.now.least[group.links], self.now.most[group.links]
        if group.is_smooth:
            shares = np.clip(np.array((least, most)) / group.flows[1:, 0], 0, 1)
            self.low[group.options[1:]], self.high[group.options[1:]] = shares.min(axis=0), shares.max(axis=0)
            return
        miss = np.maximum(np.maximum(least - group.flows, group.flows - most), 0)
        allowed: Bools = (miss <= miss.min(axis=0) + 1e-9 * group.flows.max(axis=0)).all(axis=1)
        self.high[group.options] = allowed

    def features(self, volumes: Floats) -> Floats:
        """For each slot, given the volumes at each edge."""
        return self.model.features((volumes[:-1] + volumes[1:]) / 2, self.demand.sum(axis=1))

    def _pressure_margins(self) -> Floats:
        """Slots by places: what a demand at the top of its spread would take away."""
        model = self.model
        terms = (model.feature == 1) & (model.output >= model.first_pressure)
        per_option = np.zeros((model.options, len(model.places)))
        np.add.at(
            per_option, (model.option[terms], model.output[terms] - model.first_pressure), model.value[terms]
        )
        fall = -per_option[0] - sum(per_option[group.options].mean(axis=0) for group in model.groups)
        share = self.doubt.sum(axis=1) / (model.stores.mean_demand.sum() or np.inf)
        return np.outer(share, np.maximum(fall, 0))

    def simulate(self, weights: Floats) -> Floats:
        """The volumes at each edge. Each step is implicit, since tanks can even out within minutes."""
        model, stores = self.model, self.model.stores
        features = model.features(np.zeros(self.demand.shape), self.demand.sum(axis=1))
        gains = (model.evaluate(weights, features)[:, : stores.count] - self.demand) * self.seconds[:, None]
        terms = model.by_fill & (model.output < stores.count)
        of, on = model.feature[terms] - FIRST_FILL, model.output[terms]
        pulls = weights[:, model.option[terms]] * (model.value[terms] / stores.capacity[of])
        volumes = [self.start]
        for gain, pull, seconds in zip(gains, pulls, self.seconds, strict=True):
            after = volumes[-1] + gain
            if len(of):
                matrix = spread(pull[None], on * stores.count + of, stores.count**2).reshape(stores.count, -1)
                after = np.linalg.solve(np.eye(stores.count) - seconds * matrix, after)
            volumes.append(np.clip(stores.settled(after), 0, stores.capacity))
        return np.array(volumes)
