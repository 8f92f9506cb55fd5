"""Trends, events and their export."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Annotated, Literal, cast, get_args
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter

from controller.errors import UserError
from controller.history import queries
from controller.history.database import MINUTES, QUARTERS, SAMPLES
from controller.history.records import Event, EventKind, Layout, Series, SeriesKind, as_stored
from controller.service.console_backend import ConsoleBackend
from controller.site.errors import suggest
from controller.web.access import TheBackend, may_read
from controller.web.export import events_csv, samples_csv
from controller.web.users import plain

MOST_SERIES = 120
_LAST_TIME = 1e10  # so that milliseconds given for seconds are refused
_TIERS = {"sample": SAMPLES, "minute": MINUTES, "quarter_hour": QUARTERS}

router = APIRouter(tags=["history"], dependencies=[Depends(may_read)])

Moment = Annotated[float | None, Query(ge=0, le=_LAST_TIME, allow_inf_nan=False, description="Unix seconds.")]
Search = Annotated[str, Query(max_length=200, description="Sought in subject, message, user and note.")]
_SERIES = Query(max_length=MOST_SERIES, description="KIND:NAME, such as level:north. May be repeated.")


@dataclass
class Line:
    kind: SeriesKind
    name: str
    min: list[float | None]
    mean: list[float | None]
    max: list[float | None]


@dataclass
class Trend:
    start: float
    end: float
    times: list[float]
    series: list[Line]


_TREND = TypeAdapter(Trend)


async def _span(start: Moment = None, end: Moment = None) -> tuple[float, float]:
    end = time.time() if end is None else end
    start = end - 3600 if start is None else start
    if end - start < 0.001:
        raise UserError("start must be before end")
    return start, end


async def _turn(request: Request) -> asyncio.Lock:
    """One query runs at a time. Each busy thread would slow the cycle, and hold memory of its own."""
    turn: asyncio.Lock = request.app.state.history_turn
    return turn


async def _zone(backend: TheBackend, time_zone: Literal["utc", "site"] = "utc") -> tzinfo:
    if time_zone == "utc":
        return UTC
    if not (name := backend.service.site.calendar.time_zone):
        raise UserError("the site has no time zone; set calendar.time_zone in its file, or ask for utc")
    return ZoneInfo(name)


Zone = Annotated[tzinfo, Depends(_zone)]
Span = Annotated[tuple[float, float], Depends(_span)]
Turn = Annotated[asyncio.Lock, Depends(_turn)]


def _series(backend: ConsoleBackend, texts: list[str]) -> list[Series]:
    """Those of the present site, or of any earlier one that the history still holds."""
    wanted = []
    for text in dict.fromkeys(texts):
        kind, colon, name = plain(text).partition(":")
        if not colon or kind not in get_args(SeriesKind):
            raise UserError(
                f'"{text[:120]}" is not KIND:NAME; the kinds are {", ".join(get_args(SeriesKind))}'
            )
        wanted.append(Series(cast(SeriesKind, kind), name))
    site = backend.service.site
    present = Layout(site).series
    with backend.history.reading() as db:  # also fails now, and not halfway through a download
        for series in set(wanted).difference(present):
            if not queries.was_recorded(db, *as_stored(site, [series])):
                remedy = suggest(series.name, [name for kind, name in present if kind == series.kind])
                raise HTTPException(404, f'there is no {series.kind} of "{series.name}"; {remedy}')
    return wanted or present


def _trend(backend: ConsoleBackend, series: list[str], span: tuple[float, float], points: int) -> bytes:
    wanted = _series(backend, series)
    with backend.history.reading() as db:
        found = queries.trend(db, as_stored(backend.service.site, wanted), *span, points)
    stats = found.stats[0].T, found.means.T, found.stats[1].T
    lines = [Line(*one, *(stat[n].round(9).tolist() for stat in stats)) for n, one in enumerate(wanted)]
    return _TREND.dump_json(Trend(*span, found.times.round(3).tolist(), lines))


def _download(pages: Iterator[str], name: str, turn: asyncio.Lock) -> StreamingResponse:
    async def in_turn() -> AsyncIterator[str]:
        while True:
            async with turn:
                page = await run_in_threadpool(next, pages, "")
            if not page:
                return
            yield page

    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(in_turn(), media_type="text/csv; charset=utf-8", headers=headers)


@router.get("/trends", response_model=Trend)
async def trends(
    backend: TheBackend,
    turn: Turn,
    span: Span,
    series: Annotated[list[str], _SERIES],
    points: Annotated[int, Query(ge=10, le=2000)] = 600,
) -> Response:
    """The least, mean and greatest value around each time, so that no peak is lost. A gap is null."""
    async with turn:
        body = await run_in_threadpool(_trend, backend, series, span, points)
    return Response(body, media_type="application/json")


@router.get("/trends.csv", response_class=StreamingResponse)
def export_trends(
    backend: TheBackend,
    turn: Turn,
    span: Span,
    zone: Zone,
    series: Annotated[list[str] | None, _SERIES] = None,
    every: Literal["sample", "minute", "quarter_hour"] = "sample",
) -> StreamingResponse:
    """In the site's own units. Without `series`, all of them."""
    lines = samples_csv(
        backend.history, backend.service.site, _series(backend, series or []), _TIERS[every], *span, zone
    )
    return _download(lines, "trends.csv", turn)


@router.get("/events")
def events(
    backend: TheBackend,
    kind: EventKind | None = None,
    search: Search = "",
    before: Annotated[int | None, Query(ge=0, lt=2**63, description="The id of the last one seen.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[Event]:
    """Alarms, commands, logins, starts and stops, the newest first."""
    with backend.history.reading() as db:
        return queries.events(db, limit, before, kind, search)


@router.get("/events.csv", response_class=StreamingResponse)
def export_events(
    backend: TheBackend, turn: Turn, zone: Zone, kind: EventKind | None = None, search: Search = ""
) -> StreamingResponse:
    with backend.history.reading():  # fail now, and not halfway through the download
        return _download(events_csv(backend.history, kind, search, zone), "events.csv", turn)
