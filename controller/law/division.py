"""Cuts a site into the parts that its controllers run.

A part is a site of its own: the controller's links, the zones at their ends, and the devices that reach
them. All that depends on the rest is worked out here, from the site file alone, so that every controller
arrives at the same, and a cycle costs no more in a large site than in a small one.
"""

import re
from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np

from controller.arrays import Ints, total
from controller.errors import UserError
from controller.law.aims import Aims
from controller.law.circulation import unseen_loops
from controller.law.guard import Guard
from controller.law.level_switching import in_a_circle
from controller.law.network import Network, members
from controller.law.shared_room import share_room
from controller.law.tuning import droop, tune
from controller.law.valves import Valves
from controller.site.errors import suggest
from controller.site.hydraulics import Hydraulics
from controller.site.machines import masters, owners
from controller.site.model import Device, Link, Site, Tank
from controller.site.part import Part

Value = TypeVar("Value")


class Division:
    def __init__(self, site: Site, rounds: Mapping[str, float]) -> None:
        """`site` has controllers. `rounds` is as for `Guard`."""
        self.site, self._rounds = site, rounds
        self.network = network = Network(site)
        self._gains, self._aims, self._circling = tune(network), Aims(network), in_a_circle(network)
        self._guard = Guard(network, Valves(network), bool(site.devices), rounds)
        self._numbers, owner = {name: n for n, name in enumerate(site.controllers)}, owners(site)
        self._controllers, self._link_names = list(site.controllers), list(site.links)
        self.owner: Ints = np.array([self._numbers[owner[link]] for link in site.links], dtype=np.intp)
        self.room = share_room(self._guard, self.owner, network.lag)
        self.masters = masters(site)
        self.driving = site.driving_devices
        self.in_unseen_loop = unseen_loops(network, self.owner) & site.control.cancel_circulation
        self._droop = droop(network) * self.in_unseen_loop
        self._links_of = members(self.owner, len(site.controllers))
        ends = np.concatenate((network.tails, network.heads))
        self._links_at = [at % network.links for at in members(ends, network.nodes)]

    def controllers_at(self, zone: int) -> list[str]:
        return [self._controllers[number] for number in np.unique(self.owner[self._links_at[zone]]).tolist()]

    def room_to_start(self, link: int, flow: float) -> float:
        """The least room, at an end that is shared, with which a link is allowed `flow`."""
        guard, needed = self._guard, 0.0
        for limit in guard.limit_of[::2, link].tolist():
            near = self._links_at[limit % self.network.nodes]
            near = near[self.owner[near] == self.owner[link]]
            ours = guard.usual[:, near][guard.limit_of[:, near] == limit].sum()
            needed = max(needed, self.room.buffer[limit] * flow / ours)
        return float(needed * (1 + self.network.flow_tolerance[link]))

    def as_run(self) -> Site:
        """The whole site, less the estimates and plans that its controllers cannot make apart."""
        site, owner = self.site, owners(self.site)
        plans = {name: self.can_plan(name) for name in site.controllers}
        links = {name: _priced(link, plans[owner[name]]) for name, link in site.links.items()}
        return site.model_copy(
            update={"tanks": site.tanks | self._tanks(np.arange(self.network.zones)), "links": links}
        )

    def can_plan(self, name: str) -> bool:
        """A plan needs to know all the water that enters and leaves its tanks."""
        hydraulics, links = self.site.hydraulics, self._links_of[self._numbers[name]]
        if hydraulics.effects or hydraulics.pressures:
            return len(links) == self.network.links
        return all(len(self.controllers_at(zone)) == 1 for zone in self._zones_at(links).tolist())

    def _zones_at(self, links: Ints) -> Ints:
        ends = np.union1d(self.network.tails[links], self.network.heads[links])
        return ends[ends < self.network.zones].astype(np.intp)

    def part(self, name: str) -> Site:
        site = self.site
        if name not in site.controllers:
            raise UserError(f'unknown controller "{name:.100}"; {suggest(name, site.controllers)}')
        numbers = self._links_of[self._numbers[name]]
        zones, plans = self._zones_at(numbers), self.can_plan(name)
        facts = self._facts(name, numbers, zones)
        names = (self._link_names[number] for number in numbers.tolist())
        links, tanks = {each: _priced(site.links[each], plans) for each in names}, self._tanks(zones)
        named = {end for link in links.values() for end in (link.tail, link.head)}.union(facts.follows)
        sources = _only(site.sources, named)
        part = site.model_copy(
            update={
                "name": f"{site.name} ({name})",
                "controllers": {name: site.controllers[name]},
                "links": links,
                "tanks": tanks,
                "sources": sources,
                "tariffs": _only(site.tariffs, {link.tariff for link in links.values()}),
                "devices": {},
                "hydraulics": self._hydraulics(tanks, plans),
                "calendar": site.calendar.model_copy(
                    update={"targets": _only(site.calendar.targets, set(sources))}
                ),
                "mqtt": site.mqtt
                and site.mqtt.model_copy(update={"node": f"{site.mqtt.node}-{re.sub('[+/#]', '_', name)}"}),
                "sim": type(site.sim)(),
            }
        )
        used = dict.fromkeys(each.point.device for each in part.points())
        part = part.model_copy(update={"devices": {device: self._device(device, name) for device in used}})
        vars(part).pop("zones", None)  # the whole site's, which a copy would go on giving
        part._part = facts
        return part

    def _tanks(self, zones: Ints) -> dict[str, Tank]:
        """A level cannot be reckoned from flows of which some are unknown."""
        tanks, blind = {}, {"on_unknown_level": "stop"}
        for zone in zones.tolist():
            is_shared = len(self.controllers_at(zone)) > 1
            for name in self.site.zones[self.network.names[zone]]:
                tank = self.site.tanks[name]
                tanks[name] = tank.model_copy(update=blind) if is_shared else tank
        return tanks

    def _device(self, device: str, controller: str) -> Device:
        given = self.site.devices[device]
        return given if self.masters[device] == controller else given.model_copy(update={"watchdog": None})

    def _hydraulics(self, tanks: dict[str, Tank], plans: bool) -> Hydraulics:
        whole = self.site.hydraulics
        kept = {"shut_when_full": tuple(name for name in whole.shut_when_full if name in tanks)}
        if plans:
            return whole.model_copy(update=kept | {"demand": _only(whole.demand, set(tanks))})
        return Hydraulics().model_copy(update=kept)

    def _facts(self, name: str, links: Ints, zones: Ints) -> Part:
        guard, gains, own = self._guard, self._gains, self._numbers[name]
        limits = np.array((zones, zones + self.network.nodes))
        theirs = [at[self.owner[at] != own] for at in (self._links_at[zone] for zone in zones.tolist())]
        nearby = np.unique(np.concatenate(theirs)).astype(np.intp)
        size = len(guard.buffer)
        others = total(guard.limit_of[:, nearby].ravel(), guard.utmost[:, nearby].ravel(), size)[limits]
        ours = total(guard.limit_of[:, links].ravel(), guard.usual[:, links].ravel(), size)[limits]
        return Part(
            controller=name,
            rounds=dict(self._rounds),
            neighbours=[
                {self._link_names[link]: self._controllers[self.owner[link]] for link in at.tolist()}
                for at in theirs
            ],
            others=others,
            reserves=(guard.reserves + self.room.reserve)[limits],
            spread=np.divide(self.room.buffer[limits], ours, out=np.zeros(ours.shape), where=ours > 0),
            follows=[self._aims.leader(zone) for zone in zones.tolist()],
            smoothing=gains.smoothing[zones],
            band=gains.band[links],
            integral_time=gains.integral_time[links],
            automatic=gains.automatic[links],
            switched=gains.switched[links],
            droop=self._droop[links],
            serves_head=self._aims.serves_head[links],
            in_a_circle=self._circling[links],
        )


def _priced(link: Link, plans: bool) -> Link:
    return link if plans or not link.tariff else link.model_copy(update={"tariff": None})


def _only(table: Mapping[str, Value], names: Collection[object]) -> dict[str, Value]:
    return {name: value for name, value in table.items() if name in names}
