"""The state directory: its lock, and the saved state, which is kept twice.

    state.json    its copy               the service starts
    good          anything               from state.json, which is written first and so is never the older
    bad or gone   good                   from the copy
    bad or gone   bad or gone            with every link off, since the modes cannot be known
    gone          gone                   afresh, unless a damaged one has been set aside in the folder, or
                                         state.tags.json is there

So a crash between setting a file aside and the next save changes nothing.

While a tag hangs, state.tags.json holds the state of the last time that the tags changed, so that they
outlast the loss of both files. If a new tag cannot be saved, both files are set aside, as they lack it.
"""

import fcntl
import json
import os
import time
from contextlib import suppress
from pathlib import Path

import structlog

from controller.errors import UserError
from controller.service.saving import Saver, Then, refuse_later_format, replace_file, set_aside
from controller.service.state_dirs import STATE_FILES, later_states
from controller.supervisor import (
    STATE_FORMAT,
    State,
    Supervisor,
    capture,
    hold_what_was_stopped,
    restore,
    restore_tags,
)

log = structlog.get_logger()


class StateFile:
    def __init__(self, folder: Path) -> None:
        """Raises UserError if another instance holds the folder."""
        self._folder = folder
        self._path, self._copy, self._with_tags = (folder / name for name in STATE_FILES)
        self._tags_saved: set[str] = set()
        """The ids in state.json."""
        self._tags_copied: object = None
        self._lock: int | None = None
        self.modes_lost = False
        """After `load`: a state was saved here, but cannot be read."""
        failure = None
        try:
            self._take_lock()
        except OSError as error:
            failure = error
        self._saver = Saver(self._path, self._write, "changes")
        if failure:
            self._saver.fail(failure)

    def _take_lock(self) -> None:
        # The folder itself is locked, which needs no write and ends with the process.
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            remedy = "stop it first, or give this one another --state-dir"
            raise UserError(f"another Stillwell is already running on {self._folder}; {remedy}") from None
        except OSError as error:
            log.warning("state_not_locked", message=f"{self._folder} cannot be locked ({error.strerror})")
        self._lock = handle

    @property
    def fault(self) -> str | None:
        """Why the state is not being saved, if it is not."""
        return self._saver.fault

    def recall(self, supervisor: Supervisor) -> State | None:
        """Give it all that can be known. Returns the state if that is whole."""
        notes = []
        if state := self.load():
            notes = restore(supervisor, state, time.time())
        elif self.modes_lost:
            if tagged := self.last_with_tags():
                notes = restore_tags(supervisor, tagged)
            supervisor.forget_modes()
        if held := hold_what_was_stopped(supervisor, later_states(self._folder, state)):
            notes, state = notes + held, state and capture(supervisor, time.time())
        for note in notes:
            log.warning("command_undone", message=note)
        if state:
            log.info("state_restored", message=f"integrals and modes are restored from {self._folder}")
        return state

    def keep_copy(self) -> str:
        """Of the state as it was last saved. Returns its name."""
        copy = self._folder / "before-standby.json"
        with suppress(OSError):
            copy.write_bytes(self._path.read_bytes())
        return str(copy)

    def load(self) -> State | None:
        """Raises UserError if a later release wrote either file. A damaged one is set aside."""
        found = {path: self._read(path) for path in (self._path, self._copy)}
        good = [path for path, each in found.items() if isinstance(each, State)]
        faults = [set_aside(path, each) for path, each in found.items() if isinstance(each, Exception)]
        if good:
            if good[0] == self._copy and not faults:
                faults = [f"{self._path} is missing"]
            outcome = f"{good[0].name} is used, and nothing is lost"
        else:
            if not faults and (aside := next(self._folder.glob("state*.json.damaged-*"), None)):
                faults = [f"{self._path} has not been saved since {aside.name} was set aside"]
            if not faults and os.path.lexists(self._with_tags):
                faults = [f"{self._path} is missing, although {self._with_tags.name} says that tags hang"]
            self.modes_lost = bool(faults)
            outcome = "the modes cannot be known, so every link is off until an operator sets its mode"
        if faults:
            log.warning("state_set_aside", message="; ".join([*faults, outcome]))
        state = next((each for each in found.values() if isinstance(each, State)), None)
        self._tags_saved = _tag_ids(state) if state else set()
        return state

    def last_with_tags(self) -> State | None:
        """For when the modes are lost. Only its tags are up to date."""
        state = self._read(self._with_tags)
        if isinstance(state, Exception):
            message = f"{set_aside(self._with_tags, state)}; tags were hanging, so look for them under Events"
            log.error("state_set_aside", message=message)
        return state if isinstance(state, State) else None

    def _read(self, path: Path) -> State | Exception | None:
        try:
            top = json.loads(path.read_bytes())
            remedy = f"move {self._path.name} and {self._copy.name} away to start afresh"
            refuse_later_format(path, isinstance(top, dict) and top.get("format"), STATE_FORMAT, remedy)
            return State.model_validate_json(json.dumps(top))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, RecursionError) as error:
            return error

    def save(self, state: State, then: Then | None = None) -> None:
        """`then` hears, on the saving thread, whether this state or a later one is in both files."""
        self._saver.save(state, then)

    def close(self, last: State | None) -> None:
        self._saver.close(last)
        if self._lock is not None:
            os.close(self._lock)

    def _write(self, state: State) -> None:
        if self._lock is not None and not os.fstat(self._lock).st_nlink:  # the folder was removed
            os.close(self._lock)
            self._lock = None
        if self._lock is None:
            self._take_lock()
        data = state.model_dump_json(indent=1).encode()
        try:
            replace_file(self._path, data)
        except OSError as error:
            if _tag_ids(state) - self._tags_saved:
                for path in filter(os.path.lexists, (self._copy, self._path)):
                    set_aside(path, error)
            raise
        self._tags_saved = _tag_ids(state)
        try:
            replace_file(self._copy, data)
        except OSError:
            with suppress(OSError):  # an old copy could start a link that has since been switched off
                self._copy.unlink()
            raise
        if state.tags != self._tags_copied:
            if state.tags:
                replace_file(self._with_tags, data)
            else:
                self._with_tags.unlink(missing_ok=True)
            self._tags_copied = state.tags


def _tag_ids(state: State) -> set[str]:
    return {tag["id"] for tag in state.tags}
