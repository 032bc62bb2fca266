"""Calling a user's own function on arrays, and noticing where it takes an argument for something else."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import DataWarning, InputError, warn_caller


def call_vectorised(function: Callable[..., Any], what: str, *arrays: Any, **named: Any) -> Floats:
    """One number for each entry of the arrays. A function of plain numbers is called entry by entry."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in (*arrays, *named.values())))

    def one_entry(*values: Any, **keys: Any) -> float:
        try:
            return function(*values, **keys)
        except (ArithmeticError, ValueError):  # as math.log(-1) does where numpy gives NaN
            return np.nan

    try:
        with np.errstate(all="ignore"):
            try:
                result = function(*arrays, **named)
            except (TypeError, ValueError):
                result = np.vectorize(one_entry, otypes=[float])(*arrays, **named)
        return np.broadcast_to(np.asarray(result, dtype=float), shape).copy()
    except Exception as error:
        raise InputError(f"{what} must return a number for each entry of its arrays; it gave {error!r}.") from error


def first_argument(function: Callable[..., Any]) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except (TypeError, ValueError):  # a built-in function may have no signature
        return None


def watched(names: Any) -> Any:
    """The same name or array of names, which warns when it is compared with a number."""
    return names.view(_WatchedNames) if isinstance(names, np.ndarray) else _WatchedName(names)


def _warn_of_numbers(other: Any) -> None:
    compared = np.asarray(other)
    if compared.size and compared.dtype.kind in "iuf":
        number = compared.flat[0]
        warn_caller(
            f"the function compares a name with the number {number}, which never matches. "
            f'`class_` and `kind` hold text: write "{number}", in quotes.',
            DataWarning,
        )


class _WatchedName(str):
    def __eq__(self, other: object) -> bool:
        _warn_of_numbers(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        _warn_of_numbers(other)
        return super().__ne__(other)

    __hash__ = str.__hash__


class _WatchedNames(np.ndarray):
    """What is derived from the names keeps this class, so only an array that still holds text may warn."""

    def _compared_with(self, other: Any) -> np.ndarray:
        if self.dtype.kind == "U":
            _warn_of_numbers(other)
        return self.view(np.ndarray)

    def __eq__(self, other: object) -> Any:
        return self._compared_with(other) == other

    def __ne__(self, other: object) -> Any:
        return self._compared_with(other) != other

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        result = super().__array_function__(function, types, arguments, keywords)
        # Against a long list, NumPy turns the numbers into text, and they do match.
        if function is np.isin and len(arguments) > 1 and not np.any(result):
            self._compared_with(arguments[1])
        return result
