"""`compare`: policies on the same losses, each simulated beside its solved value."""

import math
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bmsim.arrays import Bools
from bmsim.evaluation.compare_options import CompareOptions, checked_options
from bmsim.evaluation.comparison_table import Row, simulated_rows, solved_rows
from bmsim.evaluation.first_run import compiling_aside
from bmsim.evaluation.simulate import choose_seed
from bmsim.evaluation.solved_policy import (
    Labelled,
    Policies,
    SolvedPolicy,
    barrier_place,
    labelled,
    solve_policies,
    told_apart,
)
from bmsim.model.policy import Policy
from bmsim.model.positions import At, locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.histories import Source
from bmsim.simulation.martingale.effort import paths_within, work_for
from bmsim.simulation.martingale.horizon import long_enough
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.summary import Estimates
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import borrowed_note

if TYPE_CHECKING:
    import pandas as pd

# The default number of paths shrinks where paths are long, so that a default run stays within seconds.
_DEFAULT_PATHS = 1_000_000
_DEFAULT_EVENTS = 2e8
# Under martingale sampling: the points at which a default run reads the value, and the bounds on its paths.
_DEFAULT_POINTS = 1e5
_FEWEST_MARTINGALE_PATHS = 200
_MOST_MARTINGALE_PATHS = 1000

# With a target error:
_TARGET_CAP = 1_000_000_000  # paths: some minutes
_FIRST_PATHS = 2**15  # enough to tell how many are needed
_AIM_HIGH = 1.05  # a few paths too many cost less than another stage
_BLIND_GROWTH = 4  # of the paths, while an error is within the target but not yet believed
_MOST_PLAIN_GROWTH = 16  # plain paths are never wasted, so they go in stages that correct the aim
_MOST_SOBOL_GROWTH = 1000  # larger Sobol sets start afresh, so they get there in fewer stages
_SOBOL_POWER = 1.55  # paths grow as 1 / error to this power, where plain paths grow with its square


def compare(
    scenario: Scenario,
    policies: Policies = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    sampling: str = "plain",
    target_se: float | None = None,
    scheduler: str | None = None,
    tail: float | None = None,
    ruin_below: float | None = None,
    at: At = None,
) -> "pd.DataFrame":
    """Solve several policies, and simulate them on the same losses.

    Args:
        scenario: The contract and the policyholder.
        policies: One policy, a list, or a mapping from labels to policies. By default "optimal", "best-per-class",
            "best-constant", "always" and "never". A `Solution` of this scenario is not solved again. One of another
            scenario is used as it is, and its row has a warning.
        paths: How many to simulate: by default a million, or fewer if they are long. With 0 the policies are only
            solved, and the simulated columns hold missing values.
        seed: Repeats a run. By default a fresh one.
        n_jobs: The cores to use; -1 is all. The numbers do not depend on it.
        sampling: "plain"; "sobol", which is more exact in the same time; or "martingale", which needs only about a
            thousand paths.
        target_se: Add paths until each certainty equivalent has this standard error. `paths` is then the cap: a
            billion by default.
        scheduler: The address of a Dask cluster to run on.
        tail: A share, such as 0.05. Adds that quantile of terminal wealth as `tail_quantile`, and the mean of that
            worst share of the paths as `tail_mean`.
        ruin_below: A sum of money. Adds `ruin`, the chance that wealth is ever below it.
        at: The state in which the column `barrier` is read, as in "class=C2,time=1.6". By default the start. The
            paths always begin at the start.

    Returns:
        A row a policy, with money in that of time 0. `certainty_equivalent` is simulated and `solver_ce` is solved.
        A column that ends in `_se` is a standard error. Read `warning`, which says why a row may mislead. The seed is
        in the table's `attrs["seed"]`.

    Example:
        >>> import bmsim
        >>> table = bmsim.compare(bmsim.load("paper"), ["optimal", "always"], paths=20_000, seed=1, ruin_below=0)
        >>> table[["policy", "solver_ce", "barrier", "ruin"]].round(2)
            policy  solver_ce  barrier  ruin
        0  optimal       0.82     0.24  0.12
        1   always       0.76     0.00  0.00
    """
    require_scenario(scenario)
    options = checked_options(paths, sampling, target_se, tail, ruin_below, at)
    chosen = told_apart(labelled(policies), lambda policy: bool(borrowed_note(scenario, policy)))
    seed = choose_seed(seed)
    with Workers(n_jobs, scheduler) as workers:
        return run_comparison(scenario, chosen, options, seed, workers).table()


class Comparison(NamedTuple):
    rows: list[Row]
    policies: list[SolvedPolicy]
    attrs: dict[str, Any]

    def table(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and the worker processes of a sweep do without it

        table = pd.DataFrame(self.rows)
        table.attrs.update(self.attrs)
        return table


def run_comparison(
    scenario: Scenario, chosen: list[Labelled], options: CompareOptions, seed: int, workers: Workers
) -> Comparison:
    # A mistake is refused before any work.
    barrier_place(scenario, options.at)
    for one in chosen:
        if isinstance(one.policy, Policy):
            one.policy.bind(scenario)

    with ExitStack() as contexts:
        if options.simulates and workers.may_use_another_core:
            to_find = {one.policy for one in chosen if isinstance(one.policy, str)}
            contexts.enter_context(compiling_aside(scenario, to_find, find_lows=options.ruin_below is not None))
        policies = solve_policies(scenario, chosen, workers, to_run=options.simulates)
    if not options.simulates:
        return Comparison(solved_rows(policies, options), policies, {})
    rows = _simulate(scenario, policies, options, seed, workers)
    return Comparison(rows, policies, {"seed": seed, "sampling": options.sampling})


def _simulate(
    scenario: Scenario, policies: list[SolvedPolicy], options: CompareOptions, seed: int, workers: Workers
) -> list[Row]:
    simulated = scenario
    cut_short = ""
    penalised: list[Penalised | None] = []
    if options.sampling == "martingale":
        simulated, cut_short = long_enough(scenario, [one.barriers for one in policies if one.costs])
        penalised = [Penalised(simulated, one.costs, one.barriers) if one.costs else None for one in policies]
    barriers = [one.barriers for one in policies]
    experiment = Experiment(simulated, locate_one(scenario), barriers, seed, penalised, risks=options.risks)

    usual_paths = _martingale_paths(scenario) if any(penalised) else default_paths(scenario)
    if options.target_se is None:
        estimates = experiment.run(options.paths or usual_paths, options.sampling, workers)
    else:
        finite_variance = np.array([not one.infinite_variance for one in policies])
        estimates = _run_to_target(experiment, options, usual_paths, finite_variance, workers)
    return simulated_rows(scenario, policies, estimates, options, cut_short)


def _run_to_target(
    experiment: Experiment, options: CompareOptions, usual_paths: int, aimed_at: Bools, workers: Workers
) -> Estimates:
    """Add paths until the rows `aimed_at` reach the target error."""
    assert options.target_se
    cap = options.paths or _TARGET_CAP
    paths = min(cap, usual_paths, _FIRST_PATHS)
    while True:
        estimates = experiment.run(paths, options.sampling, workers)
        # A row whose error is unreliable gets the usual number of paths to settle, and is then left out.
        unreliable = np.array([bool(doubt) for doubt in estimates.doubts])
        believed = estimates.paths >= usual_paths or not unreliable[aimed_at].any()
        worst = np.nan_to_num(estimates.columns["ce_se"][aimed_at & ~unreliable]).max(initial=0)
        if estimates.paths >= cap or (worst <= options.target_se and believed):
            return estimates
        paths = math.ceil(estimates.paths * _growth(worst / options.target_se, options.sampling))
        if options.sampling != "sobol":  # whole tasks, so that the next stage can go on from this one
            paths = math.ceil(paths / experiment.task_size) * experiment.task_size
        paths = min(paths, cap)


def _growth(error_over_target: float, sampling: str) -> float:
    """The factor on the number of paths for the next stage."""
    power = _SOBOL_POWER if sampling == "sobol" else 2
    most = _MOST_SOBOL_GROWTH if sampling == "sobol" else _MOST_PLAIN_GROWTH
    growth = _AIM_HIGH * min(error_over_target, most) ** power  # the inner bound only keeps the power finite
    return min(growth, most) if growth > 1 else _BLIND_GROWTH


def default_paths(scenario: Scenario) -> int:
    """A power of 10."""
    source = Source(scenario, 0.0, seed=0)
    events_a_path = source.expected + source.years / scenario.states.rules.after.min()
    affordable = _DEFAULT_EVENTS / max(events_a_path, 1)
    return min(_DEFAULT_PATHS, 10 ** int(math.log10(affordable)))


def _martingale_paths(scenario: Scenario) -> int:
    """So many that a run takes no longer than a plain one."""
    wealth_matters = scenario.utility.constant_aversion is None
    points_a_path = work_for(scenario, wealth_matters).points
    return paths_within(_DEFAULT_POINTS, points_a_path, _FEWEST_MARTINGALE_PATHS, _MOST_MARTINGALE_PATHS)
