"""How long a site's requests take."""

from collections.abc import Iterator

from controller.modbus.plan import Block, Plan
from controller.site.model import Site


def _reads(site: Site, plan: Plan, name: str) -> list[Block]:
    return [b for b in plan.blocks_of.get(name, ()) if site.devices[name].read_back or not b.is_read_back]


def slowest_rounds(site: Site) -> dict[str, float]:
    """For each device with no watchdog: from one setpoint to the next, if each reply is only just in time.

    That is one cycle's reductions and increases, the reads, and the next cycle's reductions. Repeats add
    nothing: those after "busy" share their request's timeout, and the others follow a missing reply.
    """
    if site.part:
        return site.part.rounds
    unguarded = {name: device for name, device in site.devices.items() if not device.watchdog}
    if not unguarded:
        return {}
    plan = Plan(site)
    return {
        name: (len(_reads(site, plan, name)) + 3 * len(list(plan.writes(name, device))))
        * (device.exchange_time + device.request_gap)
        for name, device in unguarded.items()
    }


def line_times(site: Site) -> Iterator[tuple[list[str], float]]:
    """The devices on each line, and the least time that one cycle's requests take there."""
    plan = Plan(site)
    lines: dict[tuple[str, int], dict[str, float]] = {}
    for name, device in site.devices.items():
        counts = [b.count / (16 if b.address.is_bit else 1) for b in _reads(site, plan, name)]
        counts += [block.count for block in plan.writes(name, device) if not device.refresh]
        counts += [1] * bool(device.watchdog)
        seconds = sum(device.url.wire_time(count) + device.request_gap for count in counts)
        lines.setdefault(device.url.line, {})[name] = seconds
    return ((list(times), sum(times.values())) for times in lines.values())
