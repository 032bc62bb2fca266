"""`solve`: choosing the method, and finding the policy if it must be found."""

from bmsim.errors import InputError, suggest
from bmsim.limits import positive_number
from bmsim.model.policy import Policy, PolicyLike, as_policy
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.solver.backward.adaptive import Adaptive
from bmsim.solver.paper.scheme import PaperScheme, PaperSteps
from bmsim.solver.search import Search
from bmsim.solver.solution import Notes, Solution

METHODS = ("auto", "wealth-grid", "paper")


def solve(
    scenario: Scenario,
    policy: PolicyLike = "optimal",
    *,
    method: str = "auto",
    tolerance: float | None = None,
    steps: PaperSteps | None = None,
) -> Solution:
    """Find the optimal barrier and its value, or the value of another policy.

    `method` is `auto`, `wealth-grid` or `paper`; `auto` uses a wealth grid only where wealth matters.
    `tolerance` is the error allowed, as a share of the mean loss: by default 1e-6, or 1e-4 on a wealth grid.
    If it cannot be met, an `AccuracyWarning` says so. The paper's scheme takes `steps` instead.
    """
    return _solve(scenario, policy, method, tolerance, steps, warn=True)


def solve_quietly(scenario: Scenario, policy: PolicyLike = "optimal", method: str = "auto") -> Solution:
    """For callers that report the solution's notes themselves."""
    return _solve(scenario, policy, method, None, None, warn=False)


def default_tolerance(aversion: float | None) -> float:
    return 1e-4 if aversion is None else 1e-6


def _solve(
    scenario: Scenario,
    policy: PolicyLike,
    method: str,
    tolerance: float | None,
    steps: PaperSteps | None,
    warn: bool,
) -> Solution:
    require_scenario(scenario)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
    chosen = as_policy(policy)
    name = chosen if isinstance(chosen, str) else chosen.name
    fixed = chosen if isinstance(chosen, Policy) else None
    if method == "paper":
        if tolerance is not None or name.startswith("best-"):
            raise InputError("the paper's scheme takes no tolerance and finds no best-... policy. Use method auto.")
        return Solution(scenario, name, PaperScheme(scenario, fixed, steps or PaperSteps(), Notes(warn)))
    if steps is not None:
        raise InputError(f"steps and iteration counts belong to the method paper, not {method}.")

    wealth_matters = method == "wealth-grid" or (fixed is not None and fixed.bind(scenario).uses_wealth)
    aversion = None if wealth_matters else scenario.utility.constant_aversion
    tolerance = default_tolerance(aversion) if tolerance is None else positive_number("tolerance", tolerance)
    notes = Notes(warn)
    if fixed is not None or name == "optimal":
        return Solution(scenario, name, Adaptive(scenario, fixed, aversion, tolerance, notes))
    search = Search(scenario, aversion, tolerance)
    best = search.best_constant() if name == "best-constant" else search.best_per_class()
    solution = Solution(scenario, name, Adaptive(scenario, best, aversion, tolerance, notes))
    if not search.confirmed_by(best, solution.certainty_equivalent()):
        notes.doubt(f"the search for {name} did not settle: the value is right, but better barriers may exist")
    return solution
