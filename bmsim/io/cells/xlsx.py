"""The markup of a sheet in an xlsx file, in one pass of an XML parser.

    <row r="2" hidden="1">                    a row. Without r it follows the last
      <c r="A2" s="3" t="e">                  a cell, with its style and type. Without r it follows the last
        <f>VLOOKUP(...)</f> <v>#N/A</v>       its formula, and the value that was saved with it

openpyxl reads the same facts, and the tests hold this module to it. But it builds an object for every cell, and
gives a formula or its value but not both, so that two slow passes would be needed.
"""

import io
import re
import zipfile
from collections import defaultdict
from contextlib import suppress
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from bmsim.errors import InputError
from bmsim.io.cells.markup import OTHER_OR_DAMAGED, UNSAVED, Markup

_TRUE = ("1", "true")  # XML Schema has both spellings.
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
_DIGITS = "0123456789"
_BLOCK = 2**20  # Bytes given to the parser at a time.

Attributes = dict[str, str]


def xlsx_markup(data: bytes, sheet: str, place: str) -> Markup | None:
    """None for a workbook of another kind."""
    with suppress(*OTHER_OR_DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        asks_to_recalculate = any(each.get("fullCalcOnLoad") in _TRUE for each in book.iterfind("{*}calcPr"))
        scan = _SheetScan(_per_cent_formats(archive))
        try:
            scan.read(archive.open(_part_of(archive, book, sheet)))
        except (expat.ExpatError, ValueError) as error:
            raise InputError(f"{place} is damaged ({str(error)[:100]}). Save it again from a spreadsheet.") from None
        return scan.finished(asks_to_recalculate)
    return None


class _ColumnNumbers(dict[str, int]):
    """From letters to a number, counted from 0. Each is worked out once."""

    def __missing__(self, letters: str) -> int:
        if not re.fullmatch("[A-Za-z]{1,6}", letters):
            raise ValueError(f"a cell has the column {letters!r}")
        number = 0
        for letter in letters.upper():
            number = 26 * number + ord(letter) - ord("A") + 1
        self[letters] = number - 1
        return number - 1


class _SheetScan:
    """A call from the parser into Python is the main cost. So a plain cell gets one for each element that opens,
    and the parser reports text and closing tags only within the cells that hold a formula or an error."""

    def __init__(self, per_cent_formats: dict[str, str]) -> None:
        self.markup = Markup()
        self.formats = per_cent_formats
        self.parser = expat.ParserCreate(namespace_separator=" ", intern=None)  # Interning names only costs time.
        self.column_numbers = _ColumnNumbers()

        # Where the parser is.
        self.row = -1
        self.row_is_hidden = False
        self.cell: Attributes = {}
        self.cell_row = -1
        self.column = -1
        self.has_formula = False
        self.value: list[str] | None = None

        # What it has found.
        self.last_row_by_column: dict[int, int] = {}
        self.zero_rows_by_column: dict[int, list[int]] = defaultdict(list)  # Of formulas that give 0 or empty text.
        self.calculated_columns: set[int] = set()  # Where a formula gives anything else.

    def read(self, part: IO[bytes]) -> None:
        self.parser.StartElementHandler = self._open_root
        while block := part.read(_BLOCK):
            self.parser.Parse(block, False)
        self.parser.Parse(b"", True)

    def finished(self, asks_to_recalculate: bool) -> Markup:
        """Libraries that cannot calculate save 0 for every formula, and ask the spreadsheet to do so on loading.

        Some ask for that though they saved true values. A formula with any other value shows it.
        """
        for column, row in self.last_row_by_column.items():
            self.markup.reach(row, column)
        only_zeros = not self.calculated_columns
        if asks_to_recalculate and only_zeros:
            for column, rows in self.zero_rows_by_column.items():
                self.markup.texts[column].update(dict.fromkeys(rows, UNSAVED))
        elif asks_to_recalculate or only_zeros:  # LibreOffice saves the stand-ins again, but not the request.
            self.markup.doubtful_zeros = set(self.zero_rows_by_column) - self.calculated_columns
        return self.markup

    def _open_root(self, name: str, _: Attributes) -> None:
        """Transitional and strict files have different namespaces, and extensions reuse names in others."""
        namespace = name.removesuffix("worksheet")
        self.row_tag = f"{namespace}row"
        self.cell_tag = f"{namespace}c"
        self.formula_tag = f"{namespace}f"
        self.value_tag = f"{namespace}v"
        self.text_tag = f"{namespace}is"
        self.parser.StartElementHandler = self._open

    def _open(self, name: str, attributes: Attributes) -> None:
        """The commonest elements are tried first, and a cell is placed here to save a further call."""
        if name == self.cell_tag:
            self.cell = attributes
            if reference := attributes.get("r"):
                letters = reference.rstrip(_DIGITS)
                self.column = self.column_numbers[letters]
                self.cell_row = int(reference[len(letters) :]) - 1
            else:
                self.column += 1
                self.cell_row = self.row
        elif name == self.value_tag:
            if self.has_formula or self.cell.get("t") == "e":
                self._open_watched_value()
            if not self.has_formula:
                self._count_cell()
        elif name == self.row_tag:
            self._open_row(attributes)
        elif name == self.text_tag:
            self._count_cell()
        elif name == self.formula_tag:
            self.has_formula = True
            self.parser.EndElementHandler = self._close
            self._count_cell()

    def _open_row(self, attributes: Attributes) -> None:
        number = attributes.get("r")
        self.row = int(number) - 1 if number else self.row + 1
        self.row_is_hidden = attributes.get("hidden") in _TRUE or attributes.get("ht") in ("0", "0.0")
        self.column = -1

    def _count_cell(self) -> None:
        """Only a cell with content counts. The size that a sheet declares takes in those that are only formatted."""
        self.markup.filled += 1
        if self.cell_row >= self.last_row_by_column.get(self.column, 0):
            self.last_row_by_column[self.column] = self.cell_row
        if self.row_is_hidden:
            self.markup.hidden.add(self.cell_row)
        if self.formats and (code := self.formats.get(self.cell.get("s", "0"))):
            self.markup.per_cent_formats[self.column][self.cell_row] = code

    def _open_watched_value(self) -> None:
        self.value = []
        self.parser.CharacterDataHandler = self.value.append
        self.parser.EndElementHandler = self._close

    def _close(self, name: str) -> None:
        self.parser.CharacterDataHandler = None
        if name == self.cell_tag:
            self._judge_value(None if self.value is None else "".join(self.value).strip())
            self.parser.EndElementHandler = None
            self.has_formula = False
            self.value = None

    def _judge_value(self, value: str | None) -> None:
        kind = self.cell.get("t", "n")
        if kind == "e":
            self.markup.texts[self.column][self.cell_row] = value or "#N/A"
        elif kind in ("s", "inlineStr"):  # The text is elsewhere.
            self.calculated_columns.add(self.column)
        elif value is None or (not value and kind != "str"):  # Empty text is a value, and an empty number is none.
            self.markup.texts[self.column][self.cell_row] = UNSAVED
        elif not value or _is_zero(value):
            self.zero_rows_by_column[self.column].append(self.cell_row)
        else:
            self.calculated_columns.add(self.column)


def _is_zero(text: str) -> bool:
    try:
        return float(text) == 0
    except ValueError:
        return False


def _part_of(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """The file in the archive that holds a sheet."""
    entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
    identifier = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): link.get("Target", "") for link in links}[identifier]
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _per_cent_formats(archive: zipfile.ZipFile) -> dict[str, str]:
    """By the number of the style, as a cell gives it."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    own = {each.get("numFmtId", ""): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    codes = _BUILT_IN_FORMATS | own
    formats = {}
    for number, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        code = codes.get(style.get("numFmtId", ""), "")
        for_positive_numbers = code.partition(";")[0]
        if re.search("(?<!_)%", for_positive_numbers):  # _% is only a gap as wide as the sign.
            formats[str(number)] = for_positive_numbers
    return formats
