"""A function of the state as a table that kernels can read: a solved barrier, or a solved value.

Its axes are the entry time (time - clock), the clock and, if it matters, projected wealth. Cells are cut into
triangles along lines of equal time, so the kinks at the horizon and at time-outs lie on their edges.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel, kernel_part
from bmsim.model.positions import Positions

# Each state has a sheet of nodes, a row an entry time, with a spare row and column to lean on.
SHEET = np.dtype(
    [
        ("offset", np.uint32),
        ("columns", np.uint32),
        ("span", float),  # beyond this clock the function depends on time alone
        ("first_entry", float),
        ("last_row", float),  # which holds for all later entries
        ("rows_a_year", float),
        ("columns_a_year", float),
        ("deductible", float),
    ],
    align=True,
)


class Surface(NamedTuple):
    sheets: Records
    values: Floats  # (node, level of wealth), in money of the day
    outlook: Floats  # projected wealth less discounted wealth, a node
    lowest: float  # the first level of projected wealth
    spacing: float
    force: float

    @property
    def uses_wealth(self) -> bool:
        return self.values.shape[1] > 1

    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """The state, the entry time and the clock of each node."""
        sizes = np.diff(self.sheets["offset"], append=len(self.values))

        def each(field: str) -> Any:
            return np.repeat(self.sheets[field], sizes)

        row, column = np.divmod(np.arange(len(self.values), dtype=np.uint32) - each("offset"), each("columns"))
        return (
            np.repeat(np.arange(sizes.size), sizes),
            each("first_entry") + row / each("rows_a_year"),
            column / each("columns_a_year"),
        )

    def at(self, positions: Positions) -> Floats:
        """Off the range of wealth, the value at its edge holds."""
        values = np.empty(positions.state.size)
        _read_each(self, Positions(*map(np.ascontiguousarray, positions)), values)
        return values

    def covers(self, positions: Positions) -> bool:
        if not self.uses_wealth:
            return True
        outlook = self._replace(values=self.outlook[:, None].copy()).at(positions)
        level = (positions.wealth * np.exp(-self.force * positions.time) + outlook - self.lowest) / self.spacing
        return bool(((level >= 0) & (level <= self.values.shape[1] - 1)).all())


NO_SURFACE = Surface(np.empty(0, SHEET), np.empty((0, 1)), np.empty(0), 0.0, 1.0, 0.0)


@kernel_part
def _cell(surface: Surface, state: int, time: float, clock: float) -> tuple[Any, Any, float, float]:
    """The nodes at the start of the cell's two rows, and how far along each axis the point lies."""
    sheet = surface.sheets[state]
    clock = min(clock, sheet.span)
    row = min(max((time - clock - sheet.first_entry) * sheet.rows_a_year, 0.0), sheet.last_row)
    column = clock * sheet.columns_a_year
    i, j = int(row), int(column)
    node = sheet.offset + i * sheet.columns + j
    return np.uint32(node), np.uint32(node + sheet.columns), row - i, column - j


@kernel_part
def _blend(a: float, b: float, corner: float, right: float, below: float, far: float) -> float:
    over = max(a + b - 1, 0.0)
    return corner + a * (below - corner) + b * (right - corner) + over * (far - below - right + corner)


@kernel_part
def _on_level(x: Floats, near: int, far: int, a: float, b: float, level: int) -> float:
    return _blend(a, b, x[near, level], x[near + 1, level], x[far, level], x[far + 1, level])


@kernel_part
def read(surface: Surface, state: int, time: float, clock: float) -> float:
    """From a surface without a wealth axis."""
    near, far, a, b = _cell(surface, state, time, clock)
    return _on_level(surface.values, near, far, a, b, 0)


@kernel_part
def read_with_wealth(surface: Surface, state: int, time: float, clock: float, discounted_wealth: float) -> float:
    near, far, a, b = _cell(surface, state, time, clock)
    x, top = surface.outlook, surface.values.shape[1] - 1
    projected = discounted_wealth + _blend(a, b, x[near], x[near + 1], x[far], x[far + 1])
    level = min(max((projected - surface.lowest) / surface.spacing, 0.0), top)
    low = min(int(level), top - 1)
    value = _on_level(surface.values, near, far, a, b, low)
    return value + (level - low) * (_on_level(surface.values, near, far, a, b, low + 1) - value)


@kernel
def _read_each(surface: Surface, positions: Positions, out: Floats) -> None:
    state, time, clock, wealth = positions
    for i in range(state.size):
        if surface.values.shape[1] == 1:
            out[i] = read(surface, state[i], time[i], clock[i])
        else:
            discounted = wealth[i] * math.exp(-surface.force * time[i])
            out[i] = read_with_wealth(surface, state[i], time[i], clock[i], discounted)
