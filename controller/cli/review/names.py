"""The names of tanks and links, as findings give them."""

from collections.abc import Iterable, Sequence

from controller.law.network import Network
from controller.site.model import Site

_MOST_NAMES = 8


def listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[: _MOST_NAMES - 1])} and {len(names) - _MOST_NAMES + 1:,} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1]))) if names else ""


def tanks_of(network: Network, zones: Iterable[int]) -> list[str]:
    return [tank for zone in zones for tank in network.site.zones[network.names[zone]]]


def place(site: Site, end: str) -> str:
    """What a link really joins at this end. It names one tank, but serves the whole of that tank's zone."""
    tank = site.tanks.get(end)
    return tank.zone if tank and tank.zone else end
