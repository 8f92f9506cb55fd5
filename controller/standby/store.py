"""A pair's keys in etcd. Every call blocks, and may raise EtcdError.

    /stillwell/SITE/live/active        the id of the active process, under its lease
    /stillwell/SITE/live/members/ID    a Member, under its lease
    /stillwell/SITE/live/term          the Term in which the shared values were written
    /stillwell/SITE/shared/NAME        a shared value, compressed with zlib

Only the holder of `active` can write the last two, since each write is a transaction that checks it.
"""

import secrets
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar
from urllib.parse import quote

from pydantic import ValidationError

from controller.site.model import Site
from controller.standby.etcd import Entry, Etcd, EtcdError, Json, delete, get, holds, is_absent, put
from controller.standby.records import Member, Term

Record = TypeVar("Record", Member, Term)

LARGEST = 2**20  # bytes in one transaction, compressed; etcd takes 1.5 MiB unless it is told otherwise
_LARGEST_UNPACKED = 256 * 2**20


@dataclass(frozen=True, kw_only=True)
class Roll:
    """Who is there."""

    holder: Literal["this", "other", None]
    active: Member | None
    others: list[Member]
    """Other instances, without an earlier process of this one."""
    term: Term | None
    is_later_release: bool
    """There is a record that this release cannot read."""
    revisions: dict[str, int]
    """Of each shared value."""


def prefix_of(site: Site) -> str:
    """A site without a name goes by its file's, which may differ from one machine to the next."""
    return f"/stillwell/{quote(site.given_name or 'site', safe='')}/" + (
        f"controllers/{quote(site.controller, safe='')}/" if site.controller else ""
    )


class Store:
    def __init__(self, site: Site) -> None:
        assert site.standby
        self._etcd, self._prefix, self._seconds = Etcd(site.standby), prefix_of(site), int(site.standby.lease)
        self._id = secrets.token_hex(8)
        self._active, self._own = self._key("live/active"), self._key(f"live/members/{self._id}")
        self._lease = 0
        self._listed: Member | None = None
        self.granted = self._seconds
        """The seconds of the lease, as etcd has given it."""

    def _key(self, name: str) -> str:
        return self._prefix + name

    def _reading(self) -> list[Json]:
        return [get(self._key("live/")), get(self._key("shared/"), with_values=False)]

    def _listing(self, member: Member) -> Json:
        return put(self._own, member.to_bytes(), self._lease)

    def renew(self, member: Member) -> Roll:
        """Keep the lease or take a new one, and then look: so `holder` is never older than the lease."""
        if not (self._lease and self._etcd.renew(self._lease)):
            self._listed = None
            self._lease, self.granted = self._etcd.grant(self._seconds)
        news, self._listed = [self._listing(member)] * (member != self._listed), None
        found = self._etcd.transact([*news, *self._reading()]) or {}
        self._listed = member if self._own in found else None
        return self._roll(found, member)

    def claim(self, member: Member) -> Roll | None:
        """None if somebody holds it."""
        steps = [put(self._active, self._id.encode(), self._lease), self._listing(member), *self._reading()]
        self._listed, found = None, self._etcd.transact(steps, [is_absent(self._active)])
        return None if found is None else self._roll(found, member)

    def write(self, term: Term, values: Mapping[str, Callable[[], bytes]]) -> bool:
        """False if this process is not the holder."""
        packed = {name: zlib.compress(make()) for name, make in values.items()}
        if sum(map(len, packed.values())) > LARGEST:
            raise EtcdError(f"the state is larger than the limit of {LARGEST >> 20} MiB, compressed")
        steps = [put(self._key(f"shared/{name}"), data) for name, data in packed.items()]
        return self._as_holder([*steps, put(self._key("live/term"), term.to_bytes())])

    def release(self, member: Member) -> None:
        self._listed = None
        self._as_holder([delete(self._active), self._listing(member)])

    def _as_holder(self, steps: list[Json]) -> bool:
        return self._etcd.transact(steps, [holds(self._active, self._id.encode())]) is not None

    def read(self, name: str) -> bytes:
        """Empty if it is gone or damaged."""
        entry = (self._etcd.transact([get(key := self._key(f"shared/{name}"))]) or {}).get(key)
        try:
            return zlib.decompressobj().decompress(entry.value, _LARGEST_UNPACKED) if entry else b""
        except zlib.error:
            return b""

    def leave(self) -> None:
        try:
            if self._lease:
                self._etcd.revoke(self._lease)
        finally:
            self._etcd.close()

    def _roll(self, found: dict[str, Entry], own: Member) -> Roll:
        def under(name: str) -> dict[str, Entry]:
            start = self._key(name)
            return {key.removeprefix(start): entry for key, entry in found.items() if key.startswith(start)}

        members = {key: _parsed(Member, entry) for key, entry in under("live/members/").items()}
        holder, term = found.get(self._active), found.get(self._key("live/term"))
        holder_id, known = (
            holder.value.decode(errors="replace") if holder else "",
            _parsed(Term, term) if term else None,
        )
        return Roll(
            holder=None if holder is None else "this" if holder_id == self._id else "other",
            active=members.get(holder_id),
            others=[each for each in members.values() if each and each.author != own.author],
            term=known,
            is_later_release=None in members.values() or (term is not None and known is None),
            revisions={name: entry.revision for name, entry in under("shared/").items()},
        )


def _parsed(kind: type[Record], entry: Entry) -> Record | None:
    try:
        return kind.model_validate_json(entry.value)
    except ValidationError:
        return None
