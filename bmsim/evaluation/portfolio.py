"""`portfolio`: the steady state of drivers of many risks, with Lemaire's measures of the system."""

import math

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.errors import AccuracyWarning, DataWarning, warn_caller
from bmsim.evaluation.simulate import choose_seed
from bmsim.limits import MAX_PATHS, whole_number
from bmsim.model.policy import Always, Policy, PolicyLike, as_policy
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.levels import for_people, grouping, summed
from bmsim.portfolios.population import Integrated, Means, Population
from bmsim.portfolios.refinement import TOLERANCE
from bmsim.portfolios.true_rate import rate_factor_for
from bmsim.simulation.drivers import OLDEST
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.chains import within_reach
from bmsim.solver.solution import Solution

ALARM = 5.0  # standard errors. Chance alone passes it once in 1.7 million, so even a table of many rows seldom does
_NOTICEABLE = 0.01  # a relative difference that is worth a note


def portfolio(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    by: str = "class",
    reported_frequency: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find where the drivers of the scenario's portfolio end up, and what they pay and cost there.

    This is the steady state of the contract without its horizon. Each driver knows their own claim rate, and one who
    lapses is replaced by a like driver in the starting class.

    Args:
        scenario: The contract and its drivers. Without a `portfolio`, all drivers are alike.
        policy: What those who respond do. A name such as "optimal" is solved for each driver.
        by: "class" or "level": what a row is.
        reported_frequency: Scale all claim rates until the portfolio reports so many claims a year. The law of sizes
            stays, so the claims paid come out too high if it was fitted to reported claims: `calibrate` mends both.
        paths: Simulate so many drivers, and show their means. `z` then compares their shares with the solved ones.
        seed: Repeats a simulation. By default a fresh one, which is kept in `attrs["seed"]`.
        n_jobs: Cores to use; -1 is all. The numbers do not depend on it.

    Returns:
        A row a class or level. `share` is at a renewal. `true_rate`, `reported_frequency`, `claims_paid` and `premium`
        are yearly means over the row's drivers. Alike in every row are `mean_premium`, `rsal`, `premium_cv`,
        `efficiency`, `mean_reported_frequency`, `claim_rate`, `mean_true_rate`, `explained` and `mean_reported_size`.
        With `reported_frequency`, `scenario.replace(table.attrs["true_rates"])` has the rates that were found.

    Example:
        >>> import bmsim
        >>> table = bmsim.portfolio(bmsim.load("malaysia"), "always")
        >>> table.share.round(2).tolist()
        [0.13, 0.1, 0.08, 0.07, 0.06, 0.56]
    """
    require_scenario(scenario)
    warn_if_borrowed(scenario, policy)
    labels, row = grouping(scenario.states, by)
    if paths is not None:
        paths = whole_number("paths", paths, 2, MAX_PATHS)
    seed = choose_seed(seed)

    with Workers(n_jobs) as workers:
        population = Population(scenario, policy_of_drivers(policy), workers)
        rate_factor = 1.0
        if reported_frequency is not None:
            rate_factor = rate_factor_for(population, reported_frequency)
            population = population.changed(rate_factor=rate_factor)
        solved = checked(population.integrate())
        shown = population.simulate(solved.resolution, paths, seed) if paths else solved.means
        if reported_frequency is not None:
            _warn_of_inflated_sizes(scenario, solved, rate_factor, workers)
    warn_of_groups_off_base(scenario)

    table = pd.DataFrame({by: labels[by], **_by_row(scenario, shown, row), **_measures(scenario, shown)})
    table = table.assign(claim_rate=rate_factor * scenario.claims.rate, error=solved.error, level=labels["level"])
    if paths:
        table = _with_standard_errors(table, summed(solved.means.share, row), paths)
        table.attrs.update(seed=seed, paths=paths)
    if reported_frequency is not None:
        table.attrs["true_rates"] = _scaled_rates(scenario, rate_factor)
    return table.assign(
        mean_true_rate=solved.means.losses.sum() if scenario.states.rates_vary else population.mean_rate,
        explained=explained(scenario, solved.means),
        mean_reported_size=_mean_reported_size(shown),
    )


def banded(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    """The table of `portfolio` in at most so many rows."""
    means = dict.fromkeys(("relativity", "true_rate", "reported_frequency", "claims_paid", "premium"), "share")
    rows = for_people(table, by, means, most)
    return rows.assign(loss_ratio=rows.claims_paid / rows.premium)


def policy_of_drivers(policy: PolicyLike | Solution) -> Policy | str:
    """A name is solved for each driver. A solution's policy is followed by all."""
    return policy.policy if isinstance(policy, Solution) else as_policy(policy)


def checked(integrated: Integrated) -> Integrated:
    """The same, after a warning if it misses the tolerance."""
    if integrated.error > TOLERANCE:
        warn_caller(f"shares may be off by {integrated.error:.1g}, and rates by ten times that share", AccuracyWarning)
    return integrated


def loss_ratio(means: Means) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return means.per_driver(means.paid) / means.per_driver(means.premium)


def explained(scenario: Scenario, means: Means) -> float:
    """Var(E[mixing factor given the class]) / Var(mixing factor)."""
    if not (scenario.portfolio and scenario.portfolio.mixing):
        return math.nan
    held = means.share > 0
    gaps = means.mixing_factor[held] / means.share[held] - means.mixing_factor.sum()
    return float(means.share[held] @ gaps**2) / scenario.portfolio.mixing.variance


def warn_of_groups_off_base(scenario: Scenario) -> None:
    """With tariff groups, `claims.rate` is only the rate to which the scenario's premiums belong."""
    if not (scenario.portfolio and scenario.portfolio.groups):
        return
    groups = scenario.portfolio.groups
    mean_rate = np.average([group.rate for group in groups], weights=[group.weight for group in groups])
    premium_factor = mean_rate / scenario.claims.rate
    if abs(premium_factor - 1) > _NOTICEABLE:
        warn_caller(
            f"with tariff groups, claims.rate ({scenario.claims.rate:g}) sets no losses: it is the rate of a group "
            f"that pays the scenario's premiums, so raising it cuts every premium. The groups' mean rate is "
            f"{mean_rate:.4g}, so they pay {premium_factor:.3g} times those premiums on average. For more or fewer "
            "losses, change the groups' rates.",
            DataWarning,
        )


def _by_row(scenario: Scenario, by_class: Means, row: Ints) -> dict[str, Floats]:
    means = Means(*summed(np.array(by_class), row))
    means = means._replace(paid=np.where(means.boundless > 0, math.inf, means.paid))
    return {
        "relativity": _relativities(scenario, means, row),
        "share": means.share,
        "true_rate": means.per_driver(means.losses),
        "reported_frequency": means.per_driver(means.reports),
        "claims_paid": means.per_driver(means.paid),
        "premium": means.per_driver(means.premium),
        "loss_ratio": loss_ratio(means),
    }


def _relativities(scenario: Scenario, means: Means, row: Ints) -> Floats:
    """Where the classes of a level differ, their mean. Classes with a clock have none."""
    if not scenario.scale:
        return np.full(means.share.size, math.nan)
    grouped = pd.Series([c.relativity for c in scenario.scale.classes]).groupby(row)
    mean = means.per_driver(means.premium_at_base) / (scenario.scale.base_premium or math.nan)
    return np.where(grouped.nunique() == 1, grouped.first(), mean)


def _measures(scenario: Scenario, means: Means) -> dict[str, float]:
    mean = float(means.premium.sum())
    variance = max(float(means.premium_squared.sum()) - mean**2, 0.0)
    return {
        "mean_premium": mean,
        "rsal": _relative_level(scenario, float(means.premium_at_base.sum())),
        "premium_cv": math.sqrt(variance) / mean if mean else math.nan,
        "efficiency": means.efficiency,
        "mean_reported_frequency": float(means.reports.sum()),
    }


def _relative_level(scenario: Scenario, premium: float) -> float:
    """From 0 at the lowest premium that can be reached from the start, to 1 at the highest."""
    states = scenario.states
    reachable = within_reach(states, np.array([states.class_index(scenario.start.class_)]))
    lowest = states.premium_ranges[reachable].min()
    highest = states.premium_ranges[reachable].max()
    return (premium - lowest) / (highest - lowest) if highest > lowest else math.nan


def _mean_reported_size(means: Means) -> float:
    if means.boundless.sum() > 0:
        return math.inf
    reports = means.reports.sum()
    return float(means.reported_amount.sum() / reports) if reports else math.nan


def _with_standard_errors(simulated: pd.DataFrame, solved_share: Floats, paths: int) -> pd.DataFrame:
    standard_error = np.sqrt((solved_share * (1 - solved_share)).clip(min=0) / paths)
    z = (simulated.share - solved_share) / np.maximum(standard_error, 1 / paths)  # one driver is the least step
    if z.abs().max() > ALARM:
        warn_caller(
            f"simulated and solved shares disagree. Some drivers may take longer to settle than the {OLDEST} years "
            "for which they are simulated, which a lapse would mend.",
            AccuracyWarning,
        )
    premium_sd = simulated.premium_cv * simulated.mean_premium
    return simulated.assign(error=standard_error, z=z, mean_premium_se=premium_sd / math.sqrt(paths))


def _warn_of_inflated_sizes(scenario: Scenario, solved: Integrated, rate_factor: float, workers: Workers) -> None:
    """A frequency of reports comes with a law of reported sizes, and drivers who respond thin that law once more."""
    reporting_all = Population(scenario, Always(), workers).changed(rate_factor=rate_factor)
    before = _mean_reported_size(reporting_all.at(solved.resolution.checked_against))
    after = _mean_reported_size(solved.means)
    if after > before * (1 + _NOTICEABLE):
        warn_caller(
            f"reported_frequency matches the number of claims, and not their cost. The mean reported size is "
            f"{before:,.5g} under the scenario's law, and {after:,.5g} once drivers keep their small losses: "
            f"{after / before - 1:.0%} more. If that law was fitted to reported claims, the claims paid here are too "
            "high. `calibrate` matches both number and sizes.",
            DataWarning,
        )


def _scaled_rates(scenario: Scenario, factor: float) -> dict[str, object]:
    """As changes to the scenario. `claims.rate` is scaled with the groups, so that their premiums stay."""
    changes: dict[str, object] = {"claims.rate": factor * scenario.claims.rate}
    if scenario.portfolio and scenario.portfolio.groups:
        changes["portfolio.groups"] = [{"rate": factor * g.rate, "weight": g.weight} for g in scenario.portfolio.groups]
    return changes
