"""What operators may change. Names travel in the body, since they may hold any printable character."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException
from pydantic import BaseModel, Field, FiniteFloat

from controller.alarms import LONGEST_SHELF, Key
from controller.errors import UserError
from controller.law.network import Network
from controller.service.console_backend import ConsoleBackend
from controller.site.fields import Number
from controller.site.model import Site
from controller.site.operations import AlarmKind
from controller.site.units import show_time
from controller.supervisor import (
    LONGEST_OVERRIDE,
    CommandError,
    Mode,
    ResetPump,
    Resume,
    SetMode,
    SetTarget,
    StopAll,
    TrustSensor,
    listing,
    target_warnings,
    why_tagged,
)
from controller.web.access import CalledOperator, Operator, TheBackend, may_read
from controller.web.carry_out import (
    Change,
    CommandRoute,
    Done,
    DoneWithWarnings,
    Name,
    Order,
    carry_out,
    check_names,
    sign,
)

LINKS_AT_ONCE = 5
"""Each costs the cycle's thread a save, so a long list is handed over a few at a time."""

router = APIRouter(tags=["commands"], route_class=CommandRoute)


class ModeOrder(Order):
    links: Annotated[list[Name], Field(min_length=1)]
    mode: Mode
    flow: Annotated[Number | None, Field(description="m^3/s, for one link in manual.")] = None
    override: Annotated[
        Number | None,
        Field(
            ge=1,
            le=LONGEST_OVERRIDE,
            description="Seconds for one link in manual to run past an unknown level.",
        ),
    ] = None


class ResumeOrder(Order):
    links: Annotated[
        Annotated[list[Name], Field(min_length=1)] | None,
        Field(description="By default, all that Stop all has stopped."),
    ] = None
    last_stop: Annotated[Number | None, Field(description="`since` of the last of the state's `stops`.")] = (
        None
    )


class TargetOrder(Order):
    source: Name
    target: Annotated[Number, Field(description="From 0 to 1 for balance by fill; else metres.")]


class SensorOrder(Order):
    tank: Name


class PumpOrder(Order):
    link: Name
    pump: Annotated[Name | None, Field(description="It may be left out for a link with one pump.")] = None


class AlarmKey(BaseModel):
    kind: AlarmKind
    subject: Name = ""


class AlarmOrder(Order, AlarmKey):
    pass


class ShelveOrder(AlarmOrder):
    seconds: Annotated[Number, Field(ge=1, le=LONGEST_SHELF)]


class AcknowledgeOrder(Order):
    alarms: list[AlarmKey]


def _as_meant(site: Site, name: str, flow: float) -> float:
    """A limit or a stage is shown rounded. Typed back, it must not be refused, or run one pump fewer."""
    link, show = site.links[name], site.units.flow.show
    least = (link.least_share * stage for stage in link.stage_flows)
    marks = (link.max_flow, -link.max_flow, link.min_flow, *link.stage_flows, *least)
    return next((mark for mark in marks if show(mark) == show(flow)), flow)


def _with_flow(site: Site, name: str, flow: float) -> str:
    link, show = site.links[name], site.units.flow.show
    stage = max((stage for stage in link.stage_flows if stage <= flow), default=flow)
    in_stages = link.pumps and not link.has_drives and stage < flow <= link.max_flow
    return f" at {show(flow)}" + (f", of which its pumps give {show(stage)}" if in_stages else "")


def _check_untagged(backend: ConsoleBackend, names: list[str]) -> None:
    """The service refuses each tagged link anyway, but would have set the others of a list by then."""
    if snapshot := backend.service.latest:
        for link, pump in snapshot.links.tags:
            if pump is None and snapshot.link_names[link] in names:
                raise CommandError(why_tagged(snapshot.site, snapshot.links.tags, link))


@router.post("/mode")
async def set_mode(order: ModeOrder, user: Operator, backend: TheBackend) -> Done:
    """Take links to auto, manual or off. Manual without a flow keeps the present one."""
    site, by = backend.service.site, sign(user, order.note)
    check_names("link", order.links, site.links)
    action, words, flow = "mode", f"to {order.mode}", order.flow
    for what, given in (("a flow", flow), ("an override", order.override)):
        if given is not None and (order.mode != "manual" or len(order.links) > 1):
            raise CommandError(f"{what} goes with one link and the mode manual; leave it out")
    if flow is not None:
        flow = _as_meant(site, order.links[0], flow)
        words += _with_flow(site, order.links[0], flow)
    if order.override is not None:
        if order.override < (least := 2 * site.control.period):
            raise CommandError(
                f"so short an override could end before it acts; give at least {show_time(least)}"
            )
        action = "override_started"
        words += f", with an override past an unknown level for {show_time(order.override)}"
    changes = [
        Change(
            command=SetMode(name, order.mode, flow, order.override, by),
            action=action,
            subject=name,
            asked=f"set it {words}",
            done=f"Set {words}",
        )
        for name in dict.fromkeys(order.links)
    ]
    if len(changes) == 1:
        return await carry_out(backend, changes, by)
    if order.mode != "off":
        _check_untagged(backend, order.links)
    stops = backend.stops
    for first in range(0, len(changes), LINKS_AT_ONCE):
        if backend.stops != stops and order.mode != "off":
            raise HTTPException(409, "all links were stopped meanwhile, and stay off")
        try:
            done = await carry_out(backend, changes[first : first + LINKS_AT_ONCE], by)
        except UserError as error:
            raise HTTPException(409, f"only some of the links may have been set, because {error}") from None
    return done  # each save holds all before it


@router.post("/stop")
async def stop_all(user: Operator, backend: TheBackend, order: Order | None = None) -> Done:
    """Take every link to off."""
    backend.stops += 1
    by = sign(user, order.note if order else "")
    change = Change(
        command=StopAll(by), action="stop", subject="", asked="stop all links", done="Stopped all links"
    )
    return await carry_out(backend, [change], by)


@router.post("/resume")
async def resume(order: ResumeOrder, user: Operator, backend: TheBackend) -> Done:
    """Give links back what they were before Stop all. One that was off, or is tagged out, stays off."""
    check_names("link", order.links or (), backend.service.site.links)
    by, links = sign(user, order.note), tuple(dict.fromkeys(order.links)) if order.links else None
    which = listing(links, 40) if links else "every link that Stop all had stopped"
    command = Resume(links, order.last_stop, by)
    change = Change(
        command=command, action="resume", subject="", asked=f"resume {which}", done=f"Resumed {which}"
    )
    return await carry_out(backend, [change], by)


@router.get("/target/warnings", dependencies=[Depends(may_read)])
def warnings_for_target(backend: TheBackend, source: Name, target: FiniteFloat) -> list[str]:
    """The tanks that this target would keep nearly empty or nearly full."""
    site = backend.service.site
    check_names("source", [source], site.sources)
    return target_warnings(Network(site), list(site.sources).index(source), target)


@router.post("/target")
async def set_target(order: TargetOrder, user: Operator, backend: TheBackend) -> DoneWithWarnings:
    """Change a source's target, until its next time-of-day entry if it has any."""
    warnings = await asyncio.to_thread(warnings_for_target, backend, order.source, order.target)
    shown = backend.service.site.balance_unit.show(order.target)
    change = Change(
        command=SetTarget(order.source, order.target),
        action="target",
        subject=order.source,
        asked=f"set the target to {shown}",
        done=f"Target set to {shown}" + (f". {' '.join(warnings)}" if warnings else ""),
    )
    return DoneWithWarnings((await carry_out(backend, [change], sign(user, order.note))).saved, warnings)


@router.post("/trust-sensor")
async def trust_sensor(order: SensorOrder, user: Operator, backend: TheBackend) -> Done:
    """Take back the verdict that a tank's main sensor is frozen or wrong."""
    check_names("tank", [order.tank], backend.service.site.tanks)
    change = Change(
        command=TrustSensor(order.tank),
        action="trust_sensor",
        subject=order.tank,
        asked="trust the sensor again",
        done="Trusted the sensor again",
    )
    return await carry_out(backend, [change], sign(user, order.note))


@router.post("/reset-pump")
async def reset_pump(order: PumpOrder, user: Operator, backend: TheBackend) -> Done:
    """Return a pump to service after a fault or a tag, and reset a tripped drive. It may then start."""
    links = backend.service.site.links
    check_names("link", [order.link], links)
    link = links[order.link]
    pump = ResetPump(order.link, order.pump).pump_in(link.pump_names)
    check_names("pump", [pump], link.pump_names)
    it = order.link if link.run else f"pump {pump} of {order.link}"
    change = Change(
        command=ResetPump(order.link, pump),
        action="reset_pump",
        subject=f"{order.link}/{pump}",
        asked=f"reset {it}",
        done=f"Reset {it}",
    )
    return await carry_out(backend, [change], sign(user, order.note))


@router.post("/alarms/acknowledge")
def acknowledge(order: AcknowledgeOrder, user: CalledOperator, backend: TheBackend) -> Done:
    """Alarms are named, so that none is acknowledged before anyone has seen it."""
    keys = [Key(alarm.kind, alarm.subject) for alarm in order.alarms]
    return Done(backend.change_alarms(lambda alarms: alarms.acknowledge(keys, user.name, order.note)))


@router.post("/alarms/shelve")
def shelve(order: ShelveOrder, user: Operator, backend: TheBackend) -> Done:
    """Silence an alarm for a while."""
    key = Key(order.kind, order.subject)
    return Done(
        backend.change_alarms(lambda alarms: alarms.shelve(key, order.seconds, user.name, order.note))
    )


@router.post("/alarms/unshelve")
def unshelve(order: AlarmOrder, user: Operator, backend: TheBackend) -> Done:
    key = Key(order.kind, order.subject)
    return Done(backend.change_alarms(lambda alarms: alarms.unshelve(key, user.name, order.note)))
