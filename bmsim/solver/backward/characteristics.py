"""The geometry that all solvers share. Time t and clock s advance together, so along a characteristic
(a line of constant entry time t - s) the HJB equation is an ordinary differential equation.

Characteristics meet only through the *traces*: each state's value at time t with the clock that a report
at t leaves. A characteristic starts from a trace, at its time-out or at the horizon, and reads another at
every step. So only the traces are stored, and any other state is reached by following its own line.

A solve is a *schedule* of lines, each of which reads only what earlier ones have written. A value is kept in
a *slot*: there is one for each row of traces and node of the grid, and then a spare one for each row.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.timegrid import SAME_TIME, TimeGrid, intervals_in_pieces, make_grid, piece_ends

LINE = np.dtype(
    [
        ("state", int),
        ("entry", float),
        ("top", float),  # the line is followed down from this time
        ("source", int),  # its value there is read from the row that starts at this slot,
        ("near", int),  # in the piece of this node
        ("known", int),  # no trace before this node may be read
        ("renews", bool),  # at the top, which is then before the horizon
    ],
    align=True,
)
_FULL_STENCIL = 3  # intervals


class Lines(NamedTuple):
    """Line c halts at the falling times `stops[first_stop[c]:first_stop[c + 1]]`, and writes to their `slots`."""

    lines: Records
    first_stop: Ints
    stops: Floats
    slots: Ints


def _records(shape: tuple[int, ...], **fields: Any) -> Records:
    lines = np.zeros(shape, LINE)
    for name, values in fields.items():
        lines[name] = values
    return lines.ravel()


class Geometry:
    """The rows of traces, the grids and the lines for one contract and horizon.

    A class with no time-out whose premium has gone flat no longer depends on its clock. If `settle`, it gets a
    second, *settled* row, at which its characteristics end. That keeps the work linear in the horizon.
    Any such class is taken to settle at the clock `settled_by`, if not before.

    Reports make a line forget its top at the rate `forgetting`, at least. Where they are very frequent, a long
    line therefore begins near its end, from its own row's trace. It begins further up at each level, so the
    error estimate covers this too.

    Years after `counts_until` have little weight, so a step there is halved only at every second level.
    """

    def __init__(
        self,
        scenario: Scenario,
        horizon: float,
        longest_step: float,
        settle: bool,
        forgetting: float = 0.0,
        settled_by: float = math.inf,
        counts_until: float = math.inf,
    ) -> None:
        states, self.horizon, self.forgetting = scenario.states, horizon, max(forgetting, 1e-9)
        self.rules = states.net_of(scenario.income)
        self.step = 2.0 ** math.floor(math.log2(min(longest_step, self.rules.after.min())))
        self.ends, self.gap = piece_ends(states, horizon, self.step), 0.0
        self.counts_until = counts_until
        if counts_until < horizon and np.abs(self.ends - counts_until).min() > self.step:
            self.ends = np.sort(np.r_[self.ends, counts_until])
        untimed = np.flatnonzero(np.isinf(self.rules.after))
        flat_from = np.array([states.curves[state].flat_from if settle else math.inf for state in untimed])
        flat_from = flat_from.clip(self.step, settled_by)
        settled, flat_from = untimed[np.isfinite(flat_from)], flat_from[np.isfinite(flat_from)]
        self.state = np.r_[np.arange(states.size), settled]  # of each row
        self.clock = np.r_[np.zeros(states.size), flat_from]  # at which each row is traced
        self.span = self.rules.after.copy()  # of each state's characteristics
        self.span[settled] = flat_from
        self.then = self.rules.on_time_out.copy()  # the row at which they end
        self.then[settled] = states.size + np.arange(settled.size)

    def _steps(self, level: int) -> Floats:
        """The longest allowed in each piece."""
        return self.step / 2 ** np.where(self.ends[:-1] < self.counts_until, level, level / 2)

    def intervals(self, level: int) -> Ints:
        return intervals_in_pieces(self.ends, self._steps(level), level)

    def grid(self, level: int) -> TimeGrid:
        return make_grid(self.ends, self.intervals(level), self.gap)

    def slots(self, grid: TimeGrid) -> int:
        return self.state.size * (grid.nodes.size + 1)

    def _memory(self, level: int) -> float:
        return (20 + 4 * level) / self.forgetting

    def size(self, level: int) -> tuple[int, float]:
        """The number of nodes, and about how many steps a solve takes."""
        nodes = int((self.intervals(level) + 1).sum())
        if self.rules.renews:
            return nodes, float(nodes * self.state.size)
        share = self.span.clip(max=min(self.horizon, self._memory(level))) / self.horizon
        density, years = 1 / self._steps(level), np.diff(self.ends)
        crowding = np.average(density**2, weights=years) / np.average(density, weights=years) ** 2
        return nodes, nodes * (3.0 * self.state.size + nodes / 2 * float(crowding * (share - share**2 / 2).sum()))

    def batches(self, grid: TimeGrid, steps: float, level: int) -> list[Ints]:
        """All nodes, latest first, in runs of about `steps` steps. A run's lines leave its traces final."""
        nodes = np.arange(grid.nodes.size)[::-1]
        may_end = nodes == grid.first[nodes]
        if not self.rules.renews:
            may_end |= grid.last[nodes] - nodes >= _FULL_STENCIL
        ends = np.flatnonzero(may_end) + 1
        run = ends * (self.size(level)[1] / nodes.size) // steps
        return np.split(nodes, ends[:-1][np.diff(run) > 0])

    def schedule(self, grid: TimeGrid, nodes: Ints, level: int) -> Lines:
        """The lines that give the traces at a batch of nodes."""
        return self._through_years(grid, nodes) if self.rules.renews else self._to_entries(grid, nodes, level)

    def _through_years(self, grid: TimeGrid, nodes: Ints) -> Lines:
        """On a scale a row is itself a line for a year. Reports lead to later rows, so those come first."""
        count, row = grid.nodes.size, self.state[::-1]
        first = nodes[nodes == grid.first[nodes]][:, None]
        last = grid.last[first]
        lines = _records(
            (first.size, row.size),
            state=row,
            entry=grid.nodes[first],
            top=grid.nodes[last],
            source=self.then[row] * count,
            near=np.minimum(last + 1, count - 1),
            known=np.where(last + 1 < count, first, 0),
            renews=last + 1 < count,
        )
        stops = np.repeat((last - first + 1).ravel(), row.size)
        first_stop = np.r_[0, np.cumsum(stops)]
        node = np.repeat(np.repeat(last.ravel(), row.size) + first_stop[:-1], stops) - np.arange(first_stop[-1])
        return Lines(lines, first_stop, grid.nodes[node], np.repeat(lines["state"], stops) * count + node)

    def _to_entries(self, grid: TimeGrid, nodes: Ints, level: int) -> Lines:
        """The line that ends at each node and row. Its last step reads the traces that it is about to give.

        So it first extrapolates them, and leaves its value before that step in the spare slot, from which
        the step is corrected. A piece's first nodes have too few to lean on, and are solved again.
        """
        count, row = grid.nodes.size, np.arange(self.state.size)
        node, known, corrects = (part[:, None] for part in _visits(grid, nodes[nodes < count - 1]))
        time, later, spare = grid.nodes[node], grid.nodes[node + 1], row.size * count + row
        entry = time - self.clock
        time_out = np.minimum(entry + self.span[self.state], self.horizon)
        top = np.where(corrects | (self.clock > 0), later, time_out.clip(later, later + self._memory(level)))
        then = np.where((self.clock > 0) | (top < time_out), row, self.then[self.state])
        lines = _records(
            top.shape,
            state=self.state,
            entry=entry,
            top=top,
            source=np.where(corrects, spare - (node + 1), then * count),
            near=np.where(top == later, node + 1, np.maximum(_node_at(grid, top), node + 1)),
            known=known,
        )
        stops, slots = np.empty((*top.shape, 2)), np.empty((*top.shape, 2), int)
        stops[..., 0], stops[..., 1], slots[..., 0], slots[..., 1] = later, time, spare, row * count + node
        halts = np.ones(stops.shape, bool)
        halts[..., 0] = known > node
        return Lines(lines, np.r_[0, np.cumsum(halts.sum(axis=2))], stops[halts], slots[halts])

    def lines_through(self, grid: TimeGrid, state: Ints, entry: Floats, first_stop: Ints, stops: Floats) -> Lines:
        """Any lines, once all traces are known. Their stops write to the slots 0, 1, 2, ..."""
        top = np.minimum(entry + self.span[state], self.horizon)
        lines = _records(
            state.shape,
            state=state,
            entry=entry,
            top=top,
            source=self.then[state] * grid.nodes.size,
            near=_node_at(grid, top),
            renews=self.rules.renews & (top < self.horizon),
        )
        return Lines(lines, first_stop, stops, np.arange(stops.size))

    def lines_to(self, grid: TimeGrid, positions: Positions) -> Lines:
        state, time = positions.state, positions.time
        entry = time - np.minimum(positions.clock, self.span[state])
        entry = entry.round() if self.rules.renews else entry
        return self.lines_through(grid, state, entry, np.arange(state.size + 1), time)


def _node_at(grid: TimeGrid, time: Floats) -> Ints:
    """The last node that is not after `time`."""
    return np.searchsorted(grid.nodes, time + SAME_TIME, "right") - 1


def _visits(grid: TimeGrid, nodes: Ints) -> tuple[Ints, Ints, Ints]:
    """The order of work: a node, the first node that it may read, and whether it only corrects a last step."""
    node = nodes[:, None]
    depth = grid.last[node] - node
    leaning = depth == np.minimum(grid.last[node] - grid.first[node], _FULL_STENCIL)
    again = np.arange(_FULL_STENCIL)[::-1]
    visited = np.c_[node, node, node + again]
    wanted = np.c_[np.ones_like(leaning), depth > 0, leaning & (again < depth)]
    column = np.broadcast_to(np.arange(wanted.shape[1]), wanted.shape)
    return visited[wanted], (node + (column == 0))[wanted], column[wanted] == 1


def most_steps(grid: TimeGrid, lines: Lines) -> Ints:
    """A bound on the steps of each line."""
    bottom = lines.stops[lines.first_stop[1:] - 1]
    between = np.searchsorted(grid.nodes, lines.lines["top"]) - np.searchsorted(grid.nodes, bottom, "right")
    return np.maximum(between, 0) + np.diff(lines.first_stop)


def split(grid: TimeGrid, lines: Lines, steps: float) -> Iterator[Lines]:
    """The same lines, for `lines_through`, in runs of about `steps` steps. Each run's slots start at 0."""
    run = np.cumsum(most_steps(grid, lines)) // (2 * steps)
    for a, b in pairwise([0, *np.flatnonzero(np.diff(run)) + 1, run.size]):
        first = lines.first_stop[a : b + 1]
        stops = lines.stops[first[0] : first[-1]]
        yield Lines(lines.lines[a:b], first - first[0], stops, np.arange(stops.size))
