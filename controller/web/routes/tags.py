"""Hanging and removing tags."""

import asyncio
import secrets
from dataclasses import dataclass

from fastapi import APIRouter, Depends

from controller.service.console_backend import ConsoleBackend
from controller.supervisor import RemoveTag, Tag, TagOut, tag_warnings
from controller.web.access import Operator, TheBackend, latest, may_read
from controller.web.carry_out import (
    Change,
    CommandRoute,
    Done,
    DoneWithWarnings,
    Name,
    Note,
    Order,
    carry_out,
    check_names,
    sign,
)

router = APIRouter(tags=["commands"], route_class=CommandRoute)

_NOT_SAVED = "The tag could not be saved, so it may not outlast a restart of the service."


class TagOrder(Order):
    link: Name
    pump: Name | None = None
    note: Note


class RemovalOrder(Order):
    id: Name


@dataclass
class TagHung(DoneWithWarnings):
    id: str


async def _warnings(backend: ConsoleBackend, link: str, pump: str | None) -> list[str]:
    snapshot = backend.service.latest
    if snapshot is None or link not in snapshot.site.links:
        return ["The service is starting or reloading, so it cannot say what follows from this tag."]
    names = snapshot.site.links[link].pump_names
    place = names.index(pump) if pump in names else None
    return await asyncio.to_thread(tag_warnings, snapshot, snapshot.link_names.index(link), place)


def _check(backend: ConsoleBackend, link: str, pump: str | None) -> None:
    links = backend.service.site.links
    check_names("link", [link], links)
    if pump is not None and links[link].pumps:
        check_names("pump", [pump], links[link].pump_names)


@router.get("/tag-out/warnings", dependencies=[Depends(may_read)])
async def warnings_for_tag(backend: TheBackend, link: Name, pump: Name | None = None) -> list[str]:
    """What would follow from this tag, and where it would not reach."""
    _check(backend, link, pump)
    return await _warnings(backend, link, pump)


@router.post("/tag-out")
async def tag_out(order: TagOrder, user: Operator, backend: TheBackend) -> TagHung:
    """Stop a link, or one pump, and forbid it to run. This is no substitute for isolating it."""
    _check(backend, order.link, order.pump)
    whole = order.pump is None or backend.service.site.links[order.link].pumps == 1
    subject, it = (
        (order.link,) * 2 if whole else (f"{order.link}/{order.pump}", f"pump {order.pump} of {order.link}")
    )
    by = sign(user, order.note)
    tag = Tag(id=secrets.token_hex(6), subject=subject, **vars(by))
    command = TagOut(order.link, order.pump, tag)
    change = Change(
        command=command, action="tag_out", subject=subject, asked=f"tag out {it}", done=f"Tagged out {it}"
    )
    done = await carry_out(backend, [change], by)
    warnings = [_NOT_SAVED] * (not done.saved) + await _warnings(backend, order.link, order.pump)
    return TagHung(done.saved, warnings, tag.id)


@router.post("/remove-tag")
async def remove_tag(order: RemovalOrder, user: Operator, backend: TheBackend) -> Done:
    """Take one tag off. A link stays off until its mode is set, and a pump until it is reset."""
    links, by = latest(backend).links, sign(user, order.note)
    hanging = (tag for tags in (*links.tags.values(), links.stray_tags) for tag in tags)
    tag = next((tag for tag in hanging if tag.id == order.id), None)
    which = f'the tag of {tag.user} ("{tag.note}")' if tag else f"the tag {order.id}"
    change = Change(
        command=RemoveTag(order.id, by),
        action="tag_removed",
        subject=tag.subject if tag else "",
        asked=f"remove {which}",
        done=f"Removed {which}",
    )
    return await carry_out(backend, [change], by)
