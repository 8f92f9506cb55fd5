"""The learnt demand on the disk. It has a file of its own, because it is large and changes only hourly.

demand.npz, format 1, is a numpy archive without pickles:

    format   an integer
    zones    the name of each zone, or of each tank that is in none
    hourly   float32, a row for each, as in `LearntDemand`
"""

import io
import math
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import structlog
from numpy.typing import NDArray

from controller.errors import UserError
from controller.service.saving import Saver, refuse_later_format, replace_file, set_aside
from controller.supervisor import HOURS_KEPT, LearntDemand, Supervisor

DEMAND_FORMAT = 1

_LARGEST = 256 * 2**20  # bytes for one array, unpacked: over twice what the largest site needs
_AFTER_A_FAULT = 60.0  # seconds until the next try

log = structlog.get_logger()


class DemandFile:
    def __init__(self, folder: Path) -> None:
        """The folder is locked by the `StateFile`."""
        self._path = folder / "demand.npz"
        self._saver = Saver(self._path, self._write, "the learnt demand")
        self._hours: int | None = None
        self._tried_at = -math.inf

    @property
    def fault(self) -> str | None:
        return self._saver.fault

    def recall(self, supervisor: Supervisor) -> None:
        """Raises UserError if a later release wrote the file. A damaged one is set aside."""
        try:
            supervisor.recall_demand(_read(self._path, self._path))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except UserError:
            raise
        except Exception as error:  # zipfile, its codecs and numpy's header parser each have their own
            message = f"{set_aside(self._path, error)}; the demand is learnt afresh"
            log.warning("state_set_aside", message=message)
        self._hours = supervisor.hours_learnt

    def keep_up(self, supervisor: Supervisor, now: float) -> None:
        """Save it if there is something new, or if the last save failed a while ago."""
        if supervisor.hours_learnt != self._hours or (self.fault and now > self._tried_at + _AFTER_A_FAULT):
            self._hours, self._tried_at = supervisor.hours_learnt, now
            self._saver.save(supervisor.learnt_demand())

    def save(self, learnt: LearntDemand) -> None:
        self._saver.save(learnt, lambda _: None)

    def close(self, last: LearntDemand | None) -> None:
        self._saver.close(last)

    def _write(self, learnt: LearntDemand) -> None:
        replace_file(self._path, pack_demand(learnt))


def pack_demand(learnt: LearntDemand) -> bytes:
    data = io.BytesIO()
    np.savez(data, format=DEMAND_FORMAT, zones=np.array(learnt.zones, dtype=str), hourly=learnt.hourly)
    return data.getvalue()


def unpack_demand(data: bytes) -> LearntDemand:
    learnt = _read(io.BytesIO(data), Path("the shared demand"))
    if learnt.hourly.shape != (len(learnt.zones), HOURS_KEPT):
        raise ValueError(f"it does not have {HOURS_KEPT} hours for each zone")
    return learnt


def _read(file: Path | io.BytesIO, path: Path) -> LearntDemand:
    with ZipFile(file) as archive:

        def array(name: str) -> NDArray[Any]:
            if archive.getinfo(f"{name}.npy").file_size > _LARGEST:
                raise ValueError(f"{name} is larger than the limit of {_LARGEST >> 20} MiB")
            # Only a read to the end checks the member's CRC.
            return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

        version = array("format").item()
        refuse_later_format(path, version, DEMAND_FORMAT, "move the file away to learn afresh")
        if version != DEMAND_FORMAT:
            raise ValueError("its format is unknown")
        zones, hourly = array("zones"), array("hourly")
    if (zones.dtype.kind, zones.ndim, hourly.dtype.kind) != ("U", 1, "f"):
        raise ValueError("it must hold names and flows")
    return LearntDemand(zones=zones.tolist(), hourly=hourly.astype(np.float32))
