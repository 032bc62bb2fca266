"""Is it one column? `1,300` and `1 300` are each a number, and each a pair of cells."""

import re
from collections.abc import Sequence
from itertools import pairwise

from bmsim.errors import InputError
from bmsim.io.cells.header import Header, Row
from bmsim.io.cells.names import DECIMAL, is_usual
from bmsim.io.cells.numbers import is_number

_JOINS = {",": "comma", " ": "space"}
_MOST = 0.8
_LEAST_RUN = 3


def check_one_column(top: Sequence[Row], header: Header, source: str, decimal: str | None) -> list[str]:
    """Refuse lines that look like two columns, and return a warning on those that only may be."""
    lines = [(line, " ".join(row[0].split())) for line, row in top if line > header.line and is_number(row[0])]
    name = header.names[0] if header.line else ""
    notes = []
    for join, word in _JOINS.items():
        split = [(line, text) for line, text in lines if re.search(rf"\d{join}\d", text)]
        if not split or len(split) < _MOST * len(lines) or (decimal and join not in name):
            continue
        shown = f"line {split[0][0]}: {split[0][1]!r}"
        parts = [text.split(join) for _, text in lines]
        said_to_be_one = is_usual(name, "amount") and join not in name  # Any other name may be a title.
        like_two = (join == "," and _uneven_decimals(parts)) or (_counts_up(parts) and not said_to_be_one)
        if like_two and decimal is None:
            raise InputError(
                f"{source}: the lines may be one number each, or two columns with a {word} between ({shown}). "
                f"For two columns, add a row that names both. For one number, set {DECIMAL}."
            )
        if _counts_up(parts) or not said_to_be_one:
            notes.append(
                f"Warning: each line is read as one number ({shown}). If the {word} parts two columns, "
                "separate them with semicolons, and name both."
            )
    return notes


def _counts_up(parts: list[list[str]]) -> bool:
    """Whether the first parts number the rows: 1, 2, 3, perhaps with a repeat or a gap."""
    firsts = [int(first) for first, *_ in parts if re.fullmatch("[0-9]+", first)]
    steps = [after - before for before, after in pairwise(firsts)]
    return len(steps) >= _LEAST_RUN - 1 and min(steps) >= 0 and steps.count(1) > len(steps) / 2


def _uneven_decimals(parts: list[list[str]]) -> bool:
    """A program writes a fixed number of decimals, or drops the zeros at the end. It does not write 2,1200 and 4,90."""
    tails = [each[1] for each in parts if len(each) == 2 and each[1].isdigit()]
    lengths = set(map(len, tails))
    return len(lengths) > 1 and any(len(tail) > 2 and tail.endswith("0") for tail in tails)
