"""Tables in workbooks: choose the sheet, and take its cells with the types that they were saved with."""

import io
from collections.abc import Iterator
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from bmsim.errors import InputError, suggest
from bmsim.io.columns import TOP_ROWS, Cells, Row, Wanted, collect, find_header, lone_column, no_header

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx, xlsb and ods; xls.
_NAME_IT = "--sheet (in a scenario, the key `sheet`)"


def is_workbook(data: bytes) -> bool:
    """Judged by content, since exports often call a text file .xls."""
    return data.startswith(_SIGNATURES)


def read_sheet(data: bytes, wanted: Wanted, source: str, sheet: str | None) -> Cells:
    """The wanted columns of the named sheet, or of the only sheet that has them."""
    sheets = _open(data, source, sheet)
    tops = {name: top for name, cells in sheets.items() if (top := list(islice(_rows(cells), TOP_ROWS)))}
    places = {name: f"{source}, sheet {name!r}" for name in tops}
    headers = {name: header for name, top in tops.items() if (header := find_header(top, wanted, places[name]))}
    if len(headers) > 1:
        listed = ", ".join(map(repr, headers))
        raise InputError(f"{source}: the claims could be on the sheets {listed}. Name one with {_NAME_IT}.")
    if not headers and len(tops) > 1:
        name = max(tops, key=lambda name: sheets[name].height)
        problem = no_header(tops[name], wanted, places[name])
        raise InputError(f"{problem} The sheets are {', '.join(map(repr, tops))}: name one with {_NAME_IT}.")
    if not tops:
        raise no_header([], wanted, source)

    name = next(iter(headers or tops))
    header = headers.get(name) or (lone_column(tops[name], wanted) if sheets[name].width == 1 else None)
    if header is None:
        raise no_header(tops[name], wanted, places[name])
    return collect(_rows(sheets[name]), header, places[name], "row")


def _open(data: bytes, source: str, sheet: str | None) -> dict[str, CalamineSheet]:
    """The named sheet, or else every visible one."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if sheet is None:
            names = [each.name for each in listed if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [each.name for each in listed if each.name.strip().casefold() == sheet.strip().casefold()]
            if not names:
                raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        return {name: book.get_sheet_by_name(name) for name in names}
    except CalamineError as error:
        raise InputError(
            f"{source} cannot be opened as a workbook ({error}). If it is an archive, unpack it; "
            "otherwise save it again as xlsx or CSV, with no password."
        ) from None


def _rows(sheet: CalamineSheet) -> Iterator[Row]:
    """The rows that are not empty, numbered as the spreadsheet shows them."""
    first = sheet.start[0] + 1 if sheet.start else 1
    for number, row in enumerate(sheet.to_python(), start=first):
        if any(not isinstance(cell, str) or cell.strip() for cell in row):
            yield number, row
