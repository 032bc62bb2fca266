"""`project`: an insurer's book year by year, under today's rules and under a proposal."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bmsim.arrays import Floats
from bmsim.errors import AccuracyWarning, DataWarning, InputError, warn_caller
from bmsim.evaluation.books import book_of_weights, read_book, require_scale
from bmsim.evaluation.portfolio import ALARM, policy_of_drivers, warn_of_groups_off_base
from bmsim.evaluation.proposals import ClassMap, Proposed, read_proposal
from bmsim.evaluation.simulate import choose_seed
from bmsim.io.cells.sources import Source
from bmsim.io.claims.conditions import Where
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.policy import PolicyLike
from bmsim.model.scenario import Scenario
from bmsim.portfolios.book import Book
from bmsim.portfolios.levels import grouping, summed
from bmsim.portfolios.population import NOBODY
from bmsim.portfolios.projection import LOOSER, TODAY, Course, Projected, Projection, Stakes, Turnover
from bmsim.portfolios.refinement import TOLERANCE
from bmsim.portfolios.simulated_book import BookSimulator, Simulated
from bmsim.portfolios.weights import Weights
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.solution import Solution

YEARS = 10
# The column for each total of a `Course`.
TOTALS = {"premium": "mean_premium", "reports": "reported_frequency", "paid": "claims_paid", "self_paid": "self_paid"}
# Year 0 clearly misses the book's claims if chance cannot explain the gap, and it is too wide to be rounding.
_CLEAR_MISS_IN_ERRORS = 3.0
_CLEAR_MISS = 0.02


def project(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    to: Proposed | None = None,
    change: Mapping[str, Any] | None = None,
    map: ClassMap | None = None,
    years: int = YEARS,
    churn: float = 0.0,
    entrants: Weights | None = None,
    by: str | None = None,
    winners: bool = False,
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
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Follow an insurer's book year by year, with and without a change of rules at the next renewal.

    The number of policies stays the same: those who lapse are replaced by new drivers in the starting class.

    Args:
        scenario: Today's scale and its drivers. Its horizon is ignored.
        policy: What those who respond do. A name such as "optimal" is solved for each driver, on each scale.
        to: The proposal: a scenario, its file or name; a `Scale`; or a scale's table, as a file or a DataFrame. Only
            its contract counts: the scale, the starting class and the terms of kinds.
        change: Keys that the proposal changes, as in {"scale.deductible": 250}. They are applied after `to`.
        map: Where each class or level goes at time 0, as in {"0": "A"} or "0=A,1=A". By default to the class of its own
            name, or else of its level's name.
        years: Follow the times 0 to `years` - 1.
        churn: Of those who do not lapse, the share who move to another insurer at each renewal.
        entrants: Weights of today's classes or levels, for those who come in their place. By default as the book.
        by: "class" or "level", for a row for each.
        winners: Give, in place of the years, who gains and who loses.
        spread: The book, as weights of classes or levels: {"0": 45, "1": 10}, "0=45,1=10" or "uniform".
        book: The book, as a file or DataFrame of policies. Without this or `spread`, it is the steady state.
        class_: The book's column of classes or levels.
        exposure: Its column of years in force, or their total.
        count: Its column of numbers of claims. A warning says if year 0 clearly misses them.
        amount: Its column of each policy's total claims. A warning says if year 0 clearly misses them.
        weight: Its column of how many policies a row stands for.
        where: Conditions that its rows must meet, as for `fit`.
        id: Its column that tells which rows are one policy.
        decimal: Its decimal mark, if in doubt.
        encoding: Its encoding, if in doubt.
        sheet: Its sheet, if several would do.
        paths: Also simulate so many policies, as a check. The solved columns stay, and `z` compares the two.
        seed: Repeats a simulation. By default a fresh one, which is kept in `attrs["seed"]`.
        n_jobs: Cores to use; -1 is all. The numbers do not depend on it.

    Returns:
        A row for each `case` and `time`. The cases are "today", "new", and "old-habits": the proposal with today's
        barriers. `mean_premium`, `reported_frequency`, `claims_paid`, `self_paid` and `loss_ratio` are for a policy of
        the whole book, over the year that starts then. Each may be off by `error` times itself, and `self_paid` by
        `error` times all losses. With `by`, each class or level has a row, with its `share`, and the `premium`,
        `reports` and `paid` of one of its policies.

        With `winners`, a row for each of today's levels: its `share`, its `premium_before` and `premium` at time 0,
        and `cost_before` and `cost`, the expected present value of all premiums and own losses to come.

        `attrs["proposal"]` is the scenario of today's drivers on the proposed contract.

    Example:
        >>> import bmsim
        >>> table = bmsim.project(bmsim.load("malaysia"), change={"scale.deductible": 250}, years=2)
        >>> table[table.time == 1].set_index("case").claims_paid.round().to_dict()
        {'today': 194.0, 'new': 168.0, 'old-habits': 173.0}
    """
    require_scale(scenario, "project")
    warn_if_borrowed(scenario, policy)
    years = whole_number("years", years, 1, MAX_HORIZON)
    if paths is not None:
        paths = whole_number("paths", paths, 2, MAX_PATHS)
    seed = choose_seed(seed)
    if by is not None:
        grouping(scenario.states, by)  # refuses an unknown one before the work
    proposal = read_proposal(scenario, to, change, map)
    if proposal:
        warn_if_borrowed(proposal.scenario, policy)  # a solved policy does not respond to it
    if winners:
        _check_winners(scenario, proposal is not None, paths, ignored={"years": years != YEARS, "churn": bool(churn)})
    todays_book = read_book(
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
    turnover = _turnover(scenario, todays_book, churn, entrants)

    with Workers(n_jobs) as workers:
        followed_years = 1 if winners else years
        chosen = policy_of_drivers(policy)
        projection = Projection(scenario, chosen, proposal, turnover, followed_years, workers, stakes=winners)
        projected, error = projection.solve()
        simulated = {}
        if paths:
            simulator = BookSimulator(projection, projected.seated, seed)
            simulated = {case: simulator.simulate(case, paths, workers) for case in projection.cases}

    if error > LOOSER * TOLERANCE:
        warn_caller(f"shares may be off by {error:.1g}, and totals by that share of themselves", AccuracyWarning)
    warn_of_groups_off_base(scenario)
    _warn_if_year_0_misses(todays_book, projected.courses[TODAY])
    if projected.stakes:
        table = _winners_table(scenario, projected, projected.stakes, by or "level").assign(error=error)
    else:
        tables = [
            _case_table(name, case.scenario, projected.courses[name], error, simulated.get(name), paths or 0, by)
            for name, case in projection.cases.items()
        ]
        table = pd.concat(tables, ignore_index=True)
    if paths:
        _warn_if_simulation_disagrees(table)
        table.attrs.update(seed=seed, paths=paths)
    if proposal:
        table.attrs["proposal"] = proposal.scenario
    return table


def _turnover(scenario: Scenario, book: Book | None, churn: float, entrants: Weights | None) -> Turnover:
    if isinstance(churn, bool) or not isinstance(churn, Real) or not 0 <= float(churn) <= 1:
        raise InputError(f"churn must be a share from 0 to 1, not {churn!r}. Write 15% as 0.15.")
    if entrants is None:
        return Turnover(book, float(churn))
    spread = book_of_weights(scenario.states, entrants, "entrants")
    if not churn:
        warn_caller(
            "entrants has no effect without churn: it spreads those who replace drivers lost to other insurers. Those "
            "who lapse are replaced in the starting class.",
            DataWarning,
        )
    return Turnover(book, float(churn), spread)


def _check_winners(scenario: Scenario, proposed: bool, paths: int | None, ignored: dict[str, bool]) -> None:
    if not proposed:
        raise InputError("winners compares a proposal with today's rules. Give one, with --to or --change.")
    if paths:
        raise InputError("paths checks the table of years, and winners gives another. Ask for one at a time.")
    if scenario.states.decay <= 0:
        raise InputError(
            "winners adds up all the years to come, so later years must count less. Set interest or lapse above 0."
        )
    for option, given in ignored.items():
        if given:
            warn_caller(
                f"{option} has no effect on winners, which follows today's drivers until they lapse, with any insurer.",
                DataWarning,
            )


def _case_table(
    case: str, scenario: Scenario, course: Course, error: float, simulated: Simulated | None, paths: int, by: str | None
) -> pd.DataFrame:
    totals = Course(*np.sum(course, axis=2))
    table = pd.DataFrame({"case": case, "time": np.arange(totals.share.size)})
    for field, column in TOTALS.items():
        table[column] = getattr(totals, field)
    table["loss_ratio"] = _ratio(totals.paid, totals.premium, least=0.0)
    table["error"] = error
    if simulated:
        table = table.assign(**_simulated_totals(totals, simulated, error, paths))
    if by is None:
        return table

    labels, row = grouping(scenario.states, by)
    sums = Course(*summed(np.array(course), row).reshape(len(course), -1))
    table = table.loc[table.index.repeat(len(labels[by]))].reset_index(drop=True)
    for name, values in labels.items():
        table[name] = np.tile(values, totals.share.size)
    table["share"] = sums.share
    for field in ("premium", "reports", "paid"):
        table[field] = _ratio(getattr(sums, field), sums.share, least=NOBODY)
    if simulated:
        table["simulated_share"] = summed(simulated.course.share, row).ravel()
        standard_error = np.sqrt((sums.share * (1 - sums.share)).clip(min=0) / paths)
        # A few policies in a row that should have almost none are no sign of a fault.
        z = (table.simulated_share - sums.share) / (standard_error + 1 / paths)
        table["z"] = _largest([table.z.to_numpy(), z.to_numpy()])
    return table


def _ratio(part: Floats, whole: Floats, least: float) -> Floats:
    return np.divide(part, whole, out=np.full(part.shape, math.nan), where=whole > least)


def _simulated_totals(solved: Course, simulated: Simulated, error: float, paths: int) -> dict[str, Floats]:
    """Each total with its standard error, and `z`: the furthest that any lies from the solved one."""
    columns = {}
    distances = []
    for field, column in TOTALS.items():
        expected = getattr(solved, field)
        found = getattr(simulated.course, field).sum(axis=1)
        standard_error = getattr(simulated.standard_errors, field)
        columns[f"simulated_{column}"] = found
        columns[f"simulated_{column}_se"] = standard_error
        # A year that happens to lack large claims has both a low mean and a low standard error. So no year's counts
        # as less than that of all years together. Where nothing varied, one policy's worth of noise is allowed.
        pooled = math.sqrt(np.mean(standard_error**2))
        noise = np.maximum(standard_error, pooled) + expected * max(error, 1 / paths)
        if field == "self_paid":  # whose error is a share of all losses
            noise += max(error, LOOSER * TOLERANCE) * solved.paid
        distances.append(np.divide(found - expected, noise, out=np.zeros(noise.size), where=noise > 0))
    return columns | {"z": _largest(distances)}


def _largest(distances: list[Floats]) -> Floats:
    """In each place, the one that is furthest from 0."""
    stacked = np.array(distances)
    return np.take_along_axis(stacked, np.abs(stacked).argmax(axis=0)[None], axis=0)[0]


def _warn_if_simulation_disagrees(table: pd.DataFrame) -> None:
    worst = table.iloc[table.z.abs().argmax()]
    if abs(worst.z) > ALARM:
        warn_caller(
            f"the simulation of the case {worst.case} is {abs(worst.z):.1f} standard errors from the solved values at "
            f"time {worst.time}. With few claims or a very heavy tail that can be chance: try more paths.",
            AccuracyWarning,
        )


def _winners_table(scenario: Scenario, projected: Projected, stakes: Stakes, by: str) -> pd.DataFrame:
    labels, row = grouping(scenario.states, by)
    sums = Stakes(*summed(np.array(stakes), row))
    means = {name: getattr(sums, name) / sums.drivers for name in ("premium_before", "premium", "cost_before", "cost")}
    return pd.DataFrame({**labels, "share": summed(projected.courses[TODAY].share[0], row), **means})


def _warn_if_year_0_misses(book: Book | None, today: Course) -> None:
    records = book.records if book else None
    if records is None:
        return
    expected_reports = today.reports[0].sum()
    expected_paid = today.paid[0].sum()
    misses = []
    if records.count is not None:
        actual, years = records.yearly_mean(records.count)
        poisson_error = math.sqrt(expected_reports / years)  # mixing adds little, where claims are rare
        if _clearly_differ(expected_reports, actual, poisson_error):
            misses.append(f"{expected_reports:.4g} reports a policy, where the book has {actual:.4g}")
    if records.amount is not None:
        actual, years = records.yearly_mean(records.amount)
        spread = np.nansum(records.weight * (records.amount - actual * records.exposure) ** 2)
        if _clearly_differ(expected_paid, actual, math.sqrt(spread) / years):
            misses.append(f"claims paid of {expected_paid:,.5g} a policy, where the book has {actual:,.5g}")
    if misses:
        warn_caller(
            f"under today's rules, year 0 gives {'; and '.join(misses)}. So this scenario does not describe the book's "
            "claims, and nor will its projection. `calibrate` finds the losses at which it does.",
            DataWarning,
        )


def _clearly_differ(expected: float, actual: float, standard_error: float) -> bool:
    return abs(expected - actual) > max(_CLEAR_MISS_IN_ERRORS * standard_error, _CLEAR_MISS * actual)
