"""Runs a model for some days with its driven links switched by chance, to see all that a plan might ask.

Unlike the survey's trials, the tanks move as the pipes make them, so those of one zone differ in level about
as much as they will in service.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.controls import Controls
from plant_sim.epanet.crossings import Crossing, switch
from plant_sim.epanet.engine import Engine, SolverError
from plant_sim.epanet.zones import Layout

_STEP = 300  # seconds
_STEPS_FOR_EACH, _LEAST_STEPS, _MOST_STEPS = 700, 1200, 6000  # for each link, and in all
_SWITCHING = 1 / 8  # the chance in each step that a link is set anew
_RESTART = 100  # steps, after which each zone is put at a new level
_INSIDE = 0.02  # of its range: how near a tank may come to a limit, where the engine would shut it


@dataclass(frozen=True)
class Walk:
    """A row for each moment at which the network was sound. Units are SI."""

    tanks: Ints
    consumers: Ints
    clock: Floats
    """Seconds from the model's first midnight."""
    counts: Floats
    """By crossing: how many of its links run."""
    flows: Floats
    power: Floats
    levels: Floats
    """By tank."""
    inflows: Floats
    demands: Floats
    """By consumer."""
    pressures: Floats


def walk(
    engine: Engine, controls: Controls, layout: Layout, crossings: list[Crossing], consumers: Ints
) -> Walk:
    tanks = np.array([tank for zone in layout.zones for tank in zone.tanks])
    low, high = (engine.lengths(tanks, code) for code in (en.MINLEVEL, en.MAXLEVEL))
    random, zone_of, zones = np.random.default_rng(0), layout.zone_of[tanks], len(layout.zones)
    heads, sizes = np.array([(crossing.head, len(crossing.links)) for crossing in crossings]).T
    # A station in series with several links is charged to each by its share of their flow.
    owns = np.array([np.isin(np.arange(len(engine.link_ids)), each.pumps) for each in crossings])
    parts = np.array([np.isin(np.arange(len(engine.link_ids)), each.links) for each in crossings])
    counts, rows = np.zeros(len(crossings), dtype=np.intp), []
    start = engine.call(en.gettimeparam, en.STARTTIME)
    engine.start()
    controls.after_restart()
    for step in range(min(max(_STEPS_FOR_EACH * len(crossings), _LEAST_STEPS), _MOST_STEPS)):
        before = fills = (engine.levels(tanks) - low) / (high - low)
        if step % _RESTART == 0:
            fills = _anew(fills, zone_of, random.uniform(0.1, 0.9, zones)) + random.normal(
                0, 0.03, len(tanks)
            )
        fills = np.clip(fills, _INSIDE, 1 - _INSIDE)
        for at in np.flatnonzero(fills != before):
            engine.set_level(tanks[at], low[at] + fills[at] * (high[at] - low[at]))
        by_zone = np.bincount(zone_of, fills, zones) / np.maximum(np.bincount(zone_of, minlength=zones), 1)
        drawn = random.binomial(sizes, np.clip(1.1 - 1.2 * by_zone[heads], 0.15, 0.85))
        counts = np.where(random.random(len(counts)) < _SWITCHING, drawn, counts)
        switch(
            controls, {each: list(each.links[:count]) for each, count in zip(crossings, counts, strict=True)}
        )
        with suppress(SolverError):
            if engine.solve() and not engine.cut_off()[consumers].any():
                outflows = engine.outflows()
                flows = parts @ engine.all_link_values(en.FLOW) * engine.flow_unit.size
                power = _shared(owns, flows) @ engine.all_link_values(en.ENERGY) * 1000
                seen = (
                    [engine.time + start],
                    counts,
                    flows,
                    power,
                    low + fills * (high - low),
                    outflows[tanks],
                    outflows[consumers],
                )
                rows.append(np.concatenate((*seen, engine.pressures()[consumers])))
            engine.step(_STEP)
    widths = [1, *[len(crossings)] * 3, len(tanks), len(tanks), len(consumers), len(consumers)]
    table = np.array(rows).reshape(-1, sum(widths))
    return Walk(tanks, consumers, *np.split(table, np.cumsum(widths)[:-1], axis=1))


def _anew(fills: Floats, zone_of: Ints, means: Floats) -> Floats:
    """With these means for the zones, and half of the differences within each."""
    now = np.bincount(zone_of, fills)[zone_of] / np.bincount(zone_of)[zone_of]
    anew: Floats = means[zone_of] + (fills - now) / 2
    return anew


def _shared(owns: Bools, flows: Floats) -> Floats:
    claims = owns * (np.abs(flows)[:, None] + 1e-12)
    shares: Floats = claims / np.maximum(claims.sum(axis=0), 1e-300)
    return shares
