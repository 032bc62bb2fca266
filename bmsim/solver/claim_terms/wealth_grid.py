"""The claim term for any utility, on an even grid in projected wealth z: discounted wealth, plus income
to come, less the outlay. Between losses z stands still. With v = exp(-force t) and deductible m,

    -dV/dt (z) = rate E[ V(z - v Y) 1{Y <= b} + T(z - v min(Y, m)) 1{Y > b} - V(z) ],
    T(z) = V_target(z - penalty),    V(z) = u(z) at the horizon,

along each characteristic. The best barrier is the root of V(z - v b) = T(z - v m), or 0 if that is below m.
The expectation is made of the drops that paying a loss brings: see `drop.py`.
"""

from typing import Any

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.claim_terms.cubics import lower, value_at
from bmsim.solver.claim_terms.drop import Panels, add_drop

# Rows of scratch, each twice as long as the grid. The last few serve `add_drop` and `_break_even` in turn.
_SIZES, _REPORTED, _INNER, _SCRATCH_ROWS = 0, 1, 2, 7


def scratch_for(nodes: int) -> Floats:
    return np.full((_SCRATCH_ROWS, 2 * nodes + 32), np.nan)


@kernel
def _break_even(own: Floats, goals: Floats, deductible: float, cells: float, scratch: Floats, out: Floats) -> None:
    """The loss b at which V(z - v b) is the goal at each node, less the deductible."""
    n, top, i = own.size, own.size - 2, 0
    cell, below, low, high, above = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(n):  # find each root's cell first, so that the next loop has no jumps in memory
        i = min(i + 1, top)
        while i < top and own[np.uint64(i + 1)] < goals[j]:
            i += 1
        while i > 0 and own[np.uint64(i)] >= goals[j]:
            i -= 1
        cell[j], low[j], high[j] = i, own[np.uint64(i)], own[np.uint64(i + 1)]
        below[j], above[j] = own[np.uint64(max(i - 1, 0))], own[np.uint64(min(i + 2, top + 1))]
    for j in range(n):
        rise, miss = high[j] - low[j], goals[j] - low[j]
        c2, c3 = (below[j] + high[j]) / 2 - low[j], (above[j] - below[j] - 3 * rise) / 6
        c1 = rise - c2 - c3
        straight = f = miss / rise if rise > 0 else 0.0
        for _ in range(2):  # Newton's method on the cubic, kept inside the cell
            f -= (f * (c1 + f * (c2 + f * c3)) - miss) / max(c1 + f * (2 * c2 + 3 * f * c3), rise / 4)
            f = min(max(f, 0.0), 1.0)
        cell[j] += f if (cell[j] > 0) & (cell[j] < top) & (rise > 0) else straight
    lower(own, deductible * cells, low[:n])
    for j in range(n):
        tie = abs(low[j] - goals[j]) <= 1e-14 * abs(goals[j])  # as where the utility is flat
        out[j] = 0.0 if tie else (j - min(max(cell[j], -4.0 * top), 2.0 * top)) / cells - deductible


@kernel
def find_excess(
    panels: Panels,
    own: Floats,
    targets: Floats,
    discount: Floats,
    penalty: Floats,
    deductible: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """For each row: the root b of V(z - v b) = T(z - v m) at each node, less m."""
    reported = scratch[_REPORTED, : own.shape[1]]
    for k in range(discount.size):
        cells = discount[k] / panels.spacing
        lower(targets[k], deductible[k] * cells + penalty[k] / panels.spacing, reported)
        _break_even(own[k], reported, deductible[k], cells, scratch[_INNER:], out[k])


@kernel
def claim_term(
    panels: Panels,
    own: Floats,
    target: Floats,
    discount: float,
    deductible: float,
    penalty: float,
    barrier: Floats,
    above: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """The expectation at each node. `barrier` and `above` = P(Y > barrier) hold a value a node, one value
    for all, or none for the best barrier."""
    n, cells, shift = own.size, discount / panels.spacing, penalty / panels.spacing
    sizes, reported, inner, below_deductible = scratch[_SIZES, :n], scratch[_REPORTED, :n], scratch[_INNER:], False
    lower(target, shift + deductible * cells, reported)
    if barrier.size == 0:
        _break_even(own, reported, deductible, cells, inner, sizes)
    for j in range(n):
        if barrier.size == 0:
            # At the root the two choices are worth the same, so P(Y > b) does not matter there.
            sizes[j], chance = (deductible + sizes[j], 0.0) if sizes[j] >= 0 else (0.0, panels.above_zero)
        else:
            sizes[j], chance = barrier[min(j, barrier.size - 1)], above[min(j, barrier.size - 1)]
        if sizes[j] < deductible:
            reported[j], below_deductible = value_at(target, j - shift - sizes[j] * cells), True
        out[j] = chance * (reported[j] - value_at(own, j - sizes[j] * cells)) if chance > 0 else 0.0
    add_drop(panels, own, cells, sizes, -1.0, inner, out)
    if below_deductible:  # losses between the barrier and the deductible are reported and still paid
        lower(target, shift, reported)
        for j in range(n):
            sizes[j] = min(sizes[j], deductible)
        add_drop(panels, reported, cells, sizes, 1.0, inner, out)
        for j in range(n):
            sizes[j] = deductible
        add_drop(panels, reported, cells, sizes, -1.0, inner, out)


@kernel
def advantage(
    panels: Panels,
    own: Floats,
    target: Floats,
    point: Any,
    deductible: float,
    barrier: float,
    scratch: Floats,
    out: Floats,
) -> None:
    """Two margins at each node: the gain from keeping a loss at the barrier, and how fast that falls with its size."""
    n, cells, nudge = own.size, point.discount / panels.spacing, 1e-3
    gain, fall, reported = out[0], out[1], scratch[_REPORTED, :n]
    lower(own, barrier * cells, gain)
    lower(own, barrier * cells + nudge, fall)
    lower(target, point.penalty / panels.spacing + min(barrier, deductible) * cells, reported)
    for j in range(n):
        gain[j], fall[j] = gain[j] - reported[j], (gain[j] - fall[j]) * cells / nudge


@kernel_part
def add_lapse(panels: Panels, outlay: float, weight: float, own: Floats, out: Floats) -> None:
    """Add weight * (u(z + outlay) - V(z)): on a lapse, the outlay is not paid."""
    first = panels.lapse_offset + outlay / panels.spacing
    for j in range(own.size):
        out[j] += weight * (value_at(panels.on_lapse, first + j) - own[j])
