"""Which tank and link of the model each tank and link of the site is."""

from collections.abc import Iterator
from itertools import chain

from controller.site.errors import Problem, SiteError, suggest
from controller.site.model import Link, Site
from controller.site.simulation import Epanet
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine


def bind(site: Site, table: Epanet, engine: Engine) -> tuple[list[str], list[tuple[str, ...]]]:
    """The model's IDs for each tank and each link. Raises SiteError where site and model disagree."""
    tanks = {name: table.tanks.get(name, name) for name in site.tanks}
    links = {name: table.links.get(name, (name,)) for name in site.links}
    known = [name for name, kind in zip(engine.node_ids, engine.node_types, strict=True) if kind == en.TANK]
    problems = [
        Problem(f"sim.epanet.tanks.{name}", f'the model has no tank "{tank}"; {suggest(tank, known)}')
        for name, tank in tanks.items()
        if tank not in known
    ]
    types = dict(zip(engine.link_ids, engine.link_types.tolist(), strict=True))
    for name, ids in links.items():
        problems += [
            Problem(f"sim.epanet.links.{name}", fault) for fault in _faults(site.links[name], ids, types)
        ]
    for name, ids in table.bypasses.items():
        problems += [Problem(f"sim.epanet.bypasses.{name}", fault) for fault in _bypass_faults(ids, types)]
    pumps = [name for name, kind in types.items() if kind == en.PUMP]
    in_series: set[str] = set()
    for name, stations in table.series.items():
        in_series.update(*stations)
        problems += [
            Problem(f"sim.epanet.series.{name}", f'the model has no pump "{one}"; {suggest(one, pumps)}')
            for one in chain(*stations)
            if one not in pumps
        ]
    driven, bypasses = [*chain(*links.values())], [*chain(*table.bypasses.values())]
    for key, used, others in (
        ("tanks", [*tanks.values()], []),
        ("links", driven, []),
        ("bypasses", bypasses, driven),
        ("series", sorted(in_series), driven),
    ):
        twice = dict.fromkeys(one for one in used if used.count(one) > 1 or one in others)
        problems += [Problem(f"sim.epanet.{key}", f'"{one}" is used twice; use it once') for one in twice]
    if problems:
        raise SiteError(f'Site "{site.name}", with the model {engine.path.name},', problems)
    return list(tanks.values()), list(links.values())


def _faults(link: Link, ids: tuple[str, ...], types: dict[str, int]) -> Iterator[str]:
    if link.kind != "pump":
        yield f'a model\'s pumps and valves are driven as kind = "pump", not "{link.kind}"; change the kind'
    elif len(ids) != (count := link.pumps or 1):
        yield f"has {len(ids)} IDs, but the link needs {count}: one for each pump, or one for a valve"
    for one in ids:
        if types.get(one, en.PIPE) <= en.PIPE:
            remedy = suggest(one, (name for name, kind in types.items() if kind > en.PIPE))
            yield f'the model has no pump or valve "{one}"; {remedy}'
        elif link.kind == "pump" and not link.pumps and types[one] != en.FCV:
            yield f'"{one}" is on or off, as only a flow control valve takes a flow; give the link coils'
        elif link.has_drives and types[one] not in (en.PUMP, en.FCV):
            yield f'"{one}" has no speed; name a pump or a flow control valve, or remove the setpoint'


def _bypass_faults(ids: tuple[str, ...], types: dict[str, int]) -> Iterator[str]:
    for one in ids:
        if types.get(one) == en.CVPIPE:
            yield f'"{one}" has a check valve, which opens and closes by itself; leave it out'
        elif types.get(one, en.PUMP) == en.PUMP:
            remedy = suggest(one, (name for name, kind in types.items() if kind not in (en.CVPIPE, en.PUMP)))
            yield f'the model has no pipe or valve "{one}"; {remedy}'
