"""`calibrate`: the true losses behind a book's reported claims, with actual against expected by level."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bmsim.arrays import Floats
from bmsim.errors import AccuracyWarning, DataWarning, InputError, warn_caller
from bmsim.evaluation.actual_claims import actual_by_level, banded, beyond_chance, z_scores
from bmsim.evaluation.books import Weights, read_book, require_scale
from bmsim.evaluation.portfolio import policy_of_drivers, warn_of_groups_off_base
from bmsim.io.cells.sources import Source
from bmsim.io.claims.conditions import Where
from bmsim.model.policy import PolicyLike
from bmsim.model.reweighted import Reweighted
from bmsim.model.scenario import Scenario
from bmsim.portfolios.book import Book, PolicyRecords
from bmsim.portfolios.calibration import Calibration, SeatedBook, responding_in
from bmsim.portfolios.population import NOBODY
from bmsim.portfolios.responding import RespondingEstimate, estimate_responding
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.solution import Solution

ASSUMPTION = (
    "It rests on how the sizes of single claims differ between levels, and assumes that true sizes do not depend on "
    "the level, and that each driver either follows the policy exactly or reports everything."
)
_LARGEST_ERROR = 2e-3  # relative. No book's own frequency is known as well, so less is not worth a warning
_CANNOT_TELL = 0.5  # an interval for the share of responding that is wider than this rules out too little
_MOSTLY_KEPT = 4.0  # losses for each reported claim, from which the result hangs on the share of responding
_UNSEATED = 1e-6  # a share of the policies that raking may fail to place without a word
_MOST_LEVELS_NAMED = 8  # more would bury the message


def calibrate(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    estimate_responding: bool = False,
    spread: Weights | None = None,
    book: Source | None = None,
    class_: str | None = None,
    exposure: str | float | None = None,
    count: str | None = None,
    amount: str | None = None,
    weight: str | None = None,
    where: Where | None = None,
    id: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find the rate and the sizes of all losses, kept or reported, at which a book reports what was fitted to it.

    Args:
        scenario: A scenario with a scale, whose `claims` are what the book reports, as `fit` gives them.
            `portfolio.responding` is the share of drivers who keep small losses. A finite horizon is ignored.
        policy: What those drivers do.
        estimate_responding: Estimate that share from the book, and use the estimate. It needs `count` and `amount`.
        spread: The book, as weights of classes or levels: {"0": 45, "1": 10}, "0=45,1=10" or "uniform".
        book: The book, as a file or DataFrame of policies. Without this or `spread`, it is the steady state.
        class_: The book's column of classes or levels.
        exposure: Its column of years in force, or their total.
        count: Its column of each policy's number of claims.
        amount: Its column of each policy's total claims, as whole losses before any deductible.
        weight: Its column of how many policies a row stands for.
        where: Conditions that its rows must meet, as for `fit`.
        id: Its column that tells which rows are one policy.
        decimal: Its decimal mark, if in doubt.
        encoding: Its encoding, if in doubt.
        sheet: Its sheet, if several would do.
        n_jobs: The number of cores to use, where -1 is all.

    Returns:
        A row a level, with its `share` of the book, and the `reported_frequency` and `claims_paid` that the calibrated
        model expects of a policy there. Where the book has them, `actual_frequency` and `actual_paid` stand beside
        those, and `z` compares the frequencies. `mean_true_rate`, `mean_true_size` and `responding` are alike in every
        row. An estimate adds its 95% interval, as `responding_low` and `responding_high`.

        The calibrated scenario is in the table's `attrs["scenario"]`.

    Example:
        >>> import bmsim
        >>> reported = bmsim.load("malaysia", {"portfolio.responding": 0.5})
        >>> whole = bmsim.calibrate(reported).iloc[0]
        >>> print(f"{whole.mean_reported_frequency:.3f} claims a year, from {whole.mean_true_rate:.3f} losses")
        0.140 claims a year, from 0.181 losses
    """
    require_scale(scenario, "calibrate")
    _check_claims(scenario)
    warn_if_borrowed(scenario, policy)
    todays = read_book(
        scenario,
        spread=spread,
        book=book,
        class_=class_,
        exposure=exposure,
        count=count,
        amount=amount,
        weight=weight,
        where=where,
        id=id,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )

    with Workers(n_jobs) as workers:
        calibration = Calibration(scenario, policy_of_drivers(policy), todays, workers)
        estimate = _estimate(calibration) if estimate_responding else None
        if estimate is None:
            rough = calibration.roughly(responding_in(scenario))
        else:
            rough = calibration.roughly(_share_to_use(scenario, estimate), start=estimate.nearest)
        seated, error = calibration.exactly(rough)

    table = _table(seated, todays, estimate).assign(error=error)
    warn_of_groups_off_base(scenario)
    _warn_of_doubtful_result(table, seated, scenario)
    _warn_of_misfit(table)
    table.attrs["scenario"] = seated.scenario
    return table


def _check_claims(scenario: Scenario) -> None:
    if not scenario.claims.rate:
        raise InputError("claims.rate is 0, so there are no claims to calibrate to. Give the rate that `fit` found.")
    if any(isinstance(kind.law, Reweighted) for kind in scenario.claims.by_kind):
        warn_caller(
            "this scenario's law of sizes is reweighted, so it seems to be calibrated already. calibrate reads "
            "`claims` as what the book reports, and adds the kept losses once more. Give it the fitted claims.",
            DataWarning,
        )


def _estimate(calibration: Calibration) -> RespondingEstimate:
    return estimate_responding(calibration, _records_with_claims(calibration.book))


def _records_with_claims(book: Book | None) -> PolicyRecords:
    records = book.records if book else None
    if records is None or records.count is None or records.amount is None:
        raise InputError(
            "--estimate-responding needs the claims of each policy. Give a file of policies with --book, and name its "
            "columns with --class, --count and --amount."
        )
    return records


def _share_to_use(scenario: Scenario, estimate: RespondingEstimate) -> float:
    """The estimate, unless the book rules out no share at all. Then the scenario's own guess is as good."""
    share = estimate.share
    if estimate.high - estimate.low <= _CANNOT_TELL:
        return share

    source = "the best estimate"
    if (estimate.low, estimate.high) == (0, 1) and responding_in(scenario) < 1:
        share = responding_in(scenario)
        source = "the scenario's own"
    warn_caller(
        f"the book cannot tell how many drivers respond: any share from {estimate.low:.2f} to {estimate.high:.2f} fits "
        f"its {estimate.claims:,.0f} single claims. That takes many claims, in levels whose barriers differ. The "
        f"results are for {share:.2f}, {source}. Try others with --set portfolio.responding, and no estimate.",
        DataWarning,
    )
    return share


def _table(seated: SeatedBook, book: Book | None, estimate: RespondingEstimate | None) -> pd.DataFrame:
    true = seated.scenario
    sums = seated.by_level
    actual = actual_by_level(true.states, book)

    def a_policy(totals: Floats) -> Floats:
        return np.divide(totals, sums.share, out=np.full(totals.size, math.nan), where=sums.share > NOBODY)

    income = sums.premium.sum()
    table = pd.DataFrame(
        {
            "level": list(dict.fromkeys(true.states.levels)),
            "share": sums.share,
            "reported_frequency": a_policy(sums.reports),
            "claims_paid": a_policy(sums.paid),
            "actual_frequency": actual.actual_frequency,
            "actual_frequency_se": actual.actual_frequency_se,
            "actual_paid": actual.actual_paid,
            "mean_true_rate": sums.losses.sum(),
            "mean_true_size": true.claims.mean_loss,
            "mean_reported_frequency": sums.reports.sum(),
            "mean_claims_paid": sums.paid.sum(),
            "responding": responding_in(true),
        }
    )
    if estimate:
        table["responding_low"] = estimate.low
        table["responding_high"] = estimate.high
    table["exposure"] = actual.exposure
    table["z"] = z_scores(table)
    table["mean_premium"] = income
    table["overall_loss_ratio"] = sums.paid.sum() / income if income else math.nan
    return table


def _warn_of_doubtful_result(table: pd.DataFrame, seated: SeatedBook, reported: Scenario) -> None:
    whole = table.iloc[0]
    if whole.error > _LARGEST_ERROR:
        warn_caller(f"the calibrated rates and costs may be off by {whole.error:.1g} of themselves", AccuracyWarning)
    if seated.seating.miss > _UNSEATED:
        warn_caller(
            f"the portfolio's drivers cannot be spread as the book is: a share misses by {seated.seating.miss:.1g}",
            AccuracyWarning,
        )
    if seated.mean_risk * seated.scenario.claims.rate > _MOSTLY_KEPT * reported.claims.rate:
        warn_caller(
            f"the model has {whole.mean_true_rate:.3g} losses a year behind {whole.mean_reported_frequency:.3g} "
            "claims. When so few are reported, a small change of portfolio.responding moves the true rate a lot.",
            DataWarning,
        )


def _warn_of_misfit(table: pd.DataFrame) -> None:
    if table.z.isna().all():
        return
    whole = banded(table, most=1)
    if beyond_chance(whole.z).any():
        warn_caller(
            f"the book has {whole.actual_frequency.iloc[0]:.4g} claims a policy and year, but the scenario's `claims` "
            f"make it report {whole.reported_frequency.iloc[0]:.4g}. calibrate keeps that figure. Take `claims` from "
            "`fit` on this book, with --reported-above if there is a deductible.",
            DataWarning,
        )
        return  # every level is then off for that one reason

    misfits = table[beyond_chance(table.z)]
    if misfits.empty:
        return
    findings = []
    if more := misfits.level[misfits.z > 0].tolist():
        findings.append(f"more claims than it expects in {_levels_in_words(more)}")
    if fewer := misfits.level[misfits.z < 0].tolist():
        findings.append(f"fewer claims than it expects in {_levels_in_words(fewer)}")
    warn_caller(
        f"the model does not fit every level. The book has {', and '.join(findings)}, by more than chance explains. "
        f"These hold {misfits.share.sum():.1%} of the policies. The totals are matched, but results by level are less "
        "sure. Another portfolio.responding, tariff groups, or a `risk` for some classes may fit better.",
        DataWarning,
    )


def _levels_in_words(levels: list[str]) -> str:
    if len(levels) == 1:
        return f"level {levels[0]}"
    if len(levels) > _MOST_LEVELS_NAMED:
        return f"levels {', '.join(levels[:_MOST_LEVELS_NAMED])} and {len(levels) - _MOST_LEVELS_NAMED} more"
    return f"levels {', '.join(levels[:-1])} and {levels[-1]}"
