"""Weights of classes or levels, as a user gives them."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from bmsim.errors import InputError
from bmsim.model.pairs import pairs

Weights = Mapping[Any, float] | str  # by name; or text, as in "0=45,1=10" and "uniform"


def named_weights(weights: Weights, everyone: Sequence[str], option: str) -> dict[str, float]:
    """Checked, and with a sum of 1. "uniform" gives `everyone` the same weight."""
    given: Any = weights
    if isinstance(weights, str) and weights == "uniform":
        given = dict.fromkeys(everyone, 1.0)
    elif isinstance(weights, str):
        given = {name: number_or_text(text) for name, text in pairs(weights, option, named_keys=True).items()}
    if not hasattr(given, "items"):
        raise InputError(f'{option} must be "uniform", or weights by name as in "0=45,1=10", not {weights!r}.')

    checked: dict[str, float] = {}
    for name, weight in given.items():
        if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
            raise InputError(f"{option}: the weight of {str(name)!r} must be a number, 0 or more, not {weight!r}.")
        checked[str(name)] = checked.get(str(name), 0.0) + float(weight)
    largest = max(checked.values(), default=0.0)
    if not largest:
        raise InputError(f"{option} has no weight above 0, so it holds no policies. Give some class a weight.")
    total = math.fsum(weight / largest for weight in checked.values())  # huge weights must not overflow
    return {name: weight / largest / total for name, weight in checked.items()}


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
