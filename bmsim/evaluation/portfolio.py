"""`portfolio`: the steady state of drivers of many risks, with Lemaire's measures of the system."""

import itertools
import math
from contextlib import closing
from functools import cache

import numpy as np
import pandas as pd

from bmsim.errors import AccuracyWarning, DataWarning, InputError, warn_caller
from bmsim.evaluation.simulate import choose_seed
from bmsim.limits import MAX_PATHS, positive_number, whole_number
from bmsim.model.policy import Policy, PolicyLike, as_policy
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.levels import for_people, grouping, summed
from bmsim.portfolios.population import TOLERANCE, Integrated, Means, Population, Resolution
from bmsim.progress import track
from bmsim.simulation.drivers import OLDEST
from bmsim.simulation.workers import Workers
from bmsim.solver.chains import within_reach
from bmsim.solver.solution import Solution

_ALARM = 5.0  # standard errors, in any of many classes
_HIGHEST_RATE = 50.0  # losses a year, up to which a true rate is sought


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
    """The steady state of the scenario's portfolio, without its horizon: a row a class, or a level.

    `share` is at a renewal. The rates and sums are yearly means over those who begin the year in the class. Alike in
    every row are `mean_premium`, `rsal`, `premium_cv`, `efficiency`, `mean_reported_frequency`, `claim_rate`,
    `mean_true_rate` and `explained`. Each driver knows their own rate, and one who lapses is replaced by a like
    driver in the starting class.

    With `reported_frequency`, all claim rates are scaled until the portfolio reports so much a year. Then
    `scenario.replace(table.attrs["true_rates"])` is the scenario with those rates, the tariff groups' included.
    With `paths`, so many drivers are simulated, and `z` compares their shares with the solved ones.
    """
    require_scenario(scenario)
    chosen, (labels, row) = policy_of_drivers(policy), grouping(scenario.states, by)
    paths = None if paths is None else whole_number("paths", paths, 2, MAX_PATHS)
    with Workers(n_jobs) as workers:
        population = Population(scenario, chosen, workers)
        factor = 1.0 if reported_frequency is None else _rate_factor(population, reported_frequency)
        population = population.changed(rate_factor=factor)
        solved = checked(population.integrate())
        seed = choose_seed(seed)
        found = population.simulate(paths, seed) if paths else solved.means
    means = Means(*summed(np.array(found), row))
    table = pd.DataFrame({by: labels[by], **_by_row(scenario, means, row), **_measures(scenario, found)})
    table = table.assign(claim_rate=factor * scenario.claims.rate, error=solved.error, level=labels["level"])
    if paths:
        share = summed(solved.means.share, row)
        noise = np.sqrt(share * (1 - share) / paths)
        mean_premium_se = table.premium_cv * table.mean_premium / math.sqrt(paths)
        table = table.assign(
            error=noise, z=(means.share - share) / np.maximum(noise, 1 / paths), mean_premium_se=mean_premium_se
        )
        table.attrs.update(seed=seed, paths=paths)
        if table.z.abs().max() > _ALARM:
            warn_caller(
                f"simulated and solved shares disagree. Some drivers may take longer to settle than the {OLDEST} years "
                "for which they are simulated, which a lapse would mend.",
                AccuracyWarning,
            )
    if reported_frequency is not None:
        table.attrs["true_rates"] = _scaled_rates(scenario, factor)
    return table.assign(mean_true_rate=population.mean_rate, explained=explained(scenario, solved.means))


def banded(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    """The table of `portfolio` in at most so many rows."""
    means = dict.fromkeys(("relativity", "true_rate", "reported_frequency", "claims_paid", "premium"), "share")
    rows = for_people(table, by, means, most)
    return rows.assign(loss_ratio=rows.claims_paid / rows.premium)


def policy_of_drivers(policy: PolicyLike | Solution) -> Policy | str:
    """A name is solved for each driver. A solution's policy is followed by all."""
    return policy.policy if isinstance(policy, Solution) else as_policy(policy)


def checked(integrated: Integrated) -> Integrated:
    if integrated.error > TOLERANCE:
        warn_caller(f"shares may be off by {integrated.error:.1g}, and rates by ten times that share", AccuracyWarning)
    return integrated


def loss_ratio(means: Means) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return means.per_driver(means.paid) / means.per_driver(means.premium)


def explained(scenario: Scenario, means: Means) -> float:
    """Var(E[mixing factor given the class]) / Var(mixing factor)."""
    if not (scenario.portfolio and scenario.portfolio.mixing):
        return math.nan
    held = means.share > 0
    gaps = means.mixing_factor[held] / means.share[held] - means.mixing_factor.sum()
    return float(means.share[held] @ gaps**2) / scenario.portfolio.mixing.variance


def _by_row(scenario: Scenario, means: Means, row: np.ndarray) -> dict[str, np.ndarray]:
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


def _relativities(scenario: Scenario, means: Means, row: np.ndarray) -> np.ndarray:
    """Where the classes of a level differ, their mean. Classes with a clock have none."""
    if not scenario.scale:
        return np.full(means.share.size, math.nan)
    grouped = pd.Series([c.relativity for c in scenario.scale.classes]).groupby(row)
    mean = means.per_driver(means.premium_at_base) / (scenario.scale.base_premium or math.nan)
    return np.where(grouped.nunique() == 1, grouped.first(), mean)


def _measures(scenario: Scenario, means: Means) -> dict[str, float]:
    states, mean = scenario.states, float(means.premium.sum())
    payable = states.premium_ranges[within_reach(states, np.array([states.class_index(scenario.start.class_)]))]
    lowest, highest = payable.min(), payable.max()
    variance = max(float(means.premium_squared.sum()) - mean**2, 0.0)
    return {
        "mean_premium": mean,
        "rsal": (float(means.premium_at_base.sum()) - lowest) / (highest - lowest) if highest > lowest else math.nan,
        "premium_cv": math.sqrt(variance) / mean if mean else math.nan,
        "efficiency": means.efficiency,
        "mean_reported_frequency": float(means.reports.sum()),
    }


def _scaled_rates(scenario: Scenario, factor: float) -> dict[str, object]:
    """As changes to the scenario. `claims.rate` is scaled with the groups, so that their premiums stay."""
    changes: dict[str, object] = {"claims.rate": factor * scenario.claims.rate}
    if scenario.portfolio and scenario.portfolio.groups:
        changes["portfolio.groups"] = [{"rate": factor * g.rate, "weight": g.weight} for g in scenario.portfolio.groups]
    return changes


def _rate_factor(population: Population, frequency: float) -> float:
    """By how much all claim rates must be scaled for the portfolio to report `frequency`."""
    from scipy import optimize  # slow to import

    frequency, resolution = positive_number("reported_frequency", frequency), Resolution()
    if 2 < frequency < _HIGHEST_RATE:
        warn_caller(f"reported_frequency is {frequency:g} reports a policy and year. Write 14% as 0.14.", DataWarning)
    if not population.mean_rate:
        raise InputError("claims.rate is 0, and no multiple of it gives any reports. Give a first guess above 0.")
    mean_rate = population.mean_rate
    tries = (number for number in track(itertools.count(), "Seeking the true claim rate"))

    @cache
    def shortfall(log_factor: float) -> float:
        nonlocal resolution
        next(tries)
        means, _, resolution = population.changed(rate_factor=math.exp(log_factor)).integrate(resolution)
        return math.log(frequency / max(means.reports.sum(), 1e-300))

    low = high = math.log(frequency / mean_rate) - 1e-6  # nobody reports more losses than they have
    most = math.log(_HIGHEST_RATE / mean_rate)
    with closing(tries):
        while high > most or shortfall(high) > 0:
            if high >= most:
                reported = round(frequency / math.exp(shortfall(most)), 9)
                raise InputError(
                    f"no claim rate gives a reported frequency of {frequency:g}, up to the limit of "
                    f"{_HIGHEST_RATE:g} losses a year: there this policy reports {reported:.3g}. Give reports a "
                    "policy and year, as 0.14 for 14%, or another policy."
                )
            low, high = high, min(high + min(1.5 * shortfall(high), 2) + 0.01, most)
        return math.exp(optimize.brentq(shortfall, low, high, xtol=1e-8) if high > low else high)
