"""Lines cut into steps, with all that does not depend on the policy or the utility worked out at each point.

The *outlay* is what all premiums to come, less the income, are worth at time 0 if nothing more is reported.
It is known in advance, and taking it out of wealth takes the drift out of the equation. A report raises it
by the *penalty*.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints, Records
from bmsim.compiled import kernel, kernel_part
from bmsim.model.premiums import paid
from bmsim.model.states import Rules
from bmsim.solver.backward.characteristics import Lines, most_steps
from bmsim.solver.backward.timegrid import SAME_TIME, TimeGrid, interpolate, stencil

# A point reads the trace of its target from `count` slots. A count of 0 means that a report changes nothing.
POINT = np.dtype(
    [
        *((name, float) for name in ("time", "clock", "discount", "outlay", "penalty", "w0", "w1", "w2", "w3")),
        ("slot", np.int32),
        ("count", np.int32),
    ],
    align=True,
)
LATE, MIDDLE, EARLY = range(3)
NOWHERE = -1


class Legs(NamedTuple):
    first_step: Ints  # of each line, and one past the last step
    tops: Records  # the point from which each line takes its first value
    renews: Bools  # whether it does so at a renewal, where the policyholder may lapse
    points: Records  # (step, LATE or MIDDLE or EARLY)
    state: Ints  # of each step
    slot: Ints  # to which the value after each step is written, or NOWHERE
    deductible: Floats  # of each state

    @property
    def stops(self) -> Records:
        return self.points.reshape(-1).take(3 * np.flatnonzero(self.slot != NOWHERE) + EARLY)


def lay_out(rules: Rules, grid: TimeGrid, outlays: Floats, lines: Lines, fill: bool = False) -> Legs:
    """`outlays` is indexed like the traces. If `fill`, the lines are a schedule, and write to it."""
    count, room = lines.lines.size, int(most_steps(grid, lines).sum())
    points, (state, slot) = np.empty((room, 3), POINT), np.empty((2, room), int)
    legs = Legs(
        np.zeros(count + 1, int),
        np.empty(count, POINT),
        lines.lines["renews"].copy(),
        points,
        state,
        slot,
        rules.deductible,
    )
    _cut_into_steps(rules, grid, lines, outlays, outlays if fill else np.empty((lines.stops.size, 1)), legs)
    steps = legs.first_step[-1]
    return legs._replace(points=points[:steps], state=state[:steps], slot=slot[:steps])


@kernel_part
def _next_node(grid: TimeGrid, node: int, late: float) -> int:
    """Going down from `node`, the first node before `late` that is an even number from its piece's end."""
    while node > 0 and (grid.nodes[node] > late - SAME_TIME or (grid.last[node] - node) & 1):
        node -= 1
    return node


@kernel_part
def _aim(rules: Rules, grid: TimeGrid, outlays: Floats, line: Any, near: int, point: Any) -> None:
    """Say where the point finds its target, and what the penalty is."""
    target = rules.on_report[line.state]
    if rules.renews and target == line.state:
        point.count, point.penalty = 0, 0.0
    else:
        point.slot = target * grid.nodes.size + stencil(grid, point.time, near, line.known, point)
        point.penalty = interpolate(outlays, point) - point.outlay


@kernel
def _cut_into_steps(rules: Rules, grid: TimeGrid, lines: Lines, outlays: Floats, written: Floats, legs: Legs) -> None:
    force, step = rules.premiums.force, 0
    for c in range(lines.lines.size):
        line, top = lines.lines[c], legs.tops[c]
        top.slot = line.source + stencil(grid, line.top, line.near, line.known, top)
        top.outlay = interpolate(outlays, top) + line.renews * rules.fee[line.state] * math.exp(-force * line.top)
        worth, paid_at_top = math.exp(-force * line.entry), paid(rules.premiums, line.state, line.top - line.entry)
        late, below, stop = line.top, line.near, lines.first_stop[c]
        while stop < lines.first_stop[c + 1]:
            below = _next_node(grid, below, late)
            early, legs.state[step], legs.slot[step] = grid.nodes[below], line.state, NOWHERE
            if early <= lines.stops[stop] + SAME_TIME:
                early, legs.slot[step] = lines.stops[stop], lines.slots[stop]
                stop += 1
            for k in range(3):
                point = legs.points[step, k]
                point.time = early + (late - early) * (1 - k / 2)
                point.clock = max(point.time - line.entry, 0.0)
                point.discount = math.exp(-force * point.time) if force else 1.0
                point.outlay = top.outlay + worth * (paid_at_top - paid(rules.premiums, line.state, point.clock))
                _aim(rules, grid, outlays, line, max(below, line.known), point)
            if legs.slot[step] != NOWHERE:
                written[legs.slot[step], 0] = legs.points[step, EARLY].outlay
            late, step = early, step + 1
        legs.first_step[c + 1] = step
