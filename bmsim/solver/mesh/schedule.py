"""The *schedule* of a solve: lines that fill the traces, from the horizon back to time 0.

They come in such an order that each reads only what earlier ones have written.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Ints
from bmsim.solver.mesh.characteristics import Geometry
from bmsim.solver.mesh.lines import Lines, line_records
from bmsim.solver.mesh.timegrid import TimeGrid, node_at

_FULL_STENCIL = 3  # the intervals between the four nodes of a cubic
_SWEEPS_IF_THINNED = 5  # each leaves about a third of the error of a piece's first guesses, where nodes are far apart


def batches_of_nodes(geometry: Geometry, grid: TimeGrid, fineness: int, steps: float) -> list[Ints]:
    """All nodes, latest first, in batches of about `steps` steps. A batch's lines leave its traces final."""
    nodes = np.arange(grid.nodes.size)[::-1]
    may_end = nodes == grid.first[nodes]
    if not geometry.rules.renews:
        may_end |= grid.last[nodes] - nodes >= _FULL_STENCIL  # before that, nodes are still to be solved again
    ends = np.flatnonzero(may_end) + 1
    steps_a_node = geometry.size(fineness).steps / nodes.size
    batch = ends * steps_a_node // steps
    return np.split(nodes, ends[:-1][np.diff(batch) > 0])


def schedule(geometry: Geometry, grid: TimeGrid, fineness: int, nodes: Ints) -> Lines:
    """The lines that give the traces at a batch of nodes."""
    if geometry.rules.renews:
        return _on_scale(geometry, grid, nodes)
    return _with_clocks(geometry, grid, fineness, nodes)


def _on_scale(geometry: Geometry, grid: TimeGrid, nodes: Ints) -> Lines:
    """A line for each piece and row, which stops at every node of the piece. The arrays are by (piece, row).

    A piece is a year, or a part of one between corners of the trend.
    """
    node_count = grid.nodes.size
    row = geometry.row_state[::-1]  # reports lead to later rows, so those are solved first
    first = nodes[nodes == grid.first[nodes]][:, None]
    last = grid.last[first]
    top = grid.nodes[last]

    at_horizon = last == node_count - 1
    renews = (top % 1 == 0) & ~at_horizon
    lines = line_records(
        (first.size, row.size),
        state=row,
        entry=np.floor(grid.nodes[first]),
        top=top,
        source=np.where(renews, geometry.next_row[row], row) * node_count,
        near=np.where(at_horizon, last, last + 1),  # the first node of the next piece
        known=first,
        renews=renews,
    )

    stops_a_line = np.repeat((last - first + 1).ravel(), row.size)
    first_stop = np.append(0, np.cumsum(stops_a_line))
    line = np.repeat(np.arange(lines.size), stops_a_line)  # of each stop
    below_top = np.arange(line.size) - first_stop[line]
    node = np.repeat(last.ravel(), row.size)[line] - below_top
    return Lines(lines, first_stop, grid.nodes[node], lines["state"][line] * node_count + node)


def _with_clocks(geometry: Geometry, grid: TimeGrid, fineness: int, nodes: Ints) -> Lines:
    """The line that ends at each node, in each row. The arrays are by (visit, row).

    A line's last step reads the traces at its own node k, which it is about to give. So that step is taken twice:

        node k        k + 1        k + 2
          o<------------o<-----------o<-- top    predictor: the traces at k are extrapolated from later nodes,
          ^             |                        and the value at k + 1 is left in the row's spare entry
          '-------------'                        corrector: that step again, with the predicted traces
    """
    node_count = grid.nodes.size
    sweeps = _SWEEPS_IF_THINNED if np.max(geometry.thinning) > 1 else 1
    visits = _visits(grid, nodes[nodes < node_count - 1], sweeps)  # the horizon's values are given
    node = visits.node[:, None]
    predicts = visits.predicts[:, None]
    corrects = visits.corrects[:, None]
    time = grid.nodes[node]
    next_time = grid.nodes[node + 1]

    row = np.arange(geometry.rows)
    settled = geometry.settled_clock > 0
    entry = time - geometry.settled_clock
    time_out = np.minimum(entry + geometry.span[geometry.row_state], geometry.horizon)
    # A settled row no longer depends on the clock, so it goes on from its own value at the next node.
    one_step = corrects | settled
    top = np.where(one_step, next_time, time_out.clip(next_time, next_time + geometry.longest_line(fineness)))
    cut_short = top < time_out
    source_row = np.where(settled | cut_short, row, geometry.next_row[geometry.row_state])

    spare = row.size * node_count + row
    spare_as_row = spare - (node + 1)  # where a row would start, if the spare entry were its node k + 1
    lines = line_records(
        top.shape,
        state=geometry.row_state,
        entry=entry,
        top=top,
        source=np.where(corrects, spare_as_row, source_row * node_count),
        near=np.where(top == next_time, node + 1, np.maximum(node_at(grid, top), node + 1)),
        known=np.where(predicts, node + 1, visits.known[:, None]),
    )

    # Every line stops at node k. A predictor stops at k + 1 first.
    stops = np.empty((*top.shape, 2))
    stops[..., 0] = next_time
    stops[..., 1] = time
    outputs = np.empty(stops.shape, int)
    outputs[..., 0] = spare
    outputs[..., 1] = row * node_count + node
    wanted = np.ones(stops.shape, bool)
    wanted[..., 0] = predicts
    first_stop = np.append(0, np.cumsum(wanted.sum(axis=2)))
    return Lines(lines, first_stop, stops[wanted], outputs[wanted])


class _Visits(NamedTuple):
    node: Ints  # that is solved
    known: Ints  # the earliest node that has been reached
    predicts: Bools
    corrects: Bools


def _visits(grid: TimeGrid, nodes: Ints, sweeps: int) -> _Visits:
    """The order of work.

    Each node gets a predictor (P) and a corrector (C). The latest nodes of a piece have too few later ones for a
    cubic, so once there are enough, those nodes are solved again (A), in one or more `sweeps`. For one sweep, and a
    piece whose last node is 5:

        visit      P  C  P  C  P  C  A  A  A  P  C
        node       4  4  3  3  2  2  4  3  2  1  1
        may read   5  4  4  3  3  2  2  2  2  2  1   and later nodes
    """
    node = nodes[:, None]
    from_end = grid.last[node] - node
    just_enough = from_end == np.minimum(grid.last[node] - grid.first[node], _FULL_STENCIL)
    later_by = np.tile(np.arange(_FULL_STENCIL)[::-1], sweeps)

    # A table with a row for each node, and a column for each visit that may follow on reaching it: P, C, A, A, ...
    visited = np.hstack([node, node, node + later_by])
    always = np.ones(node.shape, bool)
    has_a_step = from_end > 0  # a piece's last node is at the same time as the next piece's first
    wanted = np.hstack([always, has_a_step, just_enough & (later_by < from_end)])
    reached, column = np.nonzero(wanted)
    return _Visits(visited[wanted], nodes[reached], predicts=column == 0, corrects=column == 1)
