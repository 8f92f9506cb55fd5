"""What the demo shows. It reads the plant's registers for itself, as any second master could."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from controller.arrays import Bools, Floats
from controller.modbus.bus import open_buses
from controller.modbus.plan import Plan
from controller.site.model import Site
from plant_sim.physics.storage import Storage

_BAR = 30
_NEAR = 0.03


@dataclass(frozen=True)
class Picture:
    seconds: float
    levels: Floats
    fills: Floats
    flows: Floats
    estimated: Bools
    """Tanks whose sensor gives no reading. Their level is the service's estimate, or NaN."""


class View:
    """For a site with one target, no zones, and a meter on every link."""

    def __init__(self, site: Site) -> None:
        self._site, self._plan, self._buses = site, Plan(site), open_buses(site)
        self._codecs = [self._plan.codec(self._plan.with_role(role)) for role in ("level", "meter")]
        self._storage = Storage(site)
        self._target = next(iter(site.sources.values())).target.value
        planned = {link.head for link in site.links.values() if link.tariff}
        self._held = np.array([name not in planned for name in site.tanks])

    def close(self) -> None:
        for bus in self._buses.values():
            bus.close()

    async def look(self, since: float, estimates: Mapping[str, float]) -> Picture:
        """Raises DeviceError."""
        image = np.zeros(self._plan.size, dtype=np.uint16)
        for block in self._plan.blocks:
            if not block.is_read_back:
                device = self._site.devices[block.device]
                image[block.span] = await self._buses[block.device].read(device, block.address, block.count)
        levels, flows = (codec.to_si(codec.raw(image)) for codec in self._codecs)
        dead = self._codecs[0].no_reading(image, self._codecs[0].raw(image))
        levels = np.where(dead, [estimates.get(name, np.nan) for name in self._site.tanks], levels)
        seconds = asyncio.get_running_loop().time() - since
        return Picture(seconds, levels, self._storage.fills(levels), flows, dead)

    def _state(self, picture: Picture) -> str:
        if picture.estimated.any():
            return "a sensor is dead, and the water flows on"
        return "balanced" if np.abs(picture.fills - self._target)[self._held].max() <= _NEAR else "balancing"

    def line(self, picture: Picture) -> str:
        tanks = zip(self._site.tanks, picture.fills, picture.estimated, strict=True)
        fills = (f"{name} {_share(fill, estimated, 0)}" for name, fill, estimated in tanks)
        return f"{picture.seconds:4.0f} s  {'  '.join(fills)}  {self._state(picture)}"

    def screen(self, picture: Picture, plan: str, events: Sequence[str]) -> RenderableType:
        site = self._site
        table = Table(box=None, pad_edge=False)
        table.add_column("Tank", min_width=14)
        table.add_column(f"Fill (target {100 * self._target:.0f} %)")
        table.add_column("", justify="right", min_width=7)
        table.add_column("", justify="right", min_width=10)
        rows = zip(site.tanks, picture.levels, picture.fills, picture.estimated, strict=True)
        for name, level, fill, estimated in rows:
            colour = "yellow" if estimated else "green" if abs(fill - self._target) <= _NEAR else "cyan"
            shown = "estimated" * bool(level == level) if estimated else f"{level:.2f} m"
            table.add_row(name, _bar(np.nan_to_num(fill), colour), _share(fill, estimated, 1), shown)
        table.add_row()
        table.add_row("Link", "Flow", style="bold")
        for (name, link), flow in zip(site.links.items(), picture.flows, strict=True):
            way = f"{link.tail} {'<-' if flow < 0 else '->'} {link.head}"
            amount = f"{abs(flow) / site.units.flow.size:.1f} {site.units.flow.symbol}"
            table.add_row(name, _bar(abs(flow) / link.max_flow, "blue"), amount, Text(way, justify="left"))
        heading = Text(f"\n{site.name} after {picture.seconds:.0f} s: {self._state(picture)}\n", "bold")
        return Group(heading, table, Text(f"\n{plan}"), Text("\n".join(["", *events]), "dim"))


def _share(fill: float, estimated: bool, decimals: int) -> str:
    return "unknown" if np.isnan(fill) else f"{'about ' * bool(estimated)}{100 * fill:.{decimals}f} %"


def _bar(share: float, colour: str) -> Text:
    full = round(_BAR * min(max(share, 0.0), 1.0))
    return Text.assemble(("█" * full, colour), ("·" * (_BAR - full), "dim"))
