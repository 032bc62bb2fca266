"""Tables as CSV and as strict JSON. A name from a user's file stays text in both."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_ROWS_A_PIECE = 20_000  # as text, a table takes many times its own memory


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


def slices(table: pd.DataFrame, rows: int) -> Iterator[pd.DataFrame]:
    return (table.iloc[first : first + rows] for first in range(0, len(table), rows))


def json_pieces(table: pd.DataFrame) -> Iterator[str]:
    yield "[\n"
    for k, rows in enumerate(slices(table, _ROWS_A_PIECE)):
        records = (json.dumps(strict(row), allow_nan=False) for row in rows.to_dict("records"))
        if k > 0:
            yield ",\n"
        yield ",\n".join(records)
    yield "\n]\n"


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list | tuple):
        return json.dumps(strict(value))
    # A spreadsheet would run such text as a formula; the apostrophe is its own mark for plain text.
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def csv_pieces(table: pd.DataFrame) -> Iterator[str]:
    text = {name: column.map(_cell) for name, column in table.items() if column.dtype.kind == "O"}
    safe = table.assign(**text).rename(columns=_cell)
    yield _lines(safe.iloc[:0], header=True)
    for rows in slices(safe, _ROWS_A_PIECE):
        yield _lines(rows, header=False)


def _lines(rows: pd.DataFrame, header: bool) -> str:
    """Python quotes a carriage return only if lines end in one. So they do, until all is quoted."""
    parts = rows.to_csv(index=False, header=header, lineterminator="\r\n").split('"')
    parts[::2] = [outside_quotes.replace("\r\n", "\n") for outside_quotes in parts[::2]]
    return '"'.join(parts)
