"""What a column may hold, told by its values and in any language."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from bmsim.io.cells.bands import is_value
from bmsim.io.cells.names import cell_text
from bmsim.io.cells.numbers import read_number
from bmsim.limits import MAX_KINDS

_MOSTLY = 0.8  # A column of numbers may have a row of units, a total and a few "n/a".
_LEAP_YEAR = 1.01  # Years: 366 days over 365, rounded up.
_FULL_YEARS = (365, 366)  # Days.
_NEARLY_A_YEAR = 350  # Days. Some policy among many has run so long, even if none has run a whole year.
_LONG_SHARE = 0.25  # Of policies that run over half a year. Ages and engine powers have far fewer so near their top.
_HEAP_SHARE = 0.1  # Of policies that run exactly a year. Chance puts 1 in 365 there.


def numbers_in(cells: Iterable[Any]) -> np.ndarray:
    """Under either decimal mark. Empty if more than a few of the filled cells are no numbers."""
    texts = [text for text in map(cell_text, cells) if text not in ("", "nan")]
    numbers = np.array([read_number(text.replace(",", "."), ".") for text in texts])
    is_number = np.isfinite(numbers)
    return numbers[is_number] if is_number.sum() >= _MOSTLY * len(texts) else np.empty(0)


def are_parts_of_a_year(numbers: np.ndarray) -> bool:
    within_a_year = (numbers >= 0) & (numbers <= _LEAP_YEAR)
    partial = (numbers > 0) & (numbers < 1)
    return bool(within_a_year.all() and partial.any())


def heap_at_a_year_of_days(numbers: np.ndarray) -> bool:
    """Whether 365 or 366 is the commonest value, and a common one."""
    full = np.isin(numbers, _FULL_YEARS)
    commonest_other = np.unique(numbers[~full], return_counts=True)[1].max(initial=0)
    return bool(full.sum() >= max(commonest_other, _HEAP_SHARE * numbers.size, 1))


def are_days_of_cover(numbers: np.ndarray) -> bool:
    """Whole numbers that heap at a year, or that spread over one and end there."""
    if not numbers.size or (numbers < 0).any() or (numbers % 1 != 0).any():
        return False
    if numbers.size > 2 and (np.diff(numbers) == 1).all():  # They number the rows.
        return False
    ends_at_a_year = _NEARLY_A_YEAR <= numbers.max() <= max(_FULL_YEARS)
    many_are_long = np.mean(numbers > max(_FULL_YEARS) / 2) >= _LONG_SHARE
    return heap_at_a_year_of_days(numbers) or bool(ends_at_a_year and many_are_long)


def are_few_names(cells: Iterable[Any]) -> bool:
    """As covers are: words, and not numbers, bands or dates."""
    names = set(map(cell_text, cells)) - {"", "nan", "None"}
    has_letters = all(re.search(r"[^\W\d_]", name) for name in names)
    return 0 < len(names) <= MAX_KINDS and has_letters and not all(map(is_value, names))
