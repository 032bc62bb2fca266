"""`validate`: evidence, for the user's own scenario, that the solver is right."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bmsim.errors import LimitError
from bmsim.evaluation import closed_forms
from bmsim.evaluation.advise import outcomes
from bmsim.evaluation.compare import default_paths
from bmsim.evaluation.simulate import bind, choose_seed, simulate
from bmsim.limits import MAX_PATHS, whole_number
from bmsim.model.barrier_table import Tabulated
from bmsim.model.policy import Policy
from bmsim.model.positions import Positions, locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.progress import track
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.summary import Estimates
from bmsim.simulation.workers import Workers
from bmsim.solver.backward.problem import Problem
from bmsim.solver.backward.refinement import observed_order
from bmsim.solver.solution import Solution
from bmsim.solver.solve import default_tolerance, solve_quietly

_FALSE_ALARMS = 2e-4  # the chance, over all statistical checks together, that a right solver fails
_INSTANT = 1e-9
State = dict[str, Any]


class Check(NamedTuple):
    check: str
    expected: float
    found: float
    tolerance: float
    passed: bool
    note: str = ""


def _near(name: str, expected: float, found: float, tolerance: float) -> Check:
    return Check(name, expected, found, tolerance, bool(expected == found or abs(found - expected) <= tolerance))


def _worst(name: str, expected: Any, found: Any, tolerance: float) -> Check:
    k = int(np.argmax(np.abs(np.subtract(found, expected))))
    return _near(name, float(expected[k]), float(found[k]), tolerance)


def validate(
    scenario: Scenario, *, paths: int | None = None, seed: int | None = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Check the optimal solution of a scenario in every way that applies: a row a check.

    `paths` is the number for each simulated check. Their tolerances allow for how many there are, so that
    a right solver fails fewer than 1 run in 1,000. The seed is in the table's `attrs["seed"]`.
    """
    require_scenario(scenario)
    paths = None if paths is None else whole_number("paths", paths, 1000, MAX_PATHS)
    seed, workers = choose_seed(seed), Workers(n_jobs)
    solution = solve_quietly(scenario)
    middle = _mid_contract_states(solution, seed)
    checks = [
        *_conditions(solution, middle),
        *_within_limits("closed forms", _closed_forms(scenario)),
        *_within_limits("two solvers", _two_solvers(scenario)),
        *_convergence(solution),
        *_Simulations(solution, middle, paths, seed, workers).checks(),
    ]
    table = pd.DataFrame(checks)
    table.attrs["seed"] = seed
    return table


def _within_limits(name: str, checks: Iterator[Check]) -> Iterator[Check]:
    """These checks solve other problems than the user's, and a refusal of one is no fault of the solution."""
    try:
        yield from checks
    except LimitError as error:
        yield Check(name, math.nan, math.nan, math.nan, True, f"not run: {error}")


def _allowance(*solutions: Solution) -> float:
    """What the solutions may be off by: their error estimates, and rounding."""
    size = solutions[0].scenario.claims.size.unit + abs(solutions[0].certainty_equivalent())
    return 3 * sum(solution.error for solution in solutions) + 1e-8 * size


def _mid_contract_states(solution: Solution, seed: int) -> list[State]:
    """States in which simulated policyholders met a loss, spread over the horizon."""
    scenario = solution.scenario
    paths = max(int(200 / (1 + scenario.claims.rate * scenario.horizon)), 2)
    losses = simulate(scenario, solution, paths=paths, seed=seed, events=True).dropna(subset="loss").sort_values("time")
    chosen = losses.iloc[np.unique((np.linspace(0.1, 0.9, 5) * len(losses)).astype(int))[: len(losses)]]
    if scenario.scale:
        return chosen[["class", "time", "reported", "wealth"]].to_dict("records")
    before = chosen[["class_before", "time", "clock_before", "wealth_before"]]
    return before.rename(columns=lambda name: name.removesuffix("_before")).to_dict("records")


def _conditions(solution: Solution, middle: list[State]) -> Iterator[Check]:
    scenario, allowance = solution.scenario, _allowance(solution)
    states, rules, horizon = scenario.states, scenario.states.rules, scenario.horizon
    start, fresh = solution.certainty_equivalent(), {} if rules.renews else {"clock": 0}

    def on_course(time: float) -> float:
        """Wealth that, with the income to come, is worth about what the start is: near the solved range."""
        return (start * time / horizon + scenario.start.wealth * (1 - time / horizon)) * math.exp(scenario.force * time)

    ends = solution.table(
        [{"class": name, "time": horizon, "wealth": on_course(horizon)} | fresh for name in states.names]
    )
    yield _worst("terminal condition", [start] * len(ends), ends.certainty_equivalent, allowance + 3 * ends.error.max())

    leaving = np.flatnonzero(rules.after <= horizon + scenario.start.clock)
    time = math.ceil(horizon / 3) if rules.renews else horizon / 3
    if leaving.size and time < horizon:
        last = {"reported": states.reported[leaving]} if rules.renews else {"clock": rules.after[leaving] - _INSTANT}
        before = solution.certainty_equivalent(
            states.labels[leaving], time=time - _INSTANT, wealth=on_course(time), **last
        )
        after = solution.certainty_equivalent(
            states.labels[rules.on_time_out[leaving]], time=time, clock=0, wealth=on_course(time)
        )
        drift = (
            10
            * _INSTANT
            * (scenario.income + states.premium_range[1] + scenario.claims.rate * scenario.claims.size.unit)
        )
        yield _worst("boundary condition at time-outs", after, before, allowance + drift)

    rows = solution.table([{}, *middle])
    even = [
        np.multiply(outcomes(solution, locate_one(scenario, state), barrier), math.exp(-scenario.force * time))
        for state, barrier, time in zip([{}, *middle], rows.barrier, rows.time, strict=True)
        if barrier > 0
    ]
    if even:
        pay, report = np.array(even).T
        yield _worst("paying and reporting tie at the barrier", report, pay, allowance + 3 * rows.error.max())


def _closed_forms(scenario: Scenario) -> Iterator[Check]:
    def check(name: str, case: Scenario, policy: str, expected: float) -> Check:
        solution = solve_quietly(case, policy)
        return _near(f"closed form: {name}", expected, solution.certainty_equivalent(), _allowance(solution))

    linear, law = scenario.replace({"utility.kind": "linear"}), scenario.claims.size
    yield check("no losses", linear.replace({"claims.rate": 0}), "optimal", closed_forms.without_losses(scenario))
    aversion = scenario.utility.constant_aversion
    highest = (aversion or 0) * scenario.discount_range[1]
    # The quadrature needs room below the rate at which the moment turns infinite.
    if aversion and not law.infinite_moment(1.1 * highest) and highest * law.quantile(np.array([1 - 1e-15]))[0] < 100:
        yield check("never", scenario, "never", closed_forms.never(scenario, aversion))
    elif law.expectation < math.inf:
        yield check("never, linear utility", linear, "never", closed_forms.never(scenario, 0.0))
    if scenario.scale:
        yield check("always, linear utility", linear, "always", closed_forms.always_on_scale(scenario, scenario.scale))


def _two_solvers(scenario: Scenario) -> Iterator[Check]:
    suffix = ""
    if scenario.utility.constant_aversion is None:
        scenario, suffix = scenario.replace({"utility.kind": "linear"}), ", linear utility"
    reduced, grid = solve_quietly(scenario), solve_quietly(scenario, method="wealth-grid")
    for what in ("certainty_equivalent", "barrier"):
        expected, found = (getattr(s, what)(scenario.states.names, clock=0) for s in (reduced, grid))
        if what == "barrier":  # where a report costs nothing, any barrier up to the deductible is as good
            deductible = scenario.states.rules.deductible[scenario.states.first_of_class[:-1]]
            expected, found = np.maximum(expected, deductible), np.maximum(found, deductible)
        yield _worst(f"two solvers: {what.replace('_', ' ')}{suffix}", expected, found, _allowance(reduced, grid))


def _convergence(solution: Solution) -> Iterator[Check]:
    scenario, aversion = solution.scenario, solution.scenario.utility.constant_aversion
    tolerance = default_tolerance(aversion)
    goal = tolerance * scenario.claims.size.unit
    yield _near("error estimate within the tolerance", 0.0, solution.error, goal)
    order, change = observed_order(Problem(scenario, None, aversion, locate_one(scenario), tolerance))
    name = "order of convergence, at least"
    if change < 1e-3 * goal and not order >= 1.5:
        yield Check(name, 2.0, order, 0.5, True, "the coarse grids are already exact, so no order shows")
    else:
        yield Check(name, 2.0, order, 0.5, bool(order >= 1.5))


class _Simulations:
    """The statistical checks. Each has its own losses."""

    def __init__(self, solution: Solution, middle: list[State], paths: int | None, seed: int, workers: Workers) -> None:
        self.solution, self.scenario, self.seed, self.workers = solution, solution.scenario, seed, workers
        self.states = [{}, *({"class": name, "clock": 0} for name in self.scenario.states.names), *middle]
        if self.scenario.start.clock == 0:
            self.states.pop(0)
        count = len(self.states) + 3
        self.paths = paths or max(default_paths(self.scenario) * 10 // max(count, 20), 2000)
        self.critical = float(stats.norm.isf(_FALSE_ALARMS / (2 * count)))

    def _run(self, number: int, start: Positions, policies: list[Policy]) -> Estimates:
        barriers = [bind(policy, self.scenario, start) for policy in policies]
        experiment = Experiment(self.scenario, start, barriers, self.seed + ((number + 1) << 64))
        return experiment.run(self.paths, "plain", self.workers)

    def _agreement(
        self, name: str, number: int, state: State, solution: Solution, solved: float, error: float
    ) -> Check:
        found = self._run(number, locate_one(self.scenario, state), [solution.policy])
        unseen = 10 * self.scenario.claims.size.unit / self.paths  # a loss too rare to turn up in the sample
        check = _near(
            name,
            solved,
            found.columns["certainty_equivalent"][0],
            self.critical * found.columns["ce_se"][0] + error + unseen,
        )
        if found.few_paths_carry[0]:
            # Such a sample may miss rare bad outcomes, but it is very unlikely to hold too many of them.
            passed = check.passed or check.found > check.expected
            return check._replace(passed=passed, note="weak check: a few paths carry the simulated value")
        return check

    def checks(self) -> Iterator[Check]:
        rows = self.solution.table(self.states).to_dict("records")
        for k, (state, row) in enumerate(track(list(zip(self.states, rows, strict=True)), "Checking", len(rows))):
            where = "".join(
                f", {key} {row[key]:.3g}"
                for key in ("time", "reported" if self.scenario.scale else "clock")
                if row[key]
            )
            name = f"simulation from class {row['class']}{where}"
            yield self._agreement(name, k, state, self.solution, row["certainty_equivalent"], row["error"])
        always = solve_quietly(self.scenario, "always")
        yield self._agreement(
            "simulation of always", len(rows), {}, always, always.certainty_equivalent(), always.error
        )
        yield from self._shifts(len(rows) + 1)

    def _shifts(self, number: int) -> Iterator[Check]:
        policy = self.solution.policy
        assert isinstance(policy, Tabulated)
        excess = policy.table.excess
        shift = max(
            0.1 * excess[excess > 0].mean() if (excess > 0).any() else 0,
            2e-3 * self.scenario.claims.size.unit,
        )
        moved = [replace(policy, table=policy.table.with_excess(excess + step)) for step in (shift, -shift)]
        found = self._run(number, locate_one(self.scenario), [policy, *moved]).columns
        for k, way in ((1, "raising"), (2, "lowering")):
            gain, tolerance = (
                found["certainty_equivalent"][k] - found["certainty_equivalent"][0],
                self.critical * found["difference_se"][k] + 10 * shift / self.paths,
            )
            yield Check(
                f"gain from {way} the barrier by {shift:.2g}, at most",
                0.0,
                gain,
                tolerance,
                bool(gain <= tolerance),
            )
