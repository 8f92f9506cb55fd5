"""An EPANET model as the simulator's water."""

from itertools import chain

import numpy as np

from controller.arrays import Bools, Floats, total
from controller.errors import UserError
from controller.site.model import Site
from controller.site.simulation import Epanet, SimTank
from controller.site.units import show_time
from plant_sim.demand import Demand
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.binding import bind
from plant_sim.epanet.consumers import Consumers, add_taps
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.crossings import along
from plant_sim.epanet.engine import Engine, SolverError
from plant_sim.epanet.replay import Replay
from plant_sim.epanet.trust import Trust
from plant_sim.epanet.zones import Layout
from plant_sim.hydraulics import Setpoints, Tally, Upsets

LONGEST_STEP = 120  # seconds


class ModelPlant:
    """The engine's clock counts whole seconds, so what is left of one waits for the next `advance`."""

    def __init__(self, site: Site, own_rules: bool) -> None:
        if site.sim.epanet is None:
            remedy = "make a site from one with stillwell-sim import"
            raise UserError(f'Site "{site.name}" has no [sim.epanet] table that names a model; {remedy}')
        self.tally = Tally(site)
        self.tally.energy = 0.0
        self._own_rules, self._demand, self._asked = own_rules, Demand(site), 0.0
        self._engine = Engine(site.sim.epanet.model)
        try:
            self._join(site, site.sim.epanet)
            self._start(site)
        except BaseException:
            self.close()
            raise

    def _join(self, site: Site, table: Epanet) -> None:
        engine, links = self._engine, site.links.values()
        tank_ids, link_ids = bind(site, table, engine)
        add_taps(engine, tank_ids)
        self._controls = Controls(engine)
        self._tanks = np.array([engine.node_ids.index(one) for one in tank_ids])
        # A *unit* is one pump or valve of the model that belongs to a link of the site.
        self._units = np.array([engine.link_ids.index(one) for one in chain(*link_ids)], dtype=np.intp)
        self._link_of = np.repeat(np.arange(len(links)), [len(ids) for ids in link_ids])
        self._switched = np.array([link.pumps > 0 for link in links], dtype=bool)[self._link_of]
        self._is_pump = engine.link_types[self._units] == en.PUMP
        self._full = np.array([link.max_flow for link in links])[self._link_of] / engine.flow_unit.size
        self._full[self._switched] = [self._controls.working_setting(u) for u in self._units[self._switched]]
        self._links = list(links)
        self._of_drives = np.flatnonzero([self._links[number].has_drives for number in self._link_of])
        self._all_pumps = (engine.link_types == en.PUMP).nonzero()[0]
        owners = np.full(len(engine.link_ids), len(links))
        owners[self._units] = self._link_of
        self._series = [
            (tuple(map(engine.link_ids.index, station)), self._link_of == number)
            for number, name in enumerate(site.links)
            for station in table.series.get(name, ())
        ]
        """Each station, with the units that it runs along with."""
        for station, units in self._series:
            owners[list(station)] = self._link_of[units][0]
        self._owners = owners[self._all_pumps]
        """The site's link for each pump of the model; one past the last if it has none."""
        self._ours = self._all_pumps[self._owners < len(links)]
        self._running = np.zeros(len(self._ours), dtype=bool)
        self._given = np.zeros(len(self._units), dtype=bool)
        self._before_trip: dict[int, float | None] = {}
        self._flows = np.zeros(len(links))
        self._period = site.control.period
        self._bypasses = [
            (bypass, self._controls.working_setting(bypass), self._link_of == number)
            for number, name in enumerate(site.links)
            for bypass in map(engine.link_ids.index, table.bypasses.get(name, ()))
        ]
        """Each with its setting when open, and the units that it goes round."""

    def _start(self, site: Site) -> None:
        engine, tanks = self._engine, self._tanks
        truths = [site.sim.tanks.get(name, SimTank()) for name in site.tanks]
        self._measured = np.array([truth.measured is not None for truth in truths])
        self._leak = np.array([truth.leak for truth in truths])
        self._height = np.array([tank.height for tank in site.tanks.values()])
        self._overflows = engine.node_values(tanks, en.CANOVERFLOW) > 0
        for tank, truth in zip(tanks, truths, strict=True):
            if truth.initial_level is not None:
                engine.set_level(tank, truth.initial_level)
        volumes = engine.usable_volumes(tanks)
        self._consumers = Consumers(engine, Layout(engine, self._controls).zone_of, tanks, volumes + 1e-12)
        engine.start()
        if not self._own_rules:
            for unit in self._units.tolist():
                self._controls.give(unit, None)
            self._switch_companions()
        self._trust = Trust(engine, tanks, list(site.tanks))
        self._frozen = False
        self._read_levels()

    @property
    def start_clock(self) -> float:
        return float(self._engine.call(en.gettimeparam, en.STARTTIME))

    @property
    def levels(self) -> Floats:
        return self._levels

    @property
    def flows(self) -> Floats:
        return self._flows

    @property
    def running(self) -> Bools:
        return self._given.compress(self._switched)

    def record(self) -> Replay:
        """Call at time 0. The replay then follows what is done to the links that the site drives."""
        replay = Replay(self._engine, step=min(max(round(self._period), 1), LONGEST_STEP))
        self._controls.follow(replay.note)
        return replay

    def advance(self, seconds: float, setpoints: Setpoints, upsets: Upsets) -> None:
        self._asked += seconds
        end = int(self._asked + 1e-6)
        if self._frozen or end <= self._engine.time:
            return
        if self._own_rules:
            self._upset_rules(upsets)
        else:
            self._drive(setpoints, upsets)
        try:
            while self._engine.time < end:
                self._step(min(end - self._engine.time, LONGEST_STEP), upsets)
        except SolverError as error:
            self._frozen, self._flows = True, np.zeros_like(self._flows)
            self._fail(f"EPANET cannot go on ({error})")

    def _tripped(self, upsets: Upsets) -> Bools:
        tripped: Bools = upsets.tripped[self._link_of]
        tripped[self._switched] |= upsets.tripped_pumps
        return tripped

    def _drive(self, setpoints: Setpoints, upsets: Upsets) -> None:
        share = np.clip(setpoints.drive, 0, 1)[self._link_of]
        share[self._switched] = setpoints.running
        tripped = self._tripped(upsets)
        share[tripped] = 0
        settings = self._full * share
        if setpoints.efforts is not None:
            share[self._switched] *= setpoints.efforts
            settings[self._of_drives] = [self._drive_setting(int(at), share) for at in self._of_drives]
        for at in (tripped | ~upsets.stuck[self._link_of]).nonzero()[0]:
            self._given[at] = share[at] > 0
            self._controls.give(int(self._units[at]), settings[at] if share[at] > 0 else None)
        self._switch_companions()

    def _switch_companions(self) -> None:
        for bypass, setting, units in self._bypasses:
            self._controls.give(bypass, None if self._given[units].any() else setting)
        on = {p for pumps, units in self._series for p in along(pumps, self._given[units].sum(), units.sum())}
        for pump in chain(*(pumps for pumps, _ in self._series)):
            self._controls.give(pump, self._controls.working_setting(pump) if pump in on else None)

    def _drive_setting(self, at: int, efforts: Floats) -> float:
        """A pump gets the drive's speed, and its curve gives the flow. A valve gets the flow itself."""
        link = self._links[self._link_of[at]]
        if self._is_pump[at]:
            speed = np.interp(efforts[at], [link.least_share, 1], [link.min_speed, 1])
            return float(self._full[at] * speed)
        count = max(np.count_nonzero(efforts[self._link_of == self._link_of[at]]), 1)
        return float(efforts[at] * link.flows_by_count[count] / count / self._engine.flow_unit.size)

    def _upset_rules(self, upsets: Upsets) -> None:
        """The model's own rules meet the same trips and jams, so that a comparison is fair."""
        engine, controls = self._engine, self._controls
        for unit, link, tripped in zip(
            self._units.tolist(), self._link_of, self._tripped(upsets), strict=True
        ):
            if tripped:
                if unit not in self._before_trip:
                    is_open = engine.link_values([unit], en.STATUS)[0] != en.CLOSED
                    self._before_trip[unit] = controls.working_setting(unit) if is_open else None
                controls.give(unit, None)
            elif upsets.stuck[link]:
                controls.take(unit)
            else:
                if unit in self._before_trip:
                    controls.give(unit, self._before_trip.pop(unit))
                controls.release(unit)

    def _step(self, most: int, upsets: Upsets) -> None:
        engine, tally = self._engine, self.tally
        demand = upsets.demand
        if self._measured.any():
            demand = np.where(np.isnan(demand) & self._measured, self._demand.at(engine.time), demand)
        leak = (self._leak + upsets.leak) * np.sqrt(self._levels / self._height) * ~self._trust.empty
        self._consumers.set(demand, leak)
        settled = engine.solve()
        self._flows = total(self._link_of, engine.flows(self._units), len(self._flows))
        outflows, power = engine.outflows(), 1000 * engine.link_values(self._all_pumps, en.ENERGY)
        # A pump that is held shut by too much head still runs.
        running = engine.link_values(self._ours, en.PUMP_STATE) != en.PUMP_CLOSED
        np.add.at(tally.starts, self._owners[self._owners < len(self._flows)][running & ~self._running], 1)
        self._running = running

        seconds = engine.step(most)
        inflow, empty = outflows[self._tanks], self._trust.empty
        tally.moved += np.abs(self._flows) * seconds
        joules = total(self._owners, power * seconds, len(self._flows) + 1)
        tally.use_energy(joules[:-1], float(joules[-1]))
        tally.spilled += np.maximum(inflow, 0) * (self._trust.full & self._overflows) * seconds
        if empty.any():
            dry = empty & (inflow <= 0)
            tally.dry_time += dry * seconds
            tally.unmet += dry * (self._trust.from_nowhere(outflows) / max(dry.sum(), 1) - inflow) * seconds
        if self._consumers.is_pressure_driven:
            short = self._consumers.shortfalls() * seconds
            tally.unmet += short
            tally.withheld += short * ~empty
        fault = self._trust.judge(outflows, settled, seconds)
        self._read_levels()
        if fault:
            self._fail(fault)

    def _read_levels(self) -> None:
        self._levels = self._trust.levels
        np.minimum(self.tally.lowest, self._levels, out=self.tally.lowest)
        np.maximum(self.tally.highest, self._levels, out=self.tally.highest)

    def _fail(self, fault: str) -> None:
        if self.tally.failure is None:
            self.tally.failure = f"after {show_time(self._engine.time)}, {fault}"

    def close(self) -> None:
        self._engine.close()
