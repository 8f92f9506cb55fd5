"""Writes a run back into the user's model as timed controls, so that plain EPANET can repeat it.

The model's text is edited, as the engine would round its numbers and drop its remarks if it saved it.
What is taken out stays in the file as a remark.
"""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile

from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.inp import LONGEST_LINE, Line, encoded, joined

_TAKEN_OUT = ";taken out by Stillwell: "
# The replay states these anew, but for the option that would have EPANET read saved results.
_OVERRULED = {"TIME": ("DURA", "HYDR", "RULE", "QUAL"), "OPTION": ("UNBA", "HYDR")}


class Replay:
    def __init__(self, engine: Engine, step: int) -> None:
        """Call at time 0. `step` is the run's longest, in seconds. `text` works after the engine closes."""
        self._engine, self._step = engine, step
        self._settings: dict[tuple[int, int], str] = {}
        """By time and link."""
        self._ids = [engine.call(en.getlinkid, number + 1) for number in range(len(engine.link_ids))]
        tanks = (engine.node_types == en.TANK).nonzero()[0].tolist()
        ids = [encoded(engine.call(en.getnodeid, tank + 1)) for tank in tanks]
        self._levels = dict(zip(ids, engine.node_values(tanks, en.TANKLEVEL).tolist(), strict=True))
        # Unless they are stated, these follow from the hydraulic step, which the replay changes.
        self._steps = {
            name: min(max(engine.call(en.gettimeparam, code), 1), self._step)
            for name, code in (("Rule", en.RULESTEP), ("Quality", en.QUALSTEP))
        }
        self._extra_trials = int(engine.call(en.getoption, en.UNBALANCED))

    def note(self, link: int, setting: float | None) -> None:
        """The link has just been given this setting, or been closed for None."""
        fully_open = 1.0 if self._engine.link_types[link] == en.PUMP else en.SET_OPEN
        word = "CLOSED" if setting is None else "OPEN" if setting == fully_open else f"{setting:.10g}"
        self._settings[self._engine.time, link] = word

    def text(self) -> bytes:
        """In the model's own code page, or else in UTF-8."""
        source = self._engine.text
        driven = {encoded(self._ids[link]) for _, link in self._settings}
        lines = list(takewhile(lambda line: not line.starts("[END"), source.lines))
        edits = dict(_rule_edits(lines, driven))
        for number, line in enumerate(lines):
            if (words := self._edit(line, driven)) is not None:
                edits[number] = words
        kept = [
            part
            for number, line in enumerate(lines)
            for part in (_edited(line, edits[number]) if number in edits else _unchanged(line))
        ]
        return encoded(source.newline.join((*kept, *self._additions(), "")))

    def _edit(self, line: Line, driven: set[bytes]) -> list[str] | None:
        """The line's new words, which are none to take it out; None to leave it."""
        words = list(line.words)
        if line.is_data_of("CONTROL") and _id(words[1]) in driven:
            return []
        if line.is_data_of("PUMP") and _id(words[0]) in driven:
            for at in reversed(range(3, len(words) - 1, 2)):
                if words[at].upper().startswith("PATT"):
                    del words[at : at + 2]
        elif line.is_data_of("TANK") and (level := self._levels.get(_id(words[0]))) is not None:
            if not math.isclose(level, float(words[2]), abs_tol=1e-8):
                words[2] = f"{round(level, 8):.12g}"
        elif any(line.is_data_of(section) and line.starts(*keys) for section, keys in _OVERRULED.items()):
            return []
        return None if words == list(line.words) else words

    def _additions(self) -> Iterator[str]:
        yield from ("[TIMES]", f" Duration {_clock(self._engine.time)}")
        for name, seconds in {"Hydraulic": self._step, **self._steps}.items():
            yield f" {name} Timestep {_clock(seconds)}"
        yield from ("", "[OPTIONS]", f" Unbalanced Continue {self._extra_trials}")
        yield from ("", "[CONTROLS]", ";What Stillwell did. Times are in hours.")
        for (time, link), setting in self._settings.items():
            name = f'"{self._ids[link]}"' if " " in self._ids[link] else self._ids[link]
            yield f" {joined(('LINK', name, setting, 'AT', 'TIME', _hours(time)))} ;{_clock(time)}"
        yield from ("", "[END]")


def _id(word: str) -> bytes:
    return encoded(word.strip('"') if word.startswith('"') else word)


def _clock(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _hours(seconds: int) -> str:
    """EPANET turns a control's time into hours and then cuts it down to whole seconds, which can lose one."""
    return f"{(seconds + 0.1) / 3600:.6f}" if seconds % 900 else f"{seconds / 3600:.12g}"


def _unchanged(line: Line) -> Iterable[str]:
    """Plain EPANET is stricter than our reader about spaces and long lines."""
    data, plain = line.text.partition(";")[0], line.for_engine()
    is_plain = len(plain) == 1 and re.findall(r"[^ \t]+", data) == list(line.words)
    if len(encoded(line.text)) < LONGEST_LINE and (is_plain or not line.is_used):
        return [line.text]
    return plain if line.is_used or len(encoded(plain[0])) < LONGEST_LINE else []


def _edited(line: Line, words: list[str]) -> Iterator[str]:
    yield _TAKEN_OUT + line.text.strip()[:200]
    if words:
        yield f" {joined(words)}"


def _rule_edits(lines: list[Line], driven: set[bytes]) -> Iterator[tuple[int, list[str]]]:
    rules: list[dict[int, Line]] = []
    for number, line in enumerate(lines):
        if line.is_data_of("RULE"):
            if line.starts("RULE"):
                rules.append({})
            rules[-1][number] = line
    for rule in rules:
        yield from _without_actions(rule, driven).items()


def _without_actions(rule: dict[int, Line], driven: set[bytes]) -> dict[int, list[str]]:
    """The edits, by line, that take a rule's actions off the driven links."""
    branches: dict[str, list[int]] = {}
    for number, line in rule.items():
        if line.starts("THEN", "ELSE"):
            branches[line.words[0][:4].upper()] = branch = [number]
        elif branches and line.starts("AND"):
            branch.append(number)
    edits: dict[int, list[str]] = {}
    for keyword, numbers in branches.items():
        edits |= {number: [] for number in numbers if _id(rule[number].words[2]) in driven}
        first = next((number for number in numbers if number not in edits), numbers[0])
        if first != numbers[0]:
            edits[first] = [keyword, *rule[first].words[1:]]
    emptied = [all(edits.get(number) == [] for number in numbers) for numbers in branches.values()]
    if edits and all(emptied):
        return {number: [] for number in rule}
    if edits and emptied[0]:  # a rule must have a THEN, and this one does nothing
        first = branches["THEN"][0]
        edits[first] = [*rule[first].words[:3], "STATUS", "IS", "ACTIVE"]
    return edits
