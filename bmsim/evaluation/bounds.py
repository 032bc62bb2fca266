"""Bounds on the optimum from anyone's guess at it. They hold whether or not that *candidate* is right:

value of its policy  <=  optimum  <=  value of perfect foresight, less the martingale made from its values.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import InputError, LimitError
from bmsim.evaluation.simulate import bind
from bmsim.model.barrier_table import BarrierTable, require_same_contract
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Barriers, StateFunction
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions
from bmsim.model.utility import Utility
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.martingale.effort import paths_within
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.summary import Estimates
from bmsim.simulation.workers import Workers
from bmsim.solver.guess import implied_barriers, tabulate_guess
from bmsim.solver.solution import Solution, costs_of

NOISE = 4  # standard errors. A normal mean lies further out on one side in 1 run of 30,000


class Candidate(NamedTuple):
    claimed: float  # its certainty equivalent at the start
    error: float  # its own estimate
    costs: Interpolant
    policy: Barriers
    implied: Barriers  # the barriers at which its costs make keeping and reporting worth the same


def as_candidate(scenario: Scenario, candidate: object, fine: bool = False) -> Candidate:
    """From a `Solution` or a function. A `fine` table of a solution's costs takes longer, and leaves less noise."""
    if isinstance(candidate, Solution):
        return _from_solution(scenario, candidate, fine)
    if not callable(candidate):
        raise InputError(
            f"a candidate is a Solution, or a function that gives certainty equivalents; not {candidate!r}."
        )
    function = StateFunction(candidate, scenario.states, "the candidate")

    def equivalent(positions: Positions) -> Floats:
        return function.checked(positions, np.isfinite, "a finite certainty equivalent")

    claimed = float(equivalent(locate_one(scenario))[0])
    costs = tabulate_guess(scenario, equivalent)
    policy = implied_barriers(scenario, costs)
    return Candidate(claimed, 0.0, costs, policy, policy)


def _from_solution(scenario: Scenario, solution: Solution, fine: bool) -> Candidate:
    require_same_contract(solution.scenario, scenario, "candidate")
    start = locate_one(scenario)
    at_start = {"class": scenario.start.class_, "clock": start.clock[0], "wealth": start.wealth[0]}
    row = solution.table(at_start).iloc[0]
    costs = costs_of(solution, fine)
    policy = bind(solution.policy, scenario, start)
    if not (math.isfinite(row.certainty_equivalent) and np.isfinite(costs.values).all()):
        raise InputError("this candidate is worth minus infinity in some states, so it gives no bounds.")
    breaks_even = isinstance(policy, BarrierTable) and solution.name == "optimal"
    implied = policy if breaks_even else implied_barriers(scenario, costs)
    return Candidate(row.certainty_equivalent, row.error, costs, policy, implied)


class BoundBudget(NamedTuple):
    """The work for one bound. More of it narrows the bound, and has no bearing on whether it holds."""

    points: float  # see `effort.py`
    fewest_paths: int
    most_paths: int
    sharp: bool
    more_if_in_doubt: int  # times as many paths


class Bound(NamedTuple):
    value: float = math.nan
    se: float = math.nan
    paths: int = 0
    note: str = ""
    reliable: bool = True


@dataclass(frozen=True)
class BoundSimulator:
    """Simulates the bounds that a candidate gives. `paths` overrides the budget's."""

    scenario: Scenario
    candidate: Candidate
    budget: BoundBudget
    paths: int | None
    seed: int
    workers: Workers

    def lower(self) -> Bound:
        return self._as_bound("lower", self._simulated(self.candidate.policy, foresight=False))

    def upper(self) -> Bound:
        try:
            return self._as_bound("upper", self._simulated(self.candidate.implied, foresight=True))
        except LimitError as error:
            return Bound(note=f"there is no upper bound: {error}")

    def _simulated(self, barriers: Barriers, foresight: bool) -> Estimates:
        scenario = self.scenario
        budget = self.budget
        penalised = Penalised(scenario, self.candidate.costs, barriers, foresight, budget.sharp)
        experiment = Experiment(scenario, locate_one(scenario), [barriers], self.seed, [penalised])
        if self.paths:
            return experiment.run(self.paths, "martingale", self.workers)

        paths = paths_within(budget.points, penalised.work.points, budget.fewest_paths, budget.most_paths)
        found = experiment.run(paths, "martingale", self.workers)
        more_may_help = found.doubts[0] and np.isfinite(found.columns["ce_se"][0])
        if more_may_help and budget.more_if_in_doubt > 1:
            return experiment.run(budget.more_if_in_doubt * paths, "martingale", self.workers)
        return found

    def _as_bound(self, side: str, found: Estimates) -> Bound:
        value = float(found.columns["certainty_equivalent"][0])
        outward = NOISE if side == "upper" else -NOISE
        se = covering_error(self.scenario.utility, value, float(found.columns["ce_se"][0]), outward)
        if not math.isfinite(value + se):  # as where the penalty carries the mean above a bounded utility
            remedy = (
                "Mend the candidate where it is far off or, if very long stays carry the value, give a nearer horizon"
            )
            return Bound(paths=found.paths, note=f"the {side} bound is not finite. {remedy}", reliable=False)
        if doubt := found.doubts[0]:
            remedy = "Give more paths, or mend the candidate in rare states"
            note = f"the {side} bound cannot be trusted, since {doubt}. {remedy}"
            return Bound(value, se, found.paths, note, reliable=False)
        return Bound(value, se, found.paths)


def covering_error(utility: Utility, equivalent: float, se: float, errors: float) -> float:
    """The standard error of a certainty equivalent, widened until so many of them reach as far as they do in utility.

    It is the mean utility that is near normal. Under a sharp utility, a wide error in it is far from a straight line in
    money. `errors` is negative for the side below.
    """
    if not (math.isfinite(equivalent) and 0 < se < math.inf):
        return se
    with np.errstate(all="ignore"):
        mean = utility.scaled(np.array([equivalent]), equivalent)
        far_end = mean + errors * se * utility.scaled_marginal(equivalent, equivalent)
        reach = float(utility.equivalent(far_end, equivalent)[0]) - equivalent
    return max(se, reach / errors) if math.isfinite(reach) else math.inf
