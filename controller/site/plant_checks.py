"""Rules across keys for tanks, sources and links."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise

from controller.site.errors import Problem, suggest
from controller.site.model import Control, Link, Site, Tank
from controller.site.sections import Check

_VALVE_KEYS = ("kv", "cv", "characteristic", "rangeability", "stroke_time")
_STATION_KEYS = ("max_running", "start_gap", "fail_to_start")
_PUMP_KEYS = (
    "min_flow",
    "min_speed",
    "max_speed",
    "run",
    "running",
    "pumps",
    "stage_flows",
    "min_run",
    "min_rest",
    "coils",
    "max_starts_per_hour",
    *_STATION_KEYS,
)


def tank_checks(site: Site) -> Iterator[Check]:
    yield partial(_band, site, "control", site.control)
    if not site.tanks:
        yield lambda: [Problem("tanks", "is empty; add a table such as [tanks.north]")]
    targets: dict[str, float] = {}
    for name, tank in site.tanks.items():
        for rule in (_shape, _limits, _height, _demand):
            yield partial(rule, f"tanks.{name}", tank)
        yield partial(_zone_name, site, name, tank)
        yield partial(_own_target, site, name, tank, targets)
    for name in site.sources:
        yield partial(_source, site, name)


def link_checks(site: Site) -> Iterator[Check]:
    for name, link in site.links.items():
        key = f"links.{name}"
        yield partial(_end, site, f"{key}.from", link, link.tail)
        yield partial(_end, site, f"{key}.to", link, link.head)
        yield partial(_two_ends, site, key, link)
        yield partial(_band, site, key, link)
        for rule in (_kind, _flows, _pump, _station, _named_pumps, _starts):
            yield partial(rule, key, link)


def target_fault(site: Site, target: float) -> str | None:
    """Why a source cannot have this target, if it cannot."""
    if site.control.balance == "fill" and not 0 <= target <= 1:
        return 'is outside the limits of the tanks; use "0 %" to "100 %"'
    if site.control.balance == "level" and target < 0:
        return "is below the tanks' minimum; it is a height above min_level, so use zero or more"
    return None


def bounds_fault(site: Site, source: str, target: float) -> str | None:
    """Why this source cannot have this target, if it cannot."""
    given = site.sources[source]
    for key, bound, side, way in (
        ("min_target", given.min_target, -1, "at least"),
        ("max_target", given.max_target, 1, "at most"),
    ):
        if bound and not unit_fault(site, bound.unit.dimension) and side * (target - bound.value) > 1e-9:
            return f"is past the source's {key}; use {way} {bound.unit.show(bound.value)}"
    return target_fault(site, target)


def unit_fault(site: Site, dimension: str) -> str | None:
    """Why a band or a target cannot have a unit of this dimension, if it cannot."""
    balance = site.control.balance
    if (dimension == "percentage") == (balance == "fill"):
        return None
    right = 'a percentage such as "50 %"' if balance == "fill" else 'a length such as "0.5 m"'
    return f'is a {dimension}, but balance = "{balance}" needs {right}'


def _band(site: Site, key: str, owner: Control | Link) -> Iterator[Problem]:
    if (band := owner.proportional_band) is None:
        return
    if fault := "must be more than zero" if band.value <= 0 else unit_fault(site, band.unit.dimension):
        yield Problem(f"{key}.proportional_band", fault)


def _source(site: Site, name: str) -> Iterator[Problem]:
    if name in site.zones or name in site.tanks:
        yield Problem(f"sources.{name}", "has the name of a tank or zone; rename one of them")
    source = site.sources[name]
    for key, bound in (("min_target", source.min_target), ("max_target", source.max_target)):
        if bound and (fault := unit_fault(site, bound.unit.dimension) or target_fault(site, bound.value)):
            yield Problem(f"sources.{name}.{key}", fault)
            return
    if source.min_target and source.max_target and source.min_target.value > source.max_target.value:
        yield Problem(f"sources.{name}.min_target", "is above max_target; swap them")
    elif fault := unit_fault(site, source.target.unit.dimension) or bounds_fault(
        site, name, source.target.value
    ):
        yield Problem(f"sources.{name}.target", fault)


def _shape(key: str, tank: Tank) -> Iterator[Problem]:
    given = [shape for shape in ("area", "diameter", "volume_curve") if tank.gives(shape)]
    if len(given) != 1:
        found = " and ".join(given) or "no shape"
        yield Problem(key, f"has {found}; give exactly one of area, diameter and volume_curve")
    if curve := tank.volume_curve:
        if any(b[0] <= a[0] or b[1] <= a[1] for a, b in pairwise(curve)):
            yield Problem(
                f"{key}.volume_curve", "must rise in both level and volume from each pair to the next"
            )
        if curve[0][0] > 0 or curve[-1][0] < tank.height * (1 - 1e-9):
            yield Problem(f"{key}.volume_curve", "must run from level 0 to at least the tank's height")


def _limits(key: str, tank: Tank) -> Iterator[Problem]:
    if tank.min_level >= tank.max_level:
        found = f"({tank.min_level:g} m) is not below max_level ({tank.max_level:g} m)"
        yield Problem(f"{key}.min_level", f"{found}; lower it, or raise max_level")
    elif (
        2 * (tank.tolerance if tank.gives("tolerance") else tank.height / 200)
        >= tank.max_level - tank.min_level
    ):
        yield Problem(
            f"{key}.tolerance", "leaves no room between the limits; make it under half their distance"
        )


def _height(key: str, tank: Tank) -> Iterator[Problem]:
    if tank.max_level > tank.height * (1 + 1e-9):
        found = f"({tank.max_level:g} m) is above the height ({tank.height:g} m)"
        yield Problem(f"{key}.max_level", f"{found}; lower it to the height or less")


def _demand(key: str, tank: Tank) -> Iterator[Problem]:
    if tank.gives("mean_demand") and tank.mean_demand > tank.max_demand * (1 + 1e-9):
        yield Problem(f"{key}.mean_demand", "is above max_demand; lower it, or raise max_demand")


def _zone_name(site: Site, name: str, tank: Tank) -> Iterator[Problem]:
    if tank.zone in site.tanks and site.tanks[tank.zone].zone != tank.zone:
        yield Problem(f"tanks.{name}.zone", "has the name of a tank outside the zone; choose another name")


def _own_target(site: Site, name: str, tank: Tank, targets: dict[str, float]) -> Iterator[Problem]:
    """`targets` holds the first target of each zone so far."""
    if (target := tank.target) is None:
        return
    key, datum = f"tanks.{name}.target", tank.elevation if site.control.balance == "head" else -tank.min_level
    low, high = tank.min_level + datum, tank.max_level + datum
    if fault := unit_fault(site, target.unit.dimension) or target_fault(site, target.value):
        yield Problem(key, fault)
    elif site.control.balance != "fill" and not low - 1e-9 <= target.value <= high + 1e-9:
        show = target.unit.show
        yield Problem(key, f"is outside the tank's limits; use {show(low)} to {show(high)}")
    elif abs(targets.setdefault(tank.zone or name, target.value) - target.value) > 1e-9:
        yield Problem(key, "differs from that of another tank in its zone; give them one target")


def _end(site: Site, key: str, link: Link, end: str) -> Iterator[Problem]:
    if end in site.sources:
        if link.kind == "valve" and site.sources[end].head is None:
            yield Problem(
                f"sources.{end}.head", 'is missing; a valve needs its water surface, such as "52 m"'
            )
    elif end not in site.tanks and end not in site.zones:
        yield Problem(key, f'unknown tank or source "{end}"; {suggest(end, chain(site.sources, site.tanks))}')


def _two_ends(site: Site, key: str, link: Link) -> Iterator[Problem]:
    tail, head = (
        (site.tanks[end].zone if end in site.tanks else None) or end for end in (link.tail, link.head)
    )
    if tail == head:
        yield Problem(f"{key}.to", f'both ends are at "{tail}"; a link joins two different tanks or zones')
    elif tail in site.sources and head in site.sources:
        yield Problem(f"{key}.to", "both ends are sources; at least one must be a tank")


def _kind(key: str, link: Link) -> Iterator[Problem]:
    for kind, keys in (("valve", _VALVE_KEYS), ("pump", _PUMP_KEYS)):
        if link.kind != kind:
            for stray in filter(link.gives, keys):
                yield Problem(f"{key}.{stray}", f'is for kind = "{kind}"; remove it, or change the kind')
    if link.kind == "valve" and link.gives("kv") == link.gives("cv"):
        yield Problem(f"{key}.kv", "a valve needs exactly one of kv and cv, such as kv = 250")
    if link.kind != "valve" and not link.gives("max_flow"):
        yield Problem(f"{key}.max_flow", 'is missing; add the link\'s capacity, such as "40 L/s"')


def _flows(key: str, link: Link) -> Iterator[Problem]:
    if link.tolerance > 1:
        yield Problem(f"{key}.tolerance", 'is more than the flow itself; use "100 %" or less')
    if link.min_flow > link.max_flow:
        yield Problem(f"{key}.min_flow", "is above max_flow; lower it")


def _pump_count(link: Link) -> int:
    return link.pumps or len(link.coils) or int(link.is_switched)


def _pump(key: str, link: Link) -> Iterator[Problem]:
    if link.kind != "pump" or _pump_count(link):
        return
    for stray in filter(link.gives, ("stage_flows", *_STATION_KEYS)):
        yield Problem(f"{key}.{stray}", "is for a station; add pumps or coils, or remove it")
    if not link.min_flow:
        for stray in filter(link.gives, ("min_run", "min_rest", "max_starts_per_hour")):
            yield Problem(f"{key}.{stray}", "needs a pump that starts and stops; add min_flow, or remove it")


def _station(key: str, link: Link) -> Iterator[Problem]:
    if link.kind != "pump" or not (count := _pump_count(link)):
        return
    for stray in filter(link.gives, () if link.has_drives else ("min_flow", "min_speed")):
        yield Problem(f"{key}.{stray}", "is for a variable-speed pump; remove it from a station")
    if link.setpoint and not link.run and (link.coils or link.setpoint.type != "bool" or count > 1):
        yield Problem(f"{key}.setpoint", "a station is switched by coils, one for each pump; use only those")
    if link.coils and len(link.coils) != count:
        yield Problem(f"{key}.coils", f"has {len(link.coils)} points for {count} pumps; give one for each")
    if link.max_running > count:
        yield Problem(f"{key}.max_running", f"is more than the station has; use 1 to {count}")
    elif stages := link.stage_flows:
        count = link.max_running or count
        rising = all(a < b for a, b in pairwise(stages))
        if len(stages) != count or not rising or abs(stages[-1] - link.max_flow) > 1e-6 * link.max_flow:
            rule = f"must be {count} rising flows, the last equal to max_flow"
            if link.max_running:
                rule = (
                    f"must have one rising flow for each pump up to max_running ({count}), ending at max_flow"
                )
            yield Problem(f"{key}.stage_flows", rule)
    if len({coil.device for coil in link.coils}) > 1:
        yield Problem(f"{key}.coils", "are on several devices; make one link for each device's pumps")


def _named_pumps(key: str, link: Link) -> Iterator[Problem]:
    pumps, names = link.named_pumps, set()
    if pumps and (link.coils or link.setpoint):
        stray = "coils" if link.coils else "setpoint"
        yield Problem(f"{key}.{stray}", "does not go with a list of pumps; give each pump its run instead")
    for number, pump in enumerate(pumps):
        if pump.name in names:
            yield Problem(f"{key}.pumps[{number}].name", "is given twice; name each pump differently")
        names.add(pump.name)
        if pump.run is None and any(other.run for other in pumps):
            yield Problem(f"{key}.pumps[{number}].run", "is missing; add the point that switches this pump")


def _starts(key: str, link: Link) -> Iterator[Problem]:
    for time in ("start_gap", "fail_to_start"):
        if (getattr(link, time) or 0.0) > 3600:
            yield Problem(f"{key}.{time}", 'is longer than the limit of "1 h"; shorten it')
    confirmed = link.meter or link.running or any(pump.running for pump in link.named_pumps)
    if link.fail_to_start and _pump_count(link) and not confirmed:
        remedy = "give each pump its running point, or the link a meter"
        yield Problem(f"{key}.fail_to_start", f"has nothing to confirm a start with; {remedy}")
