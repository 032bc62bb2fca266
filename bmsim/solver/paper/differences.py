"""The finite differences of Enzi and Thonhauser (2026). For a given barrier,

    (d/dt + d/ds + (income - premium) d/dx - rate) v[n+1] + rate E[v[n] after a loss] = 0,
    v[n+1](t, time-out) = v_next[n](t, 0),    v[n](horizon) = u,    v[-1] = 0,

so v[n] counts the paths with at most n jumps. Time and clock take equal explicit steps, d/dx is an upwind
difference, and the integral is a trapezoid sum. Arrays are indexed by (class, time, clock, wealth).
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.model.states import Rules

_TIE = 1e-7  # relative: a report must be better by this, or the iterations' own error would keep barriers moving


class Lattice(NamedTuple):
    """Money is counted in wealth steps, and time in time steps."""

    rules: Rules
    last_clock: Ints
    deductible: Floats
    drift: Floats  # by class and clock
    rate: float
    above: Floats  # P(Y > j)
    utility: Floats  # on the grid, on a tail below it, and at one node above


@kernel_part
def _extend(values: Floats, utility: Floats, out: Floats) -> None:
    """Off the grid, values follow the utility's shape: exact for linear and exponential utility."""
    tail = utility.size - values.size - 1
    slope = (values[1] - values[0]) / (utility[tail + 1] - utility[tail])
    for j in range(tail):
        out[j] = values[0] + slope * (utility[j] - utility[tail])
    for j in range(values.size):
        out[tail + j] = values[j]
    out[-1] = values[-1] + (values[-1] - values[-2]) * (utility[-1] - utility[-2]) / (utility[-2] - utility[-3])


@kernel_part
def _between(values: Floats, place: float) -> float:
    j = min(int(place), values.size - 2)
    return values[j] + (place - j) * (values[j + 1] - values[j])


@kernel_part
def _mean_after_loss(above: Floats, kept: Floats, moved: Floats, x: int, barrier: int, deductible: float) -> float:
    """From wealth x. `kept` is the value of staying, and `moved` that after a report."""
    mean = 0.0
    for size in range(barrier):
        mean += (above[size] - above[size + 1]) * (kept[x - size] + kept[x - size - 1]) / 2
    size = barrier
    while size < deductible:  # reported, and still paid
        mean += (above[size] - above[size + 1]) * _between(moved, x - min(size + 0.5, deductible))
        size += 1
    return mean + above[size] * _between(moved, x - deductible)


@kernel
def add_a_jump(lattice: Lattice, barriers: Ints, before: Floats, values: Floats, scratch: Floats) -> None:
    """Turn v[n] in `before` into v[n+1] in `values`."""
    rules, last_clock, deductible, drift, rate, above, utility = lattice
    classes, times, _, nodes = values.shape
    tail = utility.size - nodes - 1
    later = scratch[0]
    kept = scratch[1]
    moved = scratch[2]
    for i in range(classes):
        for time in range(times - 2, -1, -1):
            _extend(before[rules.reports.target[i, 0], time + 1, 0], utility, moved)
            for clock in range(last_clock[i] + 1):
                if clock == last_clock[i] and rules.after[i] < np.inf:
                    for j in range(nodes):
                        values[i, time, clock, j] = before[rules.on_time_out[i], time, 0, j]
                    continue
                next_clock = min(clock + 1, last_clock[i])
                _extend(values[i, time + 1, next_clock], utility, later)
                _extend(before[i, time + 1, next_clock], utility, kept)
                for j in range(nodes):
                    x = tail + j
                    after_loss = _mean_after_loss(above, kept, moved, x, barriers[i, time, clock, j], deductible[i])
                    upwind = later[x + 1] - later[x] if drift[i, clock] > 0 else later[x] - later[x - 1]
                    values[i, time, clock, j] = later[x] + drift[i, clock] * upwind + rate * (after_loss - later[x])


@kernel_part
def _best_barrier(kept: Floats, moved: Floats, x: int, deductible: float, highest: int) -> int:
    """It rises for as long as keeping the losses of one more step beats reporting them."""
    for barrier in range(highest):
        if_kept = (kept[x - barrier] + kept[x - barrier - 1]) / 2
        if_reported = _between(moved, x - min(barrier + 0.5, deductible))
        if if_kept < if_reported - _TIE * abs(if_reported):
            return barrier
    return highest


@kernel
def improve(lattice: Lattice, barriers: Ints, values: Floats, scratch: Floats) -> bool:
    """Give each node the barrier that is best for its step, and say whether any changed."""
    classes, times, _, nodes = values.shape
    tail = lattice.utility.size - nodes - 1
    kept = scratch[0]
    moved = scratch[1]
    changed = False
    for i in range(classes):
        for time in range(times):
            next_time = min(time + 1, times - 1)
            _extend(values[lattice.rules.reports.target[i, 0], next_time, 0], lattice.utility, moved)
            for clock in range(lattice.last_clock[i] + 1):
                _extend(values[i, next_time, min(clock + 1, lattice.last_clock[i])], lattice.utility, kept)
                for j in range(nodes):
                    best = _best_barrier(kept, moved, tail + j, lattice.deductible[i], tail)
                    changed |= best != barriers[i, time, clock, j]
                    barriers[i, time, clock, j] = best
    return changed
