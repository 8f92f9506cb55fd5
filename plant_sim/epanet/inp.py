"""The text of an .inp file: made fit for the engine, and the engine's complaints traced back to it."""

import re
from collections.abc import Iterator
from pathlib import Path

from controller.site.errors import Problem, SiteError
from controller.site.text import plain_spaces, read_text

_LONGEST_LINE = 1000  # bytes; the engine reads what follows as a line of its own
_MOST_WORDS = 40  # on a line; the engine drops the rest without a word
# Drawing and water quality play no part here, so a fault in them need not stop anybody.
_UNUSED = ("TITLE", "COORD", "VERT", "LABEL", "BACK", "TAGS", "QUAL", "SOURCE", "REACT", "MIX", "REPORT")
_UNUSED_OPTIONS = ("HYDR", "MAP", "QUAL")  # the first two name files for the engine to read and write
_COMPLAINT = re.compile(r"^ *(?:Input )?Error (\d+): *(.*?):? *\n(?! *(?:Input )?Error \d)(.*)", re.MULTILINE)


def read_lines(path: Path) -> list[str]:
    """One entry for each line of the file, with only what the hydraulics need."""
    lines, section = [], "TITLE"
    for number, line in enumerate(plain_spaces(read_text(path)).split("\n"), 1):
        line = " ".join(line.partition(";")[0].split())
        if line.startswith("["):
            section = line[1:].upper()
        unused = section.startswith("OPTION") and line.upper().startswith(_UNUSED_OPTIONS)
        if unused or section.startswith(_UNUSED):
            line = ""
        elif section.startswith("PATTERN"):
            line = _folded(line)
        elif len(line.encode()) > _LONGEST_LINE:
            raise SiteError(path, [Problem(f"line {number}", "is too long for EPANET; shorten it")])
        lines.append(line)
    if not any(line.upper().startswith(("[JUNC", "[TANK", "[RESER")) for line in lines):
        remedy = "in EPANET, choose File > Export > Network to get an .inp file"
        raise SiteError(path, [Problem("", f"has no [JUNCTIONS] or [TANKS] section; {remedy}")])
    return lines


def _folded(pattern: str) -> str:
    name, *factors = re.findall(r'"[^"]*"|\S+', pattern) or [""]
    if len(factors) < _MOST_WORDS and len(pattern) < _LONGEST_LINE:
        return pattern
    return "\n".join(" ".join((name, *factors[at : at + 12])) for at in range(0, len(factors), 12))


def complaints(report: str, lines: list[str]) -> Iterator[Problem]:
    """What the engine's `report` says is wrong with `lines`."""
    numbers = {line: number for number, line in reversed(list(enumerate(lines, 1))) if line}
    spaced = re.sub(r"\n(?= *(?:Input )?Error \d)", "\n\n", report + "\n")
    for code, fault, quoted in _COMPLAINT.findall(spaced):
        if code == "200":  # only says that there are others
            continue
        line, fault = " ".join(quoted.split()), " ".join(fault.split())
        remedy = "write decimals with a point in" if re.search(r"\d,\d", fault) else "mend"
        if line in numbers:
            yield Problem(f"line {numbers[line]}", f"{fault}; {remedy}: {line[:120]}")
        else:
            yield Problem("", f"{fault}; mend it in EPANET")
