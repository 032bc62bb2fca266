"""`validate`: evidence, for the user's own scenario, that the solver is right."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bmsim.errors import LimitError
from bmsim.evaluation.checks import Check, State, not_run
from bmsim.evaluation.simulate import choose_seed, simulate
from bmsim.evaluation.simulated_checks import SimulatedChecks
from bmsim.evaluation.solved_checks import (
    closed_form_checks,
    condition_checks,
    convergence_checks,
    two_solver_checks,
    years_checked,
)
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.simulation.workers import Workers
from bmsim.solver.solution import Solution
from bmsim.solver.solve import solve_quietly

_FEWEST_PATHS = 1000  # that a user may ask for: the plain checks need so many for their means to be near normal
_MIDDLE_RANKS = np.linspace(0.1, 0.9, 5)  # among the simulated losses, by time: those whose states are checked
_EVENTS_FOR_MIDDLE = 200  # about so many paths and losses are simulated to choose from


def validate(
    scenario: Scenario, *, paths: int | None = None, seed: int | None = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Check the optimal solution of a scenario in every way that applies.

    The checks are the equation's own conditions, closed forms, a second solver, the order of convergence, and
    simulation. Their tolerances allow for how many there are, so that a right solver fails fewer than 1 run in 1,000.

    Args:
        scenario: The contract and the policyholder.
        paths: The number of paths for each simulated check, 1,000 or more. By default each check chooses its own.
        seed: Makes the result repeatable. The one that was used is in the table's `attrs["seed"]`.
        n_jobs: The number of cores to use, as in `compare`. It does not change the result.

    Returns:
        A table with a row for each `check`: what was `expected`, what was `found`, the `tolerance` between them, and
        whether it `passed`. That is missing where a check could not run. A `note` says why, or marks a weak check.

    Example:
        >>> import bmsim
        >>> table = bmsim.validate(bmsim.load("paper", {"horizon": 1}), paths=1000, seed=1)
        >>> print(table.check[0], table.passed.all())
        terminal condition True
    """
    require_scenario(scenario)
    if paths is not None:
        paths = whole_number("paths", paths, _FEWEST_PATHS, MAX_PATHS)
    seed = choose_seed(seed)
    workers = Workers(n_jobs)
    solution = solve_quietly(scenario)
    try:
        middle = _middle_states(solution, seed)
    except LimitError:  # the paths are too long to simulate, as the last row will say
        middle = []

    checks = [
        *condition_checks(solution, middle),
        *_within_limits("closed forms", closed_form_checks(scenario)),
        *_within_limits("two solvers", two_solver_checks(solution)),
        *convergence_checks(solution),
        *_within_limits("simulation", SimulatedChecks(solution, middle, paths, seed, workers).checks()),
    ]
    table = pd.DataFrame(checks)
    if table.passed.isna().any():
        table = table.astype({"passed": "boolean"})
    table.attrs["seed"] = seed
    return table


def _within_limits(name: str, checks: Iterator[Check]) -> Iterator[Check]:
    """These checks solve other problems than the user's, and a refusal of one is no fault of the solution."""
    try:
        yield from checks
    except LimitError as error:
        yield not_run(name, error)


def _middle_states(solution: Solution, seed: int) -> list[State]:
    """States in which simulated policyholders met a loss, spread over the horizon."""
    scenario = solution.scenario
    years = math.ceil(years_checked(scenario))
    paths = max(int(_EVENTS_FOR_MIDDLE / (1 + scenario.claims.rate * years)), 2)
    events = simulate(scenario, solution, paths=paths, seed=seed, events=True, years=min(years, MAX_HORIZON - 1))
    losses = events.dropna(subset="loss").sort_values("time")
    if losses.empty:
        return []
    chosen = losses.iloc[np.unique((_MIDDLE_RANKS * len(losses)).astype(int))]
    if scenario.scale:
        return chosen[["class", "time", "reported", "wealth"]].to_dict("records")
    before = chosen[["class_before", "time", "clock_before", "wealth_before"]]
    return before.rename(columns=lambda name: name.removesuffix("_before")).to_dict("records")
