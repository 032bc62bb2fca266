"""The numbers in a scale's table: relativities or discounts, deductibles and risks."""

from typing import Any

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.columns import Cells, Column, as_arrays
from bmsim.io.cells.header import Row
from bmsim.io.cells.names import cell_text
from bmsim.io.cells.values import read_column, read_values
from bmsim.io.scales.finding import ScaleTable, cell_at, without_per_cent
from bmsim.io.scales.headings import PER_CENT, names_a_discount
from bmsim.io.scales.sense import LARGEST_FRACTION

_ROLES = ("relativity", "deductible", "risk")
_IN_PER_CENT = ("relativity", "risk")  # These may be.


def read_numbers(table: ScaleTable, rows: list[Row], decimal: str | None) -> dict[str, np.ndarray]:
    """The relativities; and the deductibles and risks if there are any, with NaN for one that is left empty."""
    places = {role: table.layout.places[role] for role in _ROLES if role in table.layout.places}
    written = {role: [cell_at(row, place) for _, row in rows] for role, place in places.items()}
    columns = {}
    for role, place in places.items():
        bare = [without_per_cent(cell) for cell in written[role]] if role in _IN_PER_CENT else written[role]
        columns[role] = Column(table.headings[place] or role, *as_arrays(bare))
    lines = np.array([line for line, _ in rows])
    mark = "." if table.grid.separator == "," else None
    values, _ = read_values(Cells(table.grid.source, table.unit, lines, columns, usual_mark=mark), decimal)

    for role, cells in written.items():
        if role == "relativity" and names_a_discount(table.relativity_heading):
            values[role] = _after_discounts(table, lines, cells, values[role], columns[role])
            continue
        for line, cell, value in zip(lines, cells, values[role], strict=True):
            if not 0 <= value < np.inf and (role == "relativity" or cell_text(cell)):
                raise table.error(line, f"the {role} {cell_text(cell)[:40]!r} is not a number of 0 or more.")
        if role in _IN_PER_CENT:
            values[role] = _as_fractions(table, role, lines, cells, values[role])
    return values


def _as_fractions(table: ScaleTable, role: str, lines: np.ndarray, cells: list[Any], values: np.ndarray) -> np.ndarray:
    """The per cent sign is on each cell, or once in the heading. Under such a heading, a workbook may still hold
    80% as 0.8."""
    signed = _have_signs(cells)
    heading = table.headings[table.layout.places[role]]
    if PER_CENT.search(heading) and (values[~signed] > LARGEST_FRACTION).any():
        signed[:] = True
    for line, cell, has_sign, value in zip(lines, cells, signed, values, strict=True):
        lacks_sign = signed.any() and not has_sign and not np.isnan(value)
        if lacks_sign and (isinstance(cell, str) or value > LARGEST_FRACTION):
            raise table.error(line, f"the {role} {cell_text(cell)!r} has no per cent sign, but others do. Add it.")
    return np.where(signed, _tidied(values / 100), values)


def _after_discounts(
    table: ScaleTable, lines: np.ndarray, cells: list[Any], values: np.ndarray, column: Column
) -> np.ndarray:
    """The share of the base premium that each discount leaves. A negative discount is a loading."""
    for line, cell, value in zip(lines, cells, values, strict=True):
        if not np.isfinite(value):
            raise table.error(line, f"the discount {cell_text(cell)[:40]!r} is not a number. Write none as 0%.")
    signed = _have_signs(cells)
    heading = table.relativity_heading
    says_per_cent = signed.any() or PER_CENT.search(heading)
    bare = values[~signed]
    bare_are_per_cents = (bare > 1).any()
    counts_years = bare.max(initial=0) <= LARGEST_FRACTION or (abs(np.diff(bare)) == 1).all()
    is_money = read_column(column).currencies or any(sign in heading for sign in "£€$")
    if is_money or (bare_are_per_cents and counts_years and not says_per_cent):
        raise InputError(
            f"{table.grid.source}: the column {heading!r} may hold years or money, and not discounts in per cent. "
            "If it is in per cent, put % in its heading. Otherwise add a column with the heading 'relativity'."
        )
    discounts = np.where(signed | bare_are_per_cents, values / 100, values)
    for line, cell, discount in zip(lines, cells, discounts, strict=True):
        if discount > 1:
            raise table.error(line, f"the discount {cell_text(cell)[:40]!r} is more than 100%.")
    return _tidied(1 - discounts)


def _have_signs(cells: list[Any]) -> np.ndarray:
    return np.array([cell != without_per_cent(cell) for cell in cells])


def _tidied(fractions: np.ndarray) -> np.ndarray:
    """Without the noise of binary arithmetic, so that 61.67% is 0.6167 exactly."""
    return np.array([float(f"{fraction:.14g}") for fraction in fractions])
