"""Tables in workbooks, read as they look: a merged cell fills its range, and a per cent is text as well as a number."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bmsim.errors import InputError, suggest
from bmsim.io.cells.columns import Cells, collect
from bmsim.io.cells.header import TOP_ROWS, Row, choose_table, lone_column, no_header
from bmsim.io.cells.markup import RECALCULATE, ByColumnAndRow, Markup, column_letters
from bmsim.io.cells.names import Wanted
from bmsim.io.cells.numbers import PerCent
from bmsim.io.cells.ods import ods_markups
from bmsim.io.cells.xlsx import xlsx_markup

_UNSEEN = (
    "In an xls or xlsb file, hidden rows are read as any other, and an error such as #N/A as an empty cell. "
    "Save it as xlsx to be sure."
)


class Sheet:
    def __init__(self, saved: CalamineSheet, markup: Markup | None, place: str) -> None:
        self.saved = saved
        self.markup = markup or Markup()
        self.markup_is_seen = markup is not None
        self.place = place
        self.hidden = {row + 1 for row in self.markup.hidden}
        self.margin = (saved.start or (0, 0))[1]  # calamine leaves out the empty columns on the left.
        # As the rows, numbered from 1, and the places in a row.
        self.merged = [
            (range(top + 1, bottom + 2), range(left - self.margin, min(right + 1 - self.margin, saved.width)))
            for (top, left), (bottom, right) in saved.merged_cell_ranges or self.markup.merged
            if 0 <= left - self.margin < saved.width
        ]

    def notes(self, places: Iterable[int]) -> list[str]:
        """On the columns that are used."""
        if not self.markup_is_seen:
            return [_UNSEEN]
        doubtful = sorted(self.markup.doubtful_zeros.intersection(place + self.margin for place in places))
        return [
            f"Warning: every formula in column {column_letters(column)} was saved as 0 or empty, and may never have "
            f"been calculated. {RECALCULATE}"
            for column in doubtful
        ]

    def rows(self) -> Iterator[Row]:
        return self._with_merged_cells_filled() if self.merged else self._own_rows()

    def _with_merged_cells_filled(self) -> Iterator[Row]:
        """Merging also widens a title or a cell. So a row or column with no cell of its own stays empty."""
        starting = defaultdict(list)
        active: list[tuple[range, range, Any]] = []
        for rows, places in self.merged:
            starting[rows[0]].append((rows, places))
        for number, row in self._own_rows():
            active = [each for each in active if number in each[0]]
            for rows, places in starting.get(number, ()):
                is_title = sum(map(_is_filled, row)) == 1
                active.append((rows, places[:1] if is_title else places, row[places[0]]))
            for _, places, value in active:
                for place in self._own_columns.intersection(places):
                    row[place] = value
            yield number, row

    @cached_property
    def _own_columns(self) -> set[int]:
        return {place for _, row in self._own_rows() for place, cell in enumerate(row) if _is_filled(cell)}

    def _by_place(self, by_column: ByColumnAndRow) -> ByColumnAndRow:
        """With the columns numbered as places in a row."""
        shifted = {column - self.margin: by_row for column, by_row in by_column.items()}
        return {place: by_row for place, by_row in shifted.items() if 0 <= place < self.saved.width}

    def _own_rows(self) -> Iterator[tuple[int, list[Any]]]:
        """The rows that are not empty, numbered as the spreadsheet shows them."""
        width = self.saved.width
        index = -1
        texts = self._by_place(self.markup.texts)
        formats = self._by_place(self.markup.per_cent_formats)
        # Formulas with no value may lie below the last row that calamine knows.
        indices = range(max(self.saved.total_height, self.markup.lowest[0]) + 1)
        try:
            with _opening(self.place):
                for index, saved in zip_longest(indices, self.saved.iter_rows()) if self.saved.start else ():
                    row: list[Any] = saved or [""] * width
                    for place, by_row in formats.items():
                        if index in by_row and type(row[place]) in (int, float):
                            row[place] = PerCent(row[place], by_row[index])
                    for place, by_row in texts.items():
                        row[place] = by_row.get(index, row[place])
                    if type(row[0]) is float or any(map(_is_filled, row)):  # The first test is far faster.
                        yield index + 1, row
        except OverflowError:
            raise InputError(
                f"{self.place}, row {index + 2}: a cell is formatted as a date or a duration, "
                "but is too large for one. Format it as a number, or clear it."
            ) from None


def read_sheet(sheets: dict[str, Sheet], wanted: Wanted, source: str) -> Cells:
    """The wanted columns of the only sheet that has them."""
    tops = {name: top for name, each in sheets.items() if (top := list(islice(each.rows(), TOP_ROWS)))}
    name, header = choose_table(tops, wanted, source, "sheet")
    sheet = sheets[name]
    header = header or (lone_column(tops[name], wanted) if sheet.saved.width == 1 else None)
    if header is None:
        raise no_header(tops[name], wanted, sheet.place)
    # Any column may be the one by which rows were filtered.
    cells = collect(sheet.rows(), header, wanted.keeping(*header.names if sheet.hidden else ()), sheet.place, "row")
    copies = [row for rows, places in sheet.merged if header.places.get("amount") in places for row in rows[1:]]
    return replace(cells, hidden=list(sheet.hidden), copies=copies, notes=sheet.notes(header.places.values()))


def open_sheets(data: bytes, source: str, sheet: str | None) -> dict[str, Sheet]:
    """The named sheet, or else every visible one."""
    for name, each in (ods := ods_markups(data)).items():  # Opening an ods file reads all its sheets.
        each.check_reach(f"{source}, sheet {name!r}")
    with _opening(source):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if sheet is None:
            names = [each.name for each in listed if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [each.name for each in listed if each.name.strip().casefold() == sheet.strip().casefold()]
            if not names:
                raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        sheets = {}
        for name in names:
            place = f"{source}, sheet {name!r}"
            markup = ods.get(name) or xlsx_markup(data, name, place)
            if markup:
                markup.check_reach(place)
            sheets[name] = Sheet(book.get_sheet_by_name(name), markup, place)
        return sheets


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


@contextmanager
def _opening(source: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives as an exception whose class cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{source} cannot be opened as a workbook ({error}). If it is an archive, unpack it; "
            "otherwise save it again as xlsx or CSV, with no password."
        ) from None
