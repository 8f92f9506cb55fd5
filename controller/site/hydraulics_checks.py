"""Rules across keys for [hydraulics]."""

import math
from collections.abc import Collection, Iterable, Iterator
from functools import partial

from controller.site.errors import Problem, suggest
from controller.site.hydraulics import MAX_COMBINATIONS, MAX_EFFECTS, MAX_PRESSURES, Effect
from controller.site.model import Link, Site
from controller.site.sections import Check


def hydraulics_checks(site: Site) -> Iterator[Check]:
    hydraulics = site.hydraulics
    for key, most in (("effects", MAX_EFFECTS), ("pressures", MAX_PRESSURES)):
        if len(getattr(hydraulics, key)) > most:
            yield partial(list, [Problem(f"hydraulics.{key}", f"has more than the limit of {most:,}")])
            return
    yield lambda: _known("hydraulics.shut_when_full", "tank", hydraulics.shut_when_full, site.tanks)
    yield lambda: _known("hydraulics.demand", "tank", hydraulics.demand, site.tanks)
    for number, effect in enumerate(hydraulics.effects):
        yield partial(_effect, site, f"hydraulics.effects[{number}]", effect)
    yield partial(_pressures, site)
    yield partial(_groups, site)


def _known(key: str, kind: str, names: Iterable[str], known: Collection[str]) -> Iterator[Problem]:
    for name in names:
        if name not in known:
            yield Problem(key, f'unknown {kind} "{name}"; {suggest(name, known)}')


def _stages(link: Link) -> int:
    return link.max_running or link.pumps or len(link.coils) or 1


def _effect(site: Site, key: str, effect: Effect) -> Iterator[Problem]:
    yield from _known(f"{key}.running", "link", effect.running, site.links)
    yield from _known(f"{key}.inflow", "tank", effect.inflow, site.tanks)
    yield from _known(f"{key}.power", "link", effect.power, site.links)
    yield from _known(f"{key}.pressure", "place", effect.pressure, site.hydraulics.pressures)
    if effect.per_fill is not None:
        yield from _known(f"{key}.per_fill", "tank", [effect.per_fill], site.tanks)
        if effect.per_demand:
            yield Problem(f"{key}.per_demand", "cannot stand beside per_fill; write two effects")
    if not (effect.inflow or effect.power or effect.pressure):
        yield Problem(key, "changes nothing; add inflow, power or pressure")
    for name, count in effect.running.items():
        if name in site.links and count > (most := _stages(site.links[name])):
            yield Problem(f"{key}.running.{name}", f"is {count}, but the link runs at most {most}")


def _pressures(site: Site) -> Iterator[Problem]:
    given = {place for effect in site.hydraulics.effects for place in effect.pressure}
    for place in site.hydraulics.pressures:
        if place not in given:
            yield Problem(f"hydraulics.pressures.{place}", "no effect gives it; add one, or remove it")


def _groups(site: Site) -> Iterator[Problem]:
    for group in site.hydraulics.groups():
        count = math.prod(_stages(site.links[name]) + 1 for name in group if name in site.links)
        if count > MAX_COMBINATIONS:
            yield Problem(
                "hydraulics.effects",
                f"{', '.join(group)} are named together in `running`, and can run in {count:,} ways; "
                f"the limit is {MAX_COMBINATIONS}, so name fewer together",
            )
