"""The little of etcd's v3 API that a pair needs, through its JSON gateway. Every call blocks.

The gateway takes keys and values in base64, gives 64-bit numbers as text, and leaves out what is zero.
"""

import base64
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any, TypeAlias

from controller.site.logins import ClientTls, Server, client_context
from controller.site.standby import Standby

Json: TypeAlias = dict[str, Any]

_LONGEST_REPLY = 256 * 2**20  # bytes
_LONGEST_WAIT = 2.0  # seconds for one member
_STALE_LOGIN = ("invalid auth token", "revision of auth store is old")


class EtcdError(Exception):
    """Says why no member gave an answer."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    value: bytes
    revision: int


def _coded(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def put(key: str, value: bytes, lease: int = 0) -> Json:
    return {"request_put": {"key": _coded(key), "value": _coded(value), "lease": str(lease)}}


def delete(key: str) -> Json:
    return {"request_delete_range": {"key": _coded(key)}}


def get(key: str, with_values: bool = True) -> Json:
    """A key that ends in "/" stands for all that begin with it."""
    end = {"range_end": _coded(f"{key[:-1]}0")} if key.endswith("/") else {}
    return {"request_range": {"key": _coded(key), "keys_only": not with_values, **end}}


def is_absent(key: str) -> Json:
    return {"key": _coded(key), "target": "CREATE", "result": "EQUAL", "create_revision": "0"}


def holds(key: str, value: bytes) -> Json:
    return {"key": _coded(key), "target": "VALUE", "result": "EQUAL", "value": _coded(value)}


class Etcd:
    def __init__(self, settings: Standby) -> None:
        """Raises UserError if a certificate cannot be loaded. Nothing connects before the first call."""
        self._settings, self._servers = settings, list(settings.etcd)
        secure = self._servers[0].secure
        self._tls = client_context("standby.tls", settings.tls or ClientTls()) if secure else None
        self._wait = min(settings.lease / 3, _LONGEST_WAIT)
        self._connection: HTTPConnection | None = None
        self._token = ""

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def grant(self, seconds: int) -> tuple[int, int]:
        """A new lease, and its seconds: etcd may give more than was asked."""
        reply = self._call("lease/grant", {"TTL": str(seconds)}, "ID")
        return int(reply["ID"]), int(reply["TTL"])

    def renew(self, lease: int) -> bool:
        """False if it has run out."""
        return int(self._call("lease/keepalive", {"ID": str(lease)}, "result")["result"].get("TTL", 0)) > 0

    def revoke(self, lease: int) -> None:
        self._call("lease/revoke", {"ID": str(lease)})

    def transact(self, steps: Sequence[Json], only_if: Sequence[Json] = ()) -> dict[str, Entry] | None:
        """All that the steps have read, by key; None if a condition does not hold.

        It may have been carried out although it raises, and it may be carried out twice.
        """
        reply = self._call("kv/txn", {"compare": list(only_if), "success": list(steps)})
        if not reply.get("succeeded"):
            return None
        ranges = (each.get("response_range", {}) for each in reply.get("responses", ()))
        return {
            base64.b64decode(kv["key"]).decode(errors="replace"): Entry(
                value=base64.b64decode(kv.get("value", "")), revision=int(kv["mod_revision"])
            )
            for each in ranges
            for kv in each.get("kvs", ())
        }

    def _call(self, path: str, body: Json, expected: str = "header") -> Json:
        """Tries each member once, and stays with the one that answers."""
        causes = []
        for _ in self._servers:
            try:
                return self._ask(path, body, expected)
            except (OSError, HTTPException, EtcdError) as error:
                self.close()
                causes.append(f"{self._servers[0]}: {_cause(error)}")
                self._servers = [*self._servers[1:], self._servers[0]]
        raise EtcdError("; ".join(sorted(causes)))

    def _ask(self, path: str, body: Json, expected: str) -> Json:
        settings = self._settings
        for again in (False, True):
            if settings.password and not self._token:
                login = {"name": settings.username, "password": settings.password.reveal(os.environ)}
                self._token = str(self._post("auth/authenticate", login, "token")["token"])
            try:
                return self._post(path, body, expected)
            except EtcdError as error:
                if again or not any(words in str(error) for words in _STALE_LOGIN):
                    raise
                self._token = ""
        raise AssertionError

    def _post(self, path: str, body: Json, expected: str) -> Json:
        headers = {"Authorization": self._token} if self._token else {}
        was_open = self._connection is not None
        connection = self._connection = self._connection or self._open(self._servers[0])
        try:
            connection.request("POST", f"/v3/{path}", json.dumps(body).encode(), headers)
            response = connection.getresponse()
            data = response.read(_LONGEST_REPLY)
        except ConnectionError:
            if not was_open:
                raise
            self.close()  # the member may have restarted since the last call
            return self._post(path, body, expected)
        return _parsed(data, response.status, expected)

    def _open(self, server: Server) -> HTTPConnection:
        if self._tls:
            return HTTPSConnection(server.host, server.port, timeout=self._wait, context=self._tls)
        return HTTPConnection(server.host, server.port, timeout=self._wait)


def _parsed(data: bytes, status: int, expected: str) -> Json:
    try:
        reply = json.loads(data)
    except ValueError:
        reply = None
    if isinstance(reply, dict) and expected in reply:
        return reply
    error = reply.get("error", reply) if isinstance(reply, dict) else None
    words = error.get("message") if isinstance(error, Mapping) else error
    shown = words or f"it does not answer as etcd 3.4 or later (HTTP {status}, {data.strip()[:80]!r})"
    raise EtcdError(f"{shown!s:.200}")


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return str(getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error)
