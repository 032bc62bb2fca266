"""A table for a paper: a `tabular` with the rules of the package booktabs."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from bmsim.rounding import is_number, listed, printable, rounded

_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    # LaTeX's default fonts have other signs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as options of the line end before it.
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)")


def escaped(text: object) -> str:
    """Text that LaTeX prints to the letter."""
    safe = "".join(_ESCAPES.get(letter, letter) for letter in printable(text))
    return _LIGATURE.sub("{}", safe)


def latex_lines(table: pd.DataFrame, columns: Sequence[str] = ()) -> Iterator[str]:
    """Every row of the given columns, or of all, rounded as on the terminal.

    A column with nothing in it is left out. A row's `warning` becomes a footnote, so that it travels with the number.
    """
    values = {name: listed(table[name]) for name in columns or table.columns if name != "warning"}
    values = {name: column for name, column in values.items() if table.empty or not _is_blank(column)}
    alignment = "".join("r" if any(map(is_number, column)) else "l" for column in values.values())
    cells = [_cells(name, column) for name, column in values.items()]
    warnings = listed(table["warning"]) if "warning" in table else [None] * len(table)
    footnotes = list(dict.fromkeys(filter(None, warnings)))

    yield "% Needs \\usepackage{booktabs}\n"
    yield f"\\begin{{tabular}}{{{alignment}}}\n"
    yield "\\toprule\n"
    yield _row([escaped(name) for name in values])
    yield "\\midrule\n"
    for (first, *others), warning in zip(zip(*cells, strict=True), warnings, strict=True):
        mark = _mark(footnotes.index(warning)) if warning else ""
        yield _row([first + mark, *others])
    yield "\\bottomrule\n"
    for number, warning in enumerate(footnotes):
        footnote = rf"\parbox[t]{{0.8\linewidth}}{{\footnotesize {_mark(number)} {escaped(warning)}}}"
        # With no width of its own, it cannot stretch the columns.
        yield _row([rf"\multicolumn{{{len(values)}}}{{l}}{{\rlap{{{footnote}}}}}"])
    yield "\\end{tabular}\n"


def _is_blank(column: list[Any]) -> bool:
    return all(value is None or value == "" for value in column)


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + " \\\\\n"


def _mark(number: int) -> str:
    """In brackets, so that beside a number it is not read as a power."""
    return f"\\textsuperscript{{({number + 1})}}"


def _cells(name: str, column: list[Any]) -> list[str]:
    texts = rounded(name, [_in_words(value) if isinstance(value, dict) else value for value in column])
    return [_number(text) if is_number(value) else escaped(text) for value, text in zip(column, texts, strict=True)]


def _in_words(parameters: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {value:.6g}" if is_number(value) else f"{key} = {value}" for key, value in parameters.items()
    )


def _number(text: str) -> str:
    """A true minus sign, a power of ten and infinity each need mathematics."""
    if text.endswith("inf"):
        return f"${text.removesuffix('inf')}\\infty$"
    digits, _, exponent = text.partition("e")
    if exponent:
        return f"${digits} \\times 10^{{{int(exponent)}}}$"
    return f"${text}$" if text.startswith("-") else text
