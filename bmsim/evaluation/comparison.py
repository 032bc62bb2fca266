"""`compare`: policies on the same losses, each simulated beside its solved value."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bmsim.arrays import Bools, Floats
from bmsim.errors import InputError, LimitError, suggest
from bmsim.evaluation.paths import bind, choose_seed
from bmsim.limits import MAX_PATHS, positive_number, whole_number
from bmsim.model.policy import STANDARD, Policy, PolicyLike, StateBarriers, as_policy
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.simulation.experiment import SAMPLINGS, Experiment
from bmsim.simulation.parallel import Workers
from bmsim.solver.solution import Solution
from bmsim.solver.solve import solve_quietly

COLUMNS = (
    *("policy", "expected_utility", "utility_se", "certainty_equivalent", "ce_se", "solver_ce", "z"),
    *("difference", "difference_se", "mean_wealth", "sd_wealth", "wealth_q05"),
    *("reports", "premiums", "self_paid", "insurer_paid", "warning"),
    *("ce_low", "ce_high", "difference_low", "difference_high", "solver_error", "barriers", "paths"),
)
DEFAULT_PATHS = 1_000_000
TARGET_CAP = 1_000_000_000
_DEFAULT_EVENTS = 2e8  # the default number of paths shrinks where paths are long
_FIRST_PATHS = 2**15
_ALARM = 2 * stats.norm.sf(4)  # as rare as four standard errors

Labelled = list[tuple[str, Policy | Solution | str]]
Policies = (
    Iterable[PolicyLike | Solution] | Mapping[str, PolicyLike | Solution] | PolicyLike | Solution | None
)


@dataclass(frozen=True)
class Entrant:
    """A policy to compare, with its solution unless the solver could not give one."""

    label: str
    policy: Policy
    solution: Solution | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Effort:
    """How much to simulate, checked."""

    paths: int | None = None
    sampling: str = "plain"
    target_se: float | None = None

    def __post_init__(self) -> None:
        if self.sampling not in SAMPLINGS:
            raise InputError(f"unknown sampling {self.sampling!r}. {suggest(self.sampling, SAMPLINGS)}")
        if self.paths is not None:
            object.__setattr__(self, "paths", whole_number("paths", self.paths, 2, MAX_PATHS))
        if self.target_se is not None:
            positive_number("target_se", self.target_se)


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
) -> pd.DataFrame:
    """Simulate policies on the same losses: a row a policy, with money in that of time 0.

    `policies` is a list, or a mapping from labels; by default the five standard ones. A `Solution` of this
    scenario is not solved again. `paths` is a million by default. With `target_se`, paths are added until
    each certainty equivalent has that standard error, and `paths` is the cap: a billion by default.
    Read the `warning` column. The seed is in the table's `attrs["seed"]`.
    """
    require_scenario(scenario)
    effort, chosen, seed = Effort(paths, sampling, target_se), labelled(policies), choose_seed(seed)
    with Workers(n_jobs, scheduler) as workers:
        return tabulate(scenario, enter(scenario, chosen), effort, seed, workers)


def labelled(policies: Policies) -> Labelled:
    if policies is None:
        policies = STANDARD
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    items = policies.items() if isinstance(policies, Mapping) else ((None, policy) for policy in policies)
    parsed = [
        (label, policy if isinstance(policy, Solution) else as_policy(policy)) for label, policy in items
    ]
    if not parsed:
        raise InputError("there is no policy to compare. Name at least one.")
    return [
        (str(getattr(policy, "name", policy) if label is None else label), policy) for label, policy in parsed
    ]


def enter(scenario: Scenario, chosen: Labelled) -> list[Entrant]:
    """Solve each policy, once all of them are known to be valid."""
    for _, policy in chosen:
        if isinstance(policy, Policy):
            policy.bind(scenario)
    return [_entrant(scenario, label, policy) for label, policy in chosen]


def _entrant(scenario: Scenario, label: str, policy: Policy | Solution | str) -> Entrant:
    if isinstance(policy, Solution):
        if policy.scenario == scenario:
            return Entrant(label, policy.policy, policy, policy.notes)
        policy = policy.policy
    try:
        solution = solve_quietly(scenario, policy)
    except LimitError as error:
        if isinstance(policy, str):
            raise
        return Entrant(label, policy, None, (f"not solved, so the simulation is unchecked: {error}",))
    return Entrant(label, solution.policy, solution, solution.notes)


def tabulate(
    scenario: Scenario, entrants: list[Entrant], effort: Effort, seed: int, workers: Workers
) -> pd.DataFrame:
    start = locate_one(scenario)
    experiment = Experiment(
        scenario, start, [bind(entrant.policy, scenario, start) for entrant in entrants], seed
    )
    solved = np.array([e.solution.certainty_equivalent() if e.solution else math.nan for e in entrants])
    wild = np.array([_infinite_variance(scenario, barriers) for barriers in experiment.policies]) | (
        solved == -math.inf
    )

    target = effort.target_se
    cap = effort.paths or (TARGET_CAP if target else default_paths(scenario))
    paths = min(cap, _FIRST_PATHS) if target else cap
    while True:
        columns, summary = experiment.run(paths, effort.sampling, workers)
        few = few_paths_carry(columns, summary.paths)
        worst = np.nan_to_num(columns["ce_se"][~wild], nan=math.inf).max(initial=0)
        if (
            target is None
            or paths == cap
            or (worst <= target and (not few[~wild].any() or paths >= DEFAULT_PATHS))
        ):
            break
        paths = min(cap, _more_paths(paths, worst / target, effort.sampling))

    table = pd.DataFrame(
        {"policy": [e.label for e in entrants], **columns, "solver_ce": solved, "paths": summary.paths}
    )
    table["solver_error"] = [e.solution.error if e.solution else math.nan for e in entrants]
    table["barriers"] = [_describe(entrant.policy) for entrant in entrants]
    _add_derived(table, scenario, summary.replicates - 1)
    notes = [
        [*entrant.notes, *_doubts(row, scenario, summary.replicates - 1, wild[k], few[k], target)]
        for k, (entrant, row) in enumerate(zip(entrants, table.to_dict("records"), strict=True))
    ]
    for row in notes[1:] if (wild[0] or few[0]) and solved[0] != -math.inf else ():
        row.append("the difference is from the first row, and no more reliable than it")
    table["warning"] = ["; ".join(row) for row in notes]
    table = table[list(COLUMNS)]
    table.attrs.update(seed=seed, sampling=effort.sampling)
    return table


def default_paths(scenario: Scenario) -> int:
    events = scenario.horizon * (scenario.claims.rate + 1 / scenario.states.rules.after.min())
    return min(DEFAULT_PATHS, 10 ** int(math.log10(_DEFAULT_EVENTS / max(events, 1))))


def few_paths_carry(columns: dict[str, Floats], paths: int) -> Bools:
    """With light tails the carriers grow in step with the paths. With heavy ones they stay few."""
    varies = columns["sd_wealth"] > 1e-12 * np.abs(columns["mean_wealth"])
    return varies & (columns["carriers"] < np.clip(math.sqrt(paths) / 2, 10, 150))


def _more_paths(paths: int, shortfall: float, sampling: str) -> int:
    """The next run stands alone, so aim a little high; and far from the goal, take a stage on the way."""
    # The error of Sobol sampling falls a little faster than the square root.
    needed = paths * max(1.1 * min(shortfall, 1e6) ** (2 if sampling == "plain" else 1.65), 1.5)
    return math.ceil(needed / 32 if needed > 256 * paths else needed)


def _infinite_variance(scenario: Scenario, barriers: object) -> bool:
    aversion = scenario.utility.tail_aversion
    keeps_all = isinstance(barriers, StateBarriers) and bool(np.isinf(barriers.values).any())
    if not keeps_all or aversion is None or not scenario.claims.rate:
        return False
    return scenario.claims.size.infinite_moment(aversion * scenario.discount_range[1], 2)


def _describe(policy: Policy) -> str:
    return policy.name if policy.name.startswith(("constant:", "per-class:")) else ""


def _add_derived(table: pd.DataFrame, scenario: Scenario, freedom: int) -> None:
    utility, law = scenario.utility, scenario.claims.size
    # Any sample mean is finite, so where the solver finds minus infinity the simulation is wrong.
    doomed = (table.solver_ce == -math.inf).to_numpy()
    table.loc[doomed, ["certainty_equivalent", "ce_se"]] = -math.inf, math.nan
    table.loc[doomed | doomed[0], "difference_se"] = math.nan
    table["difference"] = table.certainty_equivalent - table.certainty_equivalent[0]
    keeps_all = table.reports == 0
    if law.expectation == math.inf and scenario.claims.rate:
        table.loc[keeps_all, ["mean_wealth", "self_paid"]] = -math.inf, math.inf
        table.loc[~keeps_all, "insurer_paid"] = math.inf
    if not law.finite_variance and scenario.claims.rate:
        table.loc[keeps_all, "sd_wealth"] = math.inf
    equivalent: Floats = table.certainty_equivalent.to_numpy()
    table["expected_utility"] = np.where(doomed, -math.inf, utility(equivalent))
    table["utility_se"] = table.ce_se * [
        utility.marginal(x) if math.isfinite(x) else math.nan for x in equivalent
    ]
    table["z"] = (equivalent - table.solver_ce) / table.ce_se.where(table.ce_se > 1e-13 * np.abs(equivalent))
    half = stats.t.ppf(0.975, freedom)
    for name, column in (("ce", "certainty_equivalent"), ("difference", "difference")):
        table[f"{name}_low"], table[f"{name}_high"] = (
            table[column] + sign * half * table[f"{name}_se"] for sign in (-1, 1)
        )


def _doubts(
    row: dict, scenario: Scenario, freedom: int, wild: bool, few: bool, target: float | None
) -> list[str]:
    equivalent, se, solved = row["certainty_equivalent"], row["ce_se"], row["solver_ce"]
    if solved == -math.inf:
        return []
    doubts = []
    instead = "" if math.isnan(solved) else ": use solver_ce"
    if wild:
        doubts.append(
            f"the variance of utility is infinite, so the simulated value and its error mean little{instead}"
        )
    elif few or not math.isfinite(se):
        doubts.append(f"a few paths carry the simulated value, so its standard error is unreliable{instead}")
    elif abs(equivalent - solved) > stats.t.isf(_ALARM / 2, freedom) * se + row["solver_error"] + 1e-12 * abs(
        solved
    ):
        doubts.append(
            "simulation and solver disagree beyond their errors; the paths may have missed rare losses"
        )
    if target and se > target and not wild:
        doubts.append(
            f"the standard error is above the target of {target:g} at the cap of {row['paths']:,} paths"
        )
    if (
        math.isfinite(equivalent)
        and scenario.utility.constant_aversion
        and not 0 < -row["expected_utility"] < math.inf
    ):
        doubts.append(
            "expected utility is outside the floating-point range; the certainty equivalent is not affected"
        )
    return doubts
