"""Numbers as people write them: 1,234.50 or 1.234,50 € or (1 234) or CHF 1'234.-

A cell is read twice, once for each decimal mark, and the file as a whole then decides between the
two readings. Cells are grouped by shape ("$1,011.10" stands for every amount written like it),
so that the grammar runs once a shape and not once a row.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

MARKS = (".", ",")

# A list, not "any letters": CLM123 is a claim number, 12k is twelve thousand and 100 CR is a credit.
_CURRENCY = (
    r"(?:US|AU|CA|NZ|HK|[ACRS])?\$|[€£¥₹₩₪₺₽]|kr\.?|zł|Kč|Ft|S?Fr\.|RM|Rs\.?|[Ee]uros?|円|元"
    r"|AUD|BEF|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|MXN|MYR|NOK|NZD|PLN|SEK|SGD|USD|ZAR"
)
_SAME_CURRENCY = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "$": "USD", "US$": "USD"}
# Keeping zeros apart from other digits lets 0,125 be known for a fraction.
_SHAPE = str.maketrans("23456789", "11111111")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": "", "\x00": ""})
_TO_PYTHON = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_ERROR_VALUE = re.compile(r"#(N[/.]?[ABDV]\.?|\S{1,20}[!?]|##+)|Err:\d{3}")
_CHUNK = 100_000


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"1\d{{0,2}}(?P<by>[{other} '])(?:\d{{2,3}}(?P=by))*\d{{3}}"  # Pairs too, as in India.
    digits = rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    signs = r"[-+() \t]*"
    return re.compile(
        rf"'?{signs}(?P<before>{_CURRENCY})?{signs}(?P<digits>{digits})(?P<round>(?<=[{mark}])-+)?"
        rf"{signs}(?P<after>{_CURRENCY})?{signs}",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class _Form(NamedTuple):
    """Where the digits lie in cells of one shape, and what the signs around them say."""

    digits: slice
    sign: int
    currency: str


@dataclass(frozen=True)
class Readings:
    """A column's values under each decimal mark, NaN where a cell is no number, and its currencies.

    `currencies` gives the position of the first cell in each. Where some cells are bands, `values` are the
    lower ends and `uppers` the upper ones.
    """

    values: dict[str, np.ndarray]
    currencies: dict[str, int]
    uppers: dict[str, np.ndarray] | None = None


class PerCent(str):
    """A number that a workbook shows with a per cent sign. For the `number` 0.625, shown as 63%, `points` is 62.5."""

    number: float
    points: float

    def __new__(cls, number: float, format: str) -> Self:
        code = re.sub(r'"[^"]*"|[\\_].|\[.*?\]', "", format)  # A sign in quotes is only shown, and scales nothing.
        points = 100 * number if "%" in code else number
        gap = " " if re.search(r' ["\\]*%', format) else ""
        cell = super().__new__(cls, f"{_as_formatted(points, code)}{gap}%")
        cell.number = number
        cell.points = points
        return cell


def _as_formatted(number: float, code: str) -> str:
    """In a format such as 0.0#, a 0 is a digit that is always shown, and # or ? one that is shown if it is needed."""
    before, _, after = code.partition(".")
    least_decimals = after.count("0")
    most_decimals = least_decimals + after.count("#") + after.count("?")
    rounded = f"{abs(number) * (1 + 1e-12):.{most_decimals}f}"  # Spreadsheets round a half up.
    whole, _, decimals = rounded.partition(".")
    sign = "-" if number < 0 and float(rounded) else ""
    whole = whole.zfill(before.count("0"))
    decimals = decimals.rstrip("0").ljust(least_decimals, "0")
    return f"{sign}{whole}.{decimals}" if decimals else f"{sign}{whole}"


def is_error_value(text: str) -> bool:
    """Whether a cell shows a spreadsheet's error, in any language: #N/A, #NV, #DIV/0!, #NAME?, ##### or Err:502."""
    return _ERROR_VALUE.fullmatch(text.strip()) is not None


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    shape = tidy(str(cell)).translate(_SHAPE)
    return any(_form(shape, mark) for mark in MARKS)


def read_numbers(cells: np.ndarray) -> Readings:
    """Both readings of an array of strings."""
    readings = Readings({mark: np.full(len(cells), np.nan) for mark in MARKS}, {})
    for start in range(0, len(cells), _CHUNK):
        text = tidy("\n".join(np.strings.replace(cells[start : start + _CHUNK], "\n", " ").tolist()))
        chunk = np.array(text.split("\n"), dtype=object)
        codes, shapes = pd.factorize(np.array(text.translate(_SHAPE).split("\n"), dtype=object))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for shape, group in zip(shapes, groups, strict=True):
            for mark in MARKS:
                if form := _form(shape, mark):
                    readings.values[mark][start + group] = _values(chunk[group].tolist(), form, mark)
                    if form.currency:
                        readings.currencies.setdefault(form.currency, start + group[0])
    return readings


def read_number(cell: str, mark: str) -> float:
    """One cell under one decimal mark, or NaN."""
    form = _form((text := tidy(cell)).translate(_SHAPE), mark)
    return float(_values([text], form, mark)[0]) if form else np.nan


def tidy(text: str) -> str:
    """Full-width digits, no-break spaces and typeset signs in their plain forms."""
    if not text.isascii():
        # Superscripts are footnotes, which normalising would join to the number as digits.
        text = unicodedata.normalize("NFKC", re.sub("[¹²³⁰⁴-⁹]", "*", text))
    return text.translate(_TYPOGRAPHY)


def _values(cells: list[str], form: _Form, mark: str) -> np.ndarray:
    digits = "\n".join([cell[form.digits] for cell in cells]).translate(_TO_PYTHON[mark])
    return form.sign * np.array(digits.split("\n"), dtype=float)


@lru_cache(maxsize=65_536)
def _form(shape: str, mark: str) -> _Form | None:
    match = _GRAMMARS[mark].fullmatch(shape) if len(shape) < 100 else None
    if match is None:
        return None
    signs = shape[: match.start("digits")] + shape[max(match.end("digits"), match.end("round")) :]
    currency = (match["before"] or match["after"] or "").upper().rstrip(".")
    sign = -1 if "-" in signs or "(" in signs else 1
    return _Form(slice(*match.span("digits")), sign, _SAME_CURRENCY.get(currency, currency))
