"""A solved barrier as a table that the compiled simulator can read.

The table holds the excess of the break-even loss over the deductible, which is continuous; the barrier
itself drops to 0 where the excess turns negative. Its axes are the entry time (time - clock), the clock
and, if it matters, projected wealth. Cells are cut into triangles along lines of equal time, so the
kinks at the horizon and at time-outs lie on their edges.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Records
from bmsim.compiled import kernel, kernel_part
from bmsim.errors import InputError
from bmsim.model.policy import Policy
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario

# Each state has a sheet of nodes, a row an entry time, with a spare row and column to lean on.
SHEET = np.dtype(
    [
        ("offset", np.uint32),
        ("columns", np.uint32),
        ("span", float),  # beyond this clock the barrier depends on time alone
        ("first_entry", float),
        ("rows_a_year", float),
        ("columns_a_year", float),
        ("deductible", float),
    ],
    align=True,
)


class BarrierTable(NamedTuple):
    sheets: Records
    excess: Floats  # (node, level of wealth)
    outlook: Floats  # projected wealth less discounted wealth, a node
    lowest: float  # the first level of projected wealth
    spacing: float
    force: float
    ceiling: Floats  # (state, level or slope): no barrier is above this line in the clock

    @property
    def uses_clock(self) -> bool:
        return True

    @property
    def uses_wealth(self) -> bool:
        return self.excess.shape[1] > 1

    def at(self, positions: Positions) -> Floats:
        return _look_up_all(self, positions)[0]

    def with_excess(self, excess: Floats) -> "BarrierTable":
        sheets, highest = self.sheets, excess.max(axis=1).clip(min=0)
        state = np.repeat(np.arange(sheets.size), np.diff(sheets["offset"], append=highest.size))
        clock = (np.arange(highest.size) - sheets["offset"][state]) % sheets["columns"][state]
        clock = clock / sheets["columns_a_year"][state]
        level = np.maximum.reduceat(highest * (clock == 0), sheets["offset"])
        slope = np.maximum.reduceat((highest - level[state]) / np.maximum(clock, 1e-9) * (clock > 0), sheets["offset"])
        return self._replace(excess=excess, ceiling=np.c_[sheets["deductible"] + level, slope])


NO_TABLE = BarrierTable(np.empty(0, SHEET), np.empty((0, 1)), np.empty(0), 0.0, 1.0, 0.0, np.empty((0, 2)))


@kernel_part
def _cell(table: BarrierTable, state: int, time: float, clock: float) -> tuple[Any, Any, float, float]:
    """The nodes at the start of the cell's two rows, and how far along each axis the point lies."""
    sheet = table.sheets[state]
    clock = min(clock, sheet.span)
    row, column = max((time - clock - sheet.first_entry) * sheet.rows_a_year, 0.0), clock * sheet.columns_a_year
    i, j = int(row), int(column)
    node = sheet.offset + i * sheet.columns + j
    return np.uint32(node), np.uint32(node + sheet.columns), row - i, column - j


@kernel_part
def _blend(a: float, b: float, corner: float, right: float, below: float, far: float) -> float:
    over = max(a + b - 1, 0.0)
    return corner + a * (below - corner) + b * (right - corner) + over * (far - below - right + corner)


@kernel_part
def _excess(table: BarrierTable, near: int, far: int, a: float, b: float, level: int) -> float:
    x = table.excess
    return _blend(a, b, x[near, level], x[near + 1, level], x[far, level], x[far + 1, level])


@kernel_part
def _barrier(table: BarrierTable, state: int, excess: float) -> float:
    deductible = table.sheets[state].deductible
    return (deductible + max(excess, 0.0)) * (excess >= -1e-12 * deductible)  # rounding must not break a tie


@kernel_part
def look_up(table: BarrierTable, state: int, time: float, clock: float) -> float:
    """The barrier from a table without a wealth axis."""
    near, far, a, b = _cell(table, state, time, clock)
    return _barrier(table, state, _excess(table, near, far, a, b, 0))


@kernel_part
def look_up_with_wealth(
    table: BarrierTable, state: int, time: float, clock: float, discounted_wealth: float
) -> tuple[float, bool]:
    """The barrier, and whether the wealth lies on the table. Off it, the edge's barrier holds."""
    near, far, a, b = _cell(table, state, time, clock)
    x, top = table.outlook, table.excess.shape[1] - 1
    projected = discounted_wealth + _blend(a, b, x[near], x[near + 1], x[far], x[far + 1])
    asked = (projected - table.lowest) / table.spacing
    level = min(max(asked, 0.0), top)
    low = min(int(level), top - 1)
    excess = _excess(table, near, far, a, b, low)
    excess += (level - low) * (_excess(table, near, far, a, b, low + 1) - excess)
    return _barrier(table, state, excess), level == asked


@kernel
def _look_up_each(table: BarrierTable, positions: Positions, barriers: Floats) -> bool:
    state, time, clock, wealth = positions
    all_inside = True
    for i in range(state.size):
        if table.excess.shape[1] == 1:
            barriers[i] = look_up(table, state[i], time[i], clock[i])
        else:
            discounted = wealth[i] * math.exp(-table.force * time[i])
            barriers[i], inside = look_up_with_wealth(table, state[i], time[i], clock[i], discounted)
            all_inside &= inside
    return all_inside


def _look_up_all(table: BarrierTable, positions: Positions) -> tuple[Floats, bool]:
    barriers = np.empty(positions.state.size)
    return barriers, _look_up_each(table, positions, barriers)


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Policy):
    """The optimal policy of one scenario. It also runs in others with the same classes and time-outs."""

    table: BarrierTable
    source: Scenario

    def __repr__(self) -> str:
        return f"<optimal policy for {len(self.source.states.names)} classes over {self.source.horizon:g} years>"

    @property
    def name(self) -> str:
        return "optimal"

    def bind(self, scenario: Scenario) -> BarrierTable:
        ours, theirs = self.source.states, scenario.states
        fits = np.array_equal(ours.labels, theirs.labels) and ours.rules.renews == theirs.rules.renews
        if not fits or (ours.rules.after != theirs.rules.after).any() or scenario.horizon > self.source.horizon:
            raise InputError(
                "this policy was solved for other classes, other time-outs or a shorter horizon. "
                "Solve this scenario, and use its policy."
            )
        return self.table

    def check_start(self, start: Positions) -> None:
        """Refuse a start from which the table would be read outside its range."""
        state, time, clock = int(start.state[0]), float(start.time[0]), float(start.clock[0])
        states = self.source.states
        due = premium_due(self.source, start) * math.exp(self.source.force * time)
        on_table = not self.table.uses_wealth or _look_up_all(self.table, start._replace(wealth=start.wealth - due))[1]
        matters_to = min(states.rules.after[state], clock + self.source.horizon - time)
        if not states.rules.renews and states.rules.after[state] == math.inf:
            matters_to = min(matters_to, states.curves[state].flat_from)
        if matters_to > self.table.sheets["span"][state] + 1e-9 or not on_table:
            raise InputError(
                f"this policy was not solved for a start at clock {clock:g} with wealth {start.wealth[0]:g}. "
                "Put that clock and wealth in the scenario's start, and solve again."
            )
