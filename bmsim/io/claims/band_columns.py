"""Bands whose ends are in two columns."""

import re
from dataclasses import replace

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.columns import Cells, Column


def join_band_columns(cells: Cells, lower: np.ndarray, upper: np.ndarray) -> tuple[Cells, np.ndarray, np.ndarray]:
    """The cells with a column "amount" of the bands, and their ends. An end without digits is open."""
    first, second = cells.columns["lower"], cells.columns["upper"]
    no_lower, no_upper = _open(first, lower), _open(second, upper)
    lower, upper = np.where(no_lower, 0, lower), np.where(no_upper, np.inf, upper)
    unknown = (no_lower & no_upper) | np.isnan(lower) | np.isnan(upper)
    lower[unknown] = upper[unknown] = np.nan

    joined = Column(f"{first.name} to {second.name}", np.strings.add(np.strings.add(first.text, " to "), second.text))
    cells = replace(cells, columns=cells.columns | {"amount": joined})
    backwards = lower > upper
    backwards[cells.labelled] = False
    if backwards.any():
        raise InputError(
            f"{cells.source}: a band ends below its start ({cells.show('amount', int(backwards.argmax()))}). "
            "Check --lower and --upper, and leave the end of an open band empty."
        )
    return cells, lower, upper


def _open(column: Column, values: np.ndarray) -> np.ndarray:
    blank = ~np.isfinite(values)
    blank[blank] = [not re.search(r"\d", text) for text in column.text[blank]]
    return blank
