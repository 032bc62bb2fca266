"""How many digits people are shown: on the terminal, in LaTeX and in a workbook."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

MOST_DECIMALS = 9  # beyond this an exponent is easier to read
LARGEST_PLAIN = 1e12  # likewise
_TYPED_DECIMALS = 3  # a column with no more than these was probably typed, and not computed
_NOISE = 1e-12  # what a few sums and products leave in the last digits of such a number


def printable(text: object) -> str:
    """Control characters in a user's names are shown, not obeyed."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_error(column: str) -> bool:
    """Whether the column says how uncertain another one is. Two digits of it are enough."""
    return column.endswith(("_se", "error", "tolerance"))


def decimals_for(values: Iterable[Any], digits: int) -> int:
    """The decimals that give the larger numbers of a column so many digits, on one decimal point."""
    sizes = sorted(abs(value) for value in values if isinstance(value, float) and 0 < abs(value) < math.inf)
    for decimals in range(_TYPED_DECIMALS + 1):
        if all(abs(size - round(size, decimals)) <= _NOISE * min(size, 1) for size in sizes):
            return decimals
    # Not the very largest, so that one outlier cannot round all the others away.
    typical = sizes[len(sizes) * 2 // 3]
    digits_before_point = 1 + math.floor(math.log10(typical))
    return max(digits - digits_before_point, 0)


def rounded(column: str, values: Sequence[Any]) -> list[str]:
    """A column as text. Errors get two digits, and other numbers about six. What is missing is blank."""
    decimals = decimals_for(values, digits=6)
    return [_as_text(column, value, decimals) for value in values]


def _as_text(column: str, value: Any, decimals: int) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return printable(value).replace("\n", "\\n")
    if math.isnan(value):
        return ""
    if is_error(column):
        return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
    if column == "z":
        return f"{value:z.1f}"
    if decimals > MOST_DECIMALS or abs(value) >= LARGEST_PLAIN:
        return f"{value:.5g}"
    return f"{value:z.{decimals}f}"


def listed(column: Any) -> list[Any]:
    """A Series, array or list as a list, with None where pandas marks a value as missing."""
    if not hasattr(column, "isna"):
        return list(column)
    return [None if missing else value for value, missing in zip(column.tolist(), column.isna(), strict=True)]
