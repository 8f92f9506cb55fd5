"""`stillwell users`. A running service sees each change at its next request."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.shell import ControllerName, SitePath, StateDir
from controller.errors import UserError

users = typer.Typer(no_args_is_help=True, help="Manage who may use the console.")


class Role(StrEnum):
    operator = "operator"
    viewer = "viewer"


Name = Annotated[str, typer.Argument(metavar="NAME", help="As the history will show it.", show_default=False)]
RoleOption = Annotated[Role, typer.Option(case_sensitive=False, help="A viewer may only read.")]


def _folder(site: Path, state_dir: Path | None, controller: str | None) -> Path:
    from controller.service.state_dirs import default_state_dir

    if not site.is_file():
        raise UserError(f"{site} is not a file; name the site file that the service runs")
    return state_dir or default_state_dir(site, controller)


def _new_password() -> str:
    """Never an argument, where the shell's history and `ps` would show it."""
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
    return sys.stdin.readline().removeprefix("\ufeff").rstrip("\r\n")


@users.command()
def add(
    site: SitePath,
    name: Name,
    role: RoleOption = Role.operator,
    state_dir: StateDir = None,
    controller: ControllerName = None,
) -> None:
    """Add a person. The password is asked for, or read from standard input."""
    from controller.web.users import add_user

    add_user(folder := _folder(site, state_dir, controller), name, _new_password(), role.value)
    print(f"Added the {role.value} {name} in {folder}")


@users.command()
def token(
    site: SitePath,
    name: Name,
    role: RoleOption = Role.viewer,
    state_dir: StateDir = None,
    controller: ControllerName = None,
) -> None:
    """Add a program, and print its API token. It cannot be shown again."""
    from controller.web.users import add_token

    print(add_token(_folder(site, state_dir, controller), name, role.value))


@users.command()
def password(
    site: SitePath, name: Name, state_dir: StateDir = None, controller: ControllerName = None
) -> None:
    """Change a person's password, which ends their sessions."""
    from controller.web.users import set_password

    set_password(_folder(site, state_dir, controller), name, _new_password())
    print(f"Changed the password of {name}")


@users.command()
def remove(site: SitePath, name: Name, state_dir: StateDir = None, controller: ControllerName = None) -> None:
    """Remove a person or a token."""
    from controller.web.users import remove_user

    remove_user(_folder(site, state_dir, controller), name)
    print(f"Removed {name}")


@users.command("list")
def list_users(site: SitePath, state_dir: StateDir = None, controller: ControllerName = None) -> None:
    """Show each person and token, with its role."""
    from controller.web.users import read_accounts

    accounts = read_accounts(folder := _folder(site, state_dir, controller))
    for name, account in accounts.items():
        print(f"{account.role:<9} {account.kind:<9} {name}")
    if not accounts:
        print(f"No users in {folder}; add one with `stillwell users add`")
