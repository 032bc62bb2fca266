"""`where` keeps the rows that it says, on text, numbers and dates, and refuses what it cannot be sure of."""

import datetime as dt
import operator

import numpy as np
import pandas as pd
import pytest

import bmsim
from bmsim import DataWarning, InputError
from bmsim.io.claims.policy_rows import read_policy_rows
from bmsim.io.claims.sizes import read_losses
from tests.cases import ROOT

OPERATORS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}
OPERATORS[">="] = operator.ge
DAYS = pd.date_range("2023-12-25 14:30", periods=12, freq="5D")
CLAIMS = "cover,year,amount\nglass,2023,1\nglass,2024,2\ntheft,2024,4\nfire,2025,8\n"


@pytest.fixture
def read(tmp_path):
    """The cells stand in a column `x`, beside the amounts 1, 2, 3, ..."""

    def read(cells, where, **options):
        rows = [f"{cell};{amount}" for amount, cell in enumerate(cells, start=1)]
        (tmp_path / "claims.csv").write_text("\n".join(["x;amount", *rows]), encoding="utf-8")
        return read_losses(tmp_path / "claims.csv", where=where, **options)

    return read


@pytest.mark.parametrize("form", ["{:.2f}", "{:,.2f} €", "{:.2f}%"])
@pytest.mark.parametrize("marks", [".,", ",."])
def test_numbers_compare_as_numbers(read, form, marks):
    numbers = np.array([-3, 9, 10.5, 100, 1200.25])
    cells = [form.format(number).translate(str.maketrans(".,", marks)) for number in numbers]
    value = "10.5%" if "%" in form else "10.5"
    for sign, holds in OPERATORS.items():
        assert read(cells, f"x {sign} {value}").values.tolist() == list(np.flatnonzero(holds(numbers, 10.5)) + 1)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y", "%d/%m/%Y %H:%M", "%m/%d/%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d"],
)
def test_dates_compare_by_the_day(read, form):
    for sign, holds in OPERATORS.items():
        expected = np.flatnonzero(holds(DAYS.date, dt.date(2024, 1, 9))) + 1
        assert read(DAYS.strftime(form), f"x{sign}2024-01-09").values.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("cells", "where", "kept"),
    [
        (["31/12/2023", "01/01/2024", "31/12/2024", "01/01/2025"], "x<=2024", [1, 2, 3]),
        (["31/12/2023", "01/01/2024", "31/01/2024", "01/02/2024"], "x=2024-01", [2, 3]),
        (["31/12/2023", "05/01/2024", "01/03/2024"], "x>01/02/2024", [3]),
        (["01/02/2023", "03/04/2024"], "x>=2024", [2]),
        (["2023-12-31", "2024-01-01"], {"x>=": dt.date(2024, 1, 1)}, [2]),
        (["2023-12-31", "2024-01-01"], {"x <": pd.Timestamp("2024-01-01")}, [1]),
        (["a", "b", "c", ""], ["x!=A", "x!=b"], [3, 4]),
        (["a", ""], "x!=", [1]),
        (["a", "b", "c"], {"x!=": ["a", "c"]}, [2]),
        ([1, 2, 3, 4], ["x>1", "x<4"], [2, 3]),
        ([1, "9x", 3], ["x>1", "x!=9x"], [3]),
        (["1,1", "1,3"], {"x>": 1.234}, [2]),
        (["<250", ">5000"], "x=>5000", [2]),
    ],
)
def test_the_rows_that_are_kept(read, cells, where, kept):
    assert read(cells, where).values.tolist() == kept


@pytest.mark.parametrize(
    "sign", ["==", "<>", "=>", "=<", "~=", "=~", "=!", "!==", "^=", "*=", "! =", ">>", " in ", "≠"]
)
def test_any_other_operator_is_refused(read, sign):
    with pytest.raises(InputError, match="Use =, !=, <, <=, > or >="):
        read([1, 2, 3], f"x{sign}2")


@pytest.mark.parametrize(
    ("cells", "where", "message"),
    [
        ([1, 2], "!x=1", "'!' is part of no operator"),
        ([1, 2], {"x": ">=1"}, "cannot start a value"),
        ([1, 2], {"x>": [0, 1]}, "takes one value"),
        ([1, 2], "x>2", "keeps no row"),
        (["a", "b"], "x>a", "compares numbers with a number"),
        (["a", "b"], "x>1", "compares numbers with a number"),
        ([2023, 2024], "x>2023-06-01", "compares numbers with a number"),
        ([1, "2k", 3], "x>1", "cannot be compared in 1 row .line 3"),
        ([5, 2000], "x>1,000", "may be 1000 or 1"),
        (["5,5", "2000"], "x>1.000", "may be 1 or 1000"),
        (["1.200", "3.400"], "x>2", "decimal mark is ambiguous"),
        (["01/03/2024", "04/01/2024"], "x>2024-02-01", "tells the day from the month"),
        (["2024-01-05", "2024-04-01"], "x>01/06/2024", "tells the day from the month"),
        (["13/03/2024", "03/14/2024"], "x>2024-02-01", "day from the month|cannot be compared"),
        (["2024-01-05", "2024-04-01"], "x>2024-01-05 12:00", "Leave out the time"),
    ],
)
def test_refusals(read, cells, where, message):
    with pytest.raises(InputError, match=message):
        read(cells, where)


@pytest.mark.parametrize(
    ("cells", "where", "note"),
    [
        (["glass", "fire"], "x!=glas", "leaves out no row with 'glas'.*Did you mean 'glass'"),
        ([1, 2], "x>0", "leaves out no row"),
        ([1, "", "unknown", 2], "x>1", "leaves out 2 rows with no value to compare"),
    ],
)
def test_a_condition_that_may_not_do_what_was_meant_is_noted(read, cells, where, note):
    assert pd.Series(read(cells, where).notes).str.contains(note).any()


def test_the_command_python_and_a_scenario_agree(command, tmp_path):
    (path := tmp_path / "claims.csv").write_text(CLAIMS)
    records = command("fit --format json --where cover!=glass --where year>=2024", path).records
    assert [row["mean"] for row in records if row["law"] == "exponential"] == [6]
    for where in (["cover!=glass", "year>=2024"], {"cover!=": "glass", "year>=": 2024}):
        assert bmsim.fit(path, where=where).set_index("law")["mean"]["exponential"] == 6
        with pytest.warns(DataWarning):
            scenario = bmsim.load("paper", {"claims.size": {"law": "empirical", "file": path, "where": where}})
        assert scenario.claims.size.values.tolist() == [4, 8]


def test_dates_that_a_workbook_holds_as_such(tmp_path):
    pd.DataFrame({"day": DAYS, "amount": range(1, 13)}).to_excel(tmp_path / "claims.xlsx", index=False)
    assert read_losses(tmp_path / "claims.xlsx", where="day<=2024-01-04").values.tolist() == [1, 2, 3]


def test_dates_that_r_holds_as_such():
    claims = read_losses(ROOT / "tests" / "forms" / "two-tables.rda", where="when>2020-01-02")
    assert claims.values.tolist() == [1200, 700]


@pytest.mark.parametrize("options", [{}, {"weight": "n"}, {"exposure": "n"}])
def test_the_classes_of_a_book_are_names(tmp_path, options):
    (tmp_path / "book.csv").write_text("level;year;n\n1.100;2024;2,5\n2.100;2023;1\n3.100;2025;4\nTotal;2025;7,5\n")
    rows, classes = read_policy_rows(tmp_path / "book.csv", "level", where="year>=2024", **options)
    assert classes.text[rows.data].tolist() == ["1.100", "3.100"]
