"""The markup of the sheets in an ods file."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from xml.etree import ElementTree

from bmsim.io.cells.markup import LONGEST_SHEET, OTHER_OR_DAMAGED, UNSAVED, Markup
from bmsim.io.cells.numbers import is_error_value

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"


def ods_markups(data: bytes) -> dict[str, Markup]:
    """Of every sheet; none for a workbook of another kind."""
    with suppress(*OTHER_OR_DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return dict(_sheets(archive))
    return {}


def _sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, Markup]]:
    markup = Markup()
    row = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            _add_row(markup, element, row)
            row += _times(element, "rows-repeated")
            element.clear()
        elif element.tag == f"{_TABLE}table":
            yield element.get(f"{_TABLE}name", ""), markup
            markup = Markup()
            row = 0


def _add_row(markup: Markup, element: ElementTree.Element, row: int) -> None:
    """One element may stand for many rows that are alike, and one cell for many columns."""
    height = _times(element, "rows-repeated")
    rows = range(row, min(row + height, LONGEST_SHEET))
    if element.get(f"{_TABLE}visibility", "visible") != "visible":
        markup.hidden.update(rows)
    column = 0
    for cell in element:
        width = _times(cell, "columns-repeated")
        has_value = len(cell) > 0 or any(key.endswith("}value-type") for key in cell.attrib)
        has_formula = f"{_TABLE}formula" in cell.attrib
        if has_value or has_formula:
            markup.filled += height * width
            markup.reach(row + height - 1, column + width - 1)
            end = (row + _times(cell, "rows-spanned") - 1, column + _times(cell, "columns-spanned") - 1)
            if end != (row, column):
                markup.merged.append(((row, column), end))

            shown = cell.findtext(_PARAGRAPH, "") if has_value else UNSAVED
            is_false = shown == UNSAVED or is_error_value(shown)
            if is_false and height * width <= LONGEST_SHEET:  # More than a whole column of them would fill the memory.
                for each in range(column, column + width):
                    markup.texts[each].update(dict.fromkeys(rows, shown))
        column += width


def _times(element: ElementTree.Element, what: str) -> int:
    times = element.get(f"{_TABLE}number-{what}", "1")
    return int(times) if times != "1" and re.fullmatch("[0-9]{1,12}", times) else 1
