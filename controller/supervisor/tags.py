"""Tag-out: who has forbidden a link or a pump to run, why, and since when.

    a tag on   at once                         is refused meanwhile            after the last tag, it stays
    a link     sets it to off                  any other mode, and any reset   off until its mode is set
    a pump     takes it out of service, so     its reset                       kept off until it is reset
               that the others take over

So there are two bolts: the tag, and the "off" that it leaves behind. Removing a tag draws only the first.
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from controller.site.model import Site
from controller.supervisor.commands import CommandError, RemoveTag, Tag, TagOut
from controller.supervisor.link_identity import Mark
from controller.supervisor.modes import Modes, number_of, signed
from controller.supervisor.pump_watch import PumpWatch
from controller.supervisor.readings import Place

MOST_ON_ONE, MOST_IN_ALL = 20, 1000

Hanging: TypeAlias = Mapping[Place, tuple[Tag, ...]]


class Tags:
    def __init__(self, site: Site, modes: Modes, pumps: PumpWatch) -> None:
        self._site, self._modes, self._pumps = site, modes, pumps
        self._names, self._links = list(site.links), list(site.links.values())
        self.all: dict[str, Tag] = {}
        self.on: Hanging = {}
        """Replaced, never changed in place, because snapshots share it."""
        self.sought: dict[str, list[Mark]] = {}
        """By id: what a tag has hung on that is no longer in the site, in case it returns."""

    @property
    def links(self) -> list[int]:
        """Those that are tagged out as a whole."""
        return [link for link, pump in self.on if pump is None]

    @property
    def stray(self) -> tuple[Tag, ...]:
        """Those that hang on nothing in the site as it is now."""
        hanging = {tag.id for tags in self.on.values() for tag in tags}
        return tuple(self.all[each] for each in self.sought if each not in hanging)

    def tag_out(self, command: TagOut) -> None:
        link = number_of("link", command.link, self._names)
        names = self._links[link].pump_names
        if command.pump is not None and not names:
            raise CommandError(f"{command.link} has no pumps of its own to tag; leave the pump out")
        pump = None if command.pump is None else number_of("pump", command.pump, names)
        if not command.tag.note.strip():
            raise CommandError("a tag must say why it hangs; give a note")
        if len(self.on.get(self._whole(link, pump), ())) >= MOST_ON_ONE or len(self.all) >= MOST_IN_ALL:
            limits = f"{MOST_ON_ONE} tags on one link or pump, and {MOST_IN_ALL} in all"
            raise CommandError(f"the limit is {limits}; have one removed that is no longer needed")
        self.hang(command.tag, [(link, pump)])

    def _whole(self, link: int, pump: int | None) -> Place:
        """The only pump of a link is that link."""
        return link, pump if self._links[link].pumps > 1 else None

    def hang(self, tag: Tag, places: Iterable[Place]) -> None:
        self.all[tag.id] = tag
        wanted = {self._whole(*place) for place in places}
        for link, pump in wanted:
            if pump is not None and (link, None) in wanted:
                continue
            self.on = {**self.on, (link, pump): (*self.on.get((link, pump), ()), tag)}
            for each in range(self._links[link].pumps) if pump is None else (pump,):
                self._pumps.cancel_reset(link, each)
            if pump is None:
                self._modes.switch_off(link, tag)
            else:
                self._pumps.keep_off(link, pump)

    def remove(self, command: RemoveTag) -> None:
        if (tag := self.all.get(command.id)) is None:
            raise CommandError("there is no such tag; somebody may have removed it already")
        if tag.user != command.by.user and not command.by.note.strip():
            raise CommandError(f"this is the tag of {tag.user}; say in a note why you may remove it")
        del self.all[tag.id]
        self.sought.pop(tag.id, None)
        left = {place: tuple(each for each in tags if each is not tag) for place, tags in self.on.items()}
        self.on = {place: tags for place, tags in left.items() if tags}

    def forbid(self, link: int, pump: int | None = None) -> None:
        """Raises CommandError if a tag hangs on the link, or on this pump of it."""
        if refusal := why_tagged(self._site, self.on, link, pump):
            raise CommandError(refusal)


def why_tagged(site: Site, hanging: Hanging, link: int, pump: int | None = None) -> str | None:
    for place in (None, pump):
        if tags := hanging.get((link, place)):
            who = ", and ".join(signed(tag, "has tagged it out") for tag in tags)
            return f"{called(site, link, place)} must not run, as {who}; every tag must be removed first"
    return None


def called(site: Site, link: int, pump: int | None) -> str:
    name = list(site.links)[link]
    return name if pump is None else f"pump {site.links[name].pump_names[pump]} of {name}"
