"""What the demo shows. It reads the plant's registers for itself, as any second master could."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from controller.arrays import Floats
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


class View:
    """For a site with one source, no zones, and a meter on every link."""

    def __init__(self, site: Site) -> None:
        self._site, self._plan, self._buses = site, Plan(site), open_buses(site)
        self._codecs = [self._plan.codec(self._plan.with_role(role)) for role in ("level", "meter")]
        self._storage = Storage(site)
        self._target = next(iter(site.sources.values())).target.value

    def close(self) -> None:
        for bus in self._buses.values():
            bus.close()

    async def look(self, since: float) -> Picture:
        """Raises DeviceError."""
        image = np.zeros(self._plan.size, dtype=np.uint16)
        for block in self._plan.blocks:
            if not block.is_read_back:
                device = self._site.devices[block.device]
                image[block.span] = await self._buses[block.device].read(device, block.address, block.count)
        levels, flows = (codec.to_si(codec.raw(image)) for codec in self._codecs)
        return Picture(asyncio.get_running_loop().time() - since, levels, self._storage.fills(levels), flows)

    def _state(self, picture: Picture) -> str:
        return "balanced" if np.abs(picture.fills - self._target).max() <= _NEAR else "balancing"

    def line(self, picture: Picture) -> str:
        fills = (
            f"{name} {100 * fill:.0f} %" for name, fill in zip(self._site.tanks, picture.fills, strict=True)
        )
        return f"{picture.seconds:4.0f} s  {'  '.join(fills)}  {self._state(picture)}"

    def screen(self, picture: Picture, events: Sequence[str]) -> RenderableType:
        site = self._site
        table = Table(box=None, pad_edge=False)
        table.add_column("Tank", min_width=14)
        table.add_column(f"Fill (target {100 * self._target:.0f} %)")
        table.add_column("", justify="right", min_width=7)
        table.add_column("", justify="right", min_width=10)
        for name, level, fill in zip(site.tanks, picture.levels, picture.fills, strict=True):
            colour = "green" if abs(fill - self._target) <= _NEAR else "cyan"
            table.add_row(name, _bar(fill, colour), f"{100 * fill:.1f} %", f"{level:.2f} m")
        table.add_row()
        table.add_row("Link", "Flow", style="bold")
        for (name, link), flow in zip(site.links.items(), picture.flows, strict=True):
            way = f"{link.tail} {'<-' if flow < 0 else '->'} {link.head}"
            amount = f"{abs(flow) / site.units.flow.size:.1f} {site.units.flow.symbol}"
            table.add_row(name, _bar(abs(flow) / link.max_flow, "blue"), amount, Text(way, justify="left"))
        heading = Text(f"\n{site.name} after {picture.seconds:.0f} s: {self._state(picture)}\n", "bold")
        return Group(heading, table, Text("\n".join(["", *events]), "dim"))


def _bar(share: float, colour: str) -> Text:
    full = round(_BAR * min(max(share, 0.0), 1.0))
    return Text.assemble(("█" * full, colour), ("·" * (_BAR - full), "dim"))
