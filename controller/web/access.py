"""What routes depend on: the backend, and the right to read or to act."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from controller.service.console_backend import ConsoleBackend
from controller.supervisor import Snapshot
from controller.web.auth import Auth, User

_BEARER = HTTPBearer(auto_error=False, description="From `stillwell users token`.")
_CHALLENGE = {"WWW-Authenticate": "Bearer"}


def auth_of(request: Request) -> Auth:
    auth: Auth = request.app.state.auth
    return auth


def cookie_of(request: Request) -> str:
    return request.cookies.get(request.app.state.cookie, "")


async def _backend(request: Request) -> ConsoleBackend:
    backend: ConsoleBackend = request.app.state.backend
    return backend


async def _user(
    request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
) -> User | None:
    if bearer is None:
        return auth_of(request).by_session(cookie_of(request))
    if user := auth_of(request).by_token(bearer.credentials):
        return user
    raise HTTPException(401, "unknown token; make one with `stillwell users token`", _CHALLENGE)


async def caller(request: Request) -> User | None:
    """Outside a route's dependencies."""
    try:
        return await _user(request, await _BEARER(request))
    except HTTPException:
        return None


def latest(backend: ConsoleBackend) -> Snapshot:
    if (snapshot := backend.service.latest) is None:
        raise HTTPException(503, "the service is starting; ask again in a moment", {"Retry-After": "1"})
    return snapshot


Anyone = Annotated[User | None, Depends(_user)]


async def may_read(request: Request, user: Anyone) -> None:
    if user is None and not request.state.local:
        raise HTTPException(401, "log in, or send a token", _CHALLENGE)


async def _operator(user: Anyone) -> User:
    if user is None:
        raise HTTPException(401, "log in as an operator, or send an operator's token", _CHALLENGE)
    if user.role != "operator":
        raise HTTPException(403, "a viewer may only read; log in as an operator")
    return user


def not_here(backend: ConsoleBackend) -> HTTPException:
    other = backend.service.pairing and backend.service.pairing.pair.view().other_console
    return HTTPException(
        409, "this instance is the standby; use the active one" + f", at {other}" * bool(other)
    )


async def _in_charge(request: Request, user: Annotated[User, Depends(_operator)]) -> User:
    if (backend := await _backend(request)).service.is_standby:
        raise not_here(backend)
    return user


async def _called(request: Request, user: Annotated[User, Depends(_operator)]) -> User:
    """Whichever instance calls people out must take their acknowledgement."""
    if not (backend := await _backend(request)).speaks:
        raise not_here(backend)
    return user


Operator = Annotated[User, Depends(_in_charge)]
CalledOperator = Annotated[User, Depends(_called)]
TheBackend = Annotated[ConsoleBackend, Depends(_backend)]
