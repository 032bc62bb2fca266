"""Rows that sum others up, and so are not data."""

from collections.abc import Sequence

import numpy as np

_SURE, _DOUBTFUL = 5, 3  # A row that is the sum of fewer others may be so by chance.
LARGEST = 1e150  # As in a scenario, so that sums and squares are still finite.


def find_totals(columns: Sequence[np.ndarray], labels: list[int], bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masks of rows that surely are totals of the first column, and that may be. "Total" can be a kind of claim.

    A total without a label is no band, and is empty or a total in each of the other columns too.
    """
    amounts, *others = (np.where(abs(column) < LARGEST, column, 0) for column in columns)
    labelled = np.zeros(len(amounts), dtype=bool)
    labelled[labels] = True
    sure, maybe = np.zeros_like(labelled), labelled & (amounts > 0)
    plain, rows = np.flatnonzero(~labelled), np.flatnonzero(labelled)
    if plain.size == 0:
        return sure, maybe

    # A labelled row is a total if it follows the data, or is the sum (but for rounding) of the
    # rows since the last label, of all rows above, or of the whole column.
    running = np.cumsum(np.where(labelled, 0, amounts))[rows]
    sums = np.array([np.diff(running, prepend=0), running, np.full(len(rows), amounts[plain].sum())])
    sure[rows] = (rows > plain[-1]) | np.isclose(amounts[rows], sums, rtol=1e-3, atol=0).any(axis=0)

    # With no label, the first or last row may be the sum of the rest.
    ends, terms = plain[[0, -1]], np.count_nonzero(amounts[plain]) - 1
    is_sum = _sums_the_rest(amounts, ends, plain) & ~bands[ends]
    for column, other in zip(columns[1:], others, strict=True):
        is_sum &= np.isnan(column[ends]) | _sums_the_rest(other, ends, plain)
    sure[ends], maybe[ends] = is_sum & (terms >= (_DOUBTFUL if others else _SURE)), is_sum & (terms >= _DOUBTFUL)
    return sure, maybe & ~sure


def _sums_the_rest(column: np.ndarray, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.isclose(2 * column[rows], column[among].sum(), rtol=1e-5, atol=0)
