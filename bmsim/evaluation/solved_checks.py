"""The checks of `validate` that need no simulation: the equation's conditions, closed forms, and other solves."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from bmsim.arrays import Floats
from bmsim.evaluation import closed_forms
from bmsim.evaluation.advise import outcomes
from bmsim.evaluation.checks import Check, State, near, not_run, worst
from bmsim.limits import MAX_HORIZON, default_tolerance
from bmsim.model.loss_law import LossLaw
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.problem import Problem
from bmsim.solver.backward.refinement import observed_order
from bmsim.solver.endless.cut import FIRST_YEARS, cut_years
from bmsim.solver.solution import Solution
from bmsim.solver.solve import first_solve, solve_quietly

_SOLVER_ERRORS = 3  # a solved value's error is an estimate, so it is allowed a few times over
_ROUNDING = 1e-8  # of the mean loss and of the value. It also covers the quadrature of the closed forms
_INSTANT = 1e-9  # years before a time-out, at which the value is taken
_LONG_HORIZON_REST = 1e-9  # in mean losses: what lies beyond the horizon that stands for no end

_LEAST_ORDER = 2.0  # of convergence. Kinks hold the steps to this, although their own order is higher
_ORDER_NOISE = 0.5
_GRIDS_FOR_ORDER = (5, 8)  # at first, and if the order then seems low. Each further grid takes four times as long
_EXACT = 1e-3  # of the tolerance: an error so small that rounding hides its order


def years_checked(scenario: Scenario) -> float:
    return FIRST_YEARS if scenario.endless else scenario.horizon


def _allowance(*solutions: Solution) -> float:
    """What the solutions may be off by: their error estimates, and rounding."""
    size = solutions[0].scenario.claims.unit + abs(solutions[0].certainty_equivalent())
    return _SOLVER_ERRORS * sum(solution.error for solution in solutions) + _ROUNDING * size


def condition_checks(solution: Solution, middle: list[State]) -> Iterator[Check]:
    """What must hold at the horizon, at time-outs, and at the barrier in the start and the `middle` states."""
    if not solution.scenario.endless:
        yield _terminal_condition(solution)
    yield from _boundary_condition(solution)
    yield from _tie_at_the_barrier(solution, [{}, *middle])


def _wealth_on_course(solution: Solution, time: float) -> float:
    """Wealth that, with the income to come, is worth about what the start is. So it lies near the solved range."""
    scenario = solution.scenario
    passed = 0.0 if scenario.endless else time / scenario.horizon
    wealth = solution.certainty_equivalent() * passed + scenario.start.wealth * (1 - passed)
    return wealth * math.exp(scenario.force * time)


def _terminal_condition(solution: Solution) -> Check:
    """At the horizon, the certainty equivalent is the wealth in money of time 0."""
    scenario = solution.scenario
    at_horizon: State = {"time": scenario.horizon, "wealth": _wealth_on_course(solution, scenario.horizon)}
    if not scenario.states.rules.renews:
        at_horizon["clock"] = 0
    ends = solution.table([{"class": name} | at_horizon for name in scenario.states.names])
    tolerance = _allowance(solution) + _SOLVER_ERRORS * ends.error.max()
    return worst("terminal condition", solution.certainty_equivalent(), ends.certainty_equivalent, tolerance)


def _boundary_condition(solution: Solution) -> Iterator[Check]:
    """An instant before a time-out, the value is that of the class that follows. It is tried a third of the way in."""
    scenario = solution.scenario
    states = scenario.states
    rules = states.rules
    horizon = years_checked(scenario)
    leaving = np.flatnonzero(rules.after <= horizon + scenario.start.clock)
    time = math.ceil(horizon / 3) if rules.renews else horizon / 3
    if not leaving.size or time >= horizon:
        return

    wealth = _wealth_on_course(solution, time)
    last_instant = (
        {"reported": states.reported[leaving]} if rules.renews else {"clock": rules.after[leaving] - _INSTANT}
    )
    before = solution.certainty_equivalent(states.labels[leaving], time=time - _INSTANT, wealth=wealth, **last_instant)
    after = solution.certainty_equivalent(states.labels[rules.on_time_out[leaving]], time=time, clock=0, wealth=wealth)
    if rules.lapse_chance:
        after = _with_lapse(scenario, after, wealth * math.exp(-scenario.force * time))

    losses_a_year = scenario.claims.rate * states.highest_rate_factor * scenario.claims.unit
    flow_a_year = scenario.income + states.premium_range[1] + losses_a_year
    drift = 10 * _INSTANT * flow_a_year  # risk aversion can make an instant worth some times its money
    yield worst("boundary condition at time-outs", after, before, _allowance(solution) + drift)


def _with_lapse(scenario: Scenario, staying: Floats, leaving: float) -> Floats:
    """The certainty equivalent just before a renewal, from those of staying and of leaving."""
    utility = scenario.utility
    chance = scenario.states.rules.lapse_chance
    mean = (1 - chance) * utility.scaled(staying, leaving) + chance * utility.scaled(np.array(leaving), leaving)
    return utility.equivalent(mean, leaving)


def _tie_at_the_barrier(solution: Solution, states: list[State]) -> Iterator[Check]:
    """Paying a loss of the barrier's size is worth as much as reporting it."""
    scenario = solution.scenario
    rows = solution.table(states)
    asked = product(states, range(len(scenario.states.kinds)))  # in the order of the rows
    paying = []
    reporting = []
    for (state, kind), barrier, time in zip(asked, rows.barrier, rows.time, strict=True):
        if barrier > 0:
            paid, reported = outcomes(solution, locate_one(scenario, state), barrier, kind)
            discount = math.exp(-scenario.force * time)
            paying.append(discount * paid)
            reporting.append(discount * reported)
    if paying:
        tolerance = _allowance(solution) + _SOLVER_ERRORS * rows.error.max()
        yield worst("paying and reporting tie at the barrier", reporting, paying, tolerance)


def closed_form_checks(scenario: Scenario) -> Iterator[Check]:
    def check(name: str, case: Scenario, policy: str, expected: float) -> Check:
        solution = solve_quietly(case, policy)
        return near(f"closed form: {name}", expected, solution.certainty_equivalent(), _allowance(solution))

    linear = scenario.replace({"utility.kind": "linear"})
    yield check("no losses", linear.replace({"claims.rate": 0}), "optimal", closed_forms.without_losses(scenario))

    aversion = None if scenario.states.lapse_force else scenario.utility.constant_aversion
    most_discount = scenario.discount_range[1]
    if aversion and all(_has_room(kind.law, aversion * most_discount) for kind in scenario.claims.by_kind):
        yield check("never", _unforced(scenario), "never", closed_forms.never(scenario, aversion))
    elif scenario.claims.mean_loss < math.inf:
        yield check("never, linear utility", _unforced(linear), "never", closed_forms.never(scenario, 0.0))

    if scenario.scale:
        yield check("always, linear utility", linear, "always", closed_forms.always_on_scale(scenario, scenario.scale))


def _has_room(law: LossLaw, aversion: float) -> bool:
    """Quadrature needs a tenth to spare below the aversion at which the moment turns infinite, and no overflow."""
    largest_loss = law.quantile(np.array([1 - 1e-15]))[0]
    return not law.infinite_moment(1.1 * aversion) and aversion * largest_loss < 100


def _unforced(scenario: Scenario) -> Scenario:
    """Where no kind must be reported, so that `never` has a closed form."""
    if not scenario.claims.kinds:
        return scenario
    kinds = [kind.to_data() | {"must_report": False} for kind in scenario.claims.kinds]
    return scenario.replace({"claims.kinds": kinds})


def two_solver_checks(solution: Solution) -> Iterator[Check]:
    """The solver without wealth against the one on a wealth grid, on the nearest scenario that both can solve."""
    reduced = solution
    suffix = ""
    if solution.scenario.utility.constant_aversion is None:
        reduced = solve_quietly(solution.scenario.replace({"utility.kind": "linear"}))
        suffix = ", linear utility"
    if reduced.scenario.endless:  # a wealth grid over centuries would take minutes
        yield _against_a_long_horizon(reduced, suffix)
        reduced = solve_quietly(reduced.scenario.replace({"horizon": FIRST_YEARS}))
        suffix += f", {FIRST_YEARS} years"
    on_grid = solve_quietly(reduced.scenario, method="wealth-grid")

    states = reduced.scenario.states
    each_class = [{"class": name, "clock": 0} for name in states.names]
    expected = reduced.table(each_class)
    found = on_grid.table(each_class)
    allowance = _allowance(reduced, on_grid)
    name = f"two solvers: certainty equivalent{suffix}"
    yield worst(name, expected.certainty_equivalent, found.certainty_equivalent, allowance)

    free = states.barriers_if_free[states.first_of_class[:-1]].ravel()  # for a free report, any lower is as good
    name = f"two solvers: barrier{suffix}"
    yield worst(name, np.maximum(expected.barrier, free), np.maximum(found.barrier, free), allowance)


def _against_a_long_horizon(endless: Solution, suffix: str) -> Check:
    """What the last quarter of the long horizon adds is allowed again for all that follows it."""
    years = cut_years(endless.scenario, _LONG_HORIZON_REST)
    if years >= MAX_HORIZON:
        return not_run(f"a long horizon{suffix}", "no horizon is long enough")
    shorter = solve_quietly(endless.scenario.replace({"horizon": 3 * years // 4 + 1}))
    long = solve_quietly(endless.scenario.replace({"horizon": years}))
    rest = abs(long.certainty_equivalent() - shorter.certainty_equivalent())
    name = f"a horizon of {years} years{suffix}"
    return near(name, long.certainty_equivalent(), endless.certainty_equivalent(), _allowance(endless, long) + rest)


def convergence_checks(solution: Solution) -> Iterator[Check]:
    scenario = solution.scenario
    goal = default_tolerance(scenario.utility.constant_aversion) * scenario.claims.unit
    yield near("error estimate within the tolerance", 0.0, solution.error, goal)
    yield _order(first_solve(solution._method).problem, goal)


def _order(problem: Problem, goal: float) -> Check:
    """A kink beside a probe can hide the order until the steps are shorter than their distance. So before a low
    order counts, finer grids are tried. On those a method that is really of order 1 only shows it more clearly."""
    for grids in _GRIDS_FOR_ORDER:
        order, errors = observed_order(problem, grids)
        passed = bool(order >= _LEAST_ORDER - _ORDER_NOISE)
        check = Check("order of convergence, at least", _LEAST_ORDER, order, _ORDER_NOISE, passed)
        if passed:
            break
        if errors[-1] < _EXACT * goal:
            return check._replace(passed=True, note="the coarse grids are already exact, so no order shows")
        if errors.max() < goal:  # what is left comes from where the steps fall among the kinks
            note = "not run: the coarsest grid is within the tolerance, so no order shows"
            return check._replace(passed=None, note=note)
    return check
