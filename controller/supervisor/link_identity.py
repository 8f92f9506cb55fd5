"""Recognises a link after the site file has been edited, so that "off" stays with the equipment.

A link is known by its outputs, then by its name, then by its ends. Wherever that leaves a doubt whether a
link is one that was switched off, it is taken to be. A pump is known by an output too, in whichever link it
now is; then, within its link, by its name and by its place.

A tag is stricter. It hangs on everything that has an output or the name of what it was hung on, and while
one of those outputs is missing from the site, also on all equipment that is new.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from typing_extensions import TypedDict

from controller.site.model import Link, Site


@dataclass(frozen=True)
class Identity:
    ends: tuple[str, str]
    outputs: Sequence[str]
    """Empty where they are not known. There is one for each pump, and then for drives one more for each."""
    pumps: Sequence[str | None] = (None,)
    """The name of each, if it has one. A link that is no station counts as one pump."""

    def outputs_of(self, pump: int | None) -> list[str]:
        return list(self.outputs if pump is None else self.outputs[pump :: len(self.pumps)])

    def label(self, pump: int) -> str:
        """A number alone would stay behind when the pumps are put in another order."""
        addresses = [output.rpartition(" ")[2] for output in self.outputs_of(pump) if len(self.pumps) > 1]
        return self.pumps[pump] or " ".join([str(pump + 1), *addresses])


class Mark(TypedDict):
    """What a tag hangs on: a link, or the pump with this label."""

    link: str
    pump: str | None
    outputs: list[str]


class HeldBack(TypedDict):
    """A link that was off, or a pump that was latched, when it was taken out of the site."""

    name: str
    outputs: list[str]
    latched: str | None


def identity(site: Site, link: Link) -> Identity:
    outputs = []
    for point in link.outputs:
        device = site.devices[point.device]
        outputs.append(f"{device.url.host}:{device.url.port} {device.unit_id} {point.address}")
    names = [pump.name for pump in link.named_pumps]
    return Identity((link.tail, link.head), outputs, names or [None] * (link.pumps or 1))


def same_links(old: Site, new: Site) -> list[tuple[int, int]]:
    """Pairs of the new and old numbers of the links that are the same equipment, whatever their names."""

    def equipment(site: Site, name: str, link: Link) -> object:
        wiring = tuple(
            (site.devices[p.device].url, site.devices[p.device].unit_id, p.address, p.type, p.order)
            for p in link.outputs
        )
        return link.kind, link.tail, link.head, wiring or name

    was = {equipment(old, *pair): number for number, pair in enumerate(old.links.items())}
    now = (equipment(new, *pair) for pair in new.links.items())
    return [(number, was[each]) for number, each in enumerate(now) if each in was]


def follow(old: Mapping[str, Identity], new: Mapping[str, Identity]) -> dict[str, str]:
    """For each new link that is clearly one of the old, that one's name."""
    by_outputs = {tuple(each.outputs): name for name, each in old.items() if each.outputs}
    found = {
        name: by_outputs[key] for name, each in new.items() if (key := tuple(each.outputs)) in by_outputs
    }
    taken = set(found.values())
    found |= {name: name for name in new if name not in found and name in old and name not in taken}
    left_old, left_new = _by_ends(old, set(found.values())), _by_ends(new, found)
    for ends, names in left_new.items():
        if len(names) == len(left_old.get(ends, ())) == 1:
            found[names[0]] = left_old[ends][0]
    return found


def _by_ends(links: Mapping[str, Identity], but: Collection[str]) -> dict[tuple[str, str], list[str]]:
    groups: dict[tuple[str, str], list[str]] = {}
    for name, each in links.items():
        if name not in but:
            groups.setdefault(each.ends, []).append(name)
    return groups


PumpPlace: TypeAlias = tuple[str, int]
"""The name of a link, and a place in its station."""


def _pumps(links: Mapping[str, Identity]) -> list[PumpPlace]:
    return [(name, place) for name, each in links.items() for place in range(len(each.pumps))]


def _owners(links: Mapping[str, Identity]) -> dict[str, PumpPlace]:
    return {output: (name, n) for name, n in _pumps(links) for output in links[name].outputs_of(n)}


class Edit:
    """How the equipment of a saved state maps onto that of the site as it is now."""

    def __init__(self, old: Mapping[str, Identity], new: Mapping[str, Identity]) -> None:
        self.old, self.new = old, new
        self.links = follow(old, new)
        self._new_name = {was: name for name, was in self.links.items()}
        self._owners, self._old_owners = _owners(new), _owners(old)

    def owners(self, outputs: Sequence[str]) -> set[PumpPlace]:
        """The pumps that have any of these now."""
        return {self._owners[output] for output in outputs if output in self._owners}

    @cached_property
    def pumps(self) -> dict[PumpPlace, PumpPlace]:
        """For each new pump that is one of the old, where that one was."""
        found: dict[PumpPlace, PumpPlace] = {}
        for link, place in _pumps(self.new):
            outputs = self.new[link].outputs_of(place)
            if known := [self._old_owners[output] for output in outputs if output in self._old_owners]:
                found[link, place] = known[0]
        taken = set(found.values())
        for by_name in (True, False):
            for link, place in _pumps(self.new):
                if (link, place) in found or link not in self.links:
                    continue
                name = self.new[link].pumps[place]
                for old_place, old_name in enumerate(self.old[self.links[link]].pumps):
                    same = name is not None and name == old_name if by_name else place == old_place
                    if same and (before := (self.links[link], old_place)) not in taken:
                        found[link, place] = before
                        taken.add(before)
        return found

    def may_be(self, old_links: Collection[str]) -> set[str]:
        """The new links that have the name or an output of one of these, or may be one that is gone."""
        outputs = [output for name in old_links for output in self.old[name].outputs]
        vanished = any(name not in self._new_name for name in old_links)
        return {name for name, _ in self.owners(outputs)} | {
            name for name in self.new if name in old_links or (vanished and name not in self.links)
        }

    @cached_property
    def _strangers(self) -> set[PumpPlace]:
        """The pumps that have neither an output nor the label of an old one."""
        labels = {(self._new_name.get(name), self.old[name].label(place)) for name, place in _pumps(self.old)}
        return {
            (name, place)
            for name, place in _pumps(self.new)
            if self._old_owners.keys().isdisjoint(self.new[name].outputs_of(place))
            and (name, self.new[name].label(place)) not in labels
        }

    def search(self, mark: Mark) -> tuple[set[tuple[str, int | None]], bool]:
        """All that may be what was marked, with None for a whole link; and whether it is surely one."""
        links = {mark["link"], self._new_name.get(mark["link"])} & self.new.keys()
        places: set[tuple[str, int | None]] = {*self.owners(mark["outputs"])}
        for name, each in ((name, self.new[name]) for name in links if name):
            if mark["pump"] is None:
                places.add((name, None))
            places |= {(name, place) for place in range(len(each.pumps)) if each.label(place) == mark["pump"]}
        sure = bool(places) and all(output in self._owners for output in mark["outputs"])
        if not sure:
            places |= self._strangers
        if mark["pump"] is None:
            stations = ((name, range(len(self.new[name].pumps))) for name, _ in list(places))
            places |= {(name, None) for name, pumps in stations if all((name, n) in places for n in pumps)}
        return places, sure
