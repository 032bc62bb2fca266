"""`certify`: bounds on the optimum from simulation, and a verdict on what a candidate claims."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bmsim.errors import InputError, LimitError
from bmsim.evaluation.bounds import NOISE, Bound, BoundBudget, BoundSimulator, Candidate, as_candidate
from bmsim.evaluation.simulate import choose_seed
from bmsim.limits import MAX_PATHS, default_tolerance, whole_number
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.simulation.martingale.horizon import long_enough
from bmsim.simulation.workers import Workers
from bmsim.solver.solution import Solution
from bmsim.solver.solve import Solver, solve

_FEWEST_PATHS = 20  # below which a standard error means little
_UNRELIABLE_NOISE = 25  # standard errors by which a claim must miss a bound that cannot be trusted, to be refuted
_ROUNDING = 1e-9  # of the mean loss and of the value
_SOLVER_ERRORS = 3  # a solved value's error is an estimate, so it is allowed a few times over
_ROUGHER = 10  # times the usual tolerance, for `always` as a witness: it seldom lies near enough the bound to need more

# Each is about a second's work for a bound. Where wealth matters the table of values is coarse, so only paths help.
_BUDGET = BoundBudget(points=3e6, fewest_paths=400, most_paths=4000, sharp=True, more_if_in_doubt=5)
_BUDGET_WITH_WEALTH = BoundBudget(points=1.5e7, fewest_paths=400, most_paths=10_000, sharp=False, more_if_in_doubt=5)


def certify(
    scenario: Scenario,
    candidate: Solution | Callable[..., Any] | None = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Bracket the optimal certainty equivalent by simulation, and test a candidate's claim against that bracket.

    The lower bound is the value of the candidate's policy. The upper bound is the value of knowing all losses in
    advance, less a penalty that is made from the candidate. Both hold even if the candidate is wrong. The better it
    is, the closer they lie.

    Args:
        scenario: The contract and the policyholder.
        candidate: What is to be tested; by default the solution of `solve`. It may be a `Solution` of any scenario
            with the same classes and time-outs. Or it may be a function that returns certainty equivalents, and
            takes its arguments as a policy function does: any of `class_`, `time`, `clock`, `reported` and `wealth`.
        paths: The number of paths for each bound. By default from 400 to 10,000, and five times as many for a bound
            that is in doubt.
        seed: Makes the result repeatable. The one that was used is in the table's `attrs["seed"]`.
        n_jobs: The number of cores to use, as in `compare`. It does not change the result.

    Returns:
        A table of one row. `claimed_ce` and `claimed_error` are the candidate's value at the start, and its own
        error. `lower` and `upper` are the bounds, each with its standard error (`_se`) and its `_paths`. `holds` is
        false if the claim lies outside them by more than four standard errors and its own error. It is missing if
        the bounds cannot be trusted, and `note` then says why.

    Example:
        >>> import bmsim
        >>> row = bmsim.certify(bmsim.load("paper"), paths=200, seed=1).iloc[0]
        >>> print(f"{row.lower:.4f} <= optimum <= {row.upper:.4f}", row.holds)
        0.8221 <= optimum <= 0.8221 True
    """
    require_scenario(scenario)
    if paths is not None:
        paths = whole_number("paths", paths, _FEWEST_PATHS, MAX_PATHS)
    seed = choose_seed(seed)
    if candidate is None:
        candidate = solve(scenario)
    chosen = as_candidate(scenario, candidate, fine=True)

    lower, upper = _bounds(scenario, chosen, paths, seed, n_jobs)
    holds = _holds(chosen, lower, upper, scenario.claims.unit)
    notes = [lower.note, upper.note]
    if contradiction := _contradiction(scenario, candidate, upper):
        holds = None
        notes.append(contradiction)

    row = {
        "claimed_ce": chosen.claimed,
        "lower": lower.value,
        "lower_se": lower.se,
        "upper": upper.value,
        "upper_se": upper.se,
        "holds": holds,
        "claimed_error": chosen.error,
        "lower_paths": lower.paths,
        "upper_paths": upper.paths,
        "note": "; ".join(note for note in dict.fromkeys(notes) if note),
    }
    table = pd.DataFrame([row])
    table.attrs["seed"] = seed
    return table if holds is not None else table.astype({"holds": "boolean"})


def _bounds(
    scenario: Scenario, candidate: Candidate, paths: int | None, seed: int, n_jobs: int | None
) -> tuple[Bound, Bound]:
    simulated, cut_short = long_enough(scenario, [candidate.policy])
    if cut_short:
        note = f"there are no bounds, since {cut_short}. The value may be minus infinity: give a horizon"
        missing = Bound(note=note, reliable=False)
        return missing, missing
    budget = _BUDGET_WITH_WEALTH if scenario.utility.constant_aversion is None else _BUDGET
    with Workers(n_jobs) as workers:
        simulator = BoundSimulator(simulated, candidate, budget, paths, seed, workers)
        return simulator.lower(), simulator.upper()


def _holds(candidate: Candidate, lower: Bound, upper: Bound, unit: float) -> bool | None:
    """None if it cannot be told. An unreliable bound confirms nothing, and refutes only a claim that is far off."""
    slack = candidate.error + _ROUNDING * (unit + abs(candidate.claimed))
    least_claimed = candidate.claimed - slack
    most_claimed = candidate.claimed + slack

    upper_is_too_costly = math.isnan(upper.value) and upper.reliable
    if upper_is_too_costly and least_claimed <= lower.value + NOISE * lower.se:
        upper = lower  # the candidate's own policy attains the claim, so the claim is not too high

    misses = [(lower.value - most_claimed, lower), (least_claimed - upper.value, upper)]
    if any(miss > (NOISE if bound.reliable else _UNRELIABLE_NOISE) * bound.se for miss, bound in misses):
        return False
    if all(bound.reliable and miss <= NOISE * bound.se for miss, bound in misses):
        return True
    return None


def _contradiction(scenario: Scenario, candidate: object, upper: Bound) -> str:
    """No policy is worth more than the upper bound. If a solved one is, the solver or the bound is wrong.

    The best witness is the solver's optimal policy. Where that is the candidate, and so on trial, `always` stands in.
    """
    if math.isnan(upper.value):
        return ""
    on_trial = (
        isinstance(candidate, Solution)
        and candidate.name == "optimal"
        and candidate.method != "paper"
        and candidate.scenario == scenario
    )
    policy = "always" if on_trial else "optimal"
    tolerance = _ROUGHER * default_tolerance(scenario.utility.constant_aversion) if on_trial else None
    try:
        witness = Solver(scenario, tolerance=tolerance).solve(policy)
        solved = witness.certainty_equivalent()
    except (InputError, LimitError):  # a user may bring a candidate just because the solver refuses
        return ""
    slack = _SOLVER_ERRORS * witness.error + _ROUNDING * (scenario.claims.unit + abs(solved))
    if not solved - slack > upper.value + NOISE * upper.se:
        return ""
    return (
        f"the solved value of the policy {policy}, {solved:.9g}, lies above the upper bound. "
        "So the solver or the bound is wrong: run validate"
    )
