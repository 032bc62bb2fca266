"""Bands as people write them: 250-500, (250, 500], under 250, 5000+ or 4 or more."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsim.io.cells.numbers import MARKS, Readings, is_number, read_number, tidy

_LONGEST = 80
_END = r"(?P<end>.+)"
_ENDLESS = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
_DASH = re.compile(r"-+ ?<?|[\u2014~]|\.{2,3}|\b(?:to|and|bis|tot|à|a)\b(?: under| unter| <)?", re.IGNORECASE)
_OPENING = re.compile(r"(?:from|between|von|van|de) |(?P<above>>|over )", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[\]](.+)[)\]\[]")


class _OneSided(NamedTuple):
    pattern: str
    upwards: bool
    exclusive: bool


_ONE_SIDED = [
    _OneSided(rf"(?:>=|≥|from |at least |ab ){_END}", True, False),
    _OneSided(
        rf"{_END}(?:\+| plus| (?:or|and|&) (?:more|over|above|up|higher)| upwards?| (?:und|oder) mehr)", True, False
    ),
    _OneSided(rf"{_END} (?:(?:et|ou) plus|(?:en|of) meer|[yo] más)", True, False),
    _OneSided(rf"(?:>|over |above |more than |greater than |über |mehr als |plus de |au-delà de ){_END}", True, True),
    _OneSided(rf"(?:<=|≤|up to |at most |bis |jusqu'à ){_END}", False, False),
    _OneSided(rf"{_END} (?:or|and|&) (?:less|under|below|fewer)", False, False),
    _OneSided(rf"(?:<|under |below |less than |unter |moins de ){_END}", False, True),
]


def is_band(cell: object) -> bool:
    """Whether a cell is a band under either decimal mark."""
    return isinstance(cell, str) and any(read_band(cell, mark) for mark in MARKS)


def is_value(cell: object) -> bool:
    return is_number(cell) or is_band(cell)


def read_band(cell: str, mark: str, whole: bool = False) -> tuple[float, float] | None:
    """The two ends. Among `whole` numbers, "more than 4" starts at 5."""
    if len(cell) > _LONGEST or not re.search(r"\d", text := tidy(cell).strip().removeprefix("'")):
        return None
    for side in _ONE_SIDED:
        if (match := re.fullmatch(side.pattern, text, re.IGNORECASE)) and (end := _end(match["end"], mark)) < math.inf:
            shift = whole and side.exclusive
            return (end + shift, math.inf) if side.upwards else (0, end - shift) if end >= shift else None
    for first, second, (low_out, high_out) in _pairs(text):
        lower, upper = _end(first, mark) + (whole and low_out), _end(second, mark) - (whole and high_out)
        if lower < upper or (whole and lower == upper < math.inf):
            return lower, upper
    return None


def with_bands(readings: Readings, text: np.ndarray, whole: bool, tabulated: bool) -> Readings:
    """The readings of a column in which some cells may be bands. In a `tabulated` one, a row stands for many."""
    places, cells = _band_cells(readings, text, whole, tabulated)
    if not cells:
        return readings
    lowers, uppers = ({mark: readings.values[mark].copy() for mark in MARKS} for _ in range(2))
    for mark in MARKS:
        ends = {cell: read_band(cell, mark, whole) or (np.nan, np.nan) for cell in set(cells)}
        lowers[mark][places], uppers[mark][places] = np.transpose([ends[cell] for cell in cells])
    return Readings(lowers, readings.currencies, uppers)


def _band_cells(readings: Readings, text: np.ndarray, whole: bool, tabulated: bool) -> tuple[np.ndarray, list[str]]:
    """The places and text of the bands.

    Accounts put the sign last. So 5000+ is a band only in a table or beside amounts without a sign, and -250 and
    5000- only among bands.
    """
    numbers, text = np.fmax(*readings.values.values()), np.strings.strip(text)
    bands = np.isnan(numbers) & (text != "")
    known = {cell: any(read_band(cell, mark, whole) for mark in MARKS) for cell in set(text[bands].tolist())}
    bands[bands] = [known[cell] for cell in text[bands].tolist()]

    plus = np.strings.endswith(text, "+") & (numbers >= 0)
    if whole or tabulated or bands.any() or (numbers[~plus] > 0).any():
        bands |= plus
    if bands.sum() > np.count_nonzero(numbers[~bands] > 0):
        first, last = ((numbers < 0) & has(text, "-") for has in (np.strings.startswith, np.strings.endswith))
        first &= not whole
        text[first] = np.strings.add("0", text[first])
        text[last] = np.strings.add(np.strings.rstrip(text[last], "-"), "+")
        bands |= first | last
    return np.flatnonzero(bands), text[bands].tolist()


def _pairs(text: str) -> Iterator[tuple[str, str, tuple[bool, bool]]]:
    """Each way to cut a cell in two, and whether each end is left out."""
    if inside := _BRACKETS.fullmatch(text):
        body, excluded = inside[1], (text[0] != "[", text[-1] != "]")
        between = next((mark for mark in (";", ", ", ",") if body.count(mark) == 1), None)
        if between:
            first, second = body.split(between)
            yield first, second, excluded
    opening = _OPENING.match(text)
    start, above = (opening.end(), bool(opening["above"])) if opening else (0, False)
    for dash in _DASH.finditer(text, start):
        yield text[start : dash.start()], text[dash.end() :], (above, dash[0].endswith(("<", "er")))


def _end(text: str, mark: str) -> float:
    """An end of a band is a number without a sign."""
    if _ENDLESS.fullmatch(text := text.strip()):
        return math.inf
    signed = re.search(r"(?<![eE])[-+()]", text)
    return math.nan if signed else read_number(text, mark)
