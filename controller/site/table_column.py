"""The keys that find one column of a CSV or xlsx file, and say how to read it."""

from typing import Annotated, Literal

from controller.site import fields as f
from controller.site.sections import Section


class TableColumn(Section):
    file: f.File
    column: f.Name
    """Its heading. A unit in brackets at the end may be left out."""
    sheet: f.Name | None = None
    """Of a workbook. Default: the one that has the column."""
    dates: Annotated[Literal["day-first", "month-first"], f.lower_case] | None = None
    """Needed only where the file does not tell."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only where the file does not tell."""
