"""The rows of `validate`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

State = dict[str, Any]  # as `Solution.table` takes it


class Check(NamedTuple):
    check: str
    expected: float
    found: float
    tolerance: float
    passed: bool | None  # None if the check could not run
    note: str = ""


def near(name: str, expected: float, found: float, tolerance: float) -> Check:
    passed = expected == found or abs(found - expected) <= tolerance  # the first is for infinities
    return Check(name, expected, found, tolerance, bool(passed))


def at_most(name: str, limit: float, found: float, tolerance: float) -> Check:
    return Check(name, limit, found, tolerance, bool(found <= limit + tolerance))


def worst(name: str, expected: ArrayLike, found: ArrayLike, tolerance: float) -> Check:
    """One row for many pairs: the pair that lies furthest apart."""
    expected, found = np.broadcast_arrays(expected, found)
    furthest = np.argmax(np.abs(found - expected))
    return near(name, float(expected[furthest]), float(found[furthest]), tolerance)


def not_run(name: str, why: object, expected: float = math.nan) -> Check:
    return Check(name, expected, math.nan, math.nan, None, f"not run: {why}")


def weakened(check: Check, doubt: str) -> Check:
    return check._replace(note=f"weak check: {doubt}") if doubt else check
