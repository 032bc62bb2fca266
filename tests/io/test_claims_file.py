import datetime

import numpy as np
import openpyxl
import pytest

from bmsim.errors import InputError, LimitError
from bmsim.io.cells import columns
from bmsim.io.claims.sizes import read_losses

AMOUNTS = [1234.5, 80.0, 1250000.25, 0.75]
CLEAN = "id,amount\nA,1234.5\nB,80\nC,1250000.25\nD,0.75\n"


@pytest.fixture
def read(tmp_path):
    def read(text, column=None, *, saved_as="utf-8", **options):
        path = tmp_path / "claims.csv"
        path.write_bytes(text.encode(saved_as))
        amounts, _, notes = read_losses(path, column, **options)
        return amounts.tolist(), notes

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "claims.xlsx")
        return tmp_path / "claims.xlsx"

    return save


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "aligned": "claim id   amount\nA a      1 234.5\nB b           80\nC     1250000.25\nD           0.75\n",
    "tabs and spaces": CLEAN.replace(",", "\t", 2).replace(",", " "),
    "quoted words and spaces": 'id amount\n"A a" 1234.5\n"B b" 80\nC 1250000.25\nD 0.75\n',
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": 'id,amount\nA,"$1,234.50"\nB,$80\nC,"$1,250,000.25"\nD,$.75\n',
    "german": "id;amount\nA;1.234,50 €\nB;80,- €\nC;1.250.000,25 EUR\nD;0,75 €\n",
    "french": "id;amount\nA;1\u202f234,5\nB;80\nC;1\xa0250 000,25\nD;0,75\n",
    "swiss": "id;amount\nA;CHF 1'234.50\nB;CHF 80.-\nC;CHF 1\u2019250\u2019000.25\nD;CHF 0.75\n",
    "indian": "id\tamount\nA\t₹1,234.50\nB\t₹80\nC\t₹12,50,000.25\nD\t₹0.75\n",
    "exponents": "id,amount\nA,1.2345E+03\nB,8e1\nC,1.25000025e6\nD,7.5e-1\n",
    "title": "Motor claims, first half of 2024\nExported,yesterday\n\n" + CLEAN,
    "title like the column": "Amount,\n" + CLEAN,
    "separator line": "sep=,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , \n"),
    "case and spaces": CLEAN.replace("id,amount", " ID , AMOUNT "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": CLEAN.replace("\n", ",\n").replace("amount,", "amount"),
    "line break in a cell": CLEAN.replace("B,", '"hit a wall,\nthen a tree",'),
    "one column": "Amount\n1234,5\n80\n1 250 000,25\n0,75\n",
}


@pytest.mark.parametrize("column", ["amount", None])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form, column):
    assert read(FORMS[form], column) == (AMOUNTS, [])


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, saved_as):
    text = FORMS["german"].replace("amount", "Schadenhöhe").replace("\n", "\r\n")
    assert read(text, "schadenhöhe", saved_as=saved_as) == (AMOUNTS, [])


@pytest.mark.parametrize("header", ["", "Schaden in EUR\n", "Claim amount\n"])
def test_one_column_needs_no_name(read, header):
    assert read(header + "1234.5\n80\n1 250 000.25\n0.75\n") == (AMOUNTS, [])


def test_tabs_that_turn_to_spaces_far_down_the_file(read):
    amounts, notes = read("date\tloss\n" + "01/03/1980\t1.5\n" * 300 + "01/03/1990      2.5\n" * 700)
    assert (amounts, notes) == ([1.5] * 300 + [2.5] * 700, [])


def test_a_long_file_keeps_its_order_and_line_numbers(read):
    cents = np.random.default_rng(1).integers(1, 10**9, 120_000)
    rows = "".join(f"x;{c // 100:,}_{c % 100:02}\n" for c in cents.tolist()).replace(",", ".").replace("_", ",")
    amounts, notes = read(f"id;amount\n{rows}x;n/a\n")
    assert amounts == (cents / 100).tolist()
    assert "line 120002: 'n/a'" in notes[0]


@pytest.mark.parametrize("text", ['id,amount\nA,"1,234"\nB,567\n', "id;amount\nA;1,234\nB;567\n"])
def test_an_ambiguous_mark_names_the_option_that_settles_it(read, text):
    with pytest.raises(InputError, match=r"line 2: '1,234' may be 1234 or 1.234.*--decimal.*`decimal`"):
        read(text)
    assert read(text, decimal=".")[0] == [1234, 567]
    assert read(text, decimal=",")[0] == [1.234, 567]


def test_what_settles_the_mark(read):
    assert read("id;amount\nA;1,234\nB;0,567\n")[0] == [1.234, 0.567]
    assert read("id;amount\nA;1,234\nB;1,000,567\n")[0] == [1234, 1000567]
    assert read("id,amount\nA,1.234\nB,5.678\n")[0] == [1.234, 5.678]
    assert read("7,25\n8,5\n", decimal=",")[0] == [7.25, 8.5]


@pytest.mark.parametrize(
    ("cell", "why"),
    [
        *((cell, "not a finite number") for cell in ["", "NaN", "inf", "1e999", "#N/A", "12k", "5%", "100 CR"]),
        *((cell, "not a finite number") for cell in ["1.2.2020", "12²", "1_000", "12 34", "CLM12"]),
        *((cell, "negative") for cell in ["-5", "\u22125", "(5.00)", "$(5)", "5-", "-$5"]),
        ("0.00", "zero"),
    ],
)
def test_a_cell_that_is_no_loss_is_noted(read, cell, why):
    amounts, [note] = read(f"{CLEAN}E,{cell}\n")
    assert amounts == AMOUNTS
    assert f"{why} (line 6: {cell!r})" in note


@pytest.mark.parametrize(
    ("text", "amounts", "note"),
    [
        (CLEAN + "Total,1251315.5\n", AMOUNTS, "total or summary"),
        (CLEAN + "Sum,1251315.5\nAverage,312828.88\n", AMOUNTS, "2 rows where the row is a total"),
        ("id,amount\nA,1\nB,2\nSubtotal,3\nC,4\nD,8\nSubtotal,12\nE,9\n", [1, 2, 4, 8, 9], "2 rows where"),
        ("amount\n1\n2\n3\n4\n5\n15\n", [1, 2, 3, 4, 5], "total or summary of others (line 7"),
        ("kind,amount\nPartial,5\nTotal,900\nPartial,7\n", [5, 900, 7], "Kept 1 row that may be a total"),
        ("amount\n1\n2\n3\n6\n", [1, 2, 3, 6], "Kept 1 row that may be a total"),
        (CLEAN + "End of report\n", AMOUNTS, "fewer cells than the header (line 6)"),
        ("Z,12\n" + CLEAN, AMOUNTS, "above the header (line 1)"),
    ],
)
def test_rows_that_are_not_claims_are_noted(read, text, amounts, note):
    found, [only] = read(text)
    assert found == amounts
    assert note in only


def test_a_total_loss_is_a_claim(read):
    assert read("kind,amount\nDent,5\nTotal loss,900\n") == ([5, 900], [])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("id,amount\n", {}, "no usable amounts"),
        ("id,amount\n1,n/a\n2,0\n", {}, "no usable amounts in the column 'amount'.*line 2"),
        (CLEAN, {"column": "amuont"}, "no column 'amuont'.*Did you mean 'amount'"),
        ("id,betrag\n7,25\n8,5\n", {}, "--amount.*id, betrag"),
        ("amount\n17\t600\n4\t250\n9\t100\n", {}, "cannot be read as a number in 3 rows"),
        ("7,25\n8,5\n", {}, "no row of column names"),
        ("paid,incurred\n1,2\n", {}, "could be 'paid'.*'incurred'.*--amount"),
        ("amount,amount\n1,2\n", {"column": "amount"}, r"column 1\).*column 2\). Rename"),
        (CLEAN + "E,1,234.50\n", {}, "line 6: 3 cells where the table has 2"),
        ("id,amount\nA,12,5\nB,13,5\n", {}, "line 2: 3 cells"),
        ("id,amount,note\nA,5,\nB,6,\nC,1,234.50,\n", {}, "line 4: 4 cells"),
        ("id,amount,note\nA,1,234.50,\nB,2,100.00,\nC,5,\n", {}, "line 2: 4 cells"),
        (CLEAN + "E;1\nF;2\nG;3\n", {}, "3 rows have fewer cells.*line 6"),
        (CLEAN.replace("B,", '"B,'), {}, "line 3: a quote"),
        (CLEAN + "E,1k\nF,2k\nG,3k\n", {}, "cannot be read as a number in 3 rows.*line 6: '1k'"),
        ("id;amount\nA;1.5\nB;2,5\n", {}, "mixes decimal points .line 2.*commas .line 3"),
        ("id;amount\nA;€5\nB;£6\n", {}, "mixes currencies .line 2.*line 3"),
        (CLEAN, {"decimal": ","}, "has a decimal point .line 2"),
        (CLEAN, {"decimal": "comma"}, "must be '.' or ','"),
        (CLEAN, {"sheet": "2024"}, "not a workbook"),
        ("PK\x03\x04 cut short", {}, "cannot be opened as a workbook"),
    ],
)
def test_refusals_name_the_place(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        "@data\n1,300\n2,700\n3,25\n",
        "Claims\n17,300\n5,1200\n40,90\n",
        "claim amount\n1 300\n2 700\n3 250\n",
        "claim amount\n1 300\n2 700\n3\n4 250\n5 100\n",
        "Amount, EUR\n12,5\n7,25\n",
    ],
)
def test_lines_that_may_be_one_column_or_two_are_refused(read, text):
    with pytest.raises(InputError, match=r"two columns|no row of column names|name the column"):
        read(text)


def test_the_decimal_mark_says_that_a_line_is_one_number(read):
    assert read("Amount, EUR\n12,5\n7,25\n", decimal=",")[0] == [12.5, 7.25]
    assert read("Amount, days\n12,5\n7,25\n", decimal=".")[0] == [12, 7]
    assert read("x\n1,5\n2,25\n3,75\n", decimal=",") == ([1.5, 2.25, 3.75], [])


@pytest.mark.parametrize("separator", ",\t")
def test_two_names_are_two_columns_though_they_spell_one(read, separator):
    text = "claim,amount\n1,300\n2,\n7,250\n".replace(",", separator)
    assert read(text)[0] == [300, 250]
    with pytest.raises(InputError, match="no column 'claim amount'"):
        read(text, "claim amount")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,betrag\n7,25\n4,5\n", {"decimal": ","}),
        ("claim amount\n7 250\n4 500\n", {}),
        ("Claims\n100,60\n50,25\n", {}),
        ("amount\n1 300\n2 500\n3 700\n", {}),
    ],
)
def test_lines_that_could_be_two_columns_draw_a_warning(read, text, options):
    _, [note] = read(text, **options)
    assert "each line is read as one number (line 2" in note


def test_the_limit_on_rows(read, monkeypatch):
    assert columns.MAX_ROWS >= 10_000_000
    monkeypatch.setattr(columns, "MAX_ROWS", 3)
    with pytest.raises(LimitError, match="more than 3 rows"):
        read(CLEAN)


def test_a_workbook_with_a_title_and_numbers_saved_as_text(workbook):
    cells = [1.234, "80,5 €", datetime.date(2024, 1, 2), True, 7]
    rows = [[], [None, "Claims of 2024"], [], [None, "id", " Amount"], *([None, "x", cell] for cell in cells)]
    amounts, _, [note] = read_losses(workbook(about=[["Read me"]], claims=rows))
    assert amounts.tolist() == [1.234, 80.5, 7]
    assert "2 rows" in note
    assert "row 7: '2024-01-02'" in note


def test_several_sheets_of_claims_need_a_name(workbook):
    path = workbook(Motor=[["amount"], [1]], Fire=[["amount"], [2]])
    with pytest.raises(InputError, match=r"'Motor', 'Fire'.*--sheet.*`sheet`"):
        read_losses(path)
    with pytest.raises(InputError, match="Did you mean 'Fire'"):
        read_losses(path, sheet="Fires")
    assert read_losses(path, sheet="fire")[0].tolist() == [2]
