"""How far the cells of a sheet reach, found before it is opened.

calamine holds a sheet as a full rectangle, and ends the process if that does not fit in memory.
One stray cell in a far corner is enough.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO
from xml.etree import ElementTree

from bmsim.errors import InputError
from bmsim.limits import check_memory

_BYTES_A_CELL = 32
_SMALL = 10_000_000  # A rectangle of so many cells is opened however empty it is.
_SPARSE = 20
_BLOCK = 4_000_000
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?(?<=\s)r=["']([A-Z]{1,4})(\d{1,9})["'][^<>]*(?<!/)>(?!</)""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_XLSX_INDEX = ("workbook.xml", "_rels/workbook.xml.rels")
# A workbook of another kind, or a damaged one, is left for calamine to open or to refuse.
_OTHER_OR_DAMAGED = (
    LookupError,
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    RuntimeError,
    EOFError,
    OSError,
)


@dataclass
class _Extent:
    """The number of filled cells, and the (row, column) of the lowest one and of the one furthest right."""

    filled: int = 0
    lowest: tuple[int, int] = (0, 0)
    rightmost: tuple[int, int] = (0, 0)

    def add(self, row: int, column: int, cells: int) -> None:
        self.filled += cells
        self.lowest = max(self.lowest, (row, column))
        self.rightmost = max(self.rightmost, (row, column), key=lambda cell: cell[::-1])

    def check(self, place: str) -> None:
        area = self.lowest[0] * self.rightmost[1]
        if area > max(_SMALL, _SPARSE * self.filled):
            cells = " and ".join(dict.fromkeys(map(_reference, (self.lowest, self.rightmost))))
            raise InputError(
                f"{place} has {self.filled:,} filled cells, but they reach as far as {cells}. "
                "Delete what lies outside the table, or copy the table to a new workbook."
            )
        check_memory(area * _BYTES_A_CELL, place, "Save it as CSV.")


def check_ods(data: bytes, source: str) -> None:
    """Every sheet, since opening such a workbook reads them all."""
    with suppress(*_OTHER_OR_DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name, extent in _ods_extents(archive.open("content.xml")):
            extent.check(f"{source}, sheet {name!r}")


def check_xlsx(data: bytes, source: str, sheet: str) -> None:
    with suppress(*_OTHER_OR_DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _xlsx_extent(archive.open(_xlsx_part(archive, sheet))).check(f"{source}, sheet {sheet!r}")


def _xlsx_part(archive: zipfile.ZipFile, sheet: str) -> str:
    """The file in the archive that holds a sheet."""
    book, links = (ElementTree.fromstring(archive.read(f"xl/{part}")) for part in _XLSX_INDEX)
    entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
    identifier = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
    target = {link.get("Id"): link.get("Target", "") for link in links}[identifier]
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _xlsx_extent(part: IO[bytes]) -> _Extent:
    """The size that a sheet declares counts cells that are only formatted, or is missing. So look at each cell."""
    extent, rest = _Extent(), b""
    while block := part.read(_BLOCK):
        text, _, rest = (rest + block).rpartition(b"row>")
        if cells := _FILLED_CELL.findall(text):
            last_rows = dict(cells)  # Rows are stored in order.
            extent.filled += len(cells)
            for letters, row in last_rows.items():
                extent.add(int(row), _column_number(letters), 0)
    return extent


def _ods_extents(content: IO[bytes]) -> Iterator[tuple[str, _Extent]]:
    extent, row = _Extent(), 0
    for _, element in ElementTree.iterparse(content):
        if element.tag == f"{_ODS}table-row":
            rows, column = _repeats(element, "rows"), 0
            row += rows
            for cell in element:
                column += _repeats(cell, "columns")
                if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                    extent.add(row, column, rows * _repeats(cell, "columns"))
            element.clear()
        elif element.tag == f"{_ODS}table":
            yield element.get(f"{_ODS}name", ""), extent
            extent, row = _Extent(), 0


def _repeats(element: ElementTree.Element, what: str) -> int:
    times = element.get(f"{_ODS}number-{what}-repeated", "1")
    return int(times) if re.fullmatch("[0-9]{1,12}", times) else 1


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _reference(cell: tuple[int, int]) -> str:
    """As in XFD6000."""
    (row, column), letters = cell, ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"
