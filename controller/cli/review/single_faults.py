"""Every single fault of a site, as what it leaves of each link's flow.

    a level sensor dies     the links of its zone stop, unless another sensor or an estimate stands in
    a pump trips            its station goes on with the others, if it can tell which one it was
    another link fails      it passes nothing
    a device falls silent   its links stop or follow their fallback; the levels and statuses on it are lost
                            a station on several devices loses only the pumps on that one
    the service stops       every link stops, or follows its fallback; with controllers, those of one do

A link whose device has no watchdog keeps its last setpoint, which at worst is a stop. A pump on such a
device also keeps its place in its station, so no standby takes over from it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from controller.law.network import Network
from controller.site.machines import owners
from controller.site.model import Link, Site


@dataclass(frozen=True, slots=True)
class Cut:
    share: float
    """Of the link's full flow, on average: what is left."""
    remedy: str
    one_way: bool = False
    """It can no longer run backwards."""


@dataclass(frozen=True, slots=True)
class Fault:
    name: str
    """A clause that can follow "if"."""
    cuts: dict[int, Cut]
    delay: float = 0.0
    """The time for which estimates put the cuts off."""


def timer_share(link: Link) -> float | None:
    """The share of the time for which its fallback runs it, if that is a timer."""
    fallback = link.fallback
    return fallback.run / fallback.every if fallback and fallback.run and fallback.every else None


def level_devices(site: Site, zone: str) -> list[str | None]:
    """The device of each level sensor in a zone; None for a sensor that has no point."""
    tanks = [site.tanks[name] for name in site.zones[zone]]
    mains = [tank.level.device if tank.level else None for tank in tanks]
    return mains + [tank.backup_level.device for tank in tanks if tank.backup_level]


def hands_over(link: Link) -> bool:
    """Whether a station finds out which of its pumps has tripped, whichever it is."""
    if link.meter and (link.named_pumps or link.fail_to_start):
        return True
    return bool(link.named_pumps) and all(pump.status or pump.running for pump in link.named_pumps)


def _failure(name: str, link: Link) -> tuple[str, Cut]:
    if link.kind != "pump":
        what = "sticks shut" if link.kind == "valve" else "fails"
        return f"{name} {what}", Cut(0.0, f"add a second link beside {name}")
    if link.pumps < 2:
        return f"{name} trips", Cut(0.0, "add a standby pump")
    # A station's own status also tells of a pump that has none, and then stops them all.
    if link.status and not (link.named_pumps and all(pump.status for pump in link.named_pumps)):
        left, remedy = 0, "give each pump its own status, so that one trip does not stop them all"
    elif link.pumps > link.max_running and not hands_over(link):
        left, remedy = link.max_running - 1, "give each pump its status or running point"
    else:
        left, remedy = min(link.pumps - 1, link.max_running), "add a standby pump"
    return f"a pump of {name} trips", Cut(link.flows_by_count[left] / link.max_flow, remedy)


def _alone(site: Site, name: str, link: Link) -> Cut:
    """What becomes of a link that the service cannot reach."""
    if share := timer_share(link):
        return Cut(share, f"let the fallback of {name} run for longer", one_way=True)
    if link.fallback:
        return Cut(1.0, f"a fallback runs {name} only forwards, so swap its from and to", one_way=True)
    if link.is_split or (link.device and (dog := site.devices[link.device].watchdog) and not dog.address):
        return Cut(
            0.0, f"only a PLC that drives {name} could give it a fallback, so keep more water in store"
        )
    if link.device and site.devices[link.device].watchdog is None:
        return Cut(0.0, f"give {link.device} a watchdog, and {name} a fallback")
    return Cut(0.0, f"give {name} a fallback")


def _lost_statuses(name: str, link: Link) -> Iterator[tuple[str, Cut]]:
    """Each device that holds a status of the link, with what is left of the link while it is silent."""
    devices = [pump.status.device for pump in link.named_pumps if pump.status]
    for device in dict.fromkeys(devices):
        left = link.flows_by_count[min(link.pumps - devices.count(device), link.max_running)]
        yield device, Cut(left / link.max_flow, f"read the statuses of {name} from the device that drives it")
    if link.status and not link.run:
        yield link.status.device, Cut(0.0, f"read the status of {name} from the device that drives it")


def _without_device(site: Site, name: str, link: Link, device: str) -> Cut:
    """What is left of a station on several devices while one of them is silent."""
    if link.status and link.status.device == device:
        return Cut(0.0, f"give each pump of {name} its own status instead of one for the station")
    out = sum(device in (p.run and p.run.device, p.status and p.status.device) for p in link.named_pumps)
    places, remedy = link.max_running, "add a standby pump on a device of its own"
    if site.devices[device].watchdog is None:
        places = max(places - link.pump_devices.count(device), 0)
        remedy = f"give {device} a watchdog" if places < link.pumps - out else remedy
    return Cut(link.flows_by_count[min(link.pumps - out, places)] / link.max_flow, remedy)


class SingleFaults:
    def __init__(self, network: Network) -> None:
        self._network, self._site = network, network.site
        self._drivers = [None if link.is_split else link.device for link in network.site.links.values()]
        owner = owners(network.site)
        self._owners = [owner.get(name) for name in network.site.links]
        self._links_at: list[list[int]] = [[] for _ in range(network.nodes)]
        for ends in (network.tails, network.heads):
            for link, node in enumerate(ends.tolist()):
                self._links_at[node].append(link)

    def __iter__(self) -> Iterator[Fault]:
        site, links = self._site, list(enumerate(self._site.links.items()))
        read_only_by: dict[str | None, list[int]] = {}
        for zone, (name, tanks) in enumerate(site.zones.items()):
            devices = level_devices(site, name)
            if len(devices) == 1:
                yield from self._blinding(f"the level sensor of {tanks[0]} fails", [zone], {})
            if len(set(devices)) == 1:
                read_only_by.setdefault(devices[0], []).append(zone)
        for number, (name, link) in links:
            what, cut = _failure(name, link)
            yield Fault(what, {number: cut})
        if not site.devices:
            return
        alone = {number: _alone(site, name, link) for number, (name, link) in links}
        cut_by: dict[str | None, dict[int, Cut]] = {}
        for number, (name, link) in links:
            for device, cut in _lost_statuses(name, link):
                cut_by.setdefault(device, {})[number] = cut
            for device in link.devices:
                cut = _without_device(site, name, link, device) if link.is_split else alone[number]
                cut_by.setdefault(device, {})[number] = cut
        for device in site.devices:
            blind, cuts = read_only_by.get(device, []), cut_by.get(device, {})
            yield from self._blinding(f"{device} falls silent", blind, cuts, device)
        run_by: dict[str | None, dict[int, Cut]] = {}
        for number, cut in alone.items():
            run_by.setdefault(self._owners[number], {})[number] = cut
        for controller, cuts in run_by.items():
            who = "the service" if controller is None else f"controller {controller}"
            yield Fault(f"{who} stops" + " on both machines" * bool(site.standby), cuts)

    def _blinding(
        self, name: str, zones: Iterable[int], cuts: dict[int, Cut], device: str = ""
    ) -> Iterator[Fault]:
        """`cuts`, with no level for these zones: at once, and again when their estimates have run out.

        The links of the silent `device` are out of the service's reach, so they do not stop for a level.
        """
        site = self._site
        now: dict[int, Cut] = {}
        later: dict[int, Cut] = {}
        for zone in zones:
            tank = site.zones[self._network.names[zone]][0]
            backup = f"give {tank} a backup_level" + " on another device" * bool(device)
            links = [link for link in self._links_at[zone] if self._drivers[link] != device]
            if site.tanks[tank].on_unknown_level == "estimate":
                later |= dict.fromkeys(links, Cut(0.0, f"lengthen estimate_for, or {backup}"))
            elif len({self._owners[link] for link in self._links_at[zone]}) > 1:  # nobody could estimate it
                now |= dict.fromkeys(links, Cut(0.0, backup))
            else:
                now |= dict.fromkeys(links, Cut(0.0, f'set on_unknown_level = "estimate", or {backup}'))
        yield Fault(name, cuts | now)
        if later:
            yield Fault(name, cuts | later | now, site.control.estimate_for)
