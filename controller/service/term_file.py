"""standby.json, which says whose term the saved state belongs to. It has format 1:

    {"format": 1, "place": <digest>, "id": <this instance's name>, "term": {"number": 7, "author": <a name>}}

The name is random, and counts only in the place where it was made, so a copy of the folder gets another.
"""

import hashlib
import json
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from controller.service.saving import Saver, refuse_later_format, replace_file
from controller.standby import Term

NAME = "standby.json"


class _Content(BaseModel):
    format: Literal[1] = 1
    place: str
    id: str
    term: Term


def _place(folder: Path) -> str:
    machine = socket.gethostname().encode()
    with suppress(OSError):
        machine += Path("/etc/machine-id").read_bytes()
    return hashlib.sha256(machine + os.fsencode(folder.resolve())).hexdigest()[:16]


class TermFile:
    def __init__(self, folder: Path) -> None:
        """Raises UserError if a later release wrote it. Without one, the instance follows any other."""
        self._path, self._place = folder / NAME, _place(folder)
        self.id, self.term = secrets.token_hex(8), Term()
        with suppress(OSError, ValueError, RecursionError):
            top = json.loads(self._path.read_bytes())
            refuse_later_format(self._path, isinstance(top, dict) and top.get("format"), 1, "remove the file")
            saved = _Content.model_validate(top)
            self.id, self.term = saved.id if saved.place == self._place else self.id, saved.term
        self._saver = Saver(self._path, self._write, "which instance was active")

    def save(self, term: Term) -> None:
        self.term = term
        self._saver.save(term, lambda _: None)

    def close(self) -> None:
        self._saver.close(None)

    def _write(self, term: Term) -> None:
        content = _Content(place=self._place, id=self.id, term=term)
        replace_file(self._path, content.model_dump_json().encode())


def note_run_alone(folder: Path) -> None:
    """A site that once had a standby runs without, so its state is now newer than the one in etcd."""
    if (folder / NAME).exists():
        file = TermFile(folder)
        file.save(Term(number=file.term.number + 1, author=file.id))
        file.close()
