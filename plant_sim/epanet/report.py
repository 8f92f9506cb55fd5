"""Tells what an import made of a model: what Stillwell drives, what was merged, and what was left."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator

from controller.site.units import parse_unit, show_count, show_time
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.design import Design
from plant_sim.epanet.effects import Effects
from plant_sim.epanet.model_prices import fits_a_week

_WIDTH = 106


def report(design: Design, effects: Effects | None) -> str:
    engine = design.engine
    kinds = {
        "tank": engine.node_types == en.TANK,
        "reservoir": engine.node_types == en.RESERVOIR,
        "pipe": engine.link_types <= en.PIPE,
        "pump": engine.link_types == en.PUMP,
        "valve": engine.link_types > en.PUMP,
    }
    counts = ", ".join(show_count(int(kind.sum()), noun) for noun, kind in kinds.items())
    lines = [f"Imported from {''.join(filter(str.isprintable, engine.path.name))}: {counts}."]
    for title, entries in (
        ("Zones with storage", _zones(design)),
        ("Driven by Stillwell", _links(design)),
        ("Merged", _merged(design)),
        ("Left to the model's own controls", _left(design)),
        ("Planning", _planning(design, effects)),
        ("Take note", _notes(design)),
    ):
        if body := [line for entry in entries for line in _wrapped(entry)]:
            lines += ["", title, *body]
    return "\n".join(lines)


def _wrapped(entry: str) -> list[str]:
    return textwrap.wrap(
        entry, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
    )


def _nodes(design: Design, nodes: Iterable[int]) -> str:
    return ", ".join(sorted(design.engine.node_ids[node] for node in nodes))


def _zones(design: Design) -> Iterator[str]:
    flow = design.engine.flow_unit
    volume = parse_unit("m^3" if design.engine.length_unit.symbol == "m" else "gal")
    for zone in design.zones:
        if zone.tanks:
            mean, most = (flow.show(round(value, 7)) for value in (zone.mean_demand, zone.max_demand))
            demand = f"net demand {mean} on average, {most} at most"
            yield f"{zone.name}: holds {volume.show(zone.volume)}; {demand}"


def _links(design: Design) -> Iterator[str]:
    for link in design.links:
        crossing = link.crossing
        what = "a valve" if crossing.is_valve else show_count(len(crossing.links), "pump")
        ends = f"from {design.zones[crossing.tail].name} to {design.zones[crossing.head].name}"
        flows = ", ".join(map(design.engine.flow_unit.show, link.stage_flows))
        yield f"{link.name}: {what} {ends}; {flows}, within {link.tolerance * 100:.0f} %"


def _merged(design: Design) -> Iterator[str]:
    link_ids = design.engine.link_ids
    for plan, zone in zip(design.zones, design.layout.zones, strict=True):
        if len(zone.tanks) > 1:
            yield f"Tanks {_nodes(design, zone.tanks)} float on one zone, {plan.name}: one volume."
        if zone.tanks and zone.reservoirs:
            inside = f"Reservoir {_nodes(design, zone.reservoirs)} is inside the zone {plan.name}"
            yield f"{inside}: Stillwell cannot stop its flow, which is netted off the zone's demand."
        elif len(zone.reservoirs) > 1:
            yield f"Reservoirs {_nodes(design, zone.reservoirs)} are one source, {plan.name}."
    for link in design.links:
        if len(pumps := link.crossing.links) > 1:
            yield f"Pumps {', '.join(link_ids[pump] for pump in pumps)} are one station, {link.name}."
        for station in link.crossing.series:
            ids = ", ".join(link_ids[pump] for pump in station)
            yield f"{ids} and {link.name} are in series, and count as one. The PLC must run them together."
        if pipes := ", ".join(link_ids[pipe] for pipe in link.crossing.bypasses):
            yield f"{pipes} bypasses {link.name}. The PLC must keep it open exactly while {link.name} rests."
    for annex in design.layout.annexes:
        piece = f"The zone of {show_count(annex.junctions, 'junction')} at {link_ids[annex.link]}"
        yield f"{piece} has no tank, and counts as part of {design.zones[annex.zone].name}."


def _left(design: Design) -> Iterator[str]:
    engine, by_reason = design.engine, defaultdict(list)
    reasons = dict.fromkeys(
        (engine.link_types >= en.PUMP).nonzero()[0].tolist(), "never moved, so taken as a pipe"
    )
    driven = {one for link in design.links for one in (*link.crossing.links, *link.crossing.pumps)}
    for link, reason in (reasons | design.left).items():
        if link not in driven:
            by_reason[reason].append(engine.link_ids[link])
    for reason, ids in by_reason.items():
        yield f"{', '.join(ids)}: {reason}"


def _planning(design: Design, effects: Effects | None) -> Iterator[str]:
    if not design.links:
        return
    engine, prices = design.engine, {link.price for link in design.links if link.price}
    if any(map(any, prices)):
        yield (
            "The model's energy prices are taken over, so Stillwell plans the pumping. Remove each "
            "link's tariff to hold the target instead."
        )
    else:
        yield (
            "The model has no energy prices, so the zones are held at the target. To have the "
            "pumping planned, add a tariff, and name it on each link."
        )
    if not all(fits_a_week(engine, price) for price in prices):
        yield "A price pattern does not fit a week, so its first week is repeated."
    if effects is None:
        yield "The pipes could not be fitted, so a plan knows nothing of single tanks or of pressures."
        return
    if effects.pressures:
        places = ", ".join(
            f"{engine.length_unit.show(head)} at {name}" for name, head in effects.pressures.items()
        )
        yield f"A plan keeps a pressure of {places}."
    if effects.out_of_reach:
        yield (
            f"The pressure asked at {', '.join(effects.out_of_reach)} is seldom reached, so it may "
            "cost much, or be missed."
        )


def _notes(design: Design) -> Iterator[str]:
    survey, stored = design.survey, [number for number, zone in enumerate(design.zones) if zone.tanks]
    if not design.links:
        yield "Nothing is left to control: Stillwell can only watch the levels and raise alarms."
    elif len(stored) == 1:
        yield (
            "Little is left to control: all storage is in one zone, so there is nothing to balance. "
            "Stillwell can only keep that zone near its target."
        )
    filled = {link.crossing.head for link in design.links}
    if design.links and (unfed := [design.zones[number].name for number in stored if number not in filled]):
        yield f"No link that Stillwell drives fills {', '.join(unfed)}."
    if not design.engine.duration:
        yield "The model's duration is 0, so it was run for one day."
    if survey.failure:
        yield f"The model fails under its own rules: after {show_time(survey.seconds)}, {survey.failure}."
    if any(len(zone.tanks) > 1 for zone in design.zones):
        yield (
            "Without a plan, one tank of a zone can run low while the zone holds water. Look at each "
            "tank's lowest level."
        )
    if design.shut_when_full:
        yield (
            f"Under the model's own rules these tanks get full: {_nodes(design, design.shut_when_full)}. "
            "Stillwell limits a zone as a whole, so each still needs a valve that shuts at the top."
        )
