"""Classical Runge-Kutta steps backward along characteristics, for either claim term:

    -d(value)/dt = rate * claim term(value, the target's trace)

A value is a vector: of length 1 where wealth drops out, and with an entry a node on the wealth grid.
Exactly one of the arguments `reduced` and `panels` is given, and numba compiles only its branch.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.backward.characteristics import Legs
from bmsim.solver.backward.timegrid import TimeGrid, interpolate
from bmsim.solver.claim_terms.reduced import Reduced, fixed_slope, optimal_slope
from bmsim.solver.claim_terms.wealth_grid import Panels, claim_term, find_excess

_LEAD = (0.5, 0.5, 1.0, 0.0)  # how far each stage looks ahead for the next
_WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Reporting(NamedTuple):
    """The claim rate, and a fixed policy by (step, point, level of wealth). No levels means the optimum."""

    rate: float
    barrier: Floats
    above: Floats  # P(Y > barrier)


@kernel_part
def _make_rising(value: Floats) -> None:
    """The optimal value rises with wealth. Where the utility bends within one cell, cubics overshoot, and
    the optimum would go on to exploit the bumps."""
    for j in range(value.size - 2, -1, -1):
        if value[j] > value[j + 1]:
            value[j] = value[j + 1]


@kernel
def _advance(
    legs: Legs,
    first: int,
    last: int,
    reporting: Reporting,
    traces: Floats,
    value: Floats,
    work: Floats,
    reduced: Reduced | None,
    panels: Panels | None,
) -> None:
    """Take `value` through the steps from `first` up to `last`."""
    target, trial, slope, total = work[0], work[1], work[2], work[3]
    for step in range(first, last):
        length = reporting.rate * (legs.time[step, 0] - legs.time[step, 2])
        if length <= 0:
            continue
        for j in range(value.size):
            trial[j] = total[j] = value[j]
        for stage in range(4):
            point = (stage + 1) // 2
            if stage != 2:
                interpolate(traces, legs.target[step], legs.node[step, point], legs.weights[step, point], target)
            v, m, penalty = legs.discount[step, point], legs.deductible[step], legs.penalty[step, point]
            barrier, above = reporting.barrier[step, point], reporting.above[step, point]
            if panels is not None:
                claim_term(panels, trial, target, v, m, penalty, barrier, above, slope)
            if reduced is not None:
                report = penalty + target[0] - trial[0]
                if barrier.size:
                    slope[0] = fixed_slope(reduced, v, m, report, barrier[0], above[0])
                else:
                    slope[0] = optimal_slope(reduced, v, m, report)
            for j in range(value.size):
                total[j] += length * _WEIGHT[stage] * slope[j]
                trial[j] = value[j] + length * _LEAD[stage] * slope[j]
            if barrier.size == 0:
                _make_rising(total if stage == 3 else trial)
        for j in range(value.size):
            value[j] = total[j]


@kernel_part
def _guess(traces: Floats, node: int, row: int, known: int) -> None:
    """Extrapolate a trace from the `known` later nodes of its piece."""
    for j in range(traces.shape[2]):
        guess = traces[node + 1, row, j]
        if known >= 3:
            guess = 3 * (guess - traces[node + 2, row, j]) + traces[node + 3, row, j]
        traces[node, row, j] = guess


@kernel
def march(
    grid: TimeGrid,
    latest: int,
    legs: Legs,
    reporting: Reporting,
    traces: Floats,
    reduced: Reduced | None,
    panels: Panels | None,
) -> None:
    """Fill in the traces from node `latest` down. `legs` holds a line a node and row.

    A line's last step reads the traces that it is about to give, so it is repeated from a guess.
    """
    rows, width = traces.shape[1:]
    held, work, value = np.empty((rows, width)), np.empty((4, width)), np.empty(width)
    for batch in range(legs.then.size // rows):
        node = latest - batch
        known = grid.last[node] - node
        for row in range(rows):
            c = batch * rows + row
            interpolate(traces, legs.then[c], legs.top_node[c], legs.top_weights[c], held[row])
            first, last = legs.first_step[c], legs.first_step[c + 1] - 1
            if first < last:
                _advance(legs, first, last, reporting, traces, held[row], work, reduced, panels)
            _guess(traces, node, row, known)
        for _ in range(1 if known == 0 else 2 if known >= 3 else 3):
            for row in range(rows - 1, -1, -1):  # reports mostly lead to later rows
                last = legs.first_step[batch * rows + row + 1]
                for j in range(width):
                    value[j] = held[row, j]
                _advance(legs, last - 1, last, reporting, traces, value, work, reduced, panels)
                for j in range(width):
                    traces[node, row, j] = value[j]


@kernel
def follow(
    legs: Legs, reporting: Reporting, traces: Floats, reduced: Reduced | None, panels: Panels | None
) -> tuple[Floats, Floats]:
    """At each stop: the value, and the excess of the break-even loss over the deductible."""
    stops, width = legs.stop_step.size, traces.shape[2]
    values, excess = np.empty((stops, width)), np.zeros((stops, width))
    work, value, target = np.empty((4, width)), np.empty(width), np.empty(width)
    stop = 0
    for c in range(legs.then.size):
        interpolate(traces, legs.then[c], legs.top_node[c], legs.top_weights[c], value)
        first = legs.first_step[c]
        while first < legs.first_step[c + 1]:
            step = legs.stop_step[stop]
            _advance(legs, first, step + 1, reporting, traces, value, work, reduced, panels)
            interpolate(traces, legs.target[step], legs.node[step, 2], legs.weights[step, 2], target)
            v, penalty = legs.discount[step, 2], legs.penalty[step, 2]
            if panels is not None:
                find_excess(panels, value, target, v, legs.deductible[step], penalty, excess[stop])
            if reduced is not None:
                excess[stop, 0] = (penalty + target[0] - value[0]) / v
                if not math.isfinite(value[0]):  # an infinite cost leaves NaN or either infinity behind
                    value[0] = math.inf
            for j in range(width):
                values[stop, j] = value[j]
            first, stop = step + 1, stop + 1
    return values, excess
