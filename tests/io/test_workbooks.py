"""A workbook reads as it looks."""

import io
import zipfile

import openpyxl
import pytest

from bmsim.errors import InputError
from bmsim.io.claims.sizes import read_losses
from bmsim.io.scales.table import read_scale
from tests.io.test_formats import ods, ods_cell

HEADINGS = ["Class", "Premium", "0 claims", "1 claim"]
SCALE = [HEADINGS, ["A", 1, "B", "A"], ["B", 0.8, "B", "A"]]
CLASSES = [{"name": "A", "relativity": 1, "next": ["B", "A"]}, {"name": "B", "relativity": 0.8, "next": ["B", "A"]}]


@pytest.fixture
def saved(tmp_path):
    """`edit` is a change to the sheet's XML, for what openpyxl cannot write."""

    def save(rows, merged="", formats=None, hidden=(), edit=(b"", b"")):
        sheet = openpyxl.Workbook().active
        for row in rows:
            sheet.append(row)
        for cells in merged.split():
            sheet.merge_cells(cells)
        for cell, code in (formats or {}).items():
            sheet[cell].number_format = code
        for row in hidden:
            sheet.row_dimensions[row].hidden = True
        sheet.parent.save(file := io.BytesIO())
        with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
            for name in old.namelist():
                text = old.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
                new.writestr(name, edit(text) if callable(edit) else text.replace(*edit))
        return tmp_path / "book.xlsx"

    return save


def test_a_tariff_with_a_merged_title_headings_moves_and_footnote(saved):
    rows = [["Tariff"], ["Class", "Premium", "Class after"], [None, None, 0, 1, "2+"], ["A", 1, "B", "A"], ["B", 0.8]]
    rows = [[None, *row] for row in [*rows, ["*", "Subject to change"]]]
    classes, (note,) = read_scale(saved(rows, "B1:F1 B2:B3 C2:C3 D2:F2 D4:D5 E4:F5 C6:F6"))
    assert classes == [each | {"next": ["B", "A", "A"]} for each in CLASSES]
    assert "Left out row 6" in note


def test_merging_that_only_widens_cells_makes_no_more_rows_or_columns(saved):
    rows = [["Amount"], ["id", "Amount"], [1, 300], [], [2, 700], []]
    amounts, _, notes = read_losses(
        saved([[*row, None, "x"] if len(row) > 1 else row for row in rows], "A1:D1 B2:C2 A3:A4 B3:C4 A5:A6 B5:C6")
    )
    assert (amounts.tolist(), notes) == ([300, 700], [])


def test_an_amount_merged_over_the_rows_of_a_claim(saved):
    path = saved([["Vorgang", "part", "amount"], [7, "door", 300], [None, "lamp"], [8, "roof", 700]], "A2:A3 C2:C3")
    assert "a merged cell repeats an amount in 1 row (row 3" in read_losses(path).notes[0]
    assert read_losses(path, id="Vorgang").values.tolist() == [300, 700]


@pytest.mark.parametrize(
    ("number", "code", "name", "relativity"),
    [
        (0.625, "0%", "63%", 0.625),
        (0.625, "0.##%", "62.5%", 0.625),
        (0.5, "0.0#%", "50.0%", 0.5),
        (0.5, "#.??%", "50%", 0.5),
        (0.625, "0.00%", "62.50%", 0.625),
        (0.625, r"0.0\ %;[Red]-0%", "62.5 %", 0.625),
        (62.5, '0.0"%"', "62.5%", 0.625),
        (0.625, "0.000_%", "0.625", 0.625),
    ],
)
def test_a_per_cent_is_a_name_as_shown_and_a_relativity_in_full(saved, number, code, name, relativity):
    rows = [HEADINGS, ["A", 1, number, "A"], [number, number, number, "A"]]
    classes, _ = read_scale(saved(rows, formats={"A3": code, "B3": code, "C3": code}))
    assert classes[1] == {"name": name, "relativity": relativity, "next": [name, "A"]}
    assert classes[0]["next"] == [name, "A"]


def test_a_per_cent_is_not_divided_again_under_its_heading(saved):
    rows = [["Class", "Premium %", 0, 1], ["A", 100, "B", "A"], SCALE[2]]
    assert read_scale(saved(rows, formats={"B3": "0%"})) == (CLASSES, [])


def test_a_per_cent_selects_rows_by_its_text_or_its_number(saved):
    path = saved([["ncd", "amount"], [0.5, 300], [0.2, 700]], formats={"A2": "0%", "A3": "0%"})
    assert [read_losses(path, where={"ncd": value}).values.tolist() for value in ("50%", 0.5)] == [[300], [300]]


def test_hidden_rows_and_the_filter_that_hides_them(saved):
    rows = [["year", "home town", "amount"], *([2020 + k % 2, f"Town {k % 3}", 100 + k] for k in range(300))]
    (note,) = read_losses(saved(rows, hidden=range(2, 302, 3))).notes
    assert "100 hidden rows" in note
    assert '--where "home town=Town 1" --where "home town=Town 2"' in note
    assert "copy the visible rows" in read_losses(saved(rows, hidden=[5])).notes[0]
    assert "hidden rows are read as classes: 1, from row 3" in read_scale(saved(SCALE, hidden=[3]))[1][0]


@pytest.mark.parametrize(
    "edit",
    [
        (b"", b""),
        (b"<v/>", b""),
        (b"<v/>", b"<v>0</v>"),
        (b"<f>2*50</f>", b'<f t="shared"/>'),
        (b"><f>2*50</f>", b' t="str"><f>2*50</f>'),
        (b"><f>2*50</f><v/>", b' t="str"><f>2*50</f><v>0</v>'),
        lambda text: text.replace(b"<v/>", b"<v>0.0</v>").replace(b'OnLoad="1"', b'OnLoad="true"'),
    ],
)
def test_a_formula_with_no_saved_value_is_refused_wherever_it_would_be_used(saved, edit):
    with pytest.raises(InputError, match=r"row 3: there is a formula with no saved value.*recalculate"):
        read_scale(saved([[*HEADINGS, "Deductible"], [*SCALE[1], 50], [*SCALE[2], "=2*50"]], edit=edit))
    with pytest.raises(InputError, match="row 4: 'amount' holds a formula"):
        read_losses(saved([["amount"], [5], [7], ["=2*50"]], edit=edit))
    path = saved([["id", "amount", "cover"], [1, 5, "a"], [2, 7, "=2*50"], ["Total", "=2*50"]], edit=edit)
    assert read_losses(path).values.tolist() == [5, 7]
    with pytest.raises(InputError, match="row 3: 'cover' holds a formula"):
        read_losses(path, where={"cover": "a"})


def test_one_calculated_formula_shows_that_the_zeros_and_empty_texts_are_true(saved):
    def edit(text):
        for value in (b"><f>1</f><v>100</v>", b"><f>1</f><v>0</v>", b' t="str"><f>1</f><v></v>'):
            text = text.replace(b"><f>2*50</f><v/>", value, 1)
        return text

    amounts, _, notes = read_losses(saved([["amount"], [5], ["=2*50"], ["=2*50"], ["=2*50"], [7]], edit=edit))
    assert (amounts.tolist(), notes) == ([5, 100, 7], ["Left out 1 row where 'amount' is zero (row 4: '0')."])


def test_zeros_that_libreoffice_saved_again_draw_a_warning(saved):
    def edit(text):
        return text.replace(b"<v/>", b"<v>0</v>").replace(b'fullCalcOnLoad="1"', b"")

    _, (note,) = read_scale(saved([[*HEADINGS, "Deductible"], [*SCALE[1], "=2*50"], [*SCALE[2], "=2*50"]], edit=edit))
    assert "every formula in column E was saved as 0" in note
    assert "Recalculate Hard" in note


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#REF!"])
@pytest.mark.parametrize("kind", ["csv", "xlsx", "ods"])
def test_error_values_are_no_blanks(saved, tmp_path, kind, error):
    def write(amounts):
        rows = [["id", "amount"], *enumerate(amounts)]
        if kind == "xlsx":
            return saved(rows)
        if kind == "csv":
            (tmp_path / "file").write_text("\n".join(f"{first},{second}" for first, second in rows))
            return tmp_path / "file"
        cell = '<table:table-cell office:value-type="string" office:string-value="{}">'
        cell += "<text:p>{}</text:p></table:table-cell>"
        cells = ("".join(cell.format("" if each == error else each, each) for each in row) for row in rows)
        (tmp_path / "file").write_bytes(ods("".join(f"<table:table-row>{row}</table:table-row>" for row in cells)))
        return tmp_path / "file"

    assert f": '{error}'" in read_losses(write([5, error, 7])).notes[0]
    with pytest.raises(InputError, match=r"in 3 rows.*Mend the formulas"):
        read_losses(write([5, error, error, error, 7]))


def test_merged_cells_and_hidden_rows_in_an_ods_file(tmp_path):
    (path := tmp_path / "claims.ods").write_bytes(
        ods(f'<table:table-row table:visibility="filter">{ods_cell(9)}</table:table-row>')
    )
    assert "1 hidden row" in read_losses(path).notes[0]
    tall = (
        ods_cell("B").replace("float", "string").replace('value="B"', 'string-value="B" table:number-rows-spanned="2"')
    )
    cells = [
        [ods_cell(1), ods_cell(1), tall.replace("B", "2"), ods_cell(1)],
        [ods_cell(2), ods_cell(0.8), "<table:covered-table-cell/>", ods_cell(1)],
    ]
    path.write_bytes(ods("".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in cells)))
    assert [each["next"] for each in read_scale(path)[0]] == [["2", "1"], ["2", "1"]]
