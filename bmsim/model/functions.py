"""Calling a user's own function on arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import InputError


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
