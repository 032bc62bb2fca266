"""`design`: a scale that pays for itself, as a table beside the old one."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from bmsim.arrays import Floats
from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.evaluation.portfolio import checked, explained, policy_of_drivers, warn_of_groups_off_base
from bmsim.evaluation.portfolio import loss_ratio as loss_ratios
from bmsim.limits import positive_number
from bmsim.model.contract import Scale
from bmsim.model.policy import PolicyLike
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.designer import LARGEST_MISS, designed_scale
from bmsim.portfolios.filing import FilingLimits
from bmsim.portfolios.levels import for_people
from bmsim.portfolios.population import NOBODY, RARE, Integrated, Means, Population
from bmsim.portfolios.relativities import FORMS, Pricing
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.solution import Solution

SAME = "same"
_SURELY_PER_CENT = 5  # a loss ratio or a change above 500% is taken for a slip, such as 70 for 0.7
_RATES_OVER_SHARES = 10  # a steady state's error is that of its shares. Its rates are held to ten times as much
_FINEST_STEP = 1e-4  # a finer step would lie within the error of a relativity


def design(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    form: str = "free",
    loss_ratio: float | str | None = None,
    anchor: str | int | None = None,
    between: Sequence[float] | str | None = None,
    step: float | None = None,
    max_change: float | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find the relativities at which each class pays for itself, once drivers have responded to them.

    Args:
        scenario: A scenario with a scale. Its claims are all losses, reported or not. A finite horizon is ignored.
        policy: What responding drivers do. "always" gives the classical scale, with no bonus hunger.
        form: "free", or the nearest "monotone" or "linear" scale in the order of the levels.
        loss_ratio: Sets the base premium, so that the whole portfolio has this loss ratio. "same" keeps the ratio
            that it has now. By default the base premium stays.
        anchor: The level that is to have a relativity of 1. The base premium makes up for it. By default the
            relativities have a mean of 1.
        between: The lowest and the highest relativity, as `(0.5, 2)`.
        step: Relativities are multiples of this.
        max_change: No class's premium moves by more than this share of today's.
        n_jobs: The number of cores to use, where -1 is all.

    Returns:
        A row a class, with `relativity` and `premium` as they are today, and `new_relativity` and `new_premium`.
        `share` and `loss_ratio` are those of the new steady state, and with `_before` those of today's. The
        scenario with the new scale is in the table's `attrs["scenario"]`.

    Example:
        >>> import bmsim
        >>> malaysia = bmsim.load("malaysia")
        >>> table = bmsim.design(malaysia, "always", loss_ratio=0.7, anchor="0", step=0.05)
        >>> table.new_relativity.tolist()
        [1.0, 0.9, 0.85, 0.8, 0.75, 0.45]
    """
    require_scenario(scenario)
    old_scale = _scale_to_design(scenario, form)
    _check_loss_ratio(loss_ratio)
    limits = _limits(scenario, anchor, between, step, max_change)
    warn_if_borrowed(scenario, policy)

    with Workers(n_jobs) as workers:
        population = Population(scenario, policy_of_drivers(policy), workers)
        before = checked(population.integrate())
        target = _present_loss_ratio(before.means) if isinstance(loss_ratio, str) else loss_ratio
        pricing = Pricing(scenario, form, target, limits)
        new_scale, after = designed_scale(population, pricing, before.resolution)

    table = _side_by_side(scenario, old_scale, before.means, new_scale, checked(after))
    _warn_of_free_cover(table)
    _warn_of_tariff_groups(scenario, table)
    warn_of_groups_off_base(scenario)
    table.attrs["scenario"] = scenario.replace({"scale": new_scale.to_data()})
    return table


def banded(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    """The table of `design` by class or level, in at most so many rows. Loss ratios are weighted by income."""
    table = table.assign(
        income=table.share * table.new_relativity,
        income_before=table.share_before * table.relativity,
    )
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


def _side_by_side(scenario: Scenario, old: Scale, before: Means, new: Scale, steady: Integrated) -> pd.DataFrame:
    new_premiums = new.base_premium * _relativities(new)
    # The steady state is that of the last design tried, whose premiums are within the error of the final ones.
    after = steady.means._replace(premium=new_premiums * steady.means.premium_factor)
    return pd.DataFrame(
        {
            "class": scenario.states.names,
            "relativity": _relativities(old),
            "new_relativity": _relativities(new),
            "share": after.share,
            "loss_ratio": loss_ratios(after),
            "share_before": before.share,
            "loss_ratio_before": loss_ratios(before),
            "base_premium": new.base_premium,
            "mean_premium": after.premium.sum(),
            "mean_premium_before": before.premium.sum(),
            "error": LARGEST_MISS + _RATES_OVER_SHARES * steady.error,
            "level": scenario.states.levels,
            "explained": explained(scenario, after),
            "explained_before": explained(scenario, before),
            "premium": old.base_premium * _relativities(old),
            "new_premium": new_premiums,
            "overall_loss_ratio": _overall_loss_ratio(after),
            "overall_loss_ratio_before": _overall_loss_ratio(before),
        }
    )


def _relativities(scale: Scale) -> Floats:
    return np.array([class_.relativity for class_ in scale.classes])


def _overall_loss_ratio(means: Means) -> float:
    income = means.premium.sum()
    return float(means.paid.sum() / income) if income else math.nan


def _present_loss_ratio(means: Means) -> float:
    ratio = _overall_loss_ratio(means)
    if not ratio > 0:
        raise InputError(
            "on the present scale the insurer pays no claims, or earns no premiums, so there is no loss ratio to "
            "keep. Give a number, such as 0.7."
        )
    return ratio


def _scale_to_design(scenario: Scenario, form: str) -> Scale:
    if not scenario.scale:
        raise InputError("design sets the relativities of a [scale], and this scenario has [[classes]].")
    if form not in FORMS:
        raise InputError(f"unknown form {form!r}. {suggest(form, FORMS)}")
    if not scenario.scale.base_premium or scenario.claims.mean_loss == math.inf:
        raise InputError("design needs a base premium above 0, and losses with a finite mean.")
    if form != "free":
        _warn_of_disorder(scenario.scale, scenario.states.levels, form)
    return scenario.scale


def _check_loss_ratio(loss_ratio: object) -> None:
    if isinstance(loss_ratio, str):
        if loss_ratio != SAME:
            raise InputError(f"loss_ratio must be a number such as 0.7, or {SAME!r}, not {loss_ratio!r}.")
    elif loss_ratio is not None and positive_number("loss_ratio", loss_ratio) > _SURELY_PER_CENT:
        raise InputError(f"loss_ratio is {loss_ratio:g}. Write 70% as 0.7.")


def _limits(
    scenario: Scenario,
    anchor: str | int | None,
    between: Sequence[float] | str | None,
    step: float | None,
    max_change: float | None,
) -> FilingLimits:
    """The limits, checked as far as they can be before the drivers are known."""
    limits = FilingLimits(
        anchor=None if anchor is None else _level(scenario, anchor),
        between=None if between is None else _range(between),
        step=None if step is None else _step(step),
        max_change=None if max_change is None else _max_change(max_change),
    )
    if limits.between:
        low, high = limits.between
        reason = "relativities have a mean of 1" if anchor is None else f"--anchor {anchor} has a relativity of 1"
        if not low <= 1 <= high:
            raise InputError(
                f"--between {low:g},{high:g} cannot be met, since {reason}. Give a range around 1. Write 50% as 0.5."
            )
    if limits.step and anchor is not None and not math.isclose(round(1 / limits.step) * limits.step, 1):
        raise InputError(
            f"--anchor {anchor} and --step {limits.step:g} cannot both be met: the anchor's relativity of 1 is no "
            "multiple of the step. Give a step such as 0.05."
        )
    return limits


def _level(scenario: Scenario, anchor: str | int) -> str:
    levels = list(dict.fromkeys(scenario.states.levels))
    if str(anchor) not in levels:
        raise InputError(f"--anchor: unknown level {str(anchor)!r}. {suggest(anchor, levels)}")
    return str(anchor)


def _range(between: Sequence[float] | str) -> tuple[float, float]:
    try:
        ends = between.split(",") if isinstance(between, str) else between
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"--between is {between!r}. Give the lowest and the highest relativity, as 0.5,2.") from None
    if not 0 <= low <= high < math.inf:
        raise InputError(f"--between is {low:g},{high:g}. Give two finite numbers of 0 or more, the lower first.")
    return low, high


def _step(step: float) -> float:
    if not _FINEST_STEP <= positive_number("--step", step) <= 1:
        raise InputError(f"--step is {step:g}. It must be from {_FINEST_STEP:g} to 1. Write 5% as 0.05.")
    return float(step)


def _max_change(max_change: float) -> float:
    if isinstance(max_change, bool) or not isinstance(max_change, Real) or not 0 <= max_change < _SURELY_PER_CENT:
        raise InputError(
            f"--max-change is {max_change}. It is a share of today's premium, 0 or more and below {_SURELY_PER_CENT}. "
            "Write 10% as 0.1."
        )
    return float(max_change)


def _warn_of_disorder(scale: Scale, levels: Sequence[str], form: str) -> None:
    cheapest = pd.Series(_relativities(scale)).groupby(list(levels), sort=False).min()
    if not (cheapest.is_monotonic_increasing or cheapest.is_monotonic_decreasing):
        warn_caller(
            f"a {form} scale follows the order in which the levels are listed, and the old relativities go both up "
            "and down in that order. List the levels from best to worst, or the reverse.",
            DataWarning,
        )


def _warn_of_free_cover(table: pd.DataFrame) -> None:
    free = table["class"][(table.new_relativity < LARGEST_MISS) & (table.share > NOBODY)]
    if not free.empty:
        warn_caller(
            f"class {free.iloc[0]!r} gets a relativity of 0, because its drivers report next to nothing on the new "
            "scale. Other scales may pay for themselves too. Try the form linear, a lowest relativity with --between, "
            "or a lower portfolio.responding.",
            DataWarning,
        )


def _warn_of_tariff_groups(scenario: Scenario, table: pd.DataFrame) -> None:
    groups = scenario.portfolio.groups if scenario.portfolio else None
    rates = {group.rate for group in groups or () if group.weight}
    if len(rates) < 2:
        return
    ratios = table.loss_ratio[table.share > RARE]
    warn_caller(
        "with tariff groups, a class pays for itself only on average: each driver's claims are set against the "
        "premium of their own group, and every driver counts alike. The column loss_ratio divides totals, in which "
        f"dear groups count more. Here it runs from {ratios.min():.3g} to {ratios.max():.3g}.",
        DataWarning,
    )
