"""Tables as CSV and as strict JSON. A name from a user's file stays text in both."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def strict(value: Any) -> Any:
    """A value as strict JSON holds it: missing is None, and infinite is "inf" or "-inf"."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return None if value is pd.NA else value


def to_json(table: pd.DataFrame) -> str:
    rows = (json.dumps(strict(row), allow_nan=False) for row in table.to_dict("records"))
    return "[\n" + ",\n".join(rows) + "\n]\n"


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list | tuple):
        return json.dumps(strict(value))
    # A spreadsheet would run such text as a formula; the apostrophe is its own mark for plain text.
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def to_csv(table: pd.DataFrame) -> str:
    text = {name: column.map(_cell) for name, column in table.items() if column.dtype.kind == "O"}
    return table.assign(**text).rename(columns=_cell).to_csv(index=False, lineterminator="\n")
