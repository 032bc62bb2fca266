"""Which values a solve stores, and how any other value is reached from them. All solvers share this geometry.

Time t and clock s advance together. So a policyholder who reports nothing moves along a straight *line* in the
plane of the two, a characteristic, on which the entry time t - s stays the same. Along a line the HJB equation
is an ordinary differential equation, which is solved backward in time, from the line's *top*.

    clock
      S |- - - - - - o      the top: a time-out. Its value is the next state's at clock 0
        |          / :
        |        o   :      on the way, a report would lead to its target state at clock 0
        |      / :   :
      0 +----o---o---o----  time

A line needs other lines only where the policyholder can jump to them. So a solve stores only each state's value
just after a jump into it, at every node of the time grid. That is the state's *trace*.

- With [[classes]], every jump restarts the clock, so a trace is the value at clock 0, as drawn above.
- On a scale a report leaves the clock alone, and all clocks restart at a renewal. So a trace is the value at the
  clock t - floor(t), and within a year it is itself a line.

A class that never times out would have lines as long as the contract, and the work would grow with the square of
the horizon. But once its premium has gone flat, its clock no longer matters: the class has *settled*. Its value
from then on is stored as one more trace, and its lines have their top where they settle.

All traces lie in one array. Each is a *row* of it, with an entry for each node:

    [ row 0 | row 1 | ... | the rows of settled classes | one spare entry for each row ]

Row i is state i, and its value at node k has the index i * nodes + k. `schedule.py` gives the order in which the
rows are filled. A line's last step needs the traces at the very node that it is to fill. So it is taken twice, first
with a guess, and the value from before that step waits in the row's spare entry.
Once the rows are full, any position is answered by following its own line.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.model.states import Rules, StateTable
from bmsim.solver.mesh.lines import Lines, line_records
from bmsim.solver.mesh.timegrid import TimeGrid, intervals_in_pieces, make_grid, node_at, piece_ends

# A driver passes this many mean waits without a report with the chance exp(-20), or 2e-9. Each halving of the step
# adds to it, so that what `Geometry.longest_line` leaves out shows in the error estimate.
_WAITS_FOLLOWED = 20
_MORE_WAITS_A_HALVING = 4
_STEPS_AT_A_NODE = 3.0  # about: the schedule takes a line's last steps more than once
# Smooth traces change at the pace of discounted money. So from the time at which money counts a quarter, and
# again at a sixteenth, nodes may lie further apart. That halves the work, and adds a few per cent to the error.
_DISCOUNTS_THAT_THIN = (1 / 4, 1 / 16)
_THINNER = 1.9  # at each. With exactly 2, a year more or less in the horizon would change the steps of every line


class Size(NamedTuple):
    nodes: int  # of the time grid
    steps: float  # about so many in a solve


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """The rows and lines of one contract, at every `fineness`: the number of times that the step is halved.

    `geometry_of` makes one.
    """

    rules: Rules  # with the income taken off the premiums
    horizon: float
    step: float  # along a line, at fineness 0
    ends: Floats  # of the pieces of the time grid

    row_state: Ints  # by row: the state whose trace it is
    settled_clock: Floats  # by row: the clock at which its class settles; 0 in the ordinary rows
    span: Floats  # by state: the clock at the top of its lines, where it times out or settles
    next_row: Ints  # by state: the row that gives the value at that top

    gap: float = 0.0  # by which pieces stop short of their ends. `occupancy` counts drivers on the steps across it
    restart_rate: float = 0.0  # the fewest reports a year that restart the clock, in any state
    # Whether the traces have no kinks and change slowly. They do where the horizon is no real end, and only stands in
    # for the later years of an endless contract: see `endless/cut.py`.
    smooth: bool = False
    thinning: Floats | float = 1.0  # by piece: how many times as far apart as usual its nodes are

    @property
    def rows(self) -> int:
        return self.row_state.size

    def intervals(self, fineness: int) -> Ints:
        """The number of intervals in each piece. Smooth traces gain nodes only half as fast as lines gain steps."""
        halvings = fineness / 2 if self.smooth else fineness
        return intervals_in_pieces(self.ends, self.thinning * self.step / 2**halvings, fineness)

    def grid(self, fineness: int) -> TimeGrid:
        free_step = self.step / 2**fineness if self.smooth else 0.0
        return make_grid(self.ends, self.intervals(fineness), self.gap, free_step)

    def length(self, grid: TimeGrid) -> int:
        """The length of the array of traces, with its spare entries."""
        return self.rows * (grid.nodes.size + 1)

    def longest_line(self, fineness: int) -> float:
        """The years for which the schedule follows a line at most.

        Where reports are frequent, nobody stays on a line for long, so the value far up it has no bearing. The
        line then has its top early, and takes any nearby value there: that of its own row.
        """
        if not self.restart_rate:
            return math.inf
        return (_WAITS_FOLLOWED + _MORE_WAITS_A_HALVING * fineness) / self.restart_rate

    def size(self, fineness: int) -> Size:
        """What a solve would take, without laying it out."""
        nodes = int((self.intervals(fineness) + 1).sum())
        if self.rules.renews:
            return Size(nodes, float(nodes * self.rows))

        # Each node has a line in each state, which lasts for this share of the contract.
        share = self.span.clip(max=min(self.horizon, self.longest_line(fineness))) / self.horizon
        # From that share of the nodes, the last ones, the horizon cuts it short: by half, on average.
        mean_share = share - share**2 / 2
        # Unless the traces are smooth, a step spans two intervals between nodes.
        steps_to_horizon = self.horizon / self.step * 2**fineness if self.smooth else nodes / 2
        steps_a_node = _STEPS_AT_A_NODE * self.rows + steps_to_horizon * float(mean_share.sum())
        return Size(nodes, nodes * steps_a_node)

    def lines_to(self, grid: TimeGrid, positions: Positions) -> Lines:
        """The line through each position, with one stop, at that position."""
        clock = np.minimum(positions.clock, self.span[positions.state])  # past that, the class has settled
        entry = positions.time - clock
        if self.rules.renews:
            entry = entry.round()  # a renewal date, but for rounding
        first_stop = np.arange(entry.size + 1)
        return self.lines_through(grid, positions.state, entry, first_stop, positions.time)

    def lines_through(self, grid: TimeGrid, state: Ints, entry: Floats, first_stop: Ints, stops: Floats) -> Lines:
        """Any lines, once all traces are known. Line k stops at the times `stops[first_stop[k]:first_stop[k + 1]]`.

        The stops write to the indexes 0, 1, 2, ...
        """
        top = np.minimum(entry + self.span[state], self.horizon)
        lines = line_records(
            state.shape,
            state=state,
            entry=entry,
            top=top,
            source=self.next_row[state] * grid.nodes.size,  # at the horizon, all rows hold the same value
            near=node_at(grid, top),
            renews=self.rules.renews & (top < self.horizon),
        )
        return Lines(lines, first_stop, stops, np.arange(stops.size))


def geometry_of(
    scenario: Scenario,
    horizon: float,
    longest_step: float,
    *,
    settle: bool,
    settled_by: float = math.inf,
    restart_rate: float = 0.0,
    smooth: bool = False,
    widest_interval: float = 0.0,
) -> Geometry:
    """The geometry of a scenario's contract, up to this horizon.

    Args:
        scenario: gives the table of states and the income.
        horizon: where the time grid ends.
        longest_step: that the equation can take.
        settle: whether a class settles once its premium is flat. It does not under a policy that reads the clock.
        settled_by: a clock at which every class without a time-out is taken to settle, if it has not before.
        restart_rate: see `Geometry`.
        smooth: whether the horizon leaves no kinks in the traces.
        widest_interval: up to which the nodes of smooth traces may be thinned in later years.
    """
    states = scenario.states
    rules = states.net_of(scenario.income)
    # A power of 2 puts nodes on round times, where most time-outs and questions fall.
    step = 2.0 ** math.floor(math.log2(min(longest_step, rules.after.min())))

    # A line must be a step long at least, so no class settles sooner. By `settled_by`, all have, even without `settle`.
    clocks = _settling_clocks(states, settle).clip(step, settled_by)
    settling = np.flatnonzero(np.isinf(rules.after) & np.isfinite(clocks))
    span = rules.after.copy()
    span[settling] = clocks[settling]
    next_row = rules.on_time_out.copy()
    next_row[settling] = states.size + np.arange(settling.size)

    # On a scale the traces jump at each renewal, and a trend gives them kinks of its own.
    smooth = smooth and not rules.renews and not states.trend_corners.size
    thinning: Floats | float = 1.0
    if smooth:
        # A line must span an interval at least, and a step spans two that are not thinned.
        most_thinning = min(widest_interval, span.min()) / (step / 2)
        ends, thinning = _thinned_pieces(scenario.force, horizon, most_thinning)
    else:
        ends = piece_ends(states, horizon, step)

    return Geometry(
        rules=rules,
        horizon=horizon,
        step=step,
        ends=ends,
        row_state=np.concatenate([np.arange(states.size), settling]),
        settled_clock=np.concatenate([np.zeros(states.size), clocks[settling]]),
        span=span,
        next_row=next_row,
        restart_rate=restart_rate,
        smooth=smooth,
        thinning=thinning,
    )


def _thinned_pieces(force: float, horizon: float, most_thinning: float) -> tuple[Floats, Floats]:
    """The ends of the pieces for smooth traces, and the thinning of each."""
    starts = [0.0]
    thinning = [1.0]
    for discount in _DISCOUNTS_THAT_THIN:
        start = math.ceil(-math.log(discount) / force) if force > 0 else math.inf
        if starts[-1] < start < horizon and _THINNER * thinning[-1] <= most_thinning:
            starts.append(start)
            thinning.append(_THINNER * thinning[-1])
    return np.array([*starts, horizon]), np.array(thinning)


def _settling_clocks(states: StateTable, settle: bool) -> Floats:
    """By state: the clock from which nothing depends on the clock any more; infinite if there is none."""
    clocks = np.full(states.size, math.inf)
    if settle:
        for state in np.flatnonzero(np.isinf(states.rules.after)):
            clocks[state] = states.curves[state].flat_from
    return clocks
