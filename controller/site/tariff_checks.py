"""Rules across keys for tariffs, and for the power and the reserves that planning needs."""

from collections.abc import Iterator
from functools import partial

from controller.site.errors import Problem, suggest
from controller.site.hydraulics import MAX_PLANNED_TANKS
from controller.site.model import Link, Site, Tank
from controller.site.sections import Check
from controller.site.tariffs import MAX_TARIFFS, MAX_WHEN, Tariff, When
from controller.site.units import show_count


def tariff_checks(site: Site) -> Iterator[Check]:
    for name, tank in site.tanks.items():
        if tank.gives("reserve"):
            yield partial(_reserve, f"tanks.{name}.reserve", tank)
    for name, link in site.links.items():
        if link.gives("tariff"):
            yield partial(_link_tariff, site, f"links.{name}", link)
        if link.gives("power"):
            yield partial(_stages, f"links.{name}.power", link)
    if len(site.tanks) > MAX_PLANNED_TANKS and any(link.tariff for link in site.links.values()):
        limit = (
            f"a site with a tariff on any link may have {MAX_PLANNED_TANKS} tanks; split it, or "
            "remove the links' tariffs"
        )
        yield lambda: [Problem("tanks", f"has {len(site.tanks):,}, but {limit}")]
    if len(site.tariffs) > MAX_TARIFFS:
        yield lambda: [
            Problem("tariffs", f"has more than the limit of {MAX_TARIFFS:,}; let links share them")
        ]
        return
    for name, tariff in site.tariffs.items():
        yield partial(_peak, f"tariffs.{name}.peak_interval", tariff)
        yield partial(_whens, f"tariffs.{name}.when", tariff)


def _reserve(key: str, tank: Tank) -> Iterator[Problem]:
    if tank.reserve >= 1:
        yield Problem(key, 'leaves no volume to work with; use from "0 %" to under "100 %"')


def _link_tariff(site: Site, key: str, link: Link) -> Iterator[Problem]:
    if not link.gives("power"):
        yield Problem(f"{key}.power", 'is missing; a tariff needs the power at max_flow, such as "22 kW"')
    if link.tariff is not None and link.tariff not in site.tariffs:
        yield Problem(
            f"{key}.tariff", f'unknown tariff "{link.tariff}"; {suggest(link.tariff, site.tariffs)}'
        )


def _stages(key: str, link: Link) -> Iterator[Problem]:
    stages = link.max_running or link.pumps or len(link.coils) or 1
    if len(link.power) not in (1, stages):
        remedy = "give the power at max_flow"
        if stages > 1:
            remedy += ", or list it with one pump running, with two, and so on"
        yield Problem(key, f"has {len(link.power)} entries for {show_count(stages, 'stage')}; {remedy}")


def _peak(key: str, tariff: Tariff) -> Iterator[Problem]:
    if tariff.gives("peak_interval") and not tariff.gives("peak_charge"):
        yield Problem(key, "is for a peak_charge; add one, or remove it")
    if tariff.peak_interval % 60 or 3600 % tariff.peak_interval:
        yield Problem(key, 'must be whole minutes that divide an hour, such as "15 min" or "30 min"')


def _whens(key: str, tariff: Tariff) -> Iterator[Problem]:
    if len(tariff.when) > MAX_WHEN:
        yield Problem(key, f"has more than the limit of {MAX_WHEN} tables; join those with the same prices")
        return
    covered = 0
    for number, when in enumerate(tariff.when):
        if problem := _incomplete(f"{key}[{number}]", when):
            yield problem
            continue
        if not when.calendar & ~covered:
            yield Problem(f"{key}[{number}]", "never applies, as earlier tables cover its days; move it up")
        covered |= when.calendar


def _incomplete(key: str, when: When) -> Problem | None:
    if when.gives("first") != when.gives("last"):
        missing = "until" if when.gives("first") else "from"
        return Problem(f"{key}.{missing}", "is missing; a season needs both from and until")
    if not when.gives("days") and not when.gives("first"):
        return Problem(key, "does not say when it applies; add days, or from and until")
    return None
