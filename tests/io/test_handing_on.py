"""Results that leave bmsim: the workbook, read back by other means than wrote it, and the LaTeX table."""

import io
import math

import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from bmsim.io import workbook as workbooks
from bmsim.io.latex import latex_lines
from bmsim.io.workbook import Report, workbook


def sheets_of(data):
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def pairs_of(rows):
    """What stands beside each label of a sheet."""
    return {row[0]: row[1] for row in rows if len(row) > 1}


def test_in_a_workbook_text_is_text_and_numbers_are_numbers():
    names = ["18/2", "007", "Schäden", "=1+1", "#N/A", " a\r\nb\x07", "_x0041_", "<r>x</r>"]
    numbers = [0.1, -2.5e-9, math.nan, math.inf, 3, 4, 5, 6]
    table = pd.DataFrame({"=class": names, "value": numbers, "holds": True, "parameters": [{"mean": 2}] * 8})
    report = Report("=title", {"=label": "=1+1", "table": table})
    sheets = sheets_of(workbook(table, "solve", {"summary": report}))
    headings, *rows = sheets["solve"]
    assert headings == table.columns.tolist()
    values = [0.1, -2.5e-9, "", "inf", 3, 4, 5, 6]
    assert rows == [[name, value, True, '{"mean": 2}'] for name, value in zip(names, values, strict=True)]
    assert sheets["summary"][0][0] == "=title"
    assert pairs_of(sheets["summary"])["=label"] == "=1+1"
    assert sheets["summary"][-8:] == rows


def test_a_table_that_is_too_long_for_a_sheet_goes_on(monkeypatch):
    monkeypatch.setattr(workbooks, "_ROWS_A_SHEET", 2)
    table = pd.DataFrame({"k": [1, 2, 3]})
    assert sheets_of(workbook(table, "log")) == {"log": [["k"], [1], [2]], "log 2": [["k"], [3]]}
    assert sheets_of(workbook(table[:0], "log")) == {"log": [["k"]]}


def test_numbers_have_formats_and_room_under_a_frozen_header():
    columns = {
        "path": ([2024, 1], ["0", "0"]),
        "loss_ratio": ([0.70123, 1.2], ["0.00%", "0.00%"]),
        "relativity": ([0.54, 2.0], ["#,##0.00", "#,##0.00"]),
        "premium": ([324.123456, 216.0], ["#,##0.00", "#,##0.00"]),
        "ce_se": ([0.0012345, 1e-9], ["#,##0.0000", "0.0E+00"]),
        "w": ([-123456789012.3456, 1e15], ["#,##0", "0.0000E+00"]),
    }
    table = pd.DataFrame({name: values for name, (values, _) in columns.items()})
    sheet = openpyxl.load_workbook(io.BytesIO(workbook(table, "data")))["data"]
    assert sheet.freeze_panes == "A2"
    for heading, *cells in sheet.columns:
        values, formats = columns[heading.value]
        assert heading.font.bold
        assert [cell.value for cell in cells] == values
        assert [cell.number_format for cell in cells] == formats
    assert sheet.column_dimensions["F"].width > len("-123,456,789,012")


def test_a_workbook_says_what_was_assumed_and_what_is_in_doubt(command, tmp_path):
    line = "compare paper --set interest=0.6 --set classes.C2.premium=1.25 --policy never --paths 500 --xlsx --out"
    run = command(line, tmp_path)
    sheets = sheets_of((tmp_path / "compare.xlsx").read_bytes())
    assert list(sheets) == ["compare", "summary", "assumptions"]
    assumed = pairs_of(sheets["assumptions"])
    assert f"--seed {assumed['--seed']:.0f}" in run.err
    expected = {"--policy": "never", "interest": 0.6, "lapse": 0, "claims.size.law": "exponential", "C2": 1.25}
    assert {key: assumed[key] for key in expected} == expected
    summary = " ".join(row[0].strip() for row in sheets["summary"])
    assert "Write 4% as 0.04" in summary
    assert pd.read_csv(tmp_path / "compare.csv").warning[0] in summary
    assert "seed" not in summary


def test_a_portfolio_is_among_the_assumptions_only_where_it_counts(command, tmp_path):
    command("design malaysia --policy always --xlsx --jobs 1 --out", tmp_path)
    command("advise malaysia --loss 100 --xlsx --out", tmp_path)
    design = sheets_of((tmp_path / "design.xlsx").read_bytes())
    advice = sheets_of((tmp_path / "advise.xlsx").read_bytes())
    assert pairs_of(design["assumptions"])["portfolio.responding"] == 1
    assert "portfolio.responding" not in pairs_of(advice["assumptions"])
    assert pairs_of(advice["summary"])["decision"] == pd.read_csv(tmp_path / "advise.csv").decision[0]
    new_relativity = pd.read_csv(tmp_path / "design.csv").new_relativity[0]
    assert pairs_of(design["designed"])["0"] == pytest.approx(new_relativity)


def test_a_latex_table_has_rules_true_minus_signs_and_footnotes():
    table = pd.DataFrame(
        {
            "policy": ["optimal", "never"],
            "solver_ce": [0.822071234, -math.inf],
            "ce_se": [1.54e-5, math.nan],
            "z": [-1.23, 0.5],
            "reported": None,
            "warning": ["", "use solver_ce"],
        }
    )
    assert "".join(latex_lines(table)).splitlines() == [
        r"% Needs \usepackage{booktabs}",
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r"policy & solver\_ce & ce\_se & z \\",
        r"\midrule",
        r"optimal & 0.822071 & $1.5 \times 10^{-5}$ & $-1.2$ \\",
        r"never\textsuperscript{(1)} & $-\infty$ &  & 0.5 \\",
        r"\bottomrule",
        r"\multicolumn{4}{l}{\rlap{\parbox[t]{0.8\linewidth}{\footnotesize \textsuperscript{(1)} use solver\_ce}}} \\",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("50% & $1 #2", r"50\% \& \$1 \#2"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("[a]^b~", r"{[}a]\textasciicircum{}b\textasciitilde{}"),
        ("-1--2<3", r"-1-{}-2\textless{}3"),
        ("1e5", "1e5"),
    ],
)
def test_in_latex_a_name_stays_text(name, written):
    lines = list(latex_lines(pd.DataFrame({name: [name]})))
    assert lines[3] == lines[5] == f"{written} \\\\\n"


@pytest.mark.parametrize(
    "line",
    [
        "scenarios",
        "solve paper --at class=*",
        "advise paper --loss 1",
        "compare paper --policy always --policy constant:0.1 --paths 5000 --seed 1",
        "simulate paper --paths 30 --seed 1",
        "occupancy paper --policy always",
        "portfolio malaysia --policy always --jobs 1",
    ],
)
def test_latex_has_a_line_for_each_row_and_nothing_else(command, line):
    lines = command(line, "--format", "latex").out.splitlines()
    body = lines[lines.index(r"\midrule") + 1 : lines.index(r"\bottomrule")]
    assert len(body) == len(command(line, "--format", "json").records)
    assert lines[1].startswith(r"\begin{tabular}")
    assert lines[-1] == r"\end{tabular}"
