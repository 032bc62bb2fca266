"""The geometry that both solvers share. Time t and clock s advance together, so along a characteristic
(a line of constant entry time t - s) the HJB equation is an ordinary differential equation.

Characteristics meet only through the *traces*: each state's value at time t with the clock that a report
at t leaves. A characteristic starts from a trace, at its time-out or at the horizon, and reads another at
every step. So only the traces are stored, and any other state is reached by following its own line.

The *outlay* is what all premiums to come are worth at time 0 if nothing more is reported. It is known in
advance, and taking it out of wealth takes the drift out of the equation. A report raises it by the *penalty*.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.model.positions import Positions
from bmsim.model.premiums import paid
from bmsim.model.scenario import Scenario
from bmsim.model.states import Rules
from bmsim.solver.backward.timegrid import (
    SAME_TIME,
    TimeGrid,
    interpolate,
    make_grid,
    nodes_below,
    piece_ends,
    stencil,
    steps_in_pieces,
)


class Lines(NamedTuple):
    """Characteristics to follow down from time `top`, where each takes the value of the trace `then`."""

    state: Ints
    entry: Floats
    top: Floats
    then: Ints
    begin: Floats  # if this is before the top, the line has forgotten the top by then: see Geometry
    fee: Floats  # paid at the top
    known: Ints  # the first node whose traces are final; only a last step reads the one before
    first_stop: Ints  # line c halts at the falling times stops[first_stop[c]:first_stop[c + 1]]
    stops: Floats


class Legs(NamedTuple):
    """Lines cut into steps. An axis of length 3 runs over a step's late end, middle and early end."""

    first_step: Ints
    then: Ints
    top_node: Ints
    top_weights: Floats
    stop_step: Ints  # the step that ends at each stop
    state: Ints
    target: Ints
    deductible: Floats
    time: Floats
    clock: Floats
    discount: Floats
    outlay: Floats
    penalty: Floats
    node: Ints  # with `weights`, the stencil for the target's trace
    weights: Floats


class Geometry:
    """The rows of traces and the grids for one scenario.

    A class with no time-out whose premium has gone flat no longer depends on its clock. It gets a second,
    *settled* row, at which its characteristics end. That keeps the work linear in the horizon.

    Reports make a line forget its top at the rate `forgetting`, at least. Where they are very frequent, a long
    line therefore begins near its end, from its own row's trace. It begins further up at each level, so the
    error estimate covers this too.
    """

    def __init__(self, scenario: Scenario, longest_step: float, settle: bool, forgetting: float) -> None:
        states, self.horizon = scenario.states, scenario.horizon
        self.rules = rules = states.rules
        self.forgetting = max(forgetting, 1e-9)
        self.step = 2.0 ** math.floor(math.log2(min(longest_step, rules.after.min())))
        self.ends = piece_ends(states, self.horizon, self.step)
        flat_from = np.array([max(curve.flat_from, self.step) for curve in states.curves])
        settled = np.flatnonzero(np.isinf(rules.after) & np.isfinite(flat_from) & settle)
        self.state = np.r_[np.arange(states.size), settled]  # of each row
        self.span = rules.after.copy()  # of each state's characteristics
        self.span[settled] = flat_from[settled]
        self.then = rules.on_time_out.copy()
        self.then[settled] = states.size + np.arange(settled.size)
        self.clock = np.r_[np.zeros(states.size), flat_from[settled]]  # at which each row is traced
        # These rows are themselves characteristics, so each node follows from the next in one step.
        self.is_line = (self.clock > 0) | rules.renews

    def grid(self, level: int) -> TimeGrid:
        return make_grid(self.ends, steps_in_pieces(self.ends, self.step, level))

    def memory(self, level: int) -> float:
        return (20 + 4 * level) / self.forgetting

    def size(self, level: int) -> tuple[int, float]:
        """The number of nodes, and about how many steps a solve takes."""
        nodes = int((steps_in_pieces(self.ends, self.step, level) + 1).sum())
        share = self.span[self.state[~self.is_line]].clip(max=min(self.horizon, self.memory(level))) / self.horizon
        return nodes, nodes * (3.0 * self.state.size + nodes * float((share - share**2 / 2).sum()))

    def batches(self, grid: TimeGrid, steps: float, level: int) -> list[Ints]:
        """All nodes before the horizon, latest first, in runs of about `steps` steps."""
        nodes = np.arange(grid.nodes.size - 2, -1, -1)
        return np.array_split(nodes, min(nodes.size, math.ceil(self.size(level)[1] / steps)))

    def lines_to_nodes(self, grid: TimeGrid, nodes: Ints, level: int) -> Lines:
        """The characteristic that ends at each of the nodes, for each row."""
        node, row = np.repeat(nodes, self.state.size), np.tile(np.arange(self.state.size), nodes.size)
        state, time, later = self.state[row], grid.nodes[node], grid.nodes[node + 1]
        between_pieces = grid.last[node] == node
        one_step = self.is_line[row] | between_pieces
        renewal = between_pieces & self.rules.renews
        entry = grid.nodes[grid.first[node]] if self.rules.renews else time - self.clock[row]
        top = np.where(one_step, later, np.clip(entry + self.span[state], later, self.horizon))
        then = np.where(one_step & ~renewal, row, self.then[state])
        fee = self.rules.fee[state] * renewal
        return Lines(
            state,
            entry,
            top,
            then,
            np.minimum(top, later + self.memory(level)),
            fee,
            node + 1,
            np.arange(node.size + 1),
            time,
        )

    def lines_through(self, state: Ints, entry: Floats, first_stop: Ints, stops: Floats) -> Lines:
        top = np.minimum(entry + self.span[state], self.horizon)
        fee = self.rules.fee[state] * (top < self.horizon)
        return Lines(state, entry, top, self.then[state], top, fee, np.zeros_like(state), first_stop, stops)

    def lines_to(self, positions: Positions) -> Lines:
        state, time = positions.state, positions.time
        entry = np.floor(time) if self.rules.renews else time - np.minimum(positions.clock, self.span[state])
        return self.lines_through(state, entry, np.arange(state.size + 1), time)


def most_steps(grid: TimeGrid, lines: Lines) -> Ints:
    """A bound on the steps of each line."""
    bottom = lines.stops[lines.first_stop[1:] - 1]
    between = np.searchsorted(grid.nodes, lines.begin) - np.searchsorted(grid.nodes, bottom, "right")
    return np.maximum(between, 0) + np.diff(lines.first_stop)


def split(grid: TimeGrid, lines: Lines, steps: float) -> Iterator[Lines]:
    """The same lines in runs of about `steps` steps."""
    run = np.cumsum(most_steps(grid, lines)) // steps
    cuts = np.r_[0, np.flatnonzero(np.diff(run)) + 1, run.size]
    for a, b in pairwise(cuts):
        first = lines.first_stop[a : b + 1]
        yield Lines._make([*(part[a:b] for part in lines[:-2]), first - first[0], lines.stops[first[0] : first[-1]]])


def lay_out(rules: Rules, grid: TimeGrid, outlays: Floats, lines: Lines) -> Legs:
    count, room = lines.state.size, int(most_steps(grid, lines).sum())
    by_line = (
        np.zeros(count + 1, int),
        np.where(lines.begin < lines.top, lines.state, lines.then),
        np.empty(count, int),
        np.empty((count, 4)),
    )
    by_step = (np.empty(room, int), np.empty(room, int), np.empty(room), *np.empty((5, room, 3)))
    stencils = (np.empty((room, 3), int), np.empty((room, 3, 4)))
    legs = Legs._make([*by_line, np.empty(lines.stops.size, int), *by_step, *stencils])
    _cut_into_steps(rules, grid, outlays, lines, legs)
    return Legs(*legs[:5], *(part[: legs.first_step[-1]] for part in legs[5:]))


@kernel_part
def _known_stencil(grid: TimeGrid, time: float, known: int, weights: Floats) -> int:
    near = known if time <= grid.nodes[known] + SAME_TIME else nodes_below(grid, time + SAME_TIME) - 1
    return stencil(grid, time, near, known, weights)


@kernel_part
def _outlay(
    rules: Rules, grid: TimeGrid, outlays: Floats, lines: Lines, c: int, weights: Floats, read: Floats
) -> tuple[float, float, float]:
    """(a, b, p): on line c the outlay at clock s is a + b (p - paid(s)). The last two arguments are scratch."""
    force, entry, top = rules.premiums.force, lines.entry[c], lines.top[c]
    interpolate(outlays, lines.then[c], _known_stencil(grid, top, lines.known[c], weights), weights, read)
    at_top = read[0] + lines.fee[c] * math.exp(-force * top)
    return at_top, math.exp(-force * entry), paid(rules.premiums, lines.state[c], top - entry)


@kernel
def trace_outlays(rules: Rules, grid: TimeGrid, outlays: Floats, lines: Lines) -> None:
    """Fill in `outlays`, indexed like the traces, at the ends of lines from `lines_to_nodes`."""
    weights, read = np.empty(4), np.empty(1)
    for c in range(lines.state.size):
        at_top, worth, paid_at_top = _outlay(rules, grid, outlays, lines, c, weights, read)
        to_pay = paid_at_top - paid(rules.premiums, lines.state[c], lines.stops[c] - lines.entry[c])
        outlays[lines.known[c] - 1, c % outlays.shape[1], 0] = at_top + worth * to_pay


@kernel
def _cut_into_steps(rules: Rules, grid: TimeGrid, outlays: Floats, lines: Lines, legs: Legs) -> None:
    force, read = rules.premiums.force, np.empty(1)
    step = 0
    for c in range(lines.state.size):
        state, late = lines.state[c], lines.begin[c]
        target = rules.on_report[state]
        at_top, worth, paid_at_top = _outlay(rules, grid, outlays, lines, c, legs.top_weights[c], read)
        legs.top_node[c] = _known_stencil(grid, late, lines.known[c], legs.top_weights[c])
        below, stop = nodes_below(grid, late) - 1, lines.first_stop[c]
        while stop < lines.first_stop[c + 1]:
            while below > 0 and grid.nodes[below] > late - SAME_TIME:
                below -= 1
            below = max(below, lines.known[c] - 1, 0)
            early = grid.nodes[below]
            if early <= lines.stops[stop] + SAME_TIME:
                early = lines.stops[stop]
                legs.stop_step[stop] = step
                stop += 1
            legs.state[step], legs.target[step], legs.deductible[step] = (
                state,
                target,
                rules.deductible[state],
            )
            for point in range(3):
                time = early + (late - early) * (1 - point / 2)
                clock = max(time - lines.entry[c], 0.0)
                outlay = at_top + worth * (paid_at_top - paid(rules.premiums, state, clock))
                weights = legs.weights[step, point]
                node = stencil(grid, time, below, min(below, lines.known[c]), weights)
                interpolate(outlays, target, node, weights, read)
                legs.time[step, point], legs.clock[step, point], legs.node[step, point] = time, clock, node
                legs.discount[step, point] = math.exp(-force * time)
                legs.outlay[step, point], legs.penalty[step, point] = outlay, read[0] - outlay
            late = early
            step += 1
        legs.first_step[c + 1] = step
