"""Without etcd, the two instances ask each other's console, as Patroni's failsafe mode does."""

import json
import ssl
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict

from controller.site.model import Site
from controller.standby.records import Member

PATH = "/api/v1/standby/ask"
_LONGEST_ANSWER = 1000  # bytes


class Question(BaseModel):
    model_config = ConfigDict(strict=True)

    token: str
    """That of the instance which is asked."""
    term: int | None
    """That in which the one who asks is active, or was last. None if it does not want a promise."""
    has_unshared_stop: bool


class Answer(BaseModel):
    model_config = ConfigDict(strict=True)

    active: bool
    promised: bool
    """It will not take over for one lease from now."""


class DirectLine:
    def __init__(self, site: Site) -> None:
        assert site.standby
        self._wait = min(site.standby.lease / 4, 2.0)
        self._trusted = (site.console.certificate, site.standby.tls.ca if site.standby.tls else None)
        self._tls: ssl.SSLContext | None = None

    def _context(self) -> ssl.SSLContext:
        if self._tls is None:
            self._tls = ssl.create_default_context()
            for path in filter(None, self._trusted):
                with suppress(OSError):
                    self._tls.load_verify_locations(path)
        return self._tls

    def ask(self, other: Member, question: Question) -> Answer | None:
        """It blocks. None unless that very instance answers."""
        try:
            url = urlsplit(other.console)
            if url.scheme == "https":
                connection: HTTPConnection = HTTPSConnection(
                    url.hostname or "", url.port, timeout=self._wait, context=self._context()
                )
            else:
                connection = HTTPConnection(url.hostname or "", url.port, timeout=self._wait)
            with closing(connection):
                headers = {"Content-Type": "application/json"}
                connection.request("POST", PATH, question.model_dump_json(), headers)
                return Answer.model_validate(json.loads(connection.getresponse().read(_LONGEST_ANSWER)))
        except (OSError, HTTPException, ValueError):
            return None
