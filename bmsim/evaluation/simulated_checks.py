"""The checks of `validate` that come from simulation."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bmsim.evaluation.bounds import BoundBudget, BoundSimulator, as_candidate, covering_error
from bmsim.evaluation.checks import Check, State, at_most, near, not_run, weakened
from bmsim.evaluation.compare import default_paths
from bmsim.evaluation.simulate import bind
from bmsim.limits import default_tolerance
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.positions import locate_one
from bmsim.progress import track
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.martingale.effort import paths_within
from bmsim.simulation.martingale.horizon import long_enough
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.workers import Workers
from bmsim.solver.solution import Solution, costs_of
from bmsim.solver.solve import solve_quietly

# The chance, over all these checks together, that a right solver fails. It is a fifth of the 1 in 1,000 that `validate`
# promises, which leaves room for skewed samples.
_FALSE_ALARMS = 2e-4
_OTHER_CHECKS = 4  # than those from a state: `always`, the upper bound, and two shifts of the barrier

# The work of a few seconds. More of it would make the checks sharper.
_POINTS = 6e6  # shared between all checks
_FEWEST_PATHS = 200
_MOST_PATHS = 4000
_UPPER_BOUND = BoundBudget(1e6, _FEWEST_PATHS, _MOST_PATHS, sharp=False, more_if_in_doubt=1)
_FEWEST_PLAIN_PATHS = 2000

_ROUNDING = 1e-11  # of the value, in a sum over many years
_SHIFT = 0.1  # of the mean cost of a report: small enough to pass for a fault, and large enough to show through noise
_LEAST_SHIFT = 2e-3  # in mean losses, where reports cost next to nothing
_STRAY_LOSSES = 10  # so many losses may fall between two barriers and each gain the shift, before a variance shows


class SolvedValue(NamedTuple):
    """What a simulation is to agree with."""

    name: str
    solution: Solution
    state: State
    equivalent: float
    error: float


class SimulatedChecks:
    """Each has its own losses. `middle` holds states from the middle of the contract."""

    def __init__(self, solution: Solution, middle: list[State], paths: int | None, seed: int, workers: Workers) -> None:
        self.solution = solution
        self.scenario = solution.scenario
        self.paths = paths
        self.workers = workers
        self.simulated, self.cut_short = long_enough(self.scenario, [solution.policy.bind(self.scenario)])

        self.states: list[State] = [{"class": name, "clock": 0} for name in self.scenario.states.names] + middle
        if self.scenario.start.clock != 0:  # or else the start is among them already
            self.states.insert(0, {})
        self.count = len(self.states) + _OTHER_CHECKS
        self.critical = float(-special.ndtri(_FALSE_ALARMS / (2 * self.count)))  # in standard errors, by Bonferroni
        self.seeds = (seed + (number << 64) for number in range(1, self.count + 1))  # which no user's seed repeats
        self.has_failed = False

    def checks(self) -> Iterator[Check]:
        first_kind = slice(None, None, len(self.scenario.states.kinds))  # the table has a row for each kind
        rows = self.solution.table(self.states).to_dict("records")[first_kind]
        penalised = self._penalised(self.solution)
        for state, row in track(list(zip(self.states, rows, strict=True)), "Checking", len(rows)):
            solved = SolvedValue(self._name(row), self.solution, state, row["certainty_equivalent"], row["error"])
            yield self._agreement(solved, penalised)

        solution = solve_quietly(self.scenario, "always")
        row = solution.table().iloc[0]
        always = SolvedValue("simulation of always", solution, {}, row["certainty_equivalent"], row["error"])
        yield self._agreement(always, self._penalised(solution))
        yield from self._upper_bound(always)
        yield from self._shifts()

    def _name(self, row: dict[str, Any]) -> str:
        keys = ["time", "reported" if self.scenario.scale else "clock"]
        details = [f"{key} {row[key]:.3g}" for key in keys if row[key]]
        return ", ".join([f"simulation from class {row['class']}", *details])

    def _penalised(self, solution: Solution) -> Penalised:
        return Penalised(self.simulated, costs_of(solution), solution.policy.bind(self.scenario))

    def _allowance(self, error: float, value: float) -> float:
        """For the solver's error, and its tolerance again for what the tables lose in states too rare to be sampled."""
        tolerance = default_tolerance(self.scenario.utility.constant_aversion)
        return error + tolerance * self.scenario.claims.unit + _ROUNDING * abs(value)

    def _agreement(self, solved: SolvedValue, penalised: Penalised) -> Check:
        """The search for rare states is slow, so at first only the scenario's own start gets it. But no other state
        fails for want of it. Once one failure stands, so does the verdict, and the rest need no second look."""
        if solved.equivalent == -math.inf:
            return not_run(solved.name, "no simulation can show minus infinity", solved.equivalent)
        start = locate_one(self.scenario, solved.state)
        is_own_start = all(map(np.array_equal, start, locate_one(self.scenario)))
        seed = next(self.seeds)
        check = self._simulated(solved, penalised, seed, rare_states=is_own_start)
        if not (check.passed or is_own_start or self.has_failed):
            check = self._simulated(solved, penalised, seed, rare_states=True)
        self.has_failed |= not check.passed
        return check

    def _simulated(self, solved: SolvedValue, penalised: Penalised, seed: int, rare_states: bool) -> Check:
        start = locate_one(self.scenario, solved.state)
        barriers = bind(solved.solution.policy, self.scenario, start)
        paths = self.paths or paths_within(_POINTS / self.count, penalised.work.points, _FEWEST_PATHS, _MOST_PATHS)
        experiment = Experiment(self.simulated, start, [barriers], seed, [penalised], rare_states)
        found = experiment.run(paths, "martingale", self.workers)

        value = float(found.columns["certainty_equivalent"][0])
        towards_solved = math.copysign(self.critical, solved.equivalent - value)
        se = covering_error(self.scenario.utility, value, float(found.columns["ce_se"][0]), towards_solved)
        if rare_states and not math.isfinite(value + se):
            return not_run(solved.name, "rare states leave the simulated value without a bound", solved.equivalent)
        tolerance = self.critical * se + self._allowance(solved.error, solved.equivalent)
        return weakened(near(solved.name, solved.equivalent, value, tolerance), found.doubts[0] or self.cut_short)

    def _upper_bound(self, always: SolvedValue) -> Iterator[Check]:
        """The optimum should meet it, and no other policy may pass it."""
        name = "upper bound on the optimum"
        candidate = as_candidate(self.scenario, self.solution)
        paths = min(self.paths, _MOST_PATHS) if self.paths else None
        upper = BoundSimulator(self.simulated, candidate, _UPPER_BOUND, paths, next(self.seeds), self.workers).upper()
        if math.isnan(upper.value):
            yield not_run(name, upper.note, candidate.claimed)
            return
        noise = self.critical * upper.se
        doubt = upper.note or self.cut_short
        tolerance = noise + self._allowance(candidate.error, candidate.claimed)
        yield weakened(near(name, candidate.claimed, upper.value, tolerance), doubt)
        tolerance = noise + self._allowance(always.error, upper.value)
        yield weakened(at_most("always, at most the upper bound", upper.value, always.equivalent, tolerance), doubt)

    def _shifts(self) -> Iterator[Check]:
        """Neither a higher barrier nor a lower one may do better, on the same plain paths."""
        table = self.solution.policy.bind(self.scenario)
        assert isinstance(table, BarrierTable)
        costly = table.report_costs[table.report_costs > 0]
        shift = _LEAST_SHIFT * self.scenario.claims.unit
        if costly.size:
            shift = max(shift, _SHIFT * costly.mean())

        paths = self.paths or max(default_paths(self.scenario) // 2, _FEWEST_PLAIN_PATHS)
        policies = [table, table.shifted(shift), table.shifted(-shift)]
        experiment = Experiment(self.scenario, locate_one(self.scenario), policies, next(self.seeds))
        found = experiment.run(paths, "plain", self.workers).columns
        for policy, way in ((1, "raising"), (2, "lowering")):
            gain = found["certainty_equivalent"][policy] - found["certainty_equivalent"][0]
            tolerance = self.critical * found["difference_se"][policy] + _STRAY_LOSSES * shift / paths
            yield at_most(f"gain from {way} the barrier by {shift:.2g}, at most", 0.0, gain, tolerance)
