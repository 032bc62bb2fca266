"""The table of `compare`: simulated and solved figures side by side, with a warning where one may mislead."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bmsim.evaluation.compare_options import CompareOptions
from bmsim.evaluation.solved_policy import SolvedPolicy
from bmsim.model.loss_law import scipy_special
from bmsim.model.policy import Constant, PerClass
from bmsim.model.premiums import annuity
from bmsim.model.scenario import Scenario
from bmsim.simulation.summary import ENOUGH_CARRIERS, FEW_CARRY, Estimates
from bmsim.solver.solution import MinusInfinity

FIRST_COLUMNS = (
    *("policy", "expected_utility", "utility_se", "certainty_equivalent", "ce_se", "solver_ce", "z"),
    *("difference", "difference_se", "mean_wealth", "sd_wealth", "wealth_q05"),
    *("reports", "premiums", "self_paid", "insurer_paid", "warning"),
    *("ce_low", "ce_high", "difference_low", "difference_high", "solver_error", "barriers", "paths"),
)
_ALARM = math.erfc(4 / math.sqrt(2)) / 2  # as rare as four standard errors
_RESOLVED = 1e-9  # of the mean loss: the tables of a loss law are no sharper
_ROUNDING = 1e-12  # relative, after the many sums along a path
_FEWEST_IN_A_TAIL = 100  # paths. Their count is then known to 10%, and its error is near enough to normal

Columns = dict[str, Any]  # each with an entry a policy
Row = dict[str, Any]


def later_columns(options: CompareOptions) -> list[str]:
    """Those that follow the `FIRST_COLUMNS`. Programs may rely on the places of those."""
    names = ["barrier"]
    if options.tail is not None:
        names += ["tail_quantile", "tail_quantile_se", "tail_mean", "tail_mean_se"]
    if options.ruin_below is not None:
        names += ["ruin", "ruin_se"]
    return names


def solved_rows(policies: list[SolvedPolicy], options: CompareOptions) -> list[Row]:
    """The table without any paths."""
    table = _solved_columns(policies, options)
    table["paths"] = [0] * len(policies)
    table["warning"] = ["; ".join(_solver_doubts(one, "not solved")) for one in policies]
    missing = dict.fromkeys(FIRST_COLUMNS, np.full(len(policies), math.nan))
    return _as_rows(missing | table, options)


def simulated_rows(
    scenario: Scenario, policies: list[SolvedPolicy], estimates: Estimates, options: CompareOptions, cut_short: str
) -> list[Row]:
    """`cut_short` is a doubt about all rows that have a martingale, or empty."""
    table = _solved_columns(policies, options)
    table |= {name: values.copy() for name, values in estimates.columns.items()}
    table["paths"] = [estimates.paths] * len(policies)
    with np.errstate(all="ignore"):
        _put_in_infinities(table, scenario, policies)
        _derive(table, scenario, estimates.freedom)
    table["warning"] = _warnings(table, policies, estimates, options, cut_short)
    return _as_rows(table, options)


def _as_rows(table: Columns, options: CompareOptions) -> list[Row]:
    """Of Python's own numbers. A DataFrame for each setting of a sweep would cost a third as much as a solve."""
    names = [*FIRST_COLUMNS, *later_columns(options)]
    columns = [np.asarray(table[name], object) for name in names]
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _solved_columns(policies: list[SolvedPolicy], options: CompareOptions) -> Columns:
    return {
        "policy": [one.label for one in policies],
        "solver_ce": np.array([one.solved for one in policies]),
        "solver_error": np.array([one.solution.error if one.solution else math.nan for one in policies]),
        "barriers": [one.policy.name if isinstance(one.fixed, Constant | PerClass) else "" for one in policies],
        "barrier": np.array([one.barrier(options.at) for one in policies]),
    }


def _put_in_infinities(table: Columns, scenario: Scenario, policies: list[SolvedPolicy]) -> None:
    """A sample mean is always finite, so where the truth is not, the simulated figure is simply wrong."""
    minus_infinity = table["solver_ce"] == -math.inf
    table["certainty_equivalent"][minus_infinity] = -math.inf
    table["ce_se"][minus_infinity] = math.nan
    table["difference_se"][minus_infinity | minus_infinity[0]] = math.nan
    if scenario.endless and not scenario.states.lapse_force:
        table["reports"][table["reports"] > 0] = math.nan  # a count up to where paths are cut would mean nothing
    for k, one in enumerate(policies):
        if not all(law.finite_variance for law in one.kept_whole):
            table["sd_wealth"][k] = math.inf
        if any(law.expectation == math.inf for law in one.kept_whole):
            table["mean_wealth"][k] = -math.inf
            table["self_paid"][k] = math.inf
            if "tail_mean" in table:
                table["tail_mean"][k] = -math.inf
                table["tail_mean_se"][k] = math.nan
        if any(law.expectation == math.inf for law in one.reported):
            table["insurer_paid"][k] = math.inf


def _unresolved(scenario: Scenario, equivalent: Any, solver_error: Any) -> Any:
    """The gap between simulation and solver that no number of paths would close."""
    return solver_error + _RESOLVED * scenario.claims.unit + _ROUNDING * np.abs(equivalent)


def _derive(table: Columns, scenario: Scenario, freedom: int) -> None:
    """Add the columns that follow from the certainty equivalents and their errors."""
    utility = scenario.utility
    equivalent = table["certainty_equivalent"]
    table["expected_utility"] = np.where(table["solver_ce"] == -math.inf, -math.inf, utility(equivalent))
    slopes = [utility.marginal(wealth) if math.isfinite(wealth) else math.nan for wealth in equivalent]
    table["utility_se"] = table["ce_se"] * slopes
    unresolved = _unresolved(scenario, equivalent, table["solver_error"])
    table["z"] = (equivalent - table["solver_ce"]) / np.maximum(table["ce_se"], unresolved)
    table["difference"] = equivalent - equivalent[0]

    errors_to_each_side = scipy_special().stdtrit(freedom, 0.975)  # of a 95% interval
    for name, middle in (("ce", equivalent), ("difference", table["difference"])):
        half_width = errors_to_each_side * table[f"{name}_se"]
        table[f"{name}_low"] = middle - half_width
        table[f"{name}_high"] = middle + half_width


def _warnings(
    table: Columns, policies: list[SolvedPolicy], estimates: Estimates, options: CompareOptions, cut_short: str
) -> list[str]:
    warnings = []
    for k, one in enumerate(policies):
        row = {name: column[k] for name, column in table.items()}
        why_unreliable = cut_short if cut_short and one.costs else estimates.doubts[k]
        reliable = not why_unreliable and not one.infinite_variance
        if k == 0:
            first_misleads = not reliable and one.solved != -math.inf

        doubts = list(_solver_doubts(one, "not solved, so the simulation is unchecked"))
        if one.solved != -math.inf:
            doubts += _value_doubts(one, row, estimates.freedom, why_unreliable, options.target_se)
        if options.sampling == "martingale" and not one.costs:
            doubts.append("sampled plainly, since it has no finite solved value to serve as a control variate")
        if reliable and first_misleads:
            doubts.append("the difference is from the first row, and no more reliable than that row")
        if options.tail is not None:
            doubts += _tail_doubts(row, options.tail)
        if options.ruin_below is not None:
            doubts += _ruin_doubts(one, row, options.ruin_below)
        warnings.append("; ".join(doubts))
    return warnings


def _solver_doubts(one: SolvedPolicy, if_refused: str) -> Iterator[str]:
    if one.note:
        yield one.note
    if one.solution is None:
        yield f"{if_refused}: {one.refusal}"
        return
    for note in one.solution.notes:
        about_other_states = isinstance(note, MinusInfinity) and one.solved != -math.inf
        if not about_other_states:
            yield note


def _value_doubts(
    one: SolvedPolicy, row: Row, freedom: int, why_unreliable: str, target: float | None
) -> Iterator[str]:
    equivalent = row["certainty_equivalent"]
    se = row["ce_se"]
    noise = -scipy_special().stdtrit(freedom, _ALARM) * se
    instead = ": use solver_ce" if one.solution else ""
    if one.infinite_variance:
        yield f"the variance of utility is infinite, so the simulated value and its error mean little{instead}"
    elif why_unreliable or not math.isfinite(se):
        yield f"{why_unreliable or FEW_CARRY}, so its standard error is unreliable{instead}"
    elif abs(equivalent - one.solved) > noise + _unresolved(one.scenario, one.solved, row["solver_error"]):
        yield "simulation and solver disagree beyond their errors; the paths may have missed rare losses"
    if target and se > target and not (why_unreliable or one.infinite_variance):
        yield f"the standard error is above the target of {target:g} at the cap of {row['paths']:,} paths"
    is_exponential = bool(one.scenario.utility.constant_aversion)
    if is_exponential and math.isfinite(equivalent) and not 0 < -row["expected_utility"] < math.inf:
        yield "expected utility is outside the floating-point range; the certainty equivalent is not affected"


def _tail_doubts(row: Row, share: float) -> Iterator[str]:
    needed = math.ceil(round(_FEWEST_IN_A_TAIL / min(share, 1 - share), 6))
    if row["paths"] < needed:
        yield f"too few paths lie in the tail for its standard errors to be reliable: give {needed:,} or more"
    if row["tail_mean"] == -math.inf:
        return
    # A sixth of the paths in an exponential tail carry its variance. In a heavy one, their number hardly grows.
    carriers_needed = min(math.sqrt(share * row["paths"]), ENOUGH_CARRIERS)
    if row["sd_wealth"] == math.inf:
        yield "the variance of wealth is infinite, so tail_mean is likely too high, and its error means little"
    elif row["paths"] >= needed and row["tail_carriers"] < carriers_needed:
        yield "a few paths carry tail_mean, so its standard error is unreliable"


def _ruin_doubts(one: SolvedPolicy, row: Row, level: float) -> Iterator[str]:
    paths = row["paths"]
    ruined = round(row["ruin"] * paths)
    rarer = min(ruined, paths - ruined)
    fate = "ruined" if rarer == ruined else "spared ruin"
    if rarer >= _FEWEST_IN_A_TAIL or _ruin_is_settled(one, level):
        return
    if rarer == 0:  # a chance of 3 / n leaves none of n paths 5% of the time
        yield f"too few paths: none is {fate}, which shows only that its chance is below {min(3 / paths, 1):.2g}"
    else:
        yield f"too few paths are {fate} ({rarer}) for ruin_se to be reliable"


@np.errstate(over="ignore", invalid="ignore")  # a drain without bound settles nothing
def _ruin_is_settled(one: SolvedPolicy, level: float) -> bool:
    """Whether the contract alone shows that all paths are ruined, or that none is."""
    scenario = one.scenario
    if scenario.start.wealth < level:
        return True
    _, highest_premium = scenario.states.premium_range
    if scenario.states.rules.renews:  # premiums are paid in advance, so the income may come too late
        renewals = np.arange(math.ceil(scenario.last_time))
        worst_drain = highest_premium * np.exp(-scenario.force * renewals).sum()
    else:
        worst_drain = max(highest_premium - scenario.income, 0.0) * annuity(scenario.force, 0.0, scenario.last_time)
    return one.surely_pays_no_loss and bool(scenario.start.wealth - worst_drain >= level)
