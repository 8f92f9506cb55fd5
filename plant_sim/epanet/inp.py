"""The text of an .inp file: made fit for the engine, and the engine's complaints traced back to it.

A file does not say which code page it is in, and EPANET does not ask: to it an ID is up to 31 bytes. So a
byte that is not UTF-8 stays as it is, as a lone surrogate, and is taken for Windows-1252 only to be shown.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from controller.site.errors import Problem, SiteError
from controller.site.text import as_windows_1252, decode, decode_exactly, plain_spaces, read_bytes

LONGEST_LINE = 1000  # bytes; the engine reads what follows as a line of its own
_LONGEST_ID = 31  # bytes
_MOST_WORDS = 40  # on a line; the engine drops the rest without a word
# Drawing and water quality play no part here, so a fault in them need not stop anybody.
_UNUSED = ("TITLE", "COORD", "VERT", "LABEL", "BACK", "TAGS", "QUAL", "SOURCE", "REACT", "MIX", "REPORT")
_UNUSED_OPTIONS = ("HYDR", "MAP", "QUAL")  # the first two name files for the engine to read and write
_COMPLAINT = re.compile(r"^ *(?:Input )?Error (\d+): *(.*?):? *\n(?! *(?:Input )?Error \d)(.*)", re.MULTILINE)
_WORD = re.compile(r'"[^"]*"|\S+')
# This byte is a no-break space in the Windows code pages, but a letter in those of DOS and East Asia.
_A0, _OTHER = "\udca0", "[\udc80-\udc9f\udca1-\udcff]"
_A0_AS_LETTER = re.compile(f"{_A0}{_OTHER}{_OTHER}|{_OTHER}{_A0}{_OTHER}|{_OTHER}{_OTHER}{_A0}")
_INVISIBLE = re.compile(f"[{_A0}\udcad]")  # the second is a soft hyphen; a name may have neither


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def joined(words: Iterable[str]) -> str:
    """A quoted word with a space in it makes the engine read on into the remark, so it gets a blank one."""
    words = list(words)
    overrun = sum(len(encoded(word)) for word in words if " " in word)
    return " ".join(words) + (" ;" + " " * overrun if overrun else "")


@dataclass(frozen=True)
class Line:
    text: str
    """As it was saved."""
    section: str
    """In capitals, without the opening bracket."""
    words: tuple[str, ...]
    """Before any remark."""

    def is_data_of(self, *sections: str) -> bool:
        return bool(self.words) and self.section.startswith(sections) and not self.words[0].startswith("[")

    def starts(self, *keywords: str) -> bool:
        """The engine takes any word that begins with a keyword for it."""
        return bool(self.words) and self.words[0].upper().startswith(keywords)

    @property
    def is_used(self) -> bool:
        """By the hydraulics."""
        unused_option = self.section.startswith("OPTION") and self.starts(*_UNUSED_OPTIONS)
        return not (unused_option or self.section.startswith(_UNUSED))

    def for_engine(self) -> list[str]:
        """A long pattern takes several lines."""
        whole = joined(self.words)
        if not self.is_data_of("PATTERN") or (len(self.words) <= _MOST_WORDS and len(whole) < LONGEST_LINE):
            return [whole]
        name, *factors = self.words
        return [joined((name, *factors[at : at + 12])) for at in range(0, len(factors), 12)]


class ModelText:
    def __init__(self, path: Path) -> None:
        data = read_bytes(path)
        decode(data, path)  # refuses what is not text
        text = decode_exactly(data).rstrip("\0\x1a")
        self.newline = "\r\n" if "\r\n" in text else "\n"
        # Some pairs of bytes in a code page are UTF-8 by chance, and must not be read as that in a lone ID.
        self._encoding = "utf-8" if re.search("[^\0-\x7f\udc80-\udcff]", text) else "ascii"
        self.lines = list(_read(re.split(r"\r\n?|\n", text)))
        for number, line in enumerate(self.lines, 1):
            if line.is_used and max(len(encoded(part)) for part in line.for_engine()) > LONGEST_LINE:
                raise SiteError(path, [Problem(f"line {number}", "is too long for EPANET; shorten it")])
        if not any(line.starts("[JUNC", "[TANK", "[RESER") for line in self.lines):
            remedy = "in EPANET, choose File > Export > Network to get an .inp file"
            raise SiteError(path, [Problem("", f"has no [JUNCTIONS] or [TANKS] section; {remedy}")])

    def for_engine(self) -> bytes:
        """Only what the hydraulics need."""
        return encoded(
            "".join(f"{part}\n" for line in self.lines if line.is_used for part in line.for_engine())
        )

    def _shown(self, text: str) -> str:
        text = encoded(text).decode(self._encoding, "surrogateescape")
        return as_windows_1252(_INVISIBLE.sub("\ufffd", text))

    def names(self, ids: list[str]) -> list[str]:
        """The engine's IDs as a site file has them. Any that would look alike are spelt out in bytes."""
        shown = [one if one.isascii() else self._shown(one) for one in ids]
        count = Counter(shown)
        return [
            name if count[name] == 1 else encoded(one).decode("ascii", "backslashreplace")
            for one, name in zip(ids, shown, strict=True)
        ]

    def complaints(self, report: bytes) -> Iterator[Problem]:
        """What the engine's `report` says is wrong."""
        used = [(number, line) for number, line in enumerate(self.lines, 1) if line.is_used and line.words]
        numbers = {" ".join(self._shown(" ".join(line.words)).split()): number for number, line in used[::-1]}
        said = self._shown(report.decode("utf-8", "surrogateescape"))
        spaced = re.sub(r"\n(?= *(?:Input )?Error \d)", "\n\n", said + "\n")
        for code, fault, quoted in _COMPLAINT.findall(spaced):
            if code == "200":  # only says that there are others
                continue
            line, fault = " ".join(quoted.partition(";")[0].split()), " ".join(fault.split())
            remedy = "write decimals with a point in" if re.search(r"\d,\d", fault) else "mend"
            if code == "252":
                remedy = f"shorten it to {_LONGEST_ID} bytes, where a letter in UTF-8 takes up to 4, in"
            if line in numbers:
                yield Problem(f"line {numbers[line]}", f"{fault}; {remedy}: {line[:120]}")
            else:
                yield Problem("", f"{fault}; mend it in EPANET")


def _read(texts: list[str]) -> Iterator[Line]:
    section, bare = "TITLE", "\n".join(text.partition(";")[0] for text in texts)
    if not _A0_AS_LETTER.search(bare):
        bare = bare.replace(_A0, " ")
    for text, data in zip(texts, unicodedata.normalize("NFC", plain_spaces(bare)).split("\n"), strict=True):
        words = tuple(_WORD.findall(data))
        if words and words[0].startswith("["):
            section = words[0][1:].upper()
        yield Line(text=text, section=section, words=words)
