"""Rules for status and control words: their bits, their values, and which points may share one."""

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

from controller.site.errors import Problem
from controller.site.model import NamedPoint, Site
from controller.site.points import RAW_LIMITS, Address, Command, Status, show_word
from controller.site.sections import Check

_Owners: TypeAlias = dict[tuple[str, str, int], dict[object, NamedPoint]]

_ONE_BIT = "must tell ready from tripped on a single bit; use [1] or [0]"
_EXACT_IN_A_FLOAT = -(2**24), 2**24
_STATUSES = {"status", "pump_status"}
_FLAGS = {*_STATUSES, "running", "low_switch", "high_switch"}


def word_checks(site: Site) -> Iterator[Check]:
    owners: _Owners = {}
    for named in site.points():
        point = named.point
        if point.gives("bit") or point.gives("mask"):
            yield partial(_bits, named)
        elif isinstance(point, Status) and named.role == "pump_status":
            yield partial(_ready_on_a_bit, named.key, point)
        if isinstance(point, Status):
            yield partial(_reasons, named.key, point)
        if isinstance(point, Command):
            yield partial(_command, named.key, point)
        yield partial(_overlap, named, owners)


def _bits(named: NamedPoint) -> Iterator[Problem]:
    point, size = named.point, 16 * named.point.width
    key = f"{named.key}.{'bit' if point.gives('bit') else 'mask'}"
    if named.is_written:
        remedy = "remove it, and give run the whole word, as in on = 0x047F, off = 0x047E"
        yield Problem(key, f"cannot be written alone, as a write replaces the other bits too; {remedy}")
    elif named.role not in _FLAGS:
        yield Problem(key, "is for a status, a running point or a level switch; remove it")
    elif point.gives("bit") and point.gives("mask"):
        yield Problem(key, "says what mask says too; keep bit for one bit, or mask for several")
    elif point.address.is_bit:
        yield Problem(key, f'"{point.address}" is a single bit already; remove it, or give a register')
    elif not point.is_whole:
        yield Problem(key, f'has no meaning in a {point.type}; use "uint16" or "uint32"')
    elif (point.bits or 0) >> size:
        fits = (
            f"bits are 0 to {size - 1}" if point.gives("bit") else f"largest mask is {show_word(2**size - 1)}"
        )
        wider = ', or use "uint32"' if size == 16 else ""
        yield Problem(key, f"is past the end of a {point.type}, whose {fits}; count from 0{wider}")
    elif isinstance(point, Status):
        yield from _ready_in_a_word(f"{named.key}.ready", point)


def _ready_in_a_word(key: str, point: Status) -> Iterator[Problem]:
    ready, mask = set(point.ready), point.mask
    if mask is None:
        if ready not in ({0}, {1}):
            yield Problem(key, _ONE_BIT)
    elif stray := [value for value in point.ready if value & ~mask]:
        remedy = f"write {show_word(stray[0] & mask)}, or widen the mask"
        yield Problem(key, f"{show_word(stray[0])} has bits outside the mask, so it never occurs; {remedy}")
    elif len(ready) == 2 ** mask.bit_count():
        yield Problem(key, "lists all that the mask lets through; leave out the values that mean a trip")


def _reasons(key: str, point: Status) -> Iterator[Problem]:
    meanings = dict.fromkeys(point.ready, "ready")
    for name, values in (("local", point.local), ("tripped", point.tripped)):
        for value in values:
            low, high = (0, 1) if point.bit is not None else RAW_LIMITS[point.type]
            if meanings.setdefault(value, name) != name:
                fault = f"is listed in {meanings[value]} too; give each value one meaning"
            elif not low <= value <= high or (point.mask and value & ~point.mask):
                fault = "never occurs, as it has bits that this point does not read; correct it, or the mask"
            else:
                continue
            yield Problem(f"{key}.{name}", f"{show_word(value)} {fault}")


def _ready_on_a_bit(key: str, point: Status) -> Iterator[Problem]:
    if point.address.is_bit and set(point.ready) not in ({0}, {1}):
        yield Problem(f"{key}.ready", _ONE_BIT)


def _command(key: str, point: Command) -> Iterator[Problem]:
    if not point.address.is_bit and not point.gives("type"):
        return
    low, high = _EXACT_IN_A_FLOAT if not point.is_whole else RAW_LIMITS[point.type]
    values = [*(("on", step) for step in point.on), ("off", point.off), ("reset", point.reset or 0)]
    if misfit := next(((name, value) for name, value in values if not low <= value <= high), None):
        remedy = 'use a type that holds it, such as "uint16"'
        if point.address.is_bit:
            remedy = "a coil takes 1 and 0, so give the register of the control word"
        yield Problem(f"{key}.{misfit[0]}", f"{show_word(misfit[1])} does not fit a {point.type}; {remedy}")
    elif point.on[-1] == point.off:
        yield Problem(
            f"{key}.{'off' if point.gives('off') else 'on'}",
            f"on and off are both {show_word(point.off)}, so the pump could not be stopped; "
            "give each its own value from the manual",
        )
    elif point.reset in (point.on[-1], point.off):
        same = (
            "off, so it would clear nothing" if point.reset == point.off else "on, so it would start the pump"
        )
        remedy = "give the word with the reset bit set and the run bit clear, or remove it"
        yield Problem(f"{key}.reset", f"is the same as {same}; {remedy}")


def _may_share(one: NamedPoint, other: NamedPoint) -> bool:
    """Statuses may look at the same bits as anything. Two contacts on one bit are a slip of the pen."""
    roles, first, second = {one.role, other.role}, one.point, other.point
    if roles <= _STATUSES:
        return True
    if not roles <= _FLAGS or len({(p.address, p.width, p.order) for p in (first, second)}) > 1:
        return False
    if roles & _STATUSES:
        return bool(first.bits or second.bits)
    return bool(first.bits and second.bits and not first.bits & second.bits)


def _overlap(named: NamedPoint, owners: _Owners) -> Iterator[Problem]:
    point = named.point
    places = {point.address: "address"}
    if point.read_back and named.is_written:
        places.setdefault(point.read_back, "read_back")
    # Points that are alike are kept once, or a status word that a thousand links share would take minutes.
    likeness = named.role, point.address, point.width, point.order, point.bits
    for address, key in places.items():
        for number in range(address.number, address.number + point.width):
            sharing = owners.setdefault((point.device, address.table, number), {})
            if other := next((each for each in sharing.values() if not _may_share(each, named)), None):
                where = Address(address.table, number)
                found = f'shares "{where}" ({where.modicon}) on "{point.device}" with {other.key}'
                remedy = "give each point registers of its own"
                if {other.role, named.role} <= _FLAGS and not address.is_bit:
                    remedy += ", or the same type and order and a bit of its own"
                yield Problem(f"{named.key}.{key}", f"{found}; {remedy}")
                return
            sharing.setdefault(likeness, named)
