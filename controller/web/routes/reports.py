"""The report of a day or a month."""

import time
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse

from controller.planning.prices import site_zone
from controller.reports.as_csv import as_csv
from controller.reports.as_page import as_page
from controller.reports.period import Period
from controller.reports.summing import Report, sum_up
from controller.web.access import TheBackend, may_read
from controller.web.routes.history import Turn

router = APIRouter(tags=["history"], dependencies=[Depends(may_read)])

_PERIOD = Query(description="A day such as 2026-03-29, or a month such as 2026-03. Default: yesterday.")


async def _report(backend: TheBackend, turn: Turn, period: Annotated[str | None, _PERIOD] = None) -> Report:
    if (snapshot := backend.service.latest) is None:
        raise HTTPException(503, "no cycle has run yet; try again in a moment")
    zone, now = site_zone(snapshot.site, None), time.time()
    span = Period.yesterday(now, zone) if period is None else Period.named(period, zone)
    if span.start > now:
        raise HTTPException(404, f"{span.title} has not begun; choose an earlier day or month")
    counted_until = await run_in_threadpool(backend.books.store)
    await run_in_threadpool(backend.history.record, [])
    steps, report = sum_up(backend.history, snapshot.network, span, counted_until, snapshot.observing), None
    while report is None:
        async with turn:
            report = await run_in_threadpool(next, steps, None)
    return report


TheReport = Annotated[Report, Depends(_report)]


@router.get("/report.html", response_class=HTMLResponse)
async def report_page(report: TheReport, turn: Turn) -> HTMLResponse:
    """One file, made for printing."""
    async with turn:
        return HTMLResponse(await run_in_threadpool(as_page, report))


@router.get("/report.csv", response_class=Response)
async def report_csv(report: TheReport, turn: Turn) -> Response:
    """A row for each figure, gap and event, in the site's own units."""
    headers = {"Content-Disposition": f'attachment; filename="report-{report.period.name}.csv"'}
    async with turn:
        return Response(await run_in_threadpool(as_csv, report), headers=headers, media_type="text/csv")
