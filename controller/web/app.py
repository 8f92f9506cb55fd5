"""Puts the routes together, and turns every failure into {"detail": "one sentence"}."""

import asyncio
from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp

from controller.errors import UserError
from controller.history.database import HistoryError
from controller.service.console_backend import ConsoleBackend
from controller.web.auth import Auth
from controller.web.carry_out import why_malformed
from controller.web.listener import Listener
from controller.web.metrics import registry
from controller.web.request_guard import RequestGuard
from controller.web.routes import commands, history, live, monitoring, pages, reports, session, standby, tags
from controller.web.views import Views

_REFUSAL = {"type": "object", "properties": {"detail": {"type": "string"}}, "required": ["detail"]}


async def _refused(_: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 503 if isinstance(error, HistoryError) else 422)


async def _malformed(_: Request, error: Exception) -> JSONResponse:
    assert isinstance(error, RequestValidationError)
    return JSONResponse({"detail": why_malformed(error)}, 422)


def make_app(backend: ConsoleBackend, listener: Listener) -> ASGIApp:
    app = FastAPI(
        title="Stillwell",
        version=version("stillwell"),
        description="Values are in SI units, times are Unix seconds, and what is unknown is null.",
        docs_url=None,  # these two pages load their scripts from the internet
        redoc_url=None,
        exception_handlers={UserError: _refused, RequestValidationError: _malformed},
        responses={"4XX": {"description": "Refused.", "content": {"application/json": {"schema": _REFUSAL}}}},
    )
    app.state.backend, app.state.views, app.state.metrics = backend, Views(backend), registry(backend)
    app.state.auth = Auth(backend.service.state_dir, backend.history)
    app.state.history_turn = asyncio.Lock()
    app.state.cookie = f"stillwell_{listener.port}"  # browsers share cookies between the ports of a host
    for module in (live, commands, tags, standby, history, reports, session):
        app.include_router(module.router, prefix="/api/v1")
    app.include_router(monitoring.router)
    app.include_router(pages.router)
    return RequestGuard(app, listener)
