"""The equation for any utility u, on an even grid in projected wealth z: discounted wealth less the premiums ahead.

Between losses z stands still. Let v = exp(-force t). For a kind of claim with deductible m and barrier b, the value
after a report is T(z) = V_target(z - surcharge). Then along each characteristic, from V = u at the horizon,

    -dV/dt (z) = rate factor * sum over kinds of rate E[ V(z - v Y) 1{Y <= b} + T(z - v min(Y, m)) 1{Y > b} - V(z) ]
                 + lapse rate * (u(z + premiums ahead) - V(z)).

The best barrier is the root of V(z - v b) = T(z - v m), or 0 if that is below m.
The expectation is made of the drops that paying a loss brings: see `drop.py`.

In the code, `own` is V and `target` is V_target. `cells` is v / spacing: the grid cells that one unit of loss spans.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Records
from bmsim.compiled import kernel, kernel_method, kernel_part, kernel_routine, unsigned
from bmsim.model.reports import barrier_from
from bmsim.solver.hjb.drop import Panels, add_drop
from bmsim.solver.hjb.reporting import Margins, Reporting, policy_row
from bmsim.solver.mesh.cubics import lower, value_at
from bmsim.solver.mesh.steps import NOWHERE, STAGE_POINTS, Steps, rate_factor
from bmsim.solver.mesh.timegrid import interpolate_columns

# The rows of scratch space. Those from _INNER on serve `add_drop` and `_break_even` in turn.
_TARGET, _TERM, _SIZES, _REPORTED, _INNER = range(5)
_SCRATCH_ROWS = _INNER + 5
_SPARE_NODES = 32  # `add_drop` pads a value by its own length and a few nodes more

_NUDGE = 1e-3  # of a cell, for a derivative. The search needs only a few of its digits
_TIE = 1e-14  # relative: values this close differ by rounding alone
_NEWTON_STEPS = 2  # from the chord's root, which within one cell is already close
# A root off the grid lies on a straight line, which may be all but flat. It is kept within so many lengths of the grid.
_LOWEST_ROOT = -4.0
_HIGHEST_ROOT = 2.0


def scratch_for(nodes: int) -> Floats:
    return np.full((_SCRATCH_ROWS, 2 * nodes + _SPARE_NODES), np.nan)


class LossTerms(NamedTuple):
    """The terms on which a loss of one kind is kept or reported, at one point."""

    kind: int
    discount: float
    deductible: float
    surcharge: float


class GridSlope(NamedTuple):
    """The equation as `march` takes it. A value has an entry for each node of the wealth grid."""

    panels: Panels
    on_lapse: Floats  # utility on a longer grid of the same spacing; empty without lapses
    lapse_offset: int  # the place there of this grid's first node
    rising: bool  # whether the value is sure to rise with wealth, as the optimum's is
    reporting: Reporting
    traces: Floats
    margins: Margins
    scratch: Floats

    @kernel_method
    def width(self) -> int:
        return self.traces.shape[1]

    @kernel_method
    def at_top(self, steps: Steps, line: int, value: Floats) -> None:
        top = steps.tops[line]
        interpolate_columns(self.traces, steps.lines[line].source, top, value)
        chance = self.reporting.lapse_chance
        if chance and steps.lines[line].renews:
            place = self.lapse_offset + top.premiums_ahead / self.panels.spacing
            _add_lapse(self.on_lapse, place, chance, value, value)
            self.margins.staying[line] = 1 - chance

    @kernel_method
    def slope(self, steps: Steps, step: int, stage: int, value: Floats, out: Floats) -> None:
        reporting = self.reporting
        spacing = self.panels.spacing
        state = steps.state[step]
        at = STAGE_POINTS[stage]
        point = steps.points[step, at]
        i, j = policy_row(reporting.by_state, state, step, at)
        term = self.scratch[_TERM, : value.size]
        for node in range(out.size):
            out[node] = 0.0

        for kind in range(reporting.rate.size):
            loss = LossTerms(kind, point.discount, steps.deductible[state, kind], steps.surcharge[step, at, kind])
            barrier = reporting.barrier[i, j, kind]
            above = reporting.above[i, j, kind]
            target = value
            if steps.target_trace[state, kind] != NOWHERE:
                target = self.scratch[_TARGET, : value.size]
                interpolate_columns(self.traces, steps.target_trace[state, kind], point, target)
            claim_term(self.panels, loss, value, target, reporting.optimal[kind], barrier, above, self.scratch, term)
            rate = reporting.rate[kind] * rate_factor(steps.rate_factors, step, at)
            for node in range(out.size):
                out[node] += rate * term[node]
            if self.margins.at_barrier.size:
                margins = self.margins.at_barrier[step, stage, kind]
                _record_margins(spacing, loss, value, target, barrier[0], self.scratch, margins)

        if reporting.lapse_rate:
            place = self.lapse_offset + point.premiums_ahead / spacing
            _add_lapse(self.on_lapse, place, reporting.lapse_rate, value, out)

    @kernel_method
    def correct(self, steps: Steps, step: int, stage: int, value: Floats) -> None:
        """Where the utility bends within one cell, cubics overshoot, and the optimum would exploit the bumps."""
        if not self.rising:
            return
        # Bumps are rare, and the search for one runs on vector instructions, which levelling them cannot.
        falls = False
        for j in range(value.size - 1):
            falls |= value[j] > value[j + 1]
        if falls:
            for j in range(value.size - 2, -1, -1):
                if value[j] > value[j + 1]:
                    value[j] = value[j + 1]


@kernel_routine
def _break_even(own: Floats, goals: Floats, deductible: float, cells: float, scratch: Floats, out: Floats) -> None:
    """The loss b at which V(z - v b) is the goal at each node, less the deductible.

    It takes three loops, so that the costly middle one makes no jumps in memory and runs on vector instructions.
    """
    size = own.size
    last_cell = size - 2
    root = scratch[0]  # as a place in the grid
    below = scratch[1]  # V at the four nodes around each root
    low = scratch[2]
    high = scratch[3]
    above = scratch[4]

    # Find the cell of each root. It is usually the one after the last node's.
    cell = 0
    for j in range(size):
        cell = min(cell + 1, last_cell)
        while cell < last_cell and own[unsigned(cell + 1)] < goals[j]:
            cell += 1
        while cell > 0 and own[unsigned(cell)] >= goals[j]:
            cell -= 1
        root[j] = cell
        below[j] = own[unsigned(max(cell - 1, 0))]
        low[j] = own[unsigned(cell)]
        high[j] = own[unsigned(cell + 1)]
        above[j] = own[unsigned(min(cell + 2, last_cell + 1))]

    # Within its cell, solve c1 x + c2 x^2 + c3 x^3 = miss by Newton's method.
    for j in range(size):
        rise = high[j] - low[j]
        miss = goals[j] - low[j]
        c2 = (below[j] + high[j]) / 2 - low[j]
        c3 = (above[j] - below[j] - 3 * rise) / 6
        c1 = rise - c2 - c3
        on_chord = miss / rise if rise > 0 else 0.0
        x = on_chord
        for _ in range(_NEWTON_STEPS):
            slope = max(c1 + x * (2 * c2 + 3 * x * c3), rise / 4)  # a cubic that overshoots may be flat
            x -= (x * (c1 + x * (c2 + x * c3)) - miss) / slope
            x = min(max(x, 0.0), 1.0)
        is_cubic = (root[j] > 0) & (root[j] < last_cell) & (rise > 0)
        root[j] += x if is_cubic else on_chord

    after_deductible = low[:size]
    lower(own, deductible * cells, after_deductible)
    for j in range(size):
        tie = abs(after_deductible[j] - goals[j]) <= _TIE * abs(goals[j])  # as where the utility is flat
        place = min(max(root[j], _LOWEST_ROOT * last_cell), _HIGHEST_ROOT * last_cell)
        out[j] = 0.0 if tie else (j - place) / cells - deductible


@kernel
def find_report_costs(
    spacing: float,
    own: Floats,
    targets: Floats,
    discount: Floats,
    surcharge: Floats,
    deductible: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """For each row: the root b of V(z - v b) = T(z - v m) at each node, less m."""
    reported = scratch[_REPORTED, : own.shape[1]]
    for k in range(discount.size):
        cells = discount[k] / spacing
        lower(targets[k], deductible[k] * cells + surcharge[k] / spacing, reported)
        _break_even(own[k], reported, deductible[k], cells, scratch[_INNER:], out[k])


@kernel_routine
def claim_term(
    panels: Panels,
    loss: LossTerms,
    own: Floats,
    target: Floats,
    optimal: bool,
    barrier: Floats,
    above: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """The expectation for one kind at each node: under the best barrier if `optimal`, and else under `barrier`.

    That and `above` = P(Y > barrier) hold a value for each node, or one for all. The expectation is

        P(Y > b) (T(z - v min(b, m)) - V(z - v b))  -  drop(V, b)  -  (drop(T, m) - drop(T, min(b, m))).
    """
    size = own.size
    m = loss.deductible
    cells = loss.discount / panels.spacing
    shift = loss.surcharge / panels.spacing
    sizes = scratch[_SIZES, :size]  # the barrier at each node
    reported = scratch[_REPORTED, :size]
    inner = scratch[_INNER:]

    # The first term.
    if not optimal and barrier.size == 1:  # one barrier for all nodes is much faster
        below_deductible = barrier[0] < m
        lower(target, shift + min(barrier[0], m) * cells, reported)
        lower(own, barrier[0] * cells if above[0] else 0.0, out)  # if nothing is above it, it may be infinite
        for j in range(size):
            sizes[j] = barrier[0]
            out[j] = above[0] * (reported[j] - out[j])
    else:
        lower(target, shift + m * cells, reported)
        counts = True
        if optimal:  # at the root the two choices are worth the same, so the term counts only where b is 0
            _break_even(own, reported, m, cells, inner, sizes)
            counts = False
            for j in range(size):
                sizes[j] = barrier_from(sizes[j], m)
                counts |= sizes[j] == 0
                out[j] = 0.0
        else:
            for j in range(size):
                sizes[j] = barrier[j]
        below_deductible = False
        if counts:
            above_zero = panels.losses.laws[loss.kind].above_zero
            for j in range(size):
                if optimal and sizes[j] > 0:
                    continue
                if sizes[j] < m:
                    below_deductible = True
                    reported[j] = value_at(target, j - shift - sizes[j] * cells)
                chance = above_zero if optimal else above[j]
                out[j] = chance * (reported[j] - value_at(own, j - sizes[j] * cells)) if chance > 0 else 0.0

    add_drop(panels, loss.kind, own, cells, sizes, -1.0, inner, out)

    if below_deductible:  # losses between the barrier and the deductible are reported and still paid
        lower(target, shift, reported)
        for j in range(size):
            sizes[j] = min(sizes[j], m)
        add_drop(panels, loss.kind, reported, cells, sizes, 1.0, inner, out)
        for j in range(size):
            sizes[j] = m
        add_drop(panels, loss.kind, reported, cells, sizes, -1.0, inner, out)


@kernel_routine
def _record_margins(
    spacing: float, loss: LossTerms, own: Floats, target: Floats, barrier: float, scratch: Floats, out: Records
) -> None:
    size = own.size
    cells = loss.discount / spacing
    kept = scratch[_SIZES, :size]
    kept_larger = scratch[_INNER, :size]
    reported = scratch[_REPORTED, :size]
    lower(own, barrier * cells, kept)
    lower(own, barrier * cells + _NUDGE, kept_larger)
    lower(target, loss.surcharge / spacing + min(barrier, loss.deductible) * cells, reported)
    for j in range(size):
        out[j].gain = kept[j] - reported[j]
        out[j].fall = (kept[j] - kept_larger[j]) * cells / _NUDGE


@kernel_part
def _add_lapse(utility: Floats, place: float, weight: float, own: Floats, out: Floats) -> None:
    """Add weight * (u - V) at each node, where u for the first is at this `place` in `utility`."""
    for j in range(own.size):
        out[j] += weight * (value_at(utility, place + j) - own[j])
