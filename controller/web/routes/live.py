"""The site, and how it is now."""

from fastapi import APIRouter, Depends, HTTPException, Request, Response

from controller.alarms import Alarm
from controller.web.access import TheBackend, latest, may_read, not_here
from controller.web.plan_view import PlanView
from controller.web.site_view import SiteView
from controller.web.state_view import State

router = APIRouter(tags=["live"], dependencies=[Depends(may_read)])


@router.get("/site", response_model=SiteView)
async def site(request: Request, backend: TheBackend) -> Response:
    """What changes only with the site file. Ask again when the state's `revision` changes."""
    return Response(request.app.state.views.site(latest(backend)), media_type="application/json")


@router.get("/state", response_model=State)
async def state(request: Request, backend: TheBackend) -> Response:
    """The last cycle. Do not trust its values while `stale` is true."""
    return Response(request.app.state.views.state(latest(backend)), media_type="application/json")


@router.get("/plan", response_model=PlanView)
async def plan(request: Request, backend: TheBackend) -> Response:
    """The prices, the planned pumping and the expected levels, with why each link runs or waits now."""
    if backend.service.is_standby:
        raise not_here(backend)
    snapshot, prices = backend.newest or (latest(backend), backend.service.prices)
    if snapshot.plan is None:
        raise HTTPException(404, "no link of this site has a tariff, so nothing is planned")
    return Response(request.app.state.views.plan(snapshot, prices), media_type="application/json")


@router.get("/alarms")
async def alarms(backend: TheBackend) -> list[Alarm]:
    """Those that stand, wait for acknowledgement or are shelved, the most urgent first."""
    return list(backend.alarm_list.alarms)
