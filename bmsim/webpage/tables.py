"""The cost of a report, tabulated by base premium, move, period and time in the period.

The cost is the most that is worth paying to undo the move that a report makes, and is negative where that is a gain.
So it is the most that is worth repaying, and the break-even loss less the deductible. Unlike the barrier, it is
smooth within a period. It is kept in base premiums, on grids that are even in time and in the logarithm of the
base premium. Each grid is halved until interpolation agrees with the solver half way between its nodes.
`assets/tables.js` interpolates in the same way.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import AccuracyWarning, LimitError, warn_caller
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.break_even import break_even
from bmsim.solver.solution import Solution
from bmsim.solver.solve import solve
from bmsim.webpage.moves import equivalent_states
from bmsim.webpage.periods import Calendar, calendar_of

# Base premiums run from the scenario's divided by this to the scenario's times this. A wider range serves more
# drivers, and needs more solves and a larger page.
PREMIUM_FACTOR = 4.0

# The page promises an error below the larger of these two. The second serves break-even losses near 0.
SHARE_OF_BARRIER = 0.01
SHARE_OF_PREMIUM = 0.001

_MARGIN = 0.5  # of the promise may be used where the error is measured. The rest is for the points not measured
_SOLVER_SHARE = 0.1  # of the promise: small, so that the solver's error does not pass for that of the grids
_LOOSEST_TOLERANCE = 1e-4  # also the least that a wealth grid meets in good time
_STENCIL = 4  # nodes: local cubics
_MOST_STEPS = 64  # of a grid. Checking so many across the premiums takes 129 solves
_MOST_ENTRIES = 5_000_000  # about 7 MB of page, which a phone must load and unpack


class GridSteps(NamedTuple):
    premium: int  # across the base premiums
    time: int  # across a period


_FIRST_STEPS = GridSteps(premium=4, time=2)  # cubics across the premiums, and a parabola in time


class CostRows(NamedTuple):
    """The distinct moves that reports make. Kinds of claim share a row where they make the same move."""

    before: Ints  # a state
    after: Ints
    wealth: Floats  # after the report
    of: Ints  # the row of each (question, kind, state before the report). The questions are on a loss, and on repaying


class CostTables(NamedTuple):
    cost: Floats  # (base premium, row, period, time in the period)
    row_of: Ints  # as `CostRows.of`
    calendar: Calendar
    error: float  # as a multiple of what the page promises
    converged: bool  # whether every solve met its tolerance


class _CostReader:
    """Solves at one base premium after another, and reads the cost of each row."""

    def __init__(self, scenario: Scenario, base_premium: float) -> None:
        self.scenario = scenario
        self.base_premium = base_premium
        self.rows = _rows(scenario)
        self.calendar = calendar_of(scenario)
        self.converged = True
        self._relativity = _lowest_relativities(scenario, self.rows, base_premium)
        self._costs_at = cache(self._solve_and_read)

    def entries(self, steps: GridSteps) -> int:
        return (steps.premium + 1) * self.rows.before.size * self.calendar.periods * (steps.time + 1)

    def costs(self, steps: GridSteps) -> Floats:
        base_premiums = self.base_premium * PREMIUM_FACTOR ** np.linspace(-1, 1, steps.premium + 1)
        tracked = track(base_premiums, "Solving at each premium", base_premiums.size)
        return np.array([self._costs_at(float(base_premium), steps.time) for base_premium in tracked])

    def promise(self, cost: Floats) -> Floats:
        """The error allowed in each entry."""
        return np.maximum(SHARE_OF_BARRIER * np.abs(cost), SHARE_OF_PREMIUM * self._relativity[:, None, None])

    def _tolerance(self, base_premium: float) -> float:
        if self.scenario.utility.constant_aversion is None:
            return _LOOSEST_TOLERANCE
        allowed = _SOLVER_SHARE * SHARE_OF_PREMIUM * base_premium * self._relativity.min()
        return min(allowed / self.scenario.claims.unit, _LOOSEST_TOLERANCE)

    def _solve_and_read(self, base_premium: float, time_steps: int) -> Floats:
        try:
            priced = self.scenario.replace({"scale.base_premium": base_premium})
            solution = solve(priced, tolerance=self._tolerance(base_premium))
            cost = _cost(solution, self.rows, self.calendar.times(time_steps))
        except LimitError as error:
            raise LimitError(f"the page covers a base premium of {base_premium:.6g}, and there {error}") from None
        self.converged &= solution.converged
        return cost / base_premium


def tabulate_costs(scenario: Scenario, base_premium: float) -> CostTables:
    reader = _CostReader(scenario, base_premium)
    steps = _FIRST_STEPS
    if (entries := reader.entries(steps)) > _MOST_ENTRIES:
        raise LimitError(
            f"the page's tables would have {entries:,} entries, and the limit is {_MOST_ENTRIES:,}. "
            "Shorten the horizon, or use fewer classes, kinds of claim or points of claims.trend."
        )

    previous_error = math.inf
    while True:
        # Solve on grids twice as fine. Every other node is kept, and the nodes in between test the interpolation.
        solved = reader.costs(GridSteps(2 * steps.premium, 2 * steps.time))
        kept = solved[::2, ..., ::2]
        interpolated = _halved(_halved(kept, axis=0), axis=-1)
        errors = np.abs(interpolated - solved) / reader.promise(solved)
        error = float(errors.max(initial=0))

        steps = _refined(steps, errors)
        is_too_large = max(steps) > _MOST_STEPS or reader.entries(steps) > _MOST_ENTRIES
        has_stalled = not reader.converged and error > previous_error / 2  # no grid mends the solver's own error
        if error <= _MARGIN or is_too_large or has_stalled:
            break
        previous_error = error

    if error > 1:
        warn_caller(
            f"the page's break-even losses may be off by {error * SHARE_OF_BARRIER:.1%}, and finer tables would be "
            "too large or not help. The page says so",
            AccuracyWarning,
        )
    return CostTables(kept, reader.rows.of, reader.calendar, error, reader.converged)


def _refined(steps: GridSteps, errors: Floats) -> GridSteps:
    """Halves the grid that is more to blame. At the nodes of one grid, all of the error is the other's."""
    from_time = errors[::2].max(initial=0)
    from_premium = errors[..., ::2].max(initial=0)
    if from_time > from_premium:
        return steps._replace(time=2 * steps.time)
    return steps._replace(premium=2 * steps.premium)


def _rows(scenario: Scenario) -> CostRows:
    states = scenario.states
    reports = states.rules.reports

    # The first state of a group stands for all that have the same future.
    groups = np.array(equivalent_states(states))
    _, first_of_group = np.unique(groups, return_index=True)
    before = first_of_group[groups]
    after = before[reports.target.T]  # by (kind, state)

    # The wealth that the page assumes has yet to bear the deductible of a loss, and has borne that of a past claim.
    still_to_pay = np.zeros((2, *after.shape))  # by (question, kind, state)
    if scenario.utility.constant_aversion is None:
        still_to_pay[0] = reports.deductible.T

    moves = np.stack(np.broadcast_arrays(before, after, still_to_pay), axis=-1)
    moves[:, before == after] = 0  # one row serves all the reports that change nothing
    distinct, row_of = np.unique(moves.reshape(-1, 3), axis=0, return_inverse=True)
    return CostRows(
        before=distinct[:, 0].astype(int),
        after=distinct[:, 1].astype(int),
        wealth=scenario.start.wealth - distinct[:, 2],
        of=row_of.reshape(still_to_pay.shape),
    )


def _lowest_relativities(scenario: Scenario, rows: CostRows, base_premium: float) -> Floats:
    """The promise holds for the lowest premium among a row's classes, and for the base premium."""
    due = scenario.states.due
    by_state = np.where(due > 0, due / base_premium, 1)  # in a free year the page asks for the base premium
    lowest = np.ones(rows.before.size)
    np.minimum.at(lowest, rows.of, np.broadcast_to(by_state, rows.of.shape))
    return lowest


def _cost(solution: Solution, rows: CostRows, times: Floats) -> Floats:
    """By (row, period, time in the period), in money of the day."""
    row_count = rows.before.size
    row = np.repeat(np.arange(row_count), times.size)
    time = np.tile(times.ravel(), row_count)
    before = Positions(state=rows.before[row], time=time, clock=time % 1, wealth=rows.wealth[row])
    after = before._replace(state=rows.after[row])
    return break_even(solution, before, after).reshape(row_count, *times.shape)


def _halved(values: Floats, axis: int) -> Floats:
    """The values at the nodes of an even grid, and interpolated half way between them."""
    count = values.shape[axis]
    width = min(_STENCIL, count)
    weights = np.zeros((2 * count - 1, count))
    for row, place in enumerate(np.arange(2 * count - 1) / 2):
        first = min(max(int(place) - 1, 0), count - width)
        nodes = range(first, first + width)
        for node in nodes:
            weights[row, node] = math.prod((place - other) / (node - other) for other in nodes if other != node)
    return np.moveaxis(np.tensordot(weights, values, axes=(1, axis)), 0, axis)
