"""Finds one column in a CSV or xlsx file, under whatever titles and beside whatever else."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from controller.site.errors import Problem, SiteError, suggest
from controller.site.install_hint import pip_command
from controller.site.text import MAX_BYTES, decode, plain_spaces, read_bytes

MAX_TITLE_ROWS = 100
MAX_CELLS = 10_000_000
_MAX_UNPACKED = 8 * MAX_BYTES

Row: TypeAlias = Sequence[object]


def refusal(path: Path, message: str, row: int | None = None) -> SiteError:
    return SiteError(path, [Problem(f"row {row}" if row else "", message)])


@dataclass(frozen=True)
class Column:
    heading: str
    index: int
    headings: Row
    rows: list[tuple[int, Row]]
    """Those below the headings that are not empty, each with its number in the file."""
    separator: str
    """Empty for a workbook."""

    def cells(self, rows: list[tuple[int, Row]]) -> list[tuple[int, object]]:
        return [(number, row[self.index] if self.index < len(row) else None) for number, row in rows]

    @property
    def unit_texts(self) -> list[str]:
        """What may state its unit: the brackets that end its heading, and the cell below that."""
        return [split_heading(self.heading)[1], *(str(cell) for _, cell in self.cells(self.rows[:1]))]


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _folded(cell: object) -> str:
    return "".join(unicodedata.normalize("NFKC", str(cell)).casefold().split())


def split_heading(heading: str) -> tuple[str, str]:
    """ "North (L/s)" is "North" and "L/s"."""
    match = re.fullmatch(
        r"(.*)[(\[]([^()\[\]]*)[)\]]", unicodedata.normalize("NFKC", heading).strip(), re.DOTALL
    )
    return (match[1], match[2]) if match else (heading, "")


def _unwrapped(text: str) -> str:
    """A spreadsheet that expects another separator takes each line as one cell, and saves it in quotes."""
    wrapped = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
    top = [line for line in text.split("\n", MAX_TITLE_ROWS)[:MAX_TITLE_ROWS] if line]
    if not all(map(wrapped.fullmatch, top)):
        return text
    return wrapped.sub(lambda line: line[1].replace('""', '"'), text)


class Book:
    """The sheets of a workbook; or a text file, read in each of the ways that it may be separated."""

    def __init__(self, path: Path) -> None:
        self.path = path
        data = read_bytes(path)
        if not data.strip():
            raise refusal(path, "is empty; is it the right file?")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise refusal(path, "is an old .xls workbook, or has a password; save it as .xlsx or CSV")
        self._sheets = self._read_workbook(data) if data.startswith(b"PK\x03\x04") else None
        self._text = _unwrapped(plain_spaces(decode(data, path))) if self._sheets is None else ""
        self._split: dict[str, list[Row]] = {}

    def _read_workbook(self, data: bytes) -> dict[str, list[Row]]:
        try:
            from openpyxl import load_workbook
        except ImportError:
            remedy = f"save it as CSV, or install the reader with: {pip_command('openpyxl')}"
            raise refusal(self.path, f"is a workbook; {remedy}") from None
        try:
            if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED:
                raise refusal(self.path, f"unpacks to over the limit of {_MAX_UNPACKED >> 20} MiB; split it")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which play no part
                with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                    for sheet in book.worksheets:
                        sheet.reset_dimensions()  # some programs write them wrong
                    return {s.title: self._limited(s.iter_rows(values_only=True)) for s in book.worksheets}
        except SiteError:
            raise
        except Exception:  # a damaged workbook can fail in any of zipfile, zlib, XML and openpyxl
            raise refusal(self.path, "is not a readable .xlsx workbook; save it as .xlsx or CSV") from None

    def _limited(self, rows: Iterable[Row]) -> list[Row]:
        kept, cells = [], 0
        for row in rows:
            kept.append(row)
            if (cells := cells + len(row) + 1) > MAX_CELLS:
                raise refusal(self.path, f"has more than the limit of {MAX_CELLS:,} cells; split it")
        return kept

    def _rows(self, separator: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(self._text), delimiter=separator, skipinitialspace=True)
        try:
            yield from reader
        except csv.Error:
            raise refusal(self.path, "has a quote that is never closed, or is not CSV; mend it") from None

    def _tops(self, sheet: str | None) -> dict[str, list[Row]]:
        """The first rows of each sheet, or with each separator."""
        if self._sheets is None:
            if sheet is not None:
                raise refusal(self.path, "is not a workbook, so it has no sheets; remove the key sheet")
            tops = {}
            for separator in "\t;|,":  # the comma last, since it may mark decimals
                with suppress(SiteError):
                    tops[separator] = list(islice(self._rows(separator), MAX_TITLE_ROWS + 1))
            return tops
        names = [name for name in self._sheets if sheet is None or _folded(name) == _folded(sheet)]
        if sheet is not None and not names:
            raise refusal(self.path, f'has no sheet "{sheet}"; {suggest(sheet, self._sheets)}')
        return {name: self._sheets[name][: MAX_TITLE_ROWS + 1] for name in names}

    def column(self, name: str, sheet: str | None) -> Column:
        tops = self._tops(sheet)
        for find in (_find, _find_unjoined):
            if found := {key: place for key, top in tops.items() if (place := find(name, top))}:
                break
        else:
            headings = _likely_headings(tops.values())
            remedy = suggest(name, headings) if headings else "add a row of headings above the readings"
            raise refusal(self.path, f'has no column "{name}" in its first {MAX_TITLE_ROWS} rows; {remedy}')
        if self._sheets is not None and len(found) > 1:
            remedy = f'say which, such as sheet = "{next(iter(found))}"'
            raise refusal(self.path, f'has a column "{name}" on the sheets {", ".join(found)}; {remedy}')
        key, (top, places) = next(iter(found.items()))
        if len(places) > 1:
            raise refusal(
                self.path, f'has {len(places)} columns "{name}"; give each its own heading', top + 1
            )
        if self._sheets is None and key not in self._split:
            self._split[key] = self._limited(self._rows(key))
        rows = (self._sheets or self._split)[key]
        below = [(n, row) for n, row in enumerate(rows[top + 1 :], top + 2) if not all(map(is_blank, row))]
        return Column(
            str(rows[top][places[0]]).strip(), places[0], rows[top], below, "" if self._sheets else key
        )


def _find(name: str, rows: list[Row]) -> tuple[int, list[int]] | None:
    """The row of headings, and where in it `name` stands. A title may name it too, so the last counts."""
    for number, row in reversed(list(enumerate(rows))):
        cells = {at: str(cell) for at, cell in enumerate(row) if not is_blank(cell)}
        is_data = any(re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", cell) for cell in cells.values())
        if len(row) > 1 and not is_data:
            exact = [at for at, cell in cells.items() if _folded(cell) == _folded(name)]
            loose = [at for at, cell in cells.items() if _folded(split_heading(cell)[0]) == _folded(name)]
            if exact or loose:
                return number, exact or loose
    return None


def _find_unjoined(name: str, rows: list[Row]) -> tuple[int, list[int]] | None:
    """As `_find`, where "Day-ahead price" may be "day_ahead_price". Between digits, such marks do count."""
    joints = re.compile(r"(?<=[^\W\d])[-_](?=[^\W\d])")
    rows = [[joints.sub("", cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    return _find(joints.sub("", name), rows)


def _likely_headings(tops: Iterable[list[Row]]) -> list[str]:
    def words(row: Row) -> list[str]:
        return [cell.strip()[:60] for cell in row if isinstance(cell, str) and re.match(r"\s*[^\W\d]", cell)]

    return max((words(row) for top in tops for row in top), key=len, default=[])
