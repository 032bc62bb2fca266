"""Lines cut into steps, with all that does not depend on the policy or the utility worked out at each point.

The *premiums ahead* are the present value, at time 0, of all premiums to come, less the income, if nothing more is
reported. They are known in advance, and taking them out of wealth takes the drift out of the equation. A report
raises them by its *surcharge*.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import kernel, kernel_part, unsigned
from bmsim.model.premiums import Premiums, paid
from bmsim.model.rates import trend_over
from bmsim.model.states import Rules
from bmsim.solver.mesh.lines import Lines, most_steps
from bmsim.solver.mesh.timegrid import ROUNDING, SAME_TIME, STENCIL, TimeGrid, fill_stencil, interpolate

POINT = record(time=float, clock=float, discount=float, premiums_ahead=float, **STENCIL)
LATE, MIDDLE, EARLY = range(3)  # the points of a step, in the order in which a march meets them
STAGE_POINTS = (LATE, MIDDLE, MIDDLE, EARLY)  # where the four stages of a Runge-Kutta step take the slope
NOWHERE = -1


class Steps(NamedTuple):
    first_step: Ints  # of each line, and one past the last step
    lines: Records
    tops: Records  # the point at which each line takes its first value
    points: Records  # by (step, point)
    surcharge: Floats  # by (step, point, kind)
    rate_factors: Floats  # on the claim rate, by (step, point). Empty if they are all 1
    state: Ints  # of each step
    output: Ints  # the index to which the value after each step is written, or NOWHERE
    deductible: Floats  # by (state, kind)
    target_trace: Ints  # likewise: the index at which the trace after a report starts, or NOWHERE if nothing changes

    @classmethod
    def empty(cls, lines: Records, room: int, deductible: Floats, target_trace: Ints) -> "Steps":
        """With room for so many steps."""
        return cls(
            first_step=np.zeros(lines.size + 1, int),
            lines=lines,
            tops=np.empty(lines.size, POINT),
            points=np.empty((room, 3), POINT),
            surcharge=np.empty((room, 3, target_trace.shape[1])),
            rate_factors=np.empty((0, 3)),
            state=np.empty(room, int),
            output=np.empty(room, int),
            deductible=deductible,
            target_trace=target_trace,
        )

    @property
    def halts(self) -> Ints:
        """The steps that end at a stop."""
        return np.flatnonzero(self.output != NOWHERE)

    @property
    def stops(self) -> Records:
        """The points at which those steps end."""
        return self.points.reshape(-1).take(3 * self.halts + EARLY)  # far quicker than indexing records

    def times_rate_factor(self, by_stage: Floats) -> Floats:
        """Something that is proportional to the claim rate, by (step, stage, ...), with the rate's factor in it."""
        if not self.rate_factors.size:
            return by_stage
        return np.einsum("ij,ij...->ij...", self.rate_factors[:, STAGE_POINTS], by_stage, order="C")


@kernel_part
def rate_factor(rate_factors: Floats, step: int, point: int | np.int64) -> float:
    """Read `Steps.rate_factors`."""
    return rate_factors[step, point] if rate_factors.size else 1.0


def target_traces(rules: Rules, grid: TimeGrid) -> Ints:
    """`Steps.target_trace`. A report that keeps both the state and the clock leaves the policyholder on their line."""
    target = rules.reports.target
    restarts = rules.reports.restarts_clock
    moves = restarts | (target != np.arange(len(target))[:, None])
    off_the_traces = restarts if rules.renews else moves & ~restarts
    if off_the_traces.any():
        raise NotImplementedError("a report that changes the state must restart the clock, and none may on a scale")
    return np.where(moves, target * grid.nodes.size, NOWHERE)


def steps_along(
    rules: Rules, grid: TimeGrid, target_trace: Ints, ahead: Floats, lines: Lines, fill: bool = False
) -> Steps:
    """The premiums `ahead` are indexed like the traces. If `fill`, the lines are a schedule, and write to them."""
    room = int(most_steps(grid, lines).sum())
    steps = Steps.empty(lines.lines, room, rules.reports.deductible, target_trace)
    written = ahead if fill else np.empty((lines.stops.size, 1))
    _cut_into_steps(rules.premiums, rules.fee, grid, lines, ahead, written, steps)

    used = steps.first_step[-1]
    points = steps.points[:used]
    state = steps.state[:used]
    return steps._replace(
        points=points,
        surcharge=steps.surcharge[:used],
        rate_factors=_rate_factors(rules, state, points["time"]),
        state=state,
        output=steps.output[:used],
    )


def _rate_factors(rules: Rules, state: Ints, time: Floats) -> Floats:
    """`Steps.rate_factors`: the one place where a class's risk and the trend enter the solvers."""
    if (rules.trend.factors == 1).all() and (rules.risk == 1).all():
        return np.empty((0, 3))
    # The trend is straight within a step. It is read inside, since it may all but jump at either end.
    quarter = (time[:, LATE] - time[:, EARLY]) / 4
    later = trend_over(rules.trend, time[:, MIDDLE] + quarter)
    earlier = trend_over(rules.trend, time[:, MIDDLE] - quarter)
    middle = (later + earlier) / 2
    to_an_end = later - earlier
    trend = np.column_stack([middle + to_an_end, middle, middle - to_an_end]).clip(min=0)
    return rules.risk[state, None] * trend


@kernel
def _cut_into_steps(
    premiums: Premiums, fee: Floats, grid: TimeGrid, lines: Lines, ahead: Floats, written: Floats, steps: Steps
) -> None:
    """Fill in the steps, and write the premiums ahead of each stop to `written`.

    It is one long loop because each part of a kernel adds to the first compilation.
    """
    force = premiums.force
    step = unsigned(0)
    for number in range(lines.lines.size):
        line = lines.lines[number]
        targets = steps.target_trace[line.state]

        # The top of the line.
        top = steps.tops[number]
        fill_stencil(grid, line.top, line.near, line.known, top)
        discount = math.exp(-force * line.top)
        own_ahead = interpolate(ahead, line.source, top)
        if line.renews:
            own_ahead += fee[line.state] * discount
        if line.top >= grid.nodes[-1] - SAME_TIME:
            own_ahead = line.closing
        top.premiums_ahead = own_ahead
        discount_at_entry = math.exp(-force * line.entry)
        paid_at_top = paid(premiums, line.state, max(line.top - line.entry, 0.0))

        late = line.top
        node = line.near
        stop = lines.first_stop[number]
        while stop < lines.first_stop[number + 1]:
            # A step ends at every second node, counted from its piece's end, so that its middle is a node too.
            while node > 0 and (grid.nodes[node] > late - SAME_TIME or (grid.last[node] - node) & 1):
                node -= 1
            early = grid.nodes[node]
            if grid.free_step:  # or else the way to the next stop is cut into equal steps
                years_left = late - lines.stops[stop]
                early = late - years_left / max(math.ceil(years_left / grid.free_step - ROUNDING), 1)
            output = NOWHERE
            if early <= lines.stops[stop] + SAME_TIME:
                early = lines.stops[stop]
                output = lines.outputs[stop]
                stop += 1

            for at in range(3):
                point = steps.points[step, at]
                point.time = early + (late - early) * (1 - at / 2)
                point.clock = max(point.time - line.entry, 0.0)
                if at != LATE:  # which is where the last step ended
                    discount = math.exp(-force * point.time) if force else 1.0
                    up_to_top = paid_at_top - paid(premiums, line.state, point.clock)
                    own_ahead = top.premiums_ahead + discount_at_entry * up_to_top
                point.discount = discount
                point.premiums_ahead = own_ahead
                if grid.free_step and grid.first[node] > 0 and point.time < grid.nodes[grid.first[node]] - SAME_TIME:
                    node = grid.first[node] - 1  # a free step has passed into the piece before
                fill_stencil(grid, point.time, max(node, line.known), line.known, point)
                for kind in range(targets.size):
                    surcharge = 0.0
                    if targets[kind] != NOWHERE:
                        surcharge = interpolate(ahead, targets[kind], point) - own_ahead
                    steps.surcharge[step, at, kind] = surcharge

            if output != NOWHERE:
                written[output, 0] = own_ahead
            steps.state[step] = line.state
            steps.output[step] = output
            late = early
            step += unsigned(1)
        steps.first_step[number + 1] = step
