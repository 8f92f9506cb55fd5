"""Hands an operator's commands to the service, and records what became of each: done, or refused and why."""

import asyncio
import json
import time
from collections.abc import Callable, Collection, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import structlog
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException

from controller.errors import UserError
from controller.history.records import Event
from controller.service.console_backend import ConsoleBackend
from controller.service.runner import SwitchOver
from controller.site.errors import suggest
from controller.supervisor import Command, Signature, listing
from controller.web.access import caller
from controller.web.auth import User
from controller.web.users import plain

CONFIRM_SECONDS = 10.0
"""Plus two periods."""
_LONGEST_NAME, _LONGEST_NOTE, _LONGEST_REASON = 200, 500, 2000

log = structlog.get_logger()

Name = Annotated[str, Field(max_length=_LONGEST_NAME), AfterValidator(plain)]
Note = Annotated[str, Field(max_length=_LONGEST_NOTE, description="Why; kept in the history.")]


class Order(BaseModel):
    model_config = ConfigDict(extra="forbid")

    note: Note = ""


@dataclass
class Done:
    saved: bool
    """False if it is in force but would not survive a restart."""


@dataclass
class DoneWithWarnings(Done):
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Change:
    command: Command | SwitchOver
    action: str
    subject: str
    asked: str
    """Such as "set it to manual", for a refusal."""
    done: str


class _RecordedRefusalError(UserError):
    pass


def sign(user: User, note: str) -> Signature:
    return Signature(user=user.name, note=note, since=time.time())


def check_names(what: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise HTTPException(404, f'unknown {what} "{name}"; {suggest(name, known)}')


def why_malformed(error: RequestValidationError) -> str:
    """FastAPI's own answer repeats the input, which may be a password, or a NaN that JSON cannot carry."""
    faults = [
        "the body must be a JSON object, sent as application/json"
        if fault["loc"] == ("body",) or fault["type"] == "json_invalid"
        else f"{'.'.join(map(str, fault['loc'][1:]))}: {fault['msg']}"
        for fault in error.errors()[:10]
    ]
    return _text("; ".join(faults), _LONGEST_REASON)


def _text(given: object, most: int) -> str:
    return given[:most].encode(errors="replace").decode() if isinstance(given, str) else ""


def _note(backend: ConsoleBackend, event: Event) -> None:
    write, kind = (log.warning, "command_refused") if event.action == "refused" else (log.info, "command")
    write(kind, action=event.action, subject=event.subject, message=event.message, user=event.user)
    backend.history.record([event], wait=False)


def _record(
    backend: ConsoleBackend, change: Change, by: Signature, applied: Future[None], done: Future[bool]
) -> None:
    """Tied to the command and not to the request, which may be gone by the time that it takes effect."""
    if not done.cancelled():
        action, message = change.action, change.done
        if error := done.exception():
            action, message = "refused", f"Refused to {change.asked}: {_text(str(error), _LONGEST_REASON)}"
        _note(backend, Event("command", action, change.subject, message, by.user, by.note))
    applied.set_result(None)


async def carry_out(backend: ConsoleBackend, changes: list[Change], by: Signature) -> Done:
    futures, recorded = [], []
    for change in changes:
        futures.append(backend.service.submit(change.command))
        applied: Future[None] = Future()
        applied.set_running_or_notify_cancel()
        recorded.append(asyncio.wrap_future(applied))
        futures[-1].add_done_callback(partial(_record, backend, change, by, applied))
    _, late = await asyncio.wait(recorded, timeout=CONFIRM_SECONDS + 2 * backend.service.site.control.period)
    if late or any(future.cancelled() for future in futures):
        for change in changes:
            message = f"the service has not yet confirmed the command to {change.asked}"
            log.warning("command_unconfirmed", subject=change.subject, message=message, user=by.user)
        raise HTTPException(504, "the service has not confirmed this; it may still take effect, so check")
    await asyncio.to_thread(backend.history.record, [])
    try:
        saved = [future.result() for future in futures]
    except UserError as error:
        raise _RecordedRefusalError(str(error)) from None
    return Done(all(saved) and not backend.service.observing)


class CommandRoute(APIRoute):
    """Records a known user's request that is refused before it reaches the service, whatever refuses it."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def recording(request: Request) -> Response:
            try:
                return await handle(request)
            except _RecordedRefusalError:
                raise
            except HTTPException as error:
                if error.status_code < 500:
                    await _refuse(request, error.detail)
                raise
            except RequestValidationError as error:
                await _refuse(request, why_malformed(error))
                raise
            except UserError as error:
                await _refuse(request, str(error))
                raise

        return recording if "POST" in (self.methods or ()) else handle


async def _refuse(request: Request, reason: str) -> None:
    """Without a login it is nobody's command, and must not be able to crowd out the history."""
    if (user := await caller(request)) is None:
        return
    body = {}
    with suppress(ValueError, RecursionError):
        body = given if isinstance(given := json.loads(await request.body()), dict) else {}
    names = body.get("links") if isinstance(body.get("links"), list) else []
    names = [*(names or ()), *(body.get(key) for key in ("link", "source", "tank", "subject"))]
    subject = listing([text for name in names if (text := _text(name, _LONGEST_NAME))])
    command = request.url.path.rpartition("/v1/")[2]
    message = f'Refused the command "{command}": {_text(reason, _LONGEST_REASON)}'
    backend: ConsoleBackend = request.app.state.backend
    note = _text(body.get("note"), _LONGEST_NOTE)
    _note(backend, Event("command", "refused", subject, message, user.name, note))
    await asyncio.to_thread(backend.history.record, [])
