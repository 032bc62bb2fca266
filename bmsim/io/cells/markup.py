"""What calamine does not tell of a sheet: how it looks, which cells hold no true value, and how far it reaches.

`xlsx.py` and `ods.py` read these facts from the XML of their formats.

calamine holds a sheet as a full rectangle, and ends the process if that does not fit in memory. One stray cell in a
far corner is enough, so the reach is checked before the sheet is opened.
"""

import zipfile
import zlib
from collections import defaultdict
from dataclasses import dataclass, field
from xml.etree import ElementTree

from bmsim.errors import InputError
from bmsim.limits import check_memory

UNSAVED = "(a formula with no saved value)"
RECALCULATE = (
    "Open the workbook in a spreadsheet, recalculate it and save it. LibreOffice keeps the stand-in zeros unless it "
    "is told to recalculate all, with Data > Calculate > Recalculate Hard."
)
# A workbook of another kind, or a damaged one, is left for calamine to open or to refuse.
OTHER_OR_DAMAGED = LookupError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, RuntimeError, EOFError, OSError
LONGEST_SHEET = 2**20
WIDEST_SHEET = 2**14

Corner = tuple[int, int]  # A row and a column, counted from 0.
ByColumnAndRow = dict[int, dict[int, str]]

_BYTES_A_CELL = 32
_SMALL = 10_000_000  # A rectangle of so many cells is opened however empty it is.
_SPARSE = 20  # A larger one is refused if fewer than one in so many of its cells are filled.


@dataclass
class Markup:
    """Rows and columns count from 0."""

    # What a cell shows where calamine gives no true value: an error such as #N/A, or `UNSAVED`.
    texts: ByColumnAndRow = field(default_factory=lambda: defaultdict(dict))
    per_cent_formats: ByColumnAndRow = field(default_factory=lambda: defaultdict(dict))
    doubtful_zeros: set[int] = field(default_factory=set)  # Columns whose formulas may never have been calculated.
    hidden: set[int] = field(default_factory=set)
    merged: list[tuple[Corner, Corner]] = field(default_factory=list)
    filled: int = 0
    lowest: Corner = (0, 0)
    rightmost: Corner = (0, 0)

    def reach(self, row: int, column: int) -> None:
        self.lowest = max(self.lowest, (row, column))
        self.rightmost = max(self.rightmost, (row, column), key=lambda cell: cell[::-1])

    def check_reach(self, place: str) -> None:
        area = (self.lowest[0] + 1) * (self.rightmost[1] + 1)
        if area > max(_SMALL, _SPARSE * self.filled):
            corners = dict.fromkeys([self.lowest, self.rightmost])
            cells = " and ".join(f"{column_letters(column)}{row + 1}" for row, column in corners)
            raise InputError(
                f"{place} has {self.filled:,} filled cells, but they reach as far as {cells}. "
                "Delete what lies outside the table, or copy the table to a new workbook."
            )
        check_memory(area * _BYTES_A_CELL, place, "Save it as CSV.")


def column_letters(column: int) -> str:
    from openpyxl.utils import get_column_letter  # Slow to import, and only messages need it.

    return get_column_letter(min(column + 1, WIDEST_SHEET))
