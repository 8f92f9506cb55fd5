"""The registers that show states: statuses, `running` points and level switches, several to a word.

A site may say only which values mean "ready", so each word is given the value that tells the most of its
points the truth. Unless the site lists their values too, a trip sets the bits that a status wants clear, and
local control clears the others.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from controller.arrays import Ints, Words
from controller.modbus.codec import encode
from controller.site.points import Point, Status


class State(IntEnum):
    OFF = 0
    """For a status: under local control."""
    ON = 1
    """For a status: ready."""
    TRIPPED = 2


def _on_the_wire(point: Point, value: int, kind: str) -> int:
    """The point's registers as one number, so that points of any type and order can be combined."""
    return int.from_bytes(encode([value], kind, point.order).astype(">u2").tobytes())


def bit_of(point: Point, bit: int) -> int:
    return _on_the_wire(point, 1 << bit, f"uint{16 * point.width}")


class _Flag:
    def __init__(self, point: Point) -> None:
        self._point, whole = point, (1 << 16 * point.width) - 1
        self.mask = self._pattern(point.bits >> (point.bit or 0)) if point.bits else whole
        self.ready = [self._pattern(value) for value in point.ready] if isinstance(point, Status) else []
        self._named: dict[int, list[int]] = {}
        if isinstance(point, Status):
            lists = {State.OFF: point.local, State.TRIPPED: point.tripped}
            self._named = {state: list(map(self._pattern, values)) for state, values in lists.items()}

    def _pattern(self, value: int) -> int:
        point = self._point
        if point.bits:
            return _on_the_wire(point, value << (point.bit or 0), f"uint{16 * point.width}")
        return _on_the_wire(point, value, point.type)

    def is_on(self, word: int) -> bool:
        return word & self.mask in self.ready if self.ready else bool(word & self.mask)

    def spellings(self, state: int) -> Iterator[int]:
        """Of its own bits, the likeliest first."""
        if self.ready and state == State.ON:
            yield from self.ready
            return
        yield from self._named.get(state, ())
        others = {value for other, values in self._named.items() if other != state for value in values}
        # On a single bit, the other state's value is the only one that does not say ready.
        yield from sorted(self._guesses(state), key=others.__contains__)

    def _guesses(self, state: int) -> Iterator[int]:
        if self._point.bits:
            yield self.mask if state else 0
            bits = [1 << n for n in range(self.mask.bit_length()) if self.mask >> n & 1]
            yield from (value ^ bit for value in (*self.ready, 0) for bit in bits)
        else:
            first = int(state == State.ON)
            yield from map(self._pattern, range(first, 2 if self._point.type == "bool" else 256))


def _compose(flags: Sequence[_Flag], states: Sequence[int]) -> int:
    def faults(word: int) -> int:
        # To show as ready what is not is worse than any number of the other mistakes.
        return sum(
            (len(flags) if flag.ready and state != State.ON else 1)
            * (flag.is_on(word) != (state == State.ON))
            for flag, state in zip(flags, states, strict=True)
        )

    word = 0
    for flag, state in zip(flags, states, strict=True):
        word |= next(flag.spellings(state), 0)
    for flag, state in zip(flags, states, strict=True):
        for spelling in flag.spellings(state):
            if not faults(word):
                return word
            word = min(word, word & ~flag.mask | spelling, key=faults)
    return word


class StatusWords:
    def __init__(self, points: Sequence[Point], places: Sequence[int]) -> None:
        self._flags = [_Flag(point) for point in points]
        self._spans = [(place, point.width) for point, place in zip(points, places, strict=True)]
        self._sharing: dict[tuple[int, int], list[int]] = {}
        for number, span in enumerate(self._spans):
            self._sharing.setdefault(span, []).append(number)
        self._states: Ints = np.full(len(points), -1)
        self._warnings: dict[int, int] = {}

    def show(self, image: Words, states: Ints, warnings: dict[int, int]) -> None:
        """`warnings` are further bits to set, from `bit_of`, by the number of a point in their word."""
        changed = set(np.flatnonzero(states != self._states).tolist())
        if warnings != self._warnings:
            changed |= {*warnings, *self._warnings}
        for place, width in {self._spans[number] for number in changed}:
            sharing = self._sharing[place, width]
            word = int.from_bytes(image[place : place + width].astype(">u2").tobytes())
            for number in sharing:
                word &= ~(self._flags[number].mask | self._warnings.get(number, 0))
            word |= _compose([self._flags[number] for number in sharing], states[sharing].tolist())
            for number in sharing:
                word |= warnings.get(number, 0)
            image[place : place + width] = np.frombuffer(word.to_bytes(2 * width), ">u2")
        self._states, self._warnings = states, warnings
