"""A function of the state as a table that kernels can read: a solved value, or the cost of a report.

Its axes are the entry time (time - clock), the clock and, if it matters, projected wealth. Cells are cut into
triangles along lines of equal time, so the kinks at the horizon and at time-outs lie on their edges.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import kernel, kernel_part
from bmsim.model.positions import Positions

# Each state has a block of nodes, with a row for each entry time, and a spare row and column to lean on.
BLOCK = record(
    offset=np.uint32,
    columns=np.uint32,
    span=float,  # beyond this clock the function depends on time alone
    first_entry=float,
    last_row=float,  # which holds for all later entries
    rows_a_year=float,
    columns_a_year=float,
)


class Interpolant(NamedTuple):
    blocks: Records
    values: Floats  # by (node, wealth), in money of the day
    premiums_ahead: Floats  # by node: discounted wealth less projected wealth
    lowest: float  # the first of the even steps of projected wealth
    spacing: float
    force: float

    @property
    def uses_wealth(self) -> bool:
        return self.values.shape[1] > 1

    @property
    def grid(self) -> "Interpolant":
        """Without its values, for other functions on the same nodes."""
        return self._replace(values=np.empty((0, self.values.shape[1])))

    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """The state, the entry time and the clock of each node."""
        sizes = np.diff(self.blocks["offset"], append=self.premiums_ahead.size)

        def each(field: str) -> Any:
            return np.repeat(self.blocks[field], sizes)

        row, column = np.divmod(np.arange(sizes.sum(), dtype=np.uint32) - each("offset"), each("columns"))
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
        ahead = self._replace(values=self.premiums_ahead[:, None].copy()).at(positions)
        place = (positions.wealth * np.exp(-self.force * positions.time) - ahead - self.lowest) / self.spacing
        return bool(((place >= 0) & (place <= self.values.shape[1] - 1)).all())


# A point lies in a cell between two rows and two columns of its state's block. `upper` and `lower` are the cell's
# first nodes in those rows. The point is `down` of the way to the lower row, and `across` of it to the next column.


@kernel_part
def _cell(table: Interpolant, state: int, time: float, clock: float) -> tuple[Any, Any, float, float]:
    """upper, lower, down, across. The nodes are unsigned, which spares numba its test for a negative index."""
    block = table.blocks[state]
    clock = min(clock, block.span)
    row = min(max((time - clock - block.first_entry) * block.rows_a_year, 0.0), block.last_row)
    column = clock * block.columns_a_year
    upper = block.offset + int(row) * block.columns + int(column)
    return np.uint32(upper), np.uint32(upper + block.columns), row - int(row), column - int(column)


@kernel_part
def _blend(down: float, across: float, corner: float, right: float, below: float, far: float) -> float:
    """Linear on each of the cell's two triangles. The last term acts only beyond the diagonal."""
    beyond = max(down + across - 1, 0.0)
    return corner + down * (below - corner) + across * (right - corner) + beyond * (far - below - right + corner)


@kernel_part
def _at_wealth(values: Floats, upper: int, lower: int, down: float, across: float, j: int) -> float:
    """At the wealth node j."""
    return _blend(down, across, values[upper, j], values[upper + 1, j], values[lower, j], values[lower + 1, j])


@kernel_part
def read(table: Interpolant, values: Floats, state: int, time: float, clock: float) -> float:
    """From `values` on the table's nodes, which have no wealth axis."""
    upper, lower, down, across = _cell(table, state, time, clock)
    return _at_wealth(values, upper, lower, down, across, 0)


@kernel_part
def read_with_wealth(
    table: Interpolant, values: Floats, state: int, time: float, clock: float, discounted_wealth: float
) -> float:
    upper, lower, down, across = _cell(table, state, time, clock)
    ahead = table.premiums_ahead
    projected = discounted_wealth - _blend(down, across, ahead[upper], ahead[upper + 1], ahead[lower], ahead[lower + 1])
    richest = values.shape[1] - 1
    place = min(max((projected - table.lowest) / table.spacing, 0.0), richest)
    j = min(int(place), richest - 1)
    poorer = _at_wealth(values, upper, lower, down, across, j)
    richer = _at_wealth(values, upper, lower, down, across, j + 1)
    return poorer + (place - j) * (richer - poorer)


@kernel
def _read_each(table: Interpolant, positions: Positions, out: Floats) -> None:
    state, time, clock, wealth = positions
    for i in range(state.size):
        if table.values.shape[1] == 1:
            out[i] = read(table, table.values, state[i], time[i], clock[i])
        else:
            discounted = wealth[i] * math.exp(-table.force * time[i])
            out[i] = read_with_wealth(table, table.values, state[i], time[i], clock[i], discounted)
