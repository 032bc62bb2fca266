"""The settings of a sweep: every combination of the values of some keys."""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np

from bmsim.errors import InputError, LimitError

MAX_SETTINGS = 100_000  # all rows are held in memory, and with a folder each setting has a file
_DIGITS = 14  # of the values of a range: enough for any study, and they hide the rounding in 0.1 + 0.2

Grid = dict[str, list[Any]]
Setting = dict[str, Any]


def as_grid(vary: Mapping[str, Iterable[Any] | str]) -> Grid:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f'vary must map keys to lists of values, as in {{"claims.rate": [1, 2]}}, not {vary!r}.')
    grid = {key: _values(key, values) for key, values in vary.items()}
    _require_few_enough(math.prod(map(len, grid.values())), "the sweep")
    return grid


def settings_of(grid: Grid) -> list[Setting]:
    """The last key changes fastest."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _values(key: str, values: object) -> list[Any]:
    listed = []
    if isinstance(values, str) and ":" in values:
        listed = value_range(key, values)
    elif isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        listed = list(values)
    if not listed:
        raise InputError(f"vary: {key} needs a list of one or more values, not {values!r}.")
    if len({repr(value) for value in listed}) < len(listed):
        raise InputError(f"vary: {key} has a value twice in {listed}. Write numbers without thousands separators.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def value_range(key: str, text: str) -> list[Any]:
    """The evenly spaced values that "FIRST:LAST:COUNT" stands for, with both ends."""
    fault = f"vary: the range {text.strip()!r} of {key}"
    advice = "Write FIRST:LAST:COUNT, as in 0.5:2:7 for seven values from 0.5 to 2."
    try:
        first, last, count = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{fault} is not three numbers. {advice}") from None
    if not math.isfinite(last - first) or first == last:
        raise InputError(f"{fault} needs two different, finite ends. {advice}")
    if not count.is_integer() or count < 2:
        raise InputError(f"{fault} must end in the number of values, 2 or more, and not in a step. {advice}")
    _require_few_enough(int(count), fault)

    # Rounding leaves a trace where a range passes through 0, and no number of digits would hide that.
    step = abs(last - first) / (count - 1)
    values = np.linspace(first, last, int(count)).tolist()
    inner = [0.0 if abs(value) < step * 1e-9 else float(f"{value:.{_DIGITS}g}") for value in values[1:-1]]
    values = [first, *inner, last]
    written_whole = "." not in text and "e" not in text.lower()
    if written_whole and all(value.is_integer() for value in values):  # some keys count things
        return [int(value) for value in values]
    return values


def _require_few_enough(settings: int, what: str) -> None:
    if settings > MAX_SETTINGS:
        raise LimitError(f"{what} has {settings:,} settings, and the limit is {MAX_SETTINGS:,}. Vary less.")
