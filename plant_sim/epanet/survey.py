"""Runs a model to learn what its pumps deliver and what its zones draw.

First it runs under its own rules. Then come trials: each sets every tank and pump anew, at the next hour of
the demand patterns, so that each stage of each station meets the extremes that the site will allow.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from controller.arrays import Floats, total
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.crossings import Crossing, switch
from plant_sim.epanet.engine import Engine, SolverError
from plant_sim.epanet.trust import Trust
from plant_sim.epanet.zones import Layout, base_demands

DAY = 86400
TRIALS = 1000
_ORDINARY_FILL = 0.7
_STEP = 900  # seconds
_MOST_STEPS = 4000  # a full tank can make the engine crawl


Stage: TypeAlias = tuple[Crossing, int]
"""With the number of its pumps that run. With none, the flow is that of its bypasses."""


@dataclass
class Survey:
    """Flows are in m^3/s."""

    initial_levels: dict[int, float]
    """In the model's units. The trials overwrite the model's own."""
    initial_water: dict[int, float]
    """Each tank's volume above its minimum."""
    pressures: Floats
    """At each node with consumers, the least under the model's own rules, in metres; NaN at the others."""
    seen: dict[Stage, list[float]] = field(default_factory=lambda: defaultdict(list))
    ordinary: dict[Stage, list[float]] = field(default_factory=lambda: defaultdict(list))
    """Those of the flows seen that were not forced to an extreme."""
    moments: list[tuple[int, Floats, Floats]] = field(default_factory=list)
    """Under the model's own rules: seconds, each crossing's flow, and each zone's flow into its tanks."""
    seconds: int = 0
    """How long the model ran under its own rules."""
    failure: str | None = None
    """Why that run ended early."""
    fills: set[int] = field(default_factory=set)
    """The tanks that got full in it."""


class Surveyor:
    def __init__(self, engine: Engine, controls: Controls, layout: Layout, crossings: list[Crossing]) -> None:
        self._engine, self._controls, self._layout, self._crossings = engine, controls, layout, crossings
        self._tanks = np.array([tank for zone in layout.zones for tank in zone.tanks])
        self._low, self._high = (engine.lengths(self._tanks, code) for code in (en.MINLEVEL, en.MAXLEVEL))
        self._random = np.random.default_rng(0)
        levels = dict(zip(self._tanks.tolist(), engine.node_values(self._tanks, en.TANKLEVEL), strict=True))
        volumes = engine.usable_volumes(self._tanks, up_to=en.INITVOLUME)
        water = dict(zip(self._tanks.tolist(), volumes, strict=True))
        consumes = [any(base > 0 for base in bases) for bases in base_demands(engine)]
        self._survey = Survey(levels, water, np.where(consumes, np.inf, np.nan))

    def run(self) -> Survey:
        try:
            self._own_rules()
        except SolverError as error:
            self._survey.failure = f"EPANET cannot go on ({error})"
        if self._crossings:
            self._engine.start()
            for number in range(TRIALS):
                with suppress(SolverError):
                    self._trial(ordinary=number % 5 == 0)
        return self._survey

    def _own_rules(self) -> None:
        engine, layout, survey = self._engine, self._layout, self._survey
        engine.start()
        trust = Trust(engine, self._tanks, [engine.node_ids[tank] for tank in self._tanks])
        end = min(max(engine.duration, DAY), 7 * DAY)
        # The run goes on past a failure, since the demands of the rest of the day are still needed.
        while engine.time < end and len(survey.moments) < _MOST_STEPS:
            settled, outflows = engine.solve(), engine.outflows()
            flows = np.array([engine.flows(crossing.links).sum() for crossing in self._crossings])
            stored = total(layout.zone_of[self._tanks], outflows[self._tanks], len(layout.zones))
            if trust.empty.any():
                dry = np.unique(layout.zone_of[self._tanks[trust.empty]])
                stored[dry] -= trust.from_nowhere(outflows) / len(dry)
            if settled and not survey.failure:
                self._note_own_stages()
                survey.pressures = np.minimum(survey.pressures, engine.pressures())
            seconds = engine.step(min(_STEP, end - engine.time))
            survey.moments.append((seconds, flows, stored))
            fault = trust.judge(outflows, settled, seconds)
            if not survey.failure:
                survey.seconds, survey.failure = engine.time, fault
                survey.fills.update(self._tanks[trust.full].tolist())

    def _note_own_stages(self) -> None:
        """The model's own run counts too, whenever its pumps turn as fast as they will for us."""
        for crossing in self._crossings:
            links = np.array(crossing.links)
            on = links[self._engine.link_values(links, en.STATUS) != en.CLOSED].tolist()
            speeds = self._engine.link_values(on, en.SETTING).tolist()
            if (
                on
                and not (crossing.is_valve or crossing.series)
                and speeds == list(map(self._controls.working_setting, on))
            ):
                self._note((crossing, len(on)), max(self._engine.flows(on).sum(), 0.0), ordinary=True)

    def _note(self, stage: Stage, flow: float, ordinary: bool) -> None:
        self._survey.seen[stage].append(flow)
        if ordinary:
            self._survey.ordinary[stage].append(flow)

    def _trial(self, ordinary: bool) -> None:
        engine, random, crossings = self._engine, self._random, self._crossings
        # Each zone is pushed up (1) or down (-1), or left to chance. Half the trials single out a link,
        # and make its lift as hard or as easy as can be.
        push, chosen = np.zeros(len(self._layout.zones)), crossings[random.integers(len(crossings))]
        push[[chosen.tail, chosen.head]] = np.array((-1, 1)) * random.integers(-1, 2) * (not ordinary)
        fills = np.full(len(self._tanks), _ORDINARY_FILL) if ordinary else self._fills(push)
        for tank, fill, low, high in zip(self._tanks, fills, self._low, self._high, strict=True):
            engine.set_level(tank, low + fill * (high - low))
        counts = [self._count(crossing, crossing is chosen, push) for crossing in crossings]
        running = [random.permutation(c.links).tolist()[:n] for c, n in zip(crossings, counts, strict=True)]
        switch(self._controls, dict(zip(crossings, running, strict=True)))
        if engine.solve():
            cut_off = engine.cut_off()
            sound = ~cut_off[engine.tails] & ~cut_off[engine.heads]
            for crossing, count in zip(crossings, counts, strict=True):
                flows = engine.flows(crossing.links)
                # A pump that runs backwards is the engine failing to settle which links are shut.
                if count and sound[list(crossing.links)].all() and (crossing.is_valve or flows.min() >= 0):
                    self._note((crossing, count), flows.sum(), ordinary)
                elif not count and crossing.bypasses:
                    self._note((crossing, 0), self._round(crossing), ordinary)
        engine.step(3600)

    def _round(self, crossing: Crossing) -> float:
        """What its bypasses carry, in its own direction."""
        pipes = list(crossing.bypasses)
        forwards = self._layout.zone_of[self._engine.heads[pipes]] == crossing.head
        return float(self._engine.flows(pipes) @ np.where(forwards, 1, -1))

    def _count(self, crossing: Crossing, chosen: bool, push: Floats) -> int:
        """How many of its pumps run."""
        helps, most = push[crossing.head] - push[crossing.tail], len(crossing.links)
        if helps and not chosen:
            return most if helps > 0 else 0
        return int(self._random.integers(int(chosen), most + 1))

    def _fills(self, push: Floats) -> Floats:
        """Each zone is nearly empty, in between, nearly full, or has some of its tanks shut at the top."""
        fills, random = [], self._random
        for zone, way in zip(self._layout.zones, push, strict=True):
            if count := len(zone.tanks):
                shut = random.choice((0.99, 1.0), count)
                shut[random.integers(count)] = 0.99
                uneven = np.where(random.random(count) < 0.5, shut, 0.01)
                choices = (0.01, _ORDINARY_FILL, uneven, 0.99, shut)
                fill = choices[0 if way < 0 else random.integers(3 if way > 0 else 0, len(choices))]
                fills.append(np.broadcast_to(fill, count))
        return np.concatenate(fills)
