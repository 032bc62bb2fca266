"""Generated workbooks, written in each way that the format allows, read the same as they do in openpyxl."""

import io
import random
import re
import zipfile

import openpyxl
import pytest

from bmsim.errors import InputError
from bmsim.io.cells.markup import UNSAVED
from bmsim.io.cells.numbers import PerCent
from bmsim.io.cells.sheets import open_sheets

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
FORMATS = ["0%", "0.0#%", "0.00"]  # The styles 1, 2 and 3.
CONTENTS = [
    ("", "<v>{number}</v>"),
    ('t="n" s="1"', "<v>{number}</v>"),
    ("s='2'", "<f>1/2</f><v>{number}</v>"),
    ('s="3"', "\n  <v>{number}</v>\n"),
    ('s="1"', ""),
    ('t="inlineStr"', "<is><t>row &lt;c r='A1'&gt; {number}</t></is>"),
    ('t="e"', "<v>#N/A</v>"),
    ('t="e"', "<f>1/0</f><v>#DIV/0!</v>"),
    ("", "<f>A1&gt;0</f>"),
    ("", "<!-- <c><f/></c> --><f>1+1</f><v/>"),
    ("", "<f>1-1</f><v>0</v>"),
    ('t="str"', "<f>A1</f><v>text</v>"),
]


def sheet_xml(generator):
    """Rows and cells give their place or leave it out, and skip some places."""
    rows = []
    row = 0
    for _ in range(generator.randint(2, 8)):
        skipped = generator.choice([0, 0, 2])
        row += 1 + skipped
        number = f'r="{row}"' if skipped or generator.random() < 0.5 else ""
        hidden = generator.choice(["", "", 'hidden="1"', "hidden='true'", 'hidden="0"', 'hidden="false"'])
        rows.append(f"<row {hidden} {number}>{cells_xml(generator, row)}</row>")
    rows.append(f'<row r="{row + 1}"><c><f>3+4</f><v>7</v></c><c r="AB{row + 1}"><v>1</v></c></row>')
    text = f'<worksheet xmlns="{MAIN}"><sheetData>{"".join(rows)}</sheetData></worksheet>'
    if generator.random() < 0.5:
        return re.sub(r"<(/?)(?=[a-z])", r"<\1x:", text).replace("xmlns=", "xmlns:x=")
    return text


def cells_xml(generator, row):
    cells = ["<c><v>1</v></c>"]
    column = 1
    for _ in range(generator.randint(0, 6)):
        skipped = generator.choice([0, 0, 3])
        column += 1 + skipped
        place = f'r="{openpyxl.utils.get_column_letter(column)}{row}"' if skipped or generator.random() < 0.5 else ""
        attributes, content = generator.choice(CONTENTS)
        cells.append(f"<c {attributes} {place}>{content.format(number=generator.randint(1, 999) / 1000)}</c>")
    return "".join(cells)


@pytest.fixture(scope="module")
def workbook_with():
    book = openpyxl.Workbook()
    for row, code in enumerate(FORMATS, start=1):
        book.active.cell(row, 1, 1).number_format = code
    book.save(template := io.BytesIO())

    def workbook_with(sheet):
        with zipfile.ZipFile(template) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
            for name in old.namelist():
                new.writestr(name, sheet if name.endswith("sheet1.xml") else old.read(name))
        return file.getvalue()

    return workbook_with


def as_openpyxl_has_it(data):
    formulas, values = (openpyxl.load_workbook(io.BytesIO(data), data_only=only).active for only in (False, True))
    cells = {}
    for row in values.iter_rows():
        for cell in row:
            if cell.value is not None:
                is_per_cent = cell.data_type == "n" and "%" in cell.number_format
                cells[cell.row, cell.column] = (cell.value, is_per_cent)
            elif formulas[cell.coordinate].data_type == "f":
                cells[cell.row, cell.column] = (UNSAVED, False)
    return cells, {number for number, row in values.row_dimensions.items() if row.hidden}


def as_bmsim_has_it(data):
    (sheet,) = open_sheets(data, "book", None).values()
    cells = {}
    for number, row in sheet.rows():
        for column, cell in enumerate(row, start=1):
            if cell != "":
                cells[number, column] = (cell.number, True) if isinstance(cell, PerCent) else (cell, False)
    return cells, sheet.hidden


def test_values_errors_formulas_per_cents_and_hidden_rows(workbook_with):
    for seed in range(40):
        data = workbook_with(sheet_xml(random.Random(seed)))
        assert as_bmsim_has_it(data) == as_openpyxl_has_it(data), seed


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("<row><c><v>1</v></c></row>" + "<row/>" * 5000 + "<row>" + "<c/>" * 5000 + "<c><v>1</v></c></row>", "as far"),
        ("<row><c><v>1</v></row>", "is damaged"),
        ('<row><c r="1A"><v>1</v></c></row>', "is damaged"),
    ],
    ids=["a far cell with no place", "an open tag", "a wrong place"],
)
def test_refusals(workbook_with, rows, message):
    with pytest.raises(InputError, match=message):
        open_sheets(workbook_with(f'<worksheet xmlns="{MAIN}"><sheetData>{rows}</sheetData></worksheet>'), "book", None)
