"""Tags in the saved state, and how they find their equipment again after the site file has been edited."""

from collections.abc import Iterable

from typing_extensions import TypedDict

from controller.supervisor.causes import listing
from controller.supervisor.commands import Tag
from controller.supervisor.link_identity import Edit, Mark
from controller.supervisor.supervisor import Supervisor
from controller.supervisor.tags import called


class SavedTag(TypedDict):
    id: str
    user: str
    note: str
    since: float
    subject: str
    on: list[Mark]


def capture_tags(supervisor: Supervisor) -> list[SavedTag]:
    tags, names = supervisor.tags, list(supervisor.site.links)
    marks = {each: list(tags.sought.get(each, ())) for each in tags.all}
    for link, pump in sorted(tags.on, key=str):
        known = supervisor.identities[names[link]]
        label = None if pump is None else known.label(pump)
        for tag in tags.on[link, pump]:
            marks[tag.id].append(Mark(link=names[link], pump=label, outputs=known.outputs_of(pump)))
    return [
        SavedTag(id=t.id, user=t.user, note=t.note, since=t.since, subject=t.subject, on=marks[t.id])
        for t in tags.all.values()
    ]


def hang_again(supervisor: Supervisor, saved: Iterable[SavedTag], edit: Edit) -> list[str]:
    """Returns a note on each tag that is not simply where it was."""
    site, tags, notes = supervisor.site, supervisor.tags, []
    numbers = {name: number for number, name in enumerate(site.links)}
    for each in saved:
        tag = Tag(
            id=each["id"], user=each["user"], note=each["note"], since=each["since"], subject=each["subject"]
        )
        found = [(mark, *edit.search(mark)) for mark in each["on"]]
        tags.hang(tag, {(numbers[name], pump) for _, places, _ in found for name, pump in places})
        if sought := [mark for mark, _, sure in found if not sure]:
            tags.sought[tag.id] = sought
        now = sorted(called(site, *place) for place, hanging in tags.on.items() if tag in hanging)
        if not now:
            notes.append(f"{tag.subject} is not in the site, and the tag of {tag.user} waits for its return")
        elif sought or len(now) > 1:
            notes.append(
                f"the site has changed since {tag.user} tagged out {tag.subject}, so the tag hangs on "
                f"all that may be the same equipment: {listing(now)}"
            )
    return notes
