"""Rows under a table that are no records, such as a mean that someone has worked out there.

They are told by their shape: each lacks what all the rows above it have.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsim.io.cells.header import Row
from bmsim.io.cells.names import cell_text

_MOST_STRAYS = 10  # A longer run is rather the end of a sorted table, where the blanks gather.
_LEAST_RECORDS = 3  # Fewer rows show no pattern.
_EMPTY = ("", "nan", "None", "<NA>", "NaT")  # As a cell of a DataFrame prints.
_NOTHING, _WORDS, _DIGITS = range(3)  # What a cell holds. So "Median" lacks what claim numbers have.


class Strays(NamedTuple):
    """The lines that surely are no records, and those that may be none."""

    sure: Sequence[int] = ()
    doubtful: Sequence[int] = ()


def find_strays(last_rows: Sequence[Row], measured: Collection[int], totals: Collection[int]) -> Strays:
    """Among the last rows of a table. `measured` are the places of the wanted columns, where a stray has its number.

    `totals` are the lines that are labelled as such. They are dealt with elsewhere, and play no part.
    """
    rows = [(line, row) for line, row in last_rows if line not in totals]
    if len(rows) <= _LEAST_RECORDS:
        return Strays()
    others = [place for place in range(len(rows[0][1])) if place not in measured]
    contents = np.array([[_content(row[place]) for place in others] for _, row in rows], dtype=int)
    lines = [line for line, _ in rows]

    earliest = max(len(rows) - _MOST_STRAYS, len(rows) // 2 + 1, _LEAST_RECORDS)
    for start in range(earliest, len(rows)):
        usual = contents[:start].min(axis=0)
        if not usual.any():
            continue
        lacks = contents[start:] < usual
        share_lacking = lacks[:, usual > _NOTHING].mean(axis=1)
        if (share_lacking >= 0.5).all():
            # A record may well have a blank. It seldom stands apart, or lacks the number that leads each row.
            leads_each_row = others[0] == 0 and (usual[0] == _DIGITS or np.count_nonzero(usual) > 1)
            is_sure = lacks[:, 0] & (share_lacking > 0.5) & leads_each_row
            is_sure |= _follows_a_gap(lines[: start + 1])
            under = np.array(lines[start:])
            return Strays(under[is_sure].tolist(), under[~is_sure].tolist())
    return Strays()


def _content(cell: Any) -> int:
    text = cell_text(cell)
    if text in _EMPTY:
        return _NOTHING
    return _DIGITS if re.search(r"\d", text) else _WORDS


def _follows_a_gap(lines: list[int]) -> bool:
    """Whether an empty row or a total parts the last of these lines from the others, which have no such gaps."""
    steps = np.diff(lines)
    return bool(steps[-1] > steps[:-1].max())
