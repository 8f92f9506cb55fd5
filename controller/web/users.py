"""Who may use the console: people with passwords and programs with tokens, in the state directory.

`users.json` holds hashes only. It is replaced whole, so a running service never reads half of it.
"""

import fcntl
import hashlib
import json
import os
import secrets
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from pydantic import TypeAdapter, ValidationError

from controller.errors import UserError
from controller.site.errors import suggest

Role: TypeAlias = Literal["operator", "viewer"]

FORMAT = 1
FILE = "users.json"
SHORTEST_PASSWORD, LONGEST_PASSWORD = 8, 256
RESERVED = "calendar"
"""The history names it as the author of time-of-day targets."""

# One of OWASP's equally strong Argon2id settings. The library's default takes 64 MiB for each hash.
_HASHER = PasswordHasher(time_cost=3, memory_cost=12 * 1024, parallelism=1)


@dataclass(frozen=True)
class Account:
    role: Role
    kind: Literal["password", "token"]
    hash: str


def plain(text: str) -> str:
    """The same text however a keyboard composed its accents."""
    return unicodedata.normalize("NFC", text)


def digest(secret: str) -> str:
    """For random secrets, which need no slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def password_fits(account: Account | None, password: str) -> bool:
    """Takes as long for an unknown user, so that timing does not tell which names exist."""
    secret = plain(password).encode(errors="replace")
    if account is None or account.kind != "password":
        _HASHER.hash(secret)
        return False
    try:
        return _HASHER.verify(account.hash, secret)
    except (VerificationError, InvalidHashError):
        return False


def _damage(error: Exception) -> str:
    """Says where, but quotes no value: one may be a hash."""
    if isinstance(error, json.JSONDecodeError):
        return f"line {error.lineno} is not JSON"
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"{'.'.join(map(str, ('accounts', *first['loc'])))}: {first['msg']}"
    return 'it needs a number as "format", and "accounts"'


def read_accounts(state_dir: Path) -> dict[str, Account]:
    path = state_dir / FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > FORMAT:
            remedy = f"this release reads format {FORMAT}, so upgrade Stillwell"
            raise UserError(f"{path} has format {stored['format']}, but {remedy}")
        return TypeAdapter(dict[str, Account]).validate_python(stored["accounts"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise UserError(f"{path} cannot be read ({error.strerror}); run as the service's user") from None
    except (ValueError, KeyError, TypeError) as error:
        remedy = "mend or restore it, or delete it and add the users again"
        raise UserError(f"{path} is damaged ({_damage(error)}); {remedy}") from None


def _write(state_dir: Path, accounts: dict[str, Account]) -> None:
    stored = {"format": FORMAT, "accounts": {name: asdict(account) for name, account in accounts.items()}}
    draft = state_dir / f"{FILE}.new"
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        if os.geteuid() == 0:  # under sudo, the service's own user must still be able to read it
            owner = state_dir.stat()
            os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
        json.dump(stored, file, indent=2)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(state_dir / FILE)


@contextmanager
def _editing(state_dir: Path) -> Iterator[dict[str, Account]]:
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        with (state_dir / "users.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            accounts = read_accounts(state_dir)
            yield accounts
            _write(state_dir, accounts)
    except OSError as error:
        remedy = "check the state directory, and run as the service's user"
        raise UserError(f"{state_dir / FILE} cannot be written ({error.strerror}); {remedy}") from None


def _hash(password: str) -> str:
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        raise UserError(
            f"a password has {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters; choose another"
        )
    return _HASHER.hash(plain(password).encode(errors="replace"))


def _add(state_dir: Path, name: str, account: Account) -> None:
    name = plain(name)
    if not 0 < len(name) <= 100 or not name.isprintable() or name != name.strip():
        raise UserError("a user's name has 1 to 100 printable characters, with no space at either end")
    if name.casefold() == RESERVED:
        raise UserError(f'"{name}" is how the history names time-of-day changes; choose another name')
    if account.role not in ("operator", "viewer"):
        raise UserError(f'"{account.role}" is not a role; use "operator" or "viewer"')
    with _editing(state_dir) as accounts:
        if name in accounts:
            raise UserError(f'"{name}" exists already; choose another name, or remove it first')
        accounts[name] = account


def _known(name: str, accounts: dict[str, Account]) -> str:
    if plain(name) not in accounts:
        raise UserError(f'unknown user "{name}"; {suggest(name, accounts)}')
    return plain(name)


def add_user(state_dir: Path, name: str, password: str, role: Role) -> None:
    _add(state_dir, name, Account(role, "password", _hash(password)))


def add_token(state_dir: Path, name: str, role: Role) -> str:
    """The new token. It cannot be shown again."""
    token = f"stillwell_{secrets.token_urlsafe(32)}"
    _add(state_dir, name, Account(role, "token", digest(token)))
    return token


def set_password(state_dir: Path, name: str, password: str) -> None:
    with _editing(state_dir) as accounts:
        account = accounts[name := _known(name, accounts)]
        if account.kind != "password":
            raise UserError(f'"{name}" is a token; to replace it, remove it and make a new one')
        accounts[name] = Account(account.role, "password", _hash(password))


def remove_user(state_dir: Path, name: str) -> None:
    with _editing(state_dir) as accounts:
        del accounts[_known(name, accounts)]
