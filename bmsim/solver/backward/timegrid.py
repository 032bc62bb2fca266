"""The time grid: even steps within pieces, and a new piece wherever the value has a kink or a jump.

Both ends of a piece are nodes of it, so a time between two pieces has two nodes: the left and right limits.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel_part
from bmsim.model.states import StateTable

SAME_TIME = 1e-11  # times closer than this, in years, differ by rounding alone


class TimeGrid(NamedTuple):
    nodes: Floats
    first: Ints  # the first node of each node's piece
    last: Ints


def piece_ends(states: StateTable, horizon: float, step: float) -> Floats:
    """Renewal dates; or the times from which a time-out or a premium knot falls on the horizon.

    Sharp kinks come first, and no more are taken than would double the grid. The error estimate sees the rest.
    """
    if states.rules.renews:
        return np.r_[np.arange(0.0, horizon), horizon]
    room = max(32, int(horizon / step))
    sharp = time_out_lags(states, horizon, room)
    lags = np.unique(np.concatenate([states.rules.after, *(curve.knots for curve in states.curves)]))
    left = np.r_[sharp, np.add.outer(np.r_[0.0, sharp], lags[:64]).ravel()]  # each kink has weaker echoes
    left = _distinct(left[(left > 1e-7) & (left < horizon - 1e-7)])[:room]
    return np.r_[0.0, np.sort(horizon - left), horizon]


def time_out_lags(states: StateTable, horizon: float, most: int) -> Floats:
    """How long runs of one, two, ... claim-free stays take, the shorter runs first."""
    rules, lags = states.rules, np.empty(0)
    state, elapsed = np.arange(states.size), np.zeros(states.size)
    while state.size and lags.size < most:
        elapsed, state = elapsed + rules.after[state], rules.on_time_out[state]
        state, elapsed = state[elapsed < horizon], elapsed[elapsed < horizon]
        lags = _distinct(np.r_[lags, elapsed])
    return lags[:most]


def _distinct(times: Floats) -> Floats:
    return times[np.sort(np.unique(times.round(7), return_index=True)[1])]


def steps_in_pieces(ends: Floats, step: float, level: int) -> Ints:
    return np.maximum(np.ceil(np.diff(ends) / step - 1e-9), 1).astype(int) << level


def make_grid(ends: Floats, steps: Ints) -> TimeGrid:
    nodes = np.concatenate([np.linspace(a, b, n + 1) for a, b, n in zip(ends, ends[1:], steps, strict=False)])
    last = np.cumsum(steps + 1) - 1
    return TimeGrid(nodes, np.repeat(last - steps, steps + 1), np.repeat(last, steps + 1))


@kernel_part
def nodes_below(grid: TimeGrid, time: float) -> int:
    low, high = 0, grid.nodes.size
    while low < high:
        middle = (low + high) // 2
        if grid.nodes[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@kernel_part
def stencil(grid: TimeGrid, time: float, near: int, known: int, weights: Floats) -> int:
    """Fill in four Lagrange weights for `time`, and return the node of the first.

    The nodes lie in the piece of node `near`, and none is before `known`. With fewer than four, the order drops.
    """
    first, last = grid.first[near], grid.last[near]
    spacing = (grid.nodes[last] - grid.nodes[first]) / (last - first)
    place = first + (time - grid.nodes[first]) / spacing
    first = max(first, known)
    nearest = min(max(int(place + 0.5), first), last)
    weights[0], weights[1], weights[2], weights[3] = 1.0, 0.0, 0.0, 0.0
    if abs(place - nearest) * spacing < SAME_TIME or first == last:
        return nearest
    node = max(min(int(place) - 1, last - 3), first)
    x = place - node
    if last - node >= 3:
        weights[0], weights[1] = (1 - x) * (2 - x) * (3 - x) / 6, x * (2 - x) * (3 - x) / 2
        weights[2], weights[3] = x * (x - 1) * (3 - x) / 2, x * (x - 1) * (x - 2) / 6
    elif last - node == 2:
        weights[0], weights[1], weights[2] = (1 - x) * (2 - x) / 2, x * (2 - x), x * (x - 1) / 2
    else:
        weights[0], weights[1] = 1 - x, x
    return node


@kernel_part
def interpolate(traces: Floats, row: int, node: int, weights: Floats, out: Floats) -> None:
    """Apply a stencil to one row of `traces`, which is indexed by (node, row, level of wealth)."""
    for j in range(out.size):
        out[j] = weights[0] * traces[node, row, j]
    for k in range(1, 4):
        if weights[k] != 0:
            for j in range(out.size):
                out[j] += weights[k] * traces[node + k, row, j]
