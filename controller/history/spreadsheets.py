"""CSV that a spreadsheet reads as it was meant."""

import csv
import io
from collections.abc import Iterable

MARK = "\ufeff"
"""Without it at the start, Excel does not take the file for UTF-8."""


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{cell}"
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()
