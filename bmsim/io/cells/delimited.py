"""Tables in text files: find the separator, and split lines into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from bmsim.errors import InputError
from bmsim.io.cells.columns import Cells, collect
from bmsim.io.cells.header import TOP_ROWS, Header, Row, find_header, holds_data, lone_column, no_header
from bmsim.io.cells.names import DECIMAL, Wanted, identifies, names_a_label
from bmsim.io.cells.numbers import is_number
from bmsim.io.cells.one_column import check_one_column

_WHOLE_LINE = "\x1f"  # A separator that no file uses, for files of one column.
_ALIGNED = "\x1e"  # Stands for a gap of several spaces, between cells that may hold single ones.
_SPACES = " "
_SIGNS = ("\t", ";", "|", ",")
_SEPARATORS = (*_SIGNS, _WHOLE_LINE, _ALIGNED, _SPACES)  # In order of preference.
_GAP = re.compile(r"\s{2,}|\t")
_ROW_NAMES = "The rows have one cell more than the header, so the first is taken for a row number, as R writes it."
_BLOCK = 1_000_000


def read_delimited(text: str, wanted: Wanted, source: str, decimal: str | None) -> Cells:
    """The wanted columns of CSV, TSV or whitespace-separated text."""
    headed = _with_row_names_headed(text)
    notes = [_ROW_NAMES] if headed is not text and not text.startswith('"') else []
    text = headed
    tops = {separator: list(islice(rows, TOP_ROWS)) for separator, rows in splittings(text, source).items()}
    separator, header = _layout(tops, wanted, source, decimal)
    doubts = check_one_column(tops[separator], header, source, decimal) if separator == _WHOLE_LINE else []
    cells = collect(_body(text, separator, header, source), header, wanted, source, "line")
    return replace(cells, usual_mark="." if separator == "," else None, doubts=doubts, notes=notes)


def _with_row_names_headed(text: str) -> str:
    """R's `write.table` starts each row with its name or number, and gives that column no heading."""
    lines = [line for line in islice(_lines(text[:_BLOCK]), TOP_ROWS) if line.strip()]
    for separator in (*_SIGNS, _SPACES):
        with suppress(csv.Error):
            if _lacks_a_first_heading(lines, separator):
                return f'"row"{separator}{text}'
    return text


def _lacks_a_first_heading(lines: list[str], separator: str) -> bool:
    if len(lines) < 2 or separator not in lines[1]:
        return False
    names, *rows = csv.reader(lines, delimiter=separator, strict=True)
    rows = [row for row in rows if any(row)]
    width = max((place + 1 for place, name in enumerate(names) if name.strip()), default=0)
    one_more = all(len(row) == len(names) + 1 for row in rows)
    if not rows or not one_more or not any(row[width].strip() for row in rows):
        return False

    # A decimal comma, a space in a number or a title above the table also makes rows longer than the first.
    row_names = [row[0] for row in rows]
    numbered = all(name.isdecimal() for name in row_names)
    if len(set(row_names)) < len(row_names):
        return False
    if lines[0].startswith('"') and lines[1].startswith('"'):
        return numbered or (separator != "," and width > 1)
    # Without quotes, it may as well be the last column that lacks a heading.
    heads_the_numbers = identifies(names[0]) or names_a_label(names[0]) or any(map(is_number, names))
    return numbered and separator in (";", "\t") and width > 1 and not heads_the_numbers


def splittings(text: str, source: str) -> dict[str, Iterator[Row]]:
    """The rows under each separator, in order of preference."""
    text = _with_row_names_headed(text)
    return {separator: _rows(text, separator, source) for separator in _SEPARATORS}


def _layout(tops: dict[str, list[Row]], wanted: Wanted, source: str, decimal: str | None) -> tuple[str, Header]:
    """The separator under which the wanted columns are named and most rows have data."""
    headers, clashes = {}, []
    for separator, top in tops.items():
        try:
            header = _header(top, wanted, source)
        except InputError as clash:  # A wrong separator can make names clash that do not.
            clashes.append(clash)
            continue
        if header and (header.width > 1 or separator == _WHOLE_LINE):
            headers[separator] = header
    _rule_out_merged_columns(headers, tops, source, decimal)

    def merit(separator: str) -> tuple[int, ...]:
        header = headers[separator]
        return sum(holds_data(row, header) for line, row in tops[separator] if line > header.line), header.line

    if headers:
        return (best := max(headers, key=merit)), headers[best]
    if clashes:
        raise clashes[0]

    # Under "id,betrag", or under no header at all, "7,25" may be two cells: never take it for one.
    separator = next((s for s, top in tops.items() if s != decimal and _is_table(top)), _WHOLE_LINE)
    if separator == _WHOLE_LINE and (header := lone_column(tops[separator], wanted)):
        return separator, header
    raise no_header(tops[separator], wanted, source)


def _rule_out_merged_columns(
    headers: dict[str, Header], tops: dict[str, list[Row]], source: str, decimal: str | None
) -> None:
    """Names match whatever their punctuation, so the line "claim,amount" would also do as one name."""
    if (whole := headers.get(_WHOLE_LINE)) is None:
        return
    name = whole.names[0]
    splits = [s for s in _SIGNS if s in name and _is_table([row for row in tops[s] if row[0] >= whole.line])]
    below = [row[0] for line, row in tops[_WHOLE_LINE] if line > whole.line]
    if splits == [","] and ", " in name and all(is_number(row) for row in below):  # As "Amount, EUR" above 12,5.
        if decimal is None:
            raise InputError(
                f"{source}: {name!r} may name one column with decimal commas, or two columns. "
                f"Set {DECIMAL} to ',' for one or '.' for two."
            )
        headers.pop("," if decimal == "," else _WHOLE_LINE, None)
    elif splits:
        del headers[_WHOLE_LINE]


def _header(top: Sequence[Row], wanted: Wanted, source: str) -> Header | None:
    """The header, with the width of the rows below it where the two differ only by trailing separators."""
    header = find_header(top, wanted, source)
    if header is None:
        return None
    body = [row for line, row in top if line > header.line]
    if not body:
        return header
    width = _usual_width(body)
    names = dict(top)[header.line]
    spare = [names[width:], *(row[header.width :] for row in body if len(row) == width)]
    # If only some rows are wider, a separator inside a number may have pushed an empty cell out.
    uneven = width > header.width and any(len(row) == header.width for row in body)
    if not uneven and not any(cell.strip() for cells in spare for cell in cells):
        return replace(header, width=width)
    return header if any(len(row) >= header.width for row in body) else None


def _is_table(top: Sequence[Row]) -> bool:
    """Whether the rows split into several cells, and the first row or a row of names splits alike."""
    rows = [row for _, row in top]
    width = _usual_width(rows)
    heads = rows[:1] + [row for row in rows if not any(map(is_number, row))]
    return width > 1 and any(len(row) == width for row in heads)


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _body(text: str, separator: str, header: Header, source: str) -> Iterator[Row]:
    """The rows again, now that the header says what a row should look like."""
    for line, row in _rows(text, separator, source, header):
        # Editors turn some tabs into runs of spaces, and line columns up with several tabs.
        if separator == "\t" and len(row) != header.width:
            spaced = _GAP.split("\t".join(row).strip())
            if len(spaced) == header.width:
                row = spaced
        yield line, row


def _rows(text: str, separator: str, source: str, header: Header | None = None) -> Iterator[Row]:
    """The rows that are not empty. Given the header, a stray quote that swallows rows is an error."""
    lines = _lines(text)
    if separator == _SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif separator == _ALIGNED:
        lines = (_GAP.sub(_ALIGNED, line.strip()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if header and header.line < line < reader.line_num:
                parts = separator.join(row).split("\n")
                if sum(holds_data(part.split(separator.strip(" ") or None), header) for part in parts) > 1:
                    raise csv.Error
            if "".join(row).strip():
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        if header:
            raise InputError(
                f'{source}, line {line}: a quote (") opens here and takes in the rows below. Close it or remove it.'
            ) from None


def _lines(text: str) -> Iterator[str]:
    """Line by line, a block at a time: one `StringIO` would copy the text at four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end
