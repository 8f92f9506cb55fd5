"""Files that are replaced whole or not at all, on their own threads, so no disk can hold up a cycle."""

import os
import queue
import threading
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Generic, TypeAlias, TypeVar

import structlog
from pydantic import ValidationError

from controller.errors import UserError

Content = TypeVar("Content")
Then: TypeAlias = Callable[[bool], None]

_HUNG = 5.0  # seconds for one save

log = structlog.get_logger()


def replace_file(path: Path, data: bytes) -> None:
    draft = path.with_name(f"{path.name}.new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def set_aside(path: Path, error: Exception) -> str:
    """Keep a file that cannot be read under another name. Returns what happened, in words."""
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    try:
        path.rename(aside)
        fate = f"is kept as {aside.name}"
    except OSError as failure:
        fate = f"cannot be moved ({failure.strerror})"
    return f"{path} cannot be used ({_cause(error):.200}) and {fate}"


def _cause(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"it is damaged at {'.'.join(map(str, first['loc'])) or 'the top'}: {first['msg']}"
    return (isinstance(error, OSError) and error.strerror) or f"it is damaged: {error}"


def refuse_later_format(path: Path, found: object, known: int, remedy: str) -> None:
    if type(found) is int and found > known:
        cause = f"{path} has format {found}, but this release reads format {known}"
        raise UserError(f"{cause}; upgrade Stillwell, or {remedy}")


class Saver(Generic[Content]):
    def __init__(self, path: Path, write: Callable[[Content], None], at_stake: str) -> None:
        """`write` raises OSError or UserError. `at_stake` is what a restart would then forget."""
        self._path, self._write, self._at_stake = path, write, at_stake
        self._error: str | None = None
        self._busy_since: float | None = None
        self._jobs: queue.SimpleQueue[tuple[Content, Then | None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=path.stem, daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        """Why it is not being saved, if it is not."""
        since = self._busy_since
        if since is not None and time.monotonic() - since > _HUNG:
            return self._cannot_save("the disk does not answer")
        return self._error

    def _cannot_save(self, cause: object) -> str:
        outcome = f"control goes on, but a restart would forget {self._at_stake}"
        return f"cannot save {self._path} ({cause}); {outcome}"

    def fail(self, error: Exception) -> None:
        self._error = self._cannot_save(error.strerror if isinstance(error, OSError) else error)

    def save(self, content: Content, then: Then | None = None) -> None:
        """`then` hears, on the saving thread, whether this content or a later one is on the disk."""
        if then or self._jobs.empty():
            self._jobs.put((content, then))

    def close(self, last: Content | None) -> None:
        if last is not None:
            self._jobs.put((last, None))
        self._jobs.put(None)
        self._thread.join(_HUNG)
        if self._thread.is_alive():
            log.warning("state_not_saved", message=f"gave up waiting to save {self._path}")

    def _work(self) -> None:
        while job := self._jobs.get():
            content, then = job
            self._busy_since = time.monotonic()
            try:
                self._write(content)
                self._error = None
            except (OSError, UserError) as error:
                self.fail(error)
            self._busy_since = None
            if then:
                then(self._error is None)


def when_both(then: Then) -> tuple[Then, Then]:
    """Two that may be told on any threads. `then` hears once both have been, and whether both succeeded."""
    lock, heard = threading.Lock(), list[bool]()

    def hear(succeeded: bool) -> None:
        with lock:
            heard.append(succeeded)
            is_last = len(heard) == 2
        if is_last:
            then(all(heard))

    return hear, hear
