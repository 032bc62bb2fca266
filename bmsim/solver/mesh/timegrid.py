"""The time grid: even steps within *pieces*, and a new piece wherever the value has a kink or a jump.

Both ends of a piece are nodes of it, so a time between two pieces has two nodes: the left and right limits.
A value between nodes is read from a *stencil*: the four nearest nodes of the same piece, with a cubic's weights.
"""

from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel_part, unsigned
from bmsim.model.states import StateTable, distinct, time_out_lags
from bmsim.solver.mesh.cubics import cubic_weights

SAME_TIME = 1e-11  # times closer than this, in years, differ by rounding alone
ROUNDING = 1e-9  # a ratio this little above a whole number is that number
# The fields of a stencil: the weights of `count` nodes, from `node` on.
STENCIL = {"w0": float, "w1": float, "w2": float, "w3": float, "node": np.int32, "count": np.int32}

_SHORTEST_PIECE = 1e-7  # years. Its nodes must stay further apart than SAME_TIME
_FEW_KINKS = 32  # so many pieces cost little on any grid
_MOST_ECHO_LAGS = 64  # a premium function can have thousands of knots, and each would echo each kink


class TimeGrid(NamedTuple):
    nodes: Floats
    first: Ints  # the first node of each node's piece
    last: Ints  # and the last
    density: Floats  # nodes a year in each node's piece
    free_step: float  # if above 0, lines take steps this long wherever the nodes are. The value then has no kinks


def piece_ends(states: StateTable, horizon: float, step: float) -> Floats:
    """The times at which the value has a kink or a jump, with 0 and the horizon."""
    corners = states.trend_corners
    corners = corners[(corners > _SHORTEST_PIECE) & (corners < horizon - _SHORTEST_PIECE)]
    if states.rules.renews:
        renewals = np.arange(0.0, horizon)
        in_mid_year = np.abs(corners - corners.round()) > _SHORTEST_PIECE
        kinks = np.concatenate([renewals, distinct(corners[in_mid_year])])
        return np.append(np.sort(kinks), horizon)
    kinks = horizon - _years_left_at_kinks(states, horizon, step, corners)
    return np.concatenate([[0.0], np.sort(kinks), [horizon]])


def _years_left_at_kinks(states: StateTable, horizon: float, step: float, corners: Floats) -> Floats:
    """With a clock, the value has a kink at each corner of the trend, and wherever a run of time-outs would end
    exactly on the horizon. Each kink has weaker *echoes*: earlier by a time-out, or by a knot of a premium curve.

    The sharpest come first, and no more are taken than would double the grid. The error estimate sees the rest.
    """
    room = max(_FEW_KINKS, int(horizon / step))
    at_corners = horizon - corners
    at_runs = time_out_lags(states, horizon, room)
    echoes_of_corners = np.add.outer(at_runs[:_MOST_ECHO_LAGS], at_corners)
    lags = np.unique(np.concatenate([states.rules.after, *(curve.knots for curve in states.curves)]))
    echoes_of_horizon = np.add.outer(np.append(0.0, at_runs), lags[:_MOST_ECHO_LAGS])

    years_left = np.concatenate([at_corners, at_runs, echoes_of_corners.ravel(), echoes_of_horizon.ravel()])
    inside = (years_left > _SHORTEST_PIECE) & (years_left < horizon - _SHORTEST_PIECE)
    return distinct(years_left[inside])[: corners.size + room]


def intervals_in_pieces(ends: Floats, step: Floats | float, fineness: int) -> Ints:
    """Always even, since a step along a characteristic spans two intervals."""
    steps = np.ceil(np.diff(ends) / step - ROUNDING)
    # Even the shortest piece gains a step at each refinement, so that the change shows its error.
    return 2 * np.maximum(steps, fineness + 1).astype(int)


def make_grid(ends: Floats, intervals: Ints, gap: float, free_step: float) -> TimeGrid:
    """Pieces stop short of their ends by `gap`."""
    last = np.cumsum(intervals + 1) - 1
    first = last - intervals
    piece = np.repeat(np.arange(last.size), intervals + 1)  # of each node
    early = ends[piece] + gap
    late = ends[piece + 1] - gap
    share = (np.arange(piece.size) - first[piece]) / intervals[piece]
    nodes = np.where(share == 1, late, early + share * (late - early))  # a piece must end exactly at its end
    return TimeGrid(nodes, first[piece], last[piece], intervals[piece] / (late - early), free_step)


def node_at(grid: TimeGrid, time: Floats) -> Ints:
    """The last node that is not after `time`."""
    return np.searchsorted(grid.nodes, time + SAME_TIME, "right") - 1


@kernel_part
def fill_stencil(grid: TimeGrid, time: float, near: int, known: int, point: Any) -> None:
    """The nodes lie in the piece of node `near`, and none is before `known`. With fewer than four, the order drops."""
    here = unsigned(near)
    first = max(grid.first[here], known)
    last = grid.last[here]
    place = near + (time - grid.nodes[here]) * grid.density[here]
    node = min(max(int(place + 0.5), first), last)
    count = 1  # on a node, that node alone is read
    if abs(place - node) > SAME_TIME * grid.density[here]:
        node = max(min(int(place) - 1, last - 3), first)
        count = min(last - node + 1, 4)
    point.node = node
    point.count = count
    point.w0, point.w1, point.w2, point.w3 = cubic_weights(place - node, count)


@kernel_part
def _stencil_rows(start: int, point: Any) -> tuple[Any, Any, Any, Any]:
    """Four indexes, whatever the count: a shorter stencil repeats its last, with a weight of 0."""
    first = start + point.node
    last = first + point.count - 1
    return unsigned(first), unsigned(min(first + 1, last)), unsigned(min(first + 2, last)), unsigned(last)


@kernel_part
def interpolate(values: Floats, start: int, point: Any) -> float:
    """Apply the point's stencil to the trace that begins at index `start` of `values`, which has one column."""
    a, b, c, d = _stencil_rows(start, point)
    if a == d:  # a value may be infinite, so a weight of 0 must not touch it
        return values[a, 0]
    return point.w0 * values[a, 0] + point.w1 * values[b, 0] + point.w2 * values[c, 0] + point.w3 * values[d, 0]


@kernel_part
def interpolate_columns(values: Floats, start: int, point: Any, out: Floats) -> None:
    """The same for every column of finite values."""
    a, b, c, d = _stencil_rows(start, point)
    weights = (point.w0, point.w1, point.w2, point.w3)  # copied, so that the loop can run on vector instructions
    for j in range(out.size):
        out[j] = (
            weights[0] * values[a, j]
            + weights[1] * values[b, j]
            + weights[2] * values[c, j]
            + weights[3] * values[d, j]
        )


def interpolate_all(values: Floats, starts: Ints, points: Records) -> Floats:
    """`interpolate_columns`, by (point, column)."""
    first = starts + points["node"]
    last = first + points["count"] - 1
    total = np.zeros((first.size, values.shape[1]))
    with np.errstate(invalid="ignore"):  # an infinite value leaves NaN, which its reader takes as infinite
        for k in range(4):
            term = values.take(np.minimum(first + k, last), axis=0)
            term *= points[f"w{k}"][:, None]
            total += term
    return total
