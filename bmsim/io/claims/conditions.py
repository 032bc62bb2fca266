"""Conditions on rows, as `--where` gives them: cover=glass, cover!=glass, year>=2024 or date<2025-07-01."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.names import cell_text, option

Where: TypeAlias = str | Iterable[str] | Mapping[str, Any]
Value: TypeAlias = str | float

OPERATORS = ("=", "!=", "<", "<=", ">", ">=")
USE_AN_OPERATOR = "Use =, !=, <, <=, > or >=, as in --where cover=glass or --where 'year>=2024'."

# The operator holds the first =, if there is one. So a name may hold < or >, as in "age>25=yes".
_WITH_EQUALS = re.compile(r"(?P<column>[^=]*?)(?P<operator>[!<>]*=+)(?P<value>.*)", re.DOTALL)
_WITHOUT_EQUALS = re.compile(r"(?P<column>.*?)(?P<operator>!?[<>]+)(?P<value>.*)", re.DOTALL)
_KEY = re.compile(r"(?P<column>.*?)(?P<operator>[!<>]*=+|[<>]+|)\s*", re.DOTALL)
_PART_OF_A_NAME = "_.'\"()[]"


@dataclass(frozen=True)
class Condition:
    """A row meets `=` if it has any of the values, and `!=` if it has none. An order has one value."""

    column: str
    operator: str
    values: tuple[Value, ...]

    @property
    def is_order(self) -> bool:
        return self.operator not in ("=", "!=")

    def __str__(self) -> str:
        return f"{self.column}{self.operator}{' or '.join(map(cell_text, self.values))}"

    def check_name(self, heading: str) -> None:
        """Names match whatever their punctuation. So without this check, `cover~=glass` would be `cover=glass`."""
        name = unicodedata.normalize("NFKC", self.column)
        first, last = name[0], name[-1]
        for sign in (first, last):
            if not (sign.isalnum() or sign in _PART_OF_A_NAME or sign in unicodedata.normalize("NFKC", heading)):
                raise InputError(f"--where {str(self)!r}: {sign!r} is part of no operator. {USE_AN_OPERATOR}")


def conditions_of(where: Where | None) -> list[Condition]:
    """From texts such as "year>=2024", or from a mapping such as {"cover": ["glass", "theft"], "year>=": 2024}."""
    if where is None:
        return []
    if isinstance(where, Mapping):
        written = [_from_key(str(key), value) for key, value in where.items()]
    elif isinstance(where, Iterable) and not isinstance(where, str):
        written = [_from_text(text) for text in where]
    else:
        written = [_from_text(where)]

    alternatives: dict[tuple[str, str], tuple[Value, ...]] = {}
    orders = []
    for each in written:
        if each.is_order:
            orders.append(each)
        else:
            key = (each.column, each.operator)
            alternatives[key] = alternatives.get(key, ()) + each.values
    # Orders come last, so that != can first leave out the cells that are no number or date.
    return [Condition(*key, values) for key, values in alternatives.items()] + orders


def _from_text(text: Any) -> Condition:
    if not isinstance(text, str):
        raise InputError(
            f'{option("where")} takes conditions such as "year>=2024", or a table of columns and their values, '
            f"not {text!r}."
        )
    found = _WITH_EQUALS.fullmatch(text) or _WITHOUT_EQUALS.fullmatch(text)
    if found is None:
        raise InputError(
            f"--where {text!r} has no operator. {USE_AN_OPERATOR} Without the quotes, a shell takes < and > for itself."
        )
    return _checked(Condition(found["column"].strip(), found["operator"], (found["value"].strip(),)))


def _from_key(key: str, value: Any) -> Condition:
    found = _KEY.fullmatch(key)
    assert found  # Every part of the pattern may be empty.
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    values = list(value) if is_list else [value]
    if not values or not all(isinstance(each, str | Real | np.bool_ | date | np.datetime64) for each in values):
        raise InputError(
            f"{option('where')} takes text, a number, a date or a list of them, not {value!r}. "
            'An operator ends the name of its column, as in {"year>=": 2024}.'
        )
    return _checked(Condition(found["column"].strip(), found["operator"] or "=", tuple(map(_as_value, values))))


def _as_value(value: Any) -> Value:
    """A float stays one, since as text its decimal point could be taken for a mark of thousands."""
    if isinstance(value, float):
        return value
    return re.sub(r"(?<=^\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?$", "", cell_text(value))  # Midnight stands for a day.


def _checked(condition: Condition) -> Condition:
    place = f"--where {str(condition)!r}"
    if condition.operator not in OPERATORS:
        raise InputError(f"{place}: {condition.operator!r} is no operator. {USE_AN_OPERATOR}")
    if not condition.column:
        raise InputError(f"{place} names no column. {USE_AN_OPERATOR}")
    if condition.is_order and len(condition.values) > 1:
        raise InputError(f"{place}: {condition.operator} takes one value.")
    return condition
