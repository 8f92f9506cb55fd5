"""What a hot standby can and cannot do on a site."""

from collections.abc import Iterator

from controller.cli.review.names import listed
from controller.site.errors import Problem
from controller.site.machines import masters, witnesses
from controller.site.model import Site
from controller.site.units import show_time


def summary(site: Site) -> list[str]:
    if (standby := site.standby) is None:
        return []
    seen = witnesses(site)
    return [
        f"With a lease of {show_time(standby.lease)}, the standby takes over within "
        f"{show_time(standby.takeover(site.control.period))}."
        + f" Without etcd, the watchdog counter of {listed(seen)} shows who is in control."
        * bool(seen)
    ]


def warnings(site: Site) -> Iterator[Problem]:
    if (standby := site.standby) is None:
        return
    seen, master = witnesses(site), masters(site)
    blind = [name for name in site.controllers if name not in {master.get(device) for device in seen}]
    if blind or not seen:
        whose = f" of {listed(blind)}" * bool(blind)
        yield Problem(
            "standby",
            f"no device{whose} has a watchdog counter in a register that a standby may read. When etcd is "
            "lost, the active instance can then go on only while the standby's console answers it; make "
            "each console reachable from the other machine, or give a Modbus TCP device a counter",
        )
    if serial := [name for name, device in site.devices.items() if device.url.is_serial]:
        yield Problem(
            "standby",
            f"the line of {listed(serial)} must be wired to both machines; the standby keeps off it, so a "
            "broken cable there shows only when it takes over",
        )
    if standby.password and not standby.etcd[0].secure:
        yield Problem("standby.etcd", "would carry the password in the clear; use https://")
