"""Where a site keeps its state by default, and what its other runs on this machine have left there.

Each controller has a folder of its own. So a site that is split, joined or given a new name for a controller
starts from a folder that does not know what an operator has stopped since.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from controller.supervisor import State

STATE_FILES = "state.json", "state.copy.json", "state.tags.json"
"""In the order in which they are trusted. state_file.py says what each is for."""

_OF_THE_WHOLE = re.compile(r"[A-Za-z0-9_-]*-[0-9a-f]{8}")


def default_state_dir(site_path: Path, controller: str | None = None) -> Path:
    """systemd's StateDirectory, or else a folder of the user's for this site file and controller alone."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    name = _name(site_path.stem, site_path.resolve())
    return Path(home, "stillwell", f"{name}.{_name(controller, controller)}" if controller else name)


def _name(words: str, identity: str | Path) -> str:
    mark = hashlib.sha256(os.fsencode(identity)).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', words)[:40]}-{mark}"


def later_states(folder: Path, own: State | None) -> list[State]:
    """Those that the same site file has saved since, whole or as another controller. The oldest is first."""
    later = (state for state in _states_beside(folder) if own is None or state.saved_at > own.saved_at)
    return sorted(later, key=lambda state: state.saved_at)


def _states_beside(folder: Path) -> Iterator[State]:
    whole = folder.name.partition(".")[0]
    if not _OF_THE_WHOLE.fullmatch(whole):
        return
    for other in {folder.parent / whole, *folder.parent.glob(f"{whole}.*")} - {folder}:
        for name in STATE_FILES:
            with suppress(OSError, ValueError):
                yield State.model_validate_json((other / name).read_bytes())
                break
