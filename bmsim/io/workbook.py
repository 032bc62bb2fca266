"""A workbook that is ready to be read or printed. A format changes how a number looks, never its value."""

import io
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.properties import PageSetupProperties

from bmsim.io.tables import slices, strict
from bmsim.rounding import LARGEST_PLAIN, MOST_DECIMALS, decimals_for, is_error, is_number

_NOT_FOR_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_PER_CENT_WORDS = {"ratio", "share", "probability", "explained", "responding", "relative", "ruin"}
_ROWS_A_SHEET = 2**20 - 1  # Excel's limit, less the headings
_DIGITS = 5  # which shows a premium of some hundreds to the cent
_ROWS_SAMPLED = 1000  # for formats and widths: more would take longer, and seldom change them
_NARROWEST = 9  # letters in a column
_WIDEST = 60
_LINE = 110  # letters in a line of a note, which is about a page's width

_HEADING_FILL = PatternFill("solid", fgColor="DDE5F0")
_BOLD = Font(name="Calibri", size=11, bold=True)
_TITLE = Font(name="Calibri", size=14, bold=True)
_RIGHT = Alignment(horizontal="right")
_LEFT = Alignment(horizontal="left", indent=1)  # the indent keeps text clear of a number before it
_WRAPPED = Alignment(horizontal="left", indent=1, wrap_text=True)


class Report(NamedTuple):
    """A sheet for people. Each entry is a number or a text, a list of sentences, or a small table."""

    title: str
    entries: Mapping[str, Any]
    exact: bool = False  # numbers are inputs, and are shown as they were typed


class _NumberFormat(NamedTuple):
    decimals: int | None  # None: as many as the number has
    per_cent: bool = False

    def code(self, value: float) -> str:
        """In the spreadsheet's notation."""
        if self.per_cent:
            return "0.00%"
        if self.decimals is None:
            return "General"
        if isinstance(value, int):  # a count, a year or a path's number
            return "0"
        if self._needs_exponent(value):
            return "0.0E+00" if abs(value) < 1 else "0.0000E+00"
        return f"#,##0.{'0' * self.decimals}" if self.decimals else "#,##0"

    def text(self, value: float) -> str:
        """About what the spreadsheet will show, to measure it by."""
        if self.per_cent:
            return f"{value:.2%}"
        if self.decimals is None or self._needs_exponent(value):
            return f"{value:.10g}"[:11]
        return f"{value:,.{self.decimals}f}"

    def _needs_exponent(self, value: float) -> bool:
        looks_like_zero = value != 0 and round(value, self.decimals) == 0
        return looks_like_zero or abs(value) >= LARGEST_PLAIN


_AS_TYPED = _NumberFormat(None)


class _Cell(NamedTuple):
    value: Any
    number_format: _NumberFormat = _AS_TYPED
    font: Font | None = None
    fill: PatternFill | None = None
    alignment: Alignment | None = None


def workbook(table: pd.DataFrame, title: str, reports: Mapping[str, Report] | None = None) -> bytes:
    """An xlsx file: the table, and then a sheet for each report. A table too long for a sheet goes on in the next."""
    book = Workbook(write_only=True)
    parts = list(slices(table, _ROWS_A_SHEET)) or [table]
    for number, rows in enumerate(parts, start=1):
        _add_data(book, title if number == 1 else f"{title} {number}", rows)
    for name, report in (reports or {}).items():
        _add_report(book, name, report)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _add_data(book: Any, name: str, table: pd.DataFrame) -> None:
    """A row of headings, which stays in view, and then the table as it is."""
    sheet = _new_sheet(book, name)
    sheet.freeze_panes = "A2"
    sheet.print_title_rows = "1:1"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(table.columns))}{len(table) + 1}"
    sample = _sample(table)
    formats = _formats(sample)
    _set_widths(sheet, _table_rows(sample, formats), margin=5)  # with room for the filter's button
    _write(sheet, _table_rows(table, formats))


def _add_report(book: Any, name: str, report: Report) -> None:
    sheet = _new_sheet(book, name)
    sheet.sheet_view.showGridLines = False
    rows = [[_Cell(report.title, font=_TITLE)], *_report_rows(report)]
    # A text that is alone in its row runs on over the empty cells, and so needs no width.
    _set_widths(sheet, (row for row in rows if len(row) > 1), margin=3)
    _write(sheet, ([_wrapped(cell) for cell in row] if len(row) > 1 else row for row in rows))


def _wrapped(cell: _Cell) -> _Cell:
    """A text that is too long for its column takes several lines."""
    is_long = isinstance(cell.value, str) and len(cell.value) > _WIDEST
    return cell._replace(alignment=_WRAPPED) if is_long else cell


def _new_sheet(book: Any, name: str) -> Any:
    sheet = book.create_sheet(name)
    sheet.page_setup.orientation = "landscape"
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    sheet.page_setup.fitToHeight = 0  # one page wide, and as many long as it takes
    return sheet


def _sample(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:: 1 + len(table) // _ROWS_SAMPLED]


def _formats(table: pd.DataFrame) -> list[_NumberFormat]:
    return [_number_format(str(name), column.tolist()) for name, column in table.items()]


def _number_format(name: str, values: list[Any]) -> _NumberFormat:
    """The format that suits a column, or one number, of this name."""
    words = re.findall("[a-z]+", name.rpartition(".")[2].lower())
    if name == "in_force" or _PER_CENT_WORDS.intersection(words):
        return _NumberFormat(None, per_cent=True)
    if name == "z":
        return _NumberFormat(1)
    decimals = decimals_for(values, digits=2 if is_error(name) else _DIGITS)
    return _NumberFormat(min(decimals, MOST_DECIMALS))


def _table_rows(table: pd.DataFrame, formats: Sequence[_NumberFormat]) -> Iterator[list[_Cell]]:
    sides = [_RIGHT if any(map(is_number, column.dropna())) else _LEFT for _, column in _sample(table).items()]
    yield [
        _Cell(str(name), font=_BOLD, fill=_HEADING_FILL, alignment=side)
        for name, side in zip(table.columns, sides, strict=True)
    ]
    for row in table.itertuples(index=False, name=None):
        yield [
            _Cell(strict(value), number_format, alignment=side)
            for value, number_format, side in zip(row, formats, sides, strict=True)
        ]


def _report_rows(report: Report) -> Iterator[list[_Cell]]:
    """Single values stand together. A table or a list stands apart, under its label."""
    needs_gap = True
    for label, entry in report.entries.items():
        if isinstance(entry, pd.DataFrame | list):
            yield []
            yield [_Cell(label, font=_BOLD)]
            yield from _block_rows(entry, report.exact)
            needs_gap = True
        elif (value := strict(entry)) is not None:
            if needs_gap:
                yield []
            number_format = _AS_TYPED if report.exact else _number_format(label, [value])
            yield [_Cell(label, alignment=_LEFT), _Cell(value, number_format, alignment=_RIGHT)]
            needs_gap = False


def _block_rows(entry: pd.DataFrame | list[str], exact: bool) -> Iterator[list[_Cell]]:
    if isinstance(entry, pd.DataFrame):
        formats = [_AS_TYPED] * len(entry.columns) if exact else _formats(entry)
        yield from _table_rows(entry, formats)
        return
    for sentence in entry:
        for line in textwrap.wrap(str(sentence), _LINE, subsequent_indent="    ", break_on_hyphens=False):
            yield [_Cell(line, alignment=_LEFT)]


def _set_widths(sheet: Any, rows: Iterable[list[_Cell]], margin: int) -> None:
    widths: dict[int, int] = {}
    for row in rows:
        for number, cell in enumerate(row, start=1):
            shown = cell.number_format.text(cell.value) if is_number(cell.value) else _as_text(cell.value)
            widths[number] = max(widths.get(number, _NARROWEST), len(shown) + margin)
    for number, width in widths.items():
        sheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST)


def _as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict | list) else str(value)


def _write(sheet: Any, rows: Iterable[list[_Cell]]) -> None:
    for row in rows:
        sheet.append([_typed(sheet, cell) for cell in row])


def _typed(sheet: Any, cell: _Cell) -> Any:
    """The cell as openpyxl takes it."""
    if cell.value is None:
        return None
    if is_number(cell.value):
        typed = WriteOnlyCell(sheet, cell.value)
        typed.number_format = cell.number_format.code(cell.value)
        return typed
    if isinstance(cell.value, bool):
        typed = WriteOnlyCell(sheet, cell.value)
    else:
        text = _NOT_FOR_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", _as_text(cell.value))
        typed = WriteOnlyCell(sheet, text)
        typed.data_type = "s"  # not a formula
        typed.number_format = "@"  # nor a date, even once it has been edited
    for style in ("font", "fill", "alignment"):
        if (chosen := getattr(cell, style)) is not None:
            setattr(typed, style, chosen)
    return typed
