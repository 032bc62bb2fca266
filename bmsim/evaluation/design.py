"""`design`: a scale that pays for itself, as a table beside the old one."""

import math

import numpy as np
import pandas as pd

from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.evaluation.portfolio import checked, explained, policy_of_drivers
from bmsim.evaluation.portfolio import loss_ratio as loss_ratios
from bmsim.limits import positive_number
from bmsim.model.contract import Scale
from bmsim.model.policy import PolicyLike
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.levels import for_people
from bmsim.portfolios.population import NOBODY, RARE, Means, Population
from bmsim.portfolios.relativities import FORMS, LARGEST_MISS, Designer
from bmsim.simulation.workers import Workers
from bmsim.solver.solution import Solution

SAME = "same"


def design(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    form: str = "free",
    loss_ratio: float | str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """A row a class, with its `new_relativity`, and its `share` and `loss_ratio` in the new steady state.

    `form` is "free", or the nearest "monotone" or "linear" scale in the order of the levels. The base premium stays,
    unless `loss_ratio` sets it so that the whole portfolio has that ratio, or with "same" the one that it has now.
    Under "free", classes of one level that share a relativity go on sharing one, and a class to which no driver of
    the steady state could come keeps its own. `explained` is the share of the variance of the mixing factor that
    the classes reveal.

    The scenario with the new scale is in the table's `attrs["scenario"]`.
    """
    require_scenario(scenario)
    if not scenario.scale:
        raise InputError("design sets the relativities of a [scale], and this scenario has [[classes]].")
    if form not in FORMS:
        raise InputError(f"unknown form {form!r}. {suggest(form, FORMS)}")
    if not scenario.scale.base_premium or scenario.claims.mean_loss == math.inf:
        raise InputError("design needs a base premium above 0, and losses with a finite mean.")
    _check_loss_ratio(loss_ratio)
    if form != "free":
        _check_order(scenario.scale, form)
    with Workers(n_jobs) as workers:
        population = Population(scenario, policy_of_drivers(policy), workers)
        before = checked(population.integrate())
        target = _present_loss_ratio(before.means) if isinstance(loss_ratio, str) else loss_ratio
        scale, steady = Designer(population, scenario.scale, form, target).fixed_point(before.resolution)
    relativities = np.array([c.relativity for c in scale.classes])
    # The steady state is that of a scale within the error of this one.
    after = steady.means._replace(premium=scale.base_premium * relativities * steady.means.premium_factor)
    table = pd.DataFrame(
        {
            "class": scenario.states.names,
            "relativity": [c.relativity for c in scenario.scale.classes],
            "new_relativity": relativities,
            "share": after.share,
            "loss_ratio": loss_ratios(after),
            "share_before": before.means.share,
            "loss_ratio_before": loss_ratios(before.means),
            "base_premium": scale.base_premium,
            "mean_premium": after.premium.sum(),
            "mean_premium_before": before.means.premium.sum(),
            "error": LARGEST_MISS + 10 * checked(steady).error,
            "level": scenario.states.levels,
            "explained": explained(scenario, after),
            "explained_before": explained(scenario, before.means),
            "premium": [scenario.scale.base_premium * c.relativity for c in scenario.scale.classes],
            "new_premium": scale.base_premium * relativities,
        }
    )
    _warn_of_free_cover(table)
    _warn_of_tariff_groups(scenario, table)
    table.attrs["scenario"] = scenario.replace({"scale": scale.to_data()})
    return table


def _check_loss_ratio(loss_ratio: object) -> None:
    if isinstance(loss_ratio, str):
        if loss_ratio != SAME:
            raise InputError(f"loss_ratio must be a number such as 0.7, or {SAME!r}, not {loss_ratio!r}.")
    elif loss_ratio is not None and positive_number("loss_ratio", loss_ratio) > 5:
        raise InputError(f"loss_ratio is {loss_ratio:g}. Write 70% as 0.7.")


def _present_loss_ratio(means: Means) -> float:
    if not (means.paid.sum() > 0 and means.premium.sum() > 0):
        raise InputError(
            "on the present scale the insurer pays no claims, or earns no premiums, so there is no loss ratio to "
            "keep. Give a number, such as 0.7."
        )
    return float(means.paid.sum() / means.premium.sum())


def _warn_of_free_cover(table: pd.DataFrame) -> None:
    if free := table["class"][(table.new_relativity < LARGEST_MISS) & (table.share > NOBODY)].tolist():
        warn_caller(
            f"class {free[0]!r} gets a relativity of 0, because its drivers report nothing on the new scale. Other "
            "scales may pay for themselves too. Try the form linear, or a lower portfolio.responding.",
            DataWarning,
        )


def _warn_of_tariff_groups(scenario: Scenario, table: pd.DataFrame) -> None:
    groups = scenario.portfolio.groups if scenario.portfolio else None
    if len({group.rate for group in groups or () if group.weight}) < 2:
        return
    ratios = table.loss_ratio[table.share > RARE]
    warn_caller(
        "with tariff groups, a class pays for itself only on average: each driver's claims are set against the "
        "premium of their own group, and every driver counts alike. The column loss_ratio divides totals, in which "
        f"dear groups count more. Here it runs from {ratios.min():.3g} to {ratios.max():.3g}.",
        DataWarning,
    )


def _check_order(scale: Scale, form: str) -> None:
    cheapest = (
        pd.Series([c.relativity for c in scale.classes])
        .groupby([c.level or c.name for c in scale.classes], sort=False)
        .min()
    )
    if not (cheapest.is_monotonic_increasing or cheapest.is_monotonic_decreasing):
        warn_caller(
            f"a {form} scale follows the order in which the levels are listed, and the old relativities go both up "
            "and down in that order. List the levels from best to worst, or the reverse.",
            DataWarning,
        )


def banded(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    """The table of `design` in at most so many rows. Loss ratios are weighted by relativity and share."""
    table = table.assign(income=table.share * table.new_relativity, income_before=table.share_before * table.relativity)
    weights = {
        "new_relativity": "share",
        "relativity": "share_before",
        "new_premium": "share",
        "premium": "share_before",
        "loss_ratio": "income",
        "loss_ratio_before": "income_before",
    }
    present = {name: weight for name, weight in weights.items() if name in table}  # older tables lack the premiums
    return for_people(table, by, present, most)
