"""Tables in workbooks: choose the sheet, and take its cells with the types that they were saved with."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bmsim.errors import InputError, suggest
from bmsim.io.cells.columns import Cells, collect
from bmsim.io.cells.extent import check_ods, check_xlsx
from bmsim.io.cells.header import TOP_ROWS, Row, choose_table, lone_column, no_header
from bmsim.io.cells.names import Wanted


def read_sheet(sheets: dict[str, CalamineSheet], wanted: Wanted, source: str) -> Cells:
    """The wanted columns of the only sheet that has them."""
    tops = {name: top for name, each in sheets.items() if (top := list(islice(sheet_rows(each, source), TOP_ROWS)))}
    name, header = choose_table(tops, wanted, source, "sheet")
    place = f"{source}, sheet {name!r}"
    header = header or (lone_column(tops[name], wanted) if sheets[name].width == 1 else None)
    if header is None:
        raise no_header(tops[name], wanted, place)
    return collect(sheet_rows(sheets[name], source), header, place, "row")


def open_sheets(data: bytes, source: str, sheet: str | None) -> dict[str, CalamineSheet]:
    """The named sheet, or else every visible one."""
    check_ods(data, source)
    with _opening(source):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if sheet is None:
            names = [each.name for each in listed if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [each.name for each in listed if each.name.strip().casefold() == sheet.strip().casefold()]
            if not names:
                raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        for name in names:
            check_xlsx(data, source, name)
        return {name: book.get_sheet_by_name(name) for name in names}


def sheet_rows(sheet: CalamineSheet, source: str) -> Iterator[Row]:
    """The rows that are not empty, numbered as the spreadsheet shows them."""
    if not sheet.start:
        return
    number = 0
    try:
        with _opening(source):
            for number, row in enumerate(sheet.iter_rows(), start=1):
                if any(not isinstance(cell, str) or cell.strip() for cell in row):
                    yield number, row
    except OverflowError:
        raise InputError(
            f"{source}, sheet {sheet.name!r}, row {number + 1}: a cell is formatted as a date or a duration, "
            "but is too large for one. Format it as a number, or clear it."
        ) from None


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
