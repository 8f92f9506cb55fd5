"""`bdSeq`, by which a host pairs a death with its birth. It goes on from one run to the next."""

import json
from pathlib import Path

import structlog

from controller.service.saving import replace_file

FORMAT = 1

log = structlog.get_logger()


class BdSeq:
    """Without its file it starts from 0 again, which a host gets over with the next birth."""

    def __init__(self, state_dir: Path) -> None:
        self._path, self._saved = state_dir / "mqtt.json", True
        self.next = 0
        """For the next CONNECT packet."""
        try:
            self.next = (int(json.loads(self._path.read_bytes())["bd_seq"]) + 1) % 256
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError):
            log.warning("mqtt_state_lost", message=f"{self._path} cannot be read, so bdSeq starts from 0")

    def use(self) -> None:
        used, self.next = self.next, (self.next + 1) % 256
        try:
            replace_file(self._path, json.dumps({"format": FORMAT, "bd_seq": used}).encode())
            self._saved = True
        except OSError as error:
            if self._saved:
                message = f"cannot save {self._path} ({error.strerror}), so a restart may repeat a bdSeq"
                log.warning("mqtt_state_lost", message=message)
            self._saved = False
