"""`solve`: choosing the method, and finding the policy if it must be found."""

from __future__ import annotations  # so that `help` shows PolicyLike by its name

import threading
from functools import cached_property
from typing import Any

from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.limits import default_tolerance, positive_number
from bmsim.model.policy import Barriers, Policy, PolicyLike, Rule, as_policy
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.solver.backward.adaptive import Adaptive
from bmsim.solver.backward.problem import Problem
from bmsim.solver.backward.refinement import Refined
from bmsim.solver.borrowed import borrowed_note
from bmsim.solver.endless.cut import Cut
from bmsim.solver.endless.repeating import RepeatingProblem, repeats
from bmsim.solver.hjb.reporting import OPTIMUM, Optimum
from bmsim.solver.paper.scheme import PaperScheme, PaperSteps
from bmsim.solver.search import Search
from bmsim.solver.solution import Notes, NumericalMethod, Solution, add_note

METHODS = ("auto", "wealth-grid", "paper")


def solve(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    method: str = "auto",
    tolerance: float | None = None,
    steps: PaperSteps | None = None,
) -> Solution:
    """Find the optimal barrier and its value, or the value of another policy.

    Args:
        scenario: The problem, as from `bmsim.load`.
        policy: A name such as "optimal", "best-constant" or "always"; a number, for that constant barrier; a policy
            such as `PerClass(...)`; a function of the state; or a `Solution`, whose policy is then valued here.
        method: "auto", "wealth-grid" or "paper". The first uses a wealth grid only where wealth matters.
        tolerance: The error allowed, as a share of the mean loss: by default 1e-6, or 1e-4 on a wealth grid.
            If it cannot be met, an `AccuracyWarning` says so.
        steps: For the paper's scheme, in place of a tolerance.

    Returns:
        A `Solution`, which gives the barrier and the value at any state.

    Example:
        >>> import bmsim
        >>> paper = bmsim.load("paper")
        >>> round(bmsim.solve(paper).certainty_equivalent(), 5)
        0.82207
        >>> round(bmsim.solve(paper, 0.3).certainty_equivalent(), 3)
        0.694
    """
    solver = Solver(scenario, method, tolerance, steps, warn=True)
    borrowed = borrowed_note(scenario, policy)
    if isinstance(policy, Solution):
        is_the_optimum = policy.name == "optimal" and not borrowed
        policy = "optimal" if is_the_optimum else policy.policy
    solution = solver.solve(policy)
    if borrowed:  # the note goes wherever the solution does
        add_note(solution, borrowed)
        warn_caller(f"{borrowed}.", DataWarning)
    return solution


def solve_quietly(scenario: Scenario, policy: PolicyLike = "optimal", method: str = "auto") -> Solution:
    """For callers that report the solution's notes themselves."""
    return Solver(scenario, method).solve(policy)


class Solver:
    """Solves policies of one scenario. The optimum and the search serve several, and are done once.

    Several threads may solve at the same time.
    """

    def __init__(
        self,
        scenario: Scenario,
        method: str = "auto",
        tolerance: float | None = None,
        steps: PaperSteps | None = None,
        warn: bool = False,
    ) -> None:
        require_scenario(scenario)
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
        if steps is not None and method != "paper":
            raise InputError(f"steps and iteration counts belong to the method paper, not {method}.")
        self.scenario = scenario
        self.method = method
        self.steps = steps
        self.warn = warn
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self._solved: dict[object, Solution] = {}
        self._shared = threading.Lock()  # guards the optimum and the search

    def solve(self, policy: PolicyLike) -> Solution:
        chosen = as_policy(policy)
        key = id(chosen.function) if isinstance(chosen, Rule) else chosen  # a user's function may not be hashable
        if key not in self._solved:
            name = chosen if isinstance(chosen, str) else chosen.name
            self._solved[key] = Solution(self.scenario, name, *self._method(chosen))
        return self._solved[key]

    def _method(self, chosen: Policy | str) -> tuple[NumericalMethod, Policy | None]:
        """And the policy, unless it is the optimal one, which the method finds."""
        if self.method == "paper":
            return self._by_the_papers_scheme(chosen)
        if isinstance(chosen, Policy):
            return self._adaptive(chosen.bind(self.scenario), self.warn), chosen
        if chosen == "optimal":
            with self._shared:  # the searches start from a quiet solve, so one that warns cannot be shared
                return (self._adaptive(OPTIMUM, warn=True) if self.warn else self._optimum), None
        return self._by_search(chosen)

    def _by_the_papers_scheme(self, chosen: Policy | str) -> tuple[NumericalMethod, Policy | None]:
        if self.tolerance is not None or (isinstance(chosen, str) and chosen != "optimal"):
            raise InputError("the paper's scheme takes no tolerance and finds no best-... policy. Use method auto.")
        fixed = chosen if isinstance(chosen, Policy) else None
        return PaperScheme(self.scenario, fixed, self.steps or PaperSteps(), Notes(self.warn)), fixed

    def _by_search(self, name: str) -> tuple[NumericalMethod, Policy]:
        with self._shared:
            best = self._search.best_constant() if name == "best-constant" else self._search.best_per_class()
        method = self._adaptive(best.bind(self.scenario), self.warn)
        value = float(method.answer(locate_one(self.scenario)).equivalent[0])
        if not self._search.confirmed_by(best, value):
            doubt = f"the search for {name} did not settle: the value is right, but better barriers may exist"
            method.notes.doubt(doubt)
        return method, best

    def _adaptive(self, barriers: Barriers | Optimum, warn: bool) -> Adaptive | Cut:
        scenario = self.scenario
        aversion = scenario.utility.constant_aversion
        on_grid = self.method == "wealth-grid" or barriers.uses_wealth or aversion is None
        terms: dict[str, Any] = {
            "scenario": scenario,
            "barriers": barriers,
            "on_grid": on_grid,
            "asked": locate_one(scenario),
            "tolerance": self.tolerance or default_tolerance(None if on_grid else aversion),
        }
        if not scenario.endless:
            return Adaptive(Problem(**terms), Notes(warn))
        if repeats(scenario, barriers, on_grid):
            return Adaptive(RepeatingProblem(**terms), Notes(warn))
        return Cut(Problem(**terms), Notes(warn))

    @cached_property
    def _optimum(self) -> Adaptive | Cut:
        return self._adaptive(OPTIMUM, warn=False)

    @cached_property
    def _search(self) -> Search:
        return Search(first_solve(self._optimum))


def first_solve(method: NumericalMethod) -> Refined:
    """The solve around the start."""
    assert isinstance(method, Adaptive | Cut)
    return (method.first if isinstance(method, Cut) else method).solves[0]
