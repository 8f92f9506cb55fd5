"""Learns, by the hour, what each store loses beyond what [hydraulics] accounts for.

The zones' own learnt demand will not do for such a site: it goes by the meters, and holds water that the
effects count too, such as that which a bypass carries while its pump rests.
"""

import numpy as np

from controller.arrays import Bools, Floats, some, total
from controller.forecast import Demand
from controller.planning.model import Model
from controller.supervisor.zone_watch import ZoneWatch

_LOOK_AGAIN = 60.0  # seconds after which the levels may have moved enough to matter


class UnmodelledDemand:
    def __init__(self, model: Model, watch: ZoneWatch) -> None:
        self._model, self._watch, consumers = model, watch, model.stores.consumers()
        self.demand, self._doubt = Demand(consumers), consumers.doubt
        self._flows, self._age = np.full(model.network.links, np.nan), 0.0
        self._frozen = watch.frozen.frozen.copy()
        self._at_an_end = np.zeros(model.stores.count)
        self._expected, stores, site = consumers.mean, model.stores, model.network.site
        given = site.hydraulics.demand
        daily = np.array([given.get(name, [tank.mean_demand] * 24) for name, tank in site.tanks.items()])
        self._daily = np.array([stores.per_store(hour) for hour in daily.T])
        self._daily[:, stores.per_store(np.array([float(name in given) for name in site.tanks])) == 0] = (
            np.nan
        )

    def ahead(self, hours: int) -> tuple[Floats, Floats]:
        return self.demand.ahead(hours, self._daily)

    def update(
        self, levels: Floats, flows: Floats, unsure: Bools | None, elapsed: float, clock: float
    ) -> None:
        """`flows` are as the site file rates them, and held during `elapsed`."""
        stores, network = self._model.stores, self._model.network
        self._age += elapsed
        due = self.demand.is_due(clock)
        if due or self._age >= _LOOK_AGAIN or some(flows != self._flows):
            self._look(stores.volumes(levels), flows)
        guessed = self._at_an_end
        if unsure is not None:
            guessed = guessed + network.around(unsure.astype(np.float64))[stores.zone_of]
        self.demand.observe(self._net, guessed, elapsed)
        if due:
            frozen, since = self._watch.frozen.frozen, self._watch.balance.since[stores.zone_of]
            for store in np.flatnonzero((frozen > self._frozen)[stores.zone_of]).tolist():
                self.demand.unlearn(store, float(since[store]))
            self._frozen = frozen.copy()
            self.demand.close_stretch(stores.volumes(levels), since, clock)
            self._expected = self.ahead(1)[0][0]

    def unusual_zones(self) -> list[int]:
        return sorted(set(self._model.stores.zone_of[list(self.demand.unusual)].tolist()))

    def _look(self, volumes: Floats, flows: Floats) -> None:
        model, stores = self._model, self._model.stores
        if some(flows != self._flows):
            self._flows, self._weights = flows.copy(), model.weights(flows)[None]
        known = np.where(np.isnan(volumes), stores.least + stores.usable / 2, volumes)
        features = model.features(known[None], self._expected.sum(keepdims=True))
        net = model.evaluate(self._weights, features)[0, : stores.count]
        full = known >= np.minimum(stores.top, stores.capacity) - self._doubt
        self._net = net + (np.maximum(net - self._expected, 0) * full * stores.shuts) @ stores.passes_on
        blind = total(stores.zone_of, np.isnan(volumes).astype(np.float64), model.network.zones)[
            stores.zone_of
        ]
        self._at_an_end, self._age = blind + (full | (known <= self._doubt)), 0.0
