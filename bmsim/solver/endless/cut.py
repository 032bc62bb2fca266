"""An endless contract whose solution does not repeat: its driver is averse to risk, or the date matters.

It is *cut* at a horizon T, where the driver pays a closing in place of all later years (`closing.py`). If only a
trend kept the solution from repeating, that is exact once T is past the trend's last corner. Otherwise the closing
is the mean cost of those years, and leaves out the price of their risk. What it leaves out is the *rest*:

    rest = constant * exp(-fading T).

Interest and lapses suggest a rate of fading, which gives the first T. But a driver who fears the costs of staying
gives that outcome more weight than its chance. That undoes the lapses, and the rest can fade far more slowly. So the
constant is measured, by a solve with a nearer horizon, and with lapses the rate too, by another. T moves out until
the rest is within the tolerance.
"""

import math
from dataclasses import replace

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.limits import MAX_HORIZON
from bmsim.model.barrier_table import Tabulated
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Policy
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.adaptive import Adaptive
from bmsim.solver.backward.discrete import DiscreteSolution
from bmsim.solver.backward.problem import Problem, Resolution
from bmsim.solver.backward.refinement import Refined, change_between
from bmsim.solver.endless.closing import later_years
from bmsim.solver.hjb.equations import Equation, OnWealthGrid
from bmsim.solver.solution import Answers, MinusInfinity, Notes

FIRST_YEARS = 5  # that the first solve serves. Most questions are about these, and each year more makes it slower
_FEWEST_YEARS = 2  # between those served and the horizon: one for each of the nearer horizons
_LATEST_TIME = MAX_HORIZON - _FEWEST_YEARS

_SHARE = 0.25  # of the tolerance, for the rest. It gets less than the steps, since a few more years cost little
_SHARE_IF_THINNED = 0.15  # they cost less still where their nodes are thinned: on a wealth grid, with a clock
_AIM = 0.6  # of the rest allowed: where a try aims, so that it seldom just misses
_WORTH_A_TRY = 0.8  # of the years. A cut that is less near than this seldom frees the work for a finer solve
_SAFETY = 2  # on the measured rest, which is only nearly exponential
_STEP_BACK = 3.0  # how many times as large the rest should be at the nearer horizon: clear of noise, and still near
_EARLY = 3.0  # the first guess is cut where the rest has fallen by exp(-this), so it sees 95% of the price of risk
_ROUGH = Resolution(time=0, wealth=4)  # for that guess, which need only be right within a factor of two
_RATES_TRIED = np.geomspace(1e-6, 1, 300)  # of fading, as shares of the expected rate: 5% apart


def cut_years(scenario: Scenario, tolerance: float) -> int:
    """About how many years leave no more than the tolerance without any closing, up to the limit on horizons."""
    states = scenario.states
    unit = scenario.claims.unit
    net_premium = np.abs(np.subtract(states.premium_range, scenario.income)).max()
    losses = scenario.claims.rate * states.highest_rate_factor * unit
    all_years = (net_premium + losses) / states.decay
    too_large_by = max(all_years / (tolerance * unit), 2)
    return min(math.ceil(math.log(too_large_by) / states.decay), MAX_HORIZON)


class Rest:
    """Measures the rest of one cut, from how its values change when the horizon comes nearer.

    All solves here have the same spacing of wealth and the same long steps, whose errors then all but cancel.
    """

    def __init__(self, refined: Refined, room: int, expected_fading: float, negligible: float) -> None:
        """The horizon may come up to `room` years nearer."""
        self._problem = refined.problem
        self._resolution = refined.resolution._replace(time=max(refined.resolution.time - 2, 0))
        self._far = refined.solves.at(self._resolution)
        self._step = min(math.ceil(math.log(_STEP_BACK) / expected_fading), room // 2)
        self._near = self._nearer_by(self._step)

        self.fading = expected_fading
        if self._problem.scenario.states.lapse_force:  # a driver can make light of lapses, but not of interest
            self.fading = self._measured_fading(max(room // 2, 2 * self._step), expected_fading, negligible)

    def _measured_fading(self, leap: int, expected: float, negligible: float) -> float:
        """It is that of the probe with the largest change, and so of the class in which the rest fades slowest."""
        probes = self._problem.probes
        after_step = self._change(self._near, probes).max()
        after_leap = self._change(self._nearer_by(leap), probes).max()
        if after_leap <= negligible:  # it may be noise, and says nothing of the rate
            return expected
        return _fading(self._step, after_step, leap, after_leap, expected)

    def at(self, positions: Positions) -> Floats:
        change = self._change(self._near, positions)
        if not self.fading:
            return np.where(change > 0, math.inf, 0.0)
        return change * max(_SAFETY / math.expm1(self.fading * self._step), 1)

    def _nearer_by(self, years: int) -> DiscreteSolution:
        scenario = self._problem.scenario
        nearer = replace(self._problem, scenario=scenario.replace({"horizon": scenario.horizon - years}))
        return nearer.solve_on(nearer.mesh(self._resolution.time), self._equation_for(nearer), nearer.barriers)

    def _equation_for(self, nearer: Problem) -> Equation:
        """A nearer horizon leaves fewer premiums ahead. That moves projected wealth, so a grid must move with it."""
        far = self._problem
        equation = self._far.equation
        if not isinstance(equation, OnWealthGrid):
            return equation
        shift = float((nearer.reach(far.asked).projected - far.reach(far.asked).projected).mean())
        window = far.window._replace(low=far.window.low + shift, high=far.window.high + shift)
        return OnWealthGrid(far.scenario, window, equation.axis._replace(lowest=equation.axis.lowest + shift))

    def _change(self, nearer: DiscreteSolution, positions: Positions) -> Floats:
        return change_between(self._problem, self._far.read(positions), nearer.read(positions))


def _fading(step: int, after_step: float, leap: int, after_leap: float, expected: float) -> float:
    """The rate, up to the expected one, that explains two changes; or 0, if they show no fading at all.

    A horizon that is d years nearer changes the value by rest * (exp(rate * d) - 1).
    """
    rates = expected * _RATES_TRIED
    with np.errstate(over="ignore", invalid="ignore"):
        slow_enough = after_step * np.expm1(rates * leap) <= after_leap * np.expm1(rates * step)
    return float(rates[slow_enough].max(initial=0))


class Cut:
    """Solves for the first years, and again with a later cut if it is asked about later ones."""

    def __init__(self, problem: Problem, notes: Notes) -> None:
        scenario = problem.scenario
        if scenario.interest < 0 and scenario.utility.tail_aversion:
            raise LimitError(
                "under negative interest the costs of an endless contract grow without bound, and exponential utility "
                "turns any chance of them into minus infinity. Give a horizon, or interest of 0 or more."
            )
        self.trend_years = math.ceil(scenario.states.trend_corners.max(initial=0))
        if self.trend_years > _LATEST_TIME:
            raise LimitError(
                f"claims.trend changes until time {scenario.states.trend_corners.max():g}, and for an endless "
                f"contract the limit is {_LATEST_TIME}. End the trend sooner."
            )
        self.scenario = scenario
        self.notes = notes
        self.converged = True
        self.goal = problem.tolerance * scenario.claims.unit
        self.share = _SHARE_IF_THINNED if problem.on_grid and not scenario.states.rules.renews else _SHARE
        self.later = later_years(problem, self.share)
        self.problem = replace(problem, closing=self.later.closing, tolerance=(1 - self.share) * problem.tolerance)
        self._rests: dict[Problem, Rest] = {}

        self.years = self._first_guess()  # from the last time served to the horizon
        self.cuts = [self._no_further_than_helps(self._far_enough())]
        self.name = self.first.name
        self.answer(problem.asked)  # so that a missed tolerance is noted at once

    @property
    def first(self) -> Adaptive:
        return self.cuts[0]

    def _cut(self, serves: int, years: float) -> Problem:
        """For the times up to `serves`, with so many `years` after them. The horizon is always past the trend."""
        least_years = years if self.later.exact else self._years_to_shrink(0.0, self.later.fading)
        after_trend = self.trend_years + least_years if self.trend_years else 0
        horizon = max(serves + years, after_trend, max(serves, self.trend_years) + _FEWEST_YEARS)
        finite = self.scenario.replace({"horizon": math.ceil(min(horizon, MAX_HORIZON))})
        last_entry = self._last_entry(finite.horizon, years)
        return replace(self.problem, scenario=finite, years_probed=serves, last_entry=last_entry)

    def _last_entry(self, horizon: float, years: float) -> float:
        """Stays that reach the cut are not tabulated beyond it, so an earlier one must stand for them."""
        first_after_trend = self.trend_years + 1
        if self.later.exact:
            return first_after_trend
        # By then the barriers have all but stopped changing, and a stay that begins there is mostly over by the cut.
        two_thirds_on = horizon - years / 3
        return max(two_thirds_on, first_after_trend)

    def _first_guess(self) -> float:
        unclosed_years = cut_years(self.scenario, self.share * self.problem.tolerance)
        if self.later.exact:  # the simulator's table must still hold one whole stay that begins after the trend
            return min(self.later.longest_stay + _FEWEST_YEARS, unclosed_years)
        early = self._cut(FIRST_YEARS, _EARLY / self.later.fading)
        if self.later.closing is None or early.diverges:
            return unclosed_years

        # The rest of a cut at time 0 is the price of the whole risk. A rough solve with an early cut finds it.
        start = early.asked
        closed_at_once = start.wealth - premium_due(self.scenario, start) - self.later.closing(start.state, start.clock)
        price = np.abs(closed_at_once - early.solve(_ROUGH).read(start).equivalent).max()
        return self._years_to_shrink(_SAFETY * price if np.isfinite(price) else 0.0, self.later.fading)

    def _years_to_shrink(self, rest: float, fading: float) -> float:
        """That bring this rest within its share of the tolerance, and at least those of two steps back."""
        too_large_by = rest / (_AIM * self.share * self.goal)
        return math.log(max(too_large_by, _STEP_BACK**2)) / fading

    def _far_enough(self) -> Adaptive:
        while True:
            cut = Adaptive(self._cut(FIRST_YEARS, self.years), Notes())
            if self.later.exact or cut.scenario.horizon == MAX_HORIZON:
                return cut
            measured = self._measured(cut.solves[0])
            rest = measured.at(self.problem.asked).max()
            steps_error = cut.solves[0].error
            allowed = self.share * self.goal
            if steps_error > self.goal:  # more years would add more to that than they take from a smaller rest
                allowed = steps_error
            elif self.problem.on_grid:  # another try would be slow, so the rest may also take what the steps left over
                allowed = max(allowed, self.goal - steps_error)
            if rest <= allowed:
                return cut
            # The rest fades faster as interest wears the risk aversion down, so the years are at most doubled.
            self.years = max(self.years, cut.scenario.horizon - FIRST_YEARS - 1)
            needed = self._years_to_shrink(rest, measured.fading) if measured.fading else math.inf
            self.years += min(needed, max(self.years, _FEWEST_YEARS))

    def _no_further_than_helps(self, cut: Adaptive) -> Adaptive:
        """Where the tolerance is out of reach, the years that it asked for only make the steps coarser.

        So a cut that suits the error reached is tried too, and the better of the two is kept.
        """
        missed_by = cut.solves[0].error / self.goal
        if missed_by <= 1 or self.later.exact:
            return cut
        fading = self.later.fading
        years = max(self.years - math.log(missed_by) / fading, self._years_to_shrink(0.0, fading))
        if years > _WORTH_A_TRY * min(self.years, MAX_HORIZON):
            return cut
        nearer = Adaptive(self._cut(FIRST_YEARS, years), Notes())
        if self._error_at_start(nearer) >= self._error_at_start(cut):
            return cut
        self.years = years
        return nearer

    def _error_at_start(self, cut: Adaptive) -> float:
        return cut.solves[0].error + float(self._cut_error(cut, self.problem.asked).max())

    def _measured(self, refined: Refined) -> Rest:
        problem = refined.problem
        if problem not in self._rests:
            room = int(problem.scenario.horizon - max(problem.years_probed, self.trend_years))
            negligible = refined.error if refined.error > self.goal else self.share * self.goal
            self._rests[problem] = Rest(refined, room, self.later.fading, negligible)
        return self._rests[problem]

    def _cut_error(self, cut: Adaptive, positions: Positions) -> Floats:
        """The rest, and the error of the closing itself."""
        if self.later.exact:
            return np.full(positions.state.size, self.later.error)
        rest = np.full(positions.state.size, math.inf)
        waiting = np.ones(rest.size, bool)
        for refined in cut.solves:
            here = np.flatnonzero(waiting & refined.problem.covers(positions))
            if here.size:
                rest[here] = self._measured(refined).at(positions.take(here))
                waiting[here] = False
        weight = np.exp(-self.scenario.states.decay * (cut.scenario.horizon - positions.time))
        return rest + weight * self.later.error

    def _cut_for(self, time: float) -> Adaptive:
        if time > _LATEST_TIME:
            raise LimitError(f"time is {time:g}, and for this endless contract the limit is {_LATEST_TIME}.")
        for cut in self.cuts:
            if time <= cut.solves[0].problem.years_probed:
                return cut
        self.cuts.append(Adaptive(self._cut(math.ceil(time), self.years), Notes()))
        return self.cuts[-1]

    def answer(self, positions: Positions) -> Answers:
        cut = self._cut_for(float(positions.time.max()))
        answers = cut.answer(positions)
        cut_error = self._cut_error(cut, positions)
        error = answers.error + cut_error
        self.notes.extend(note for note in cut.notes if isinstance(note, MinusInfinity) and note not in self.notes)
        fell_short = not cut.converged or cut_error.max() > self.goal
        if self.converged and fell_short and error.max() > self.goal:
            self.converged = False
            self.notes.doubt(self._doubt(float(error.max()), cut.scenario.horizon))
        return answers._replace(error=error)

    def _doubt(self, error: float, horizon: float) -> str:
        if error == math.inf:
            return (
                f"the solver's error has no bound: the endless contract is cut at {horizon:g} years, and under this "
                "utility the later years still count as much as those before. Raise interest or lapse, or lower the "
                "risk aversion"
            )
        return (
            f"the solver's error estimate is {error:.2g}, above the {self.goal:.2g} asked for, "
            f"with the endless contract cut at {horizon:g} years"
        )

    def policy(self) -> Policy:
        return Tabulated(self.first.barrier_table(), self.scenario)

    def costs(self, fine: bool = False) -> Interpolant:
        return self.first.costs(fine)
