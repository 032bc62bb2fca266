"""The barrier of each path for the loss in hand, inside a kernel.

Reading a solved table is the dearest step of a path, and most losses are far above any barrier. So each path first
gets a *ceiling*: a straight line in the clock that no barrier of its state is above. A loss above the ceiling is
reported whatever the barrier is. Only for the others is the table read.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel_part, unsigned
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.interpolant import BLOCK, Interpolant, read, read_with_wealth
from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.reports import barrier_from
from bmsim.model.states import Rules
from bmsim.simulation.histories import Losses
from bmsim.simulation.ledger import Initial, flat_index, wealth_at


class Lookup(NamedTuple):
    """The parts of a `BarrierTable` that the kernel reads. Without `report_costs`, the ceiling is the barrier.

    The empty defaults have the types of real parts, so that fixed barriers and tables share one compiled kernel.
    """

    ceiling: Records
    barriers_if_free: Floats = np.empty((0, 0))
    report_costs: Floats = np.empty((0, 0, 1))
    grid: Interpolant = Interpolant(np.empty(0, BLOCK), np.empty((0, 1)), np.empty(0), 0.0, 1.0, 0.0)


def as_lookup(barriers: Barriers) -> Lookup | None:
    """None for barriers that only their own method `at` can give. A subclass may have changed that method."""
    if type(barriers) is StateBarriers:
        return Lookup(barriers.ceiling)
    if type(barriers) is BarrierTable:
        return Lookup(barriers.ceiling, barriers.states.barriers_if_free, barriers.report_costs, barriers.grid)
    return None


@kernel_part
def set_ceilings(ceiling: Records, ledger: Records, listed: Ints, losses: Losses) -> int:
    """Give each path its ceiling for a barrier. List and count the losses that are not above it."""
    count = unsigned(0)
    for p in range(losses.time.size):
        path = ledger[p]
        line = ceiling.flat[flat_index(path.state, losses.kind, np.uint32(p), ceiling.shape[1])]
        height = line.height + line.slope * (losses.time[p] - path.entry)
        path.barrier = height
        listed[count] = p
        count += unsigned(losses.size[p] <= height)
    return np.int64(count)  # type: ignore[return-value]


@kernel_part
def look_up(
    rules: Rules, table: Lookup, initial: Initial | None, ledger: Records, listed: Ints, count: int, losses: Losses
) -> None:
    """Give the listed paths their true barriers. Only a table that depends on wealth comes with `initial`."""
    for k in range(count):
        p = listed[k]
        path = ledger[p]
        time = losses.time[p]
        kind = losses.kind[p]
        clock = time - path.entry
        if initial is None:
            cost = read(table.grid, table.report_costs[kind], path.state, time, clock)
        else:
            wealth = wealth_at(rules, initial, path, time)
            cost = read_with_wealth(table.grid, table.report_costs[kind], path.state, time, clock, wealth)
        path.barrier = barrier_from(cost, table.barriers_if_free[path.state, kind])
