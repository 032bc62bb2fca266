"""From the text of columns to their numbers, under the one decimal mark that the file calls for."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.bands import with_bands
from bmsim.io.cells.columns import Cells, Column
from bmsim.io.cells.names import DECIMAL
from bmsim.io.cells.numbers import MARKS, Readings, read_numbers

_MARK_NAMES = {".": "point", ",": "comma"}

ByRole = dict[str, np.ndarray]


def read_values(cells: Cells, decimal: str | None, banded: Collection[str] = ()) -> tuple[ByRole, ByRole]:
    """The lower and upper end of each cell, or NaN. They differ only for bands, which the `banded` roles may hold."""
    readings = {role: _read(cells, role, role in banded) for role in cells.columns}
    mark = _decimal_mark(cells, readings, decimal)
    lower = {role: reading.values[mark] for role, reading in readings.items()}
    return lower, {role: (reading.uppers or reading.values)[mark] for role, reading in readings.items()}


def decimal_mark_for(cells: Cells, column: Column, decimal: str | None) -> str:
    """The mark of any one column. Where its own numbers do not tell, those of the wanted columns may."""
    alone = {"asked": column}
    try:
        return _decimal_mark(replace(cells, columns=alone), {"asked": read_column(column)}, decimal)
    except InputError:
        together = alone | cells.columns
        readings = {role: read_column(each) for role, each in together.items()}
        return _decimal_mark(replace(cells, columns=together), readings, decimal)


def read_column(column: Column) -> Readings:
    """Both readings. What was stored as a number reads the same under either mark."""
    stored = np.full(len(column.text), np.nan) if column.stored is None else column.stored
    written = np.flatnonzero(np.isnan(stored))
    found = read_numbers(column.text[written])
    values = {mark: stored.copy() for mark in MARKS}
    for mark in MARKS:
        values[mark][written] = found.values[mark]
    return Readings(values, {currency: written[place] for currency, place in found.currencies.items()})


def _read(cells: Cells, role: str, banded: bool) -> Readings:
    column = cells.columns[role]
    readings = read_column(column)
    if len(readings.currencies) > 1:
        first, second = (cells.show(role, place) for place in sorted(readings.currencies.values())[:2])
        raise InputError(f"{cells.source}: {column.name!r} mixes currencies ({first}; {second}). Convert them to one.")
    return with_bands(readings, column.text, role == "count", "weight" in cells.columns) if banded else readings


def _both_ways(readings: dict[str, Readings]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for role, reading in readings.items():
        for values in filter(None, (reading.values, reading.uppers)):
            yield role, values["."], values[","]


def _decimal_mark(cells: Cells, readings: dict[str, Readings], given: str | None) -> str:
    """The mark that the cells call for. One mark holds for the whole file."""
    proof: dict[str, str] = {}  # For each mark, a cell that is a number under that mark alone.
    doubt = None  # A cell that is a number under both, but not the same number.
    likely: dict[str, str] = {}  # For each mark, a cell that makes no sense under the other.
    for role, point, comma in _both_ways(readings):
        for mark, this, other in ((".", point, comma), (",", comma, point)):
            if (alone := ~np.isnan(this) & np.isnan(other)).any():
                proof.setdefault(mark, cells.show(role, int(alone.argmax())))
        # Beside commas that separate cells, 1.234 has a decimal point; a quoted 1,234 is still in doubt.
        differ = abs(point) > abs(comma) if cells.usual_mark else (point < comma) | (point > comma)
        if differ.any():
            first, larger = int(differ.argmax()), np.fmax(point, comma)
            doubt = doubt or f"{cells.show(role, first)} may be {point[first]:g} or {comma[first]:g}"
            # Nobody gives a count, or the round edge of a band, to three decimals.
            is_edge = role in ("lower", "upper") or readings[role].uppers is not None
            if role in ("count", "weight") or (is_edge and (larger[differ] % 100 == 0).any()):
                mark = "." if point[first] > comma[first] else ","
                likely.setdefault(mark, f"{cells.show(role, first)} has thousands")

    if len(proof) > 1:
        raise InputError(
            f"{cells.source} mixes decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Write all numbers in one way."
        )
    for mark, cell in proof.items():
        if given not in (None, mark):
            raise InputError(
                f"{cells.source} has a decimal {_MARK_NAMES[mark]} ({cell}), but {DECIMAL} is {given!r}. "
                f"Change it to {mark!r}."
            )
        return mark
    if len(likely) == 1 and not given:
        ((mark, cell),) = likely.items()
        cells.notes.append(f"The decimal mark is taken to be {mark!r} ({cell}). If it is not, set {DECIMAL}.")
        return mark
    if doubt and not given:
        raise InputError(
            f"{cells.source}: the decimal mark is ambiguous, as no value tells it from a thousands separator "
            f"({doubt}). Set {DECIMAL} to '.' for the first reading or ',' for the second."
        )
    return given or "."
