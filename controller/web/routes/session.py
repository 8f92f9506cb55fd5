"""Logging in and out."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from controller.web.access import Anyone, auth_of, cookie_of
from controller.web.auth import SESSION_SECONDS, User
from controller.web.users import LONGEST_PASSWORD

router = APIRouter(tags=["session"])


class Login(BaseModel):
    name: Annotated[str, Field(max_length=200)]
    password: Annotated[str, Field(max_length=4 * LONGEST_PASSWORD)]


@dataclass
class Session:
    user: User | None
    has_users: bool


@router.get("/session")
async def session(request: Request, user: Anyone) -> Session:
    """Who the caller is."""
    return Session(user, any(account.kind == "password" for account in auth_of(request).accounts.values()))


@router.post("/login")
async def log_in(login: Login, request: Request, response: Response) -> Session:
    """Sets a session cookie. Programs send a token instead."""
    user, cookie = await auth_of(request).log_in(login.name, login.password, request.state.peer)
    name, seconds = request.app.state.cookie, SESSION_SECONDS[user.role]
    response.set_cookie(name, cookie, seconds, secure=request.state.secure, httponly=True, samesite="strict")
    return Session(user, True)


@router.post("/logout", status_code=204)
async def log_out(request: Request, response: Response) -> None:
    auth_of(request).log_out(cookie_of(request))
    response.delete_cookie(request.app.state.cookie)
