"""Reads a column of numbers. One decimal mark holds for all of it."""

import math
import re
import unicodedata
from pathlib import Path

from controller.tables.sheets import is_blank, refusal

# After the words come a spreadsheet's error values, in any language: #N/A, #DIV/0!, #WERT!, Err:502.
_MISSING = re.compile(r"nan|na|n/[ae]|null|none|--?|[\u2013\u2014?]|#[^\s\d]\S*|err:\d{3}", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?(?<=[\d.,])([eE][-+]?\d+)?"
    )
    for mark, group in _OTHER.items()
}


def _text(cell: object) -> str:
    return (
        unicodedata.normalize("NFKC", str(cell))
        .strip()
        .lstrip("'")
        .replace("\u2212", "-")
        .replace("\u2019", "'")[:60]
    )


def _value(text: str, mark: str) -> float | None:
    if not _WRITTEN_WITH[mark].fullmatch(text) or not re.match(r"[-+]?[.,]?\d", text):
        return None
    value = float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def _mark(path: Path, texts: list[tuple[int, str]], usual: str | None) -> str:
    doubtful = None
    for row, text in texts:
        point, comma = _value(text, "."), _value(text, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if point != comma and doubtful is None and not (usual and usual in text):
            doubtful = row, text
    if doubtful:
        remedy = 'add decimal = "." or decimal = "," to say which marks decimals'
        raise refusal(
            path, f'"{doubtful[1]}" is ambiguous: its mark may group thousands; {remedy}', doubtful[0]
        )
    return usual or "."


def read_numbers(
    path: Path, cells: list[tuple[int, object]], decimal: str | None, separator: str
) -> list[float]:
    """NaN for a gap. `cells` each have their row's number."""
    texts = {
        row: _text(cell)
        for row, cell in cells
        if type(cell) not in (int, float) and not is_blank(cell) and not _MISSING.fullmatch(_text(cell))
    }
    # Where commas separate the cells, "1.234" is not a thousand and more.
    mark = decimal or _mark(path, list(texts.items()), "." if separator == "," else None)
    values = []
    for row, cell in cells:
        if row not in texts:
            values.append(float(cell) if isinstance(cell, int | float) else math.nan)
        elif (value := _value(texts[row], mark)) is not None:
            values.append(value)
        elif _value(texts[row], _OTHER[mark]) is not None:
            raise refusal(
                path, f'"{texts[row]}" does not have "{mark}" as its decimal mark; use one mark', row
            )
        else:
            raise refusal(path, f'"{texts[row]}" is not a number; mend it, or leave the cell empty', row)
    return values
