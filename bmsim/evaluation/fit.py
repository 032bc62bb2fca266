"""From a claims file to a claim rate and ranked loss laws.

    rate = reported claims / (exposure * P(Y > x0))

The threshold x0 is the amount below which nothing is reported, so the rate counts all losses,
reported or not, as a scenario's `claims.rate` does. With a threshold it depends on the law.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.fitting import diagnostics
from bmsim.fitting.counts import Counts, Frequency, estimate_frequency, frequency_table, poisson_frequency
from bmsim.fitting.ranking import counts_row, law_rows, ranked_estimates
from bmsim.fitting.sample import SizeSample
from bmsim.fitting.thresholds import Thresholds
from bmsim.io.cells.numbers import is_number
from bmsim.io.cells.sources import Dialect, Source
from bmsim.io.claims.conditions import Where
from bmsim.io.claims.counts import HIGH_RATE
from bmsim.io.claims.experience import Experience, FitRequest, read_experience, read_with_policies
from bmsim.io.claims.keys import Keys
from bmsim.io.claims.sizes import Sizes
from bmsim.limits import positive_number

_PLAINLY = "Write the total of policy-years plainly, as in 12500 or 12500.5."
_HIGH_RATE = f"Warning: the rate is high for one policy. Check --exposure. {_PLAINLY}"


def fit(
    source: Source,
    *,
    amount: str | None = None,
    count: str | None = None,
    exposure: str | float | None = None,
    weight: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    limit: str | float | None = None,
    reported_above: str | float | None = None,
    policies: Source | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    policies_sheet: str | None = None,
    where: Where | None = None,
    id: str | Sequence[str] | None = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """Estimate the claim rate from a book's claims, and fit each law of losses by maximum likelihood.

    A row of the data may be a claim, a payment, a policy, or many of these. The arguments say which.

    Args:
        source: A file (text, a workbook, Parquet, R or ARFF), a DataFrame, or a list of amounts.
        amount: The column of amounts, or of bands such as 250-500. By default the only column, or the only one
            with a usual name such as "paid".
        count: With a row a policy, the column with its number of claims.
        exposure: The column with each policy's years in force; or a number, the total of policy-years.
        weight: The column that says how many claims or policies a row stands for.
        lower: The column with the start of each band, where bands take two columns.
        upper: The column with the end of each band. An empty cell means no end.
        limit: The policy limit, at which amounts are capped: a number, or a column with each claim's own.
        reported_above: The amount below which no loss is in the data: a number, or a column with each claim's
            own, such as its deductible.
        policies: A second file or DataFrame, which holds the columns `count` and `exposure`.
        decimal: The decimal mark, "." or ",", where the file leaves it in doubt.
        encoding: The encoding of a text file, such as "cp1250", where it is guessed wrongly.
        sheet: The sheet of a workbook, or the table in an R file, where several would do.
        policies_sheet: The same for `policies`.
        where: The conditions that a row must meet, such as `["cover!=glass", "year>=2024"]`. The operators are
            =, !=, <, <=, > and >=. A mapping does the same: `{"cover": ["glass", "theft"], "year>=": 2024}`.
        id: The column, or columns, by which rows are one claim or one policy.
        kind: A column of covers. Each is fitted apart, and has its own rows, rate and share.

    Returns:
        A table with a row a law, and the lowest AIC first. Counts without amounts give one row, with no law. A row
        whose `converged` is false holds no estimate, only the point where the search stopped. `attrs["notes"]` says
        which rows were used and what to beware of. `attrs["doubts"]` holds the signs that the data were misread.

    Example:
        >>> import bmsim
        >>> table = bmsim.fit([120, 340, 560, 910, 3070], exposure=50).set_index("law")
        >>> print(table.loc["exponential", "mean"].round(), table.loc["exponential", "rate"])
        1000.0 0.1
    """
    by_policy = count is not None or policies is not None
    years = _total_exposure(exposure, by_policy)
    years_column = exposure if isinstance(exposure, str) and (by_policy or years is None) else None
    limit_for_all, limit_column = _amount_or_column(limit, "--limit")
    threshold_for_all, threshold_column = _amount_or_column(reported_above, "--reported-above")
    columns = _columns(
        amount=amount,
        lower=lower,
        upper=upper,
        count=count,
        exposure=years_column,
        weight=weight,
        limit=limit_column,
        threshold=threshold_column,
    )
    request = FitRequest(columns, Keys.of(where, id, kind), years, *_cut_offs(threshold_for_all, limit_for_all))
    dialect = Dialect(decimal, encoding, sheet)
    if policies is not None:
        return _table(read_with_policies(source, policies, request, dialect, policies_sheet), request)
    if policies_sheet is not None:
        raise InputError("--policies-sheet names a sheet of --policies. Give that file too.")
    return _table(read_experience(source, request, dialect), request)


def number_or_name(value: str | float | None, flag: str) -> str | float | None:
    """Text is a number if it is written plainly as one, and otherwise the name of a column."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        if is_number(value):
            raise InputError(f"{flag} is {value!r}. Write it plainly, as in 50000.") from None
        return value


def _amount_or_column(value: str | float | None, flag: str) -> tuple[float | None, str | None]:
    value = number_or_name(value, flag)
    return (None, value) if isinstance(value, str) else (value, None)


def _columns(**names: str | None) -> dict[str, str]:
    columns = {role: str(name) for role, name in names.items() if name is not None}
    if ("lower" in columns) != ("upper" in columns):
        raise InputError("--lower and --upper name the two ends of each band. Give both.")
    if "lower" in columns and "amount" in columns:
        raise InputError("give either --amount, or --lower and --upper. An exact amount is a band with equal ends.")
    return columns


def _cut_offs(reported_above: float | None, limit: float | None) -> tuple[float, float | None]:
    if reported_above is not None and not (isinstance(reported_above, Real) and 0 <= reported_above < math.inf):
        raise InputError(f"--reported-above is {reported_above}. It must be an amount of 0 or more.")
    threshold = float(reported_above or 0)
    if limit is not None and positive_number("--limit", limit) <= threshold:
        raise InputError(f"--limit is {limit:g}. It must be above --reported-above, which is {threshold:g}.")
    return threshold, limit


def _total_exposure(exposure: str | float | None, by_policy: bool) -> float | None:
    """The policy-years, where `exposure` is a number."""
    if exposure is None:
        return None
    try:
        years = float(exposure)
    except TypeError:
        raise InputError(f"--exposure is the name of a column or a number of years, not {exposure!r}.") from None
    except ValueError:
        if is_number(exposure) and not by_policy:
            raise InputError(f"--exposure is {exposure!r}. {_PLAINLY}") from None
        return None
    if not 0 < years < math.inf:
        raise InputError(f"--exposure is {exposure}. The total of policy-years must be above 0.")
    return years


def _table(found: Experience, request: FitRequest) -> pd.DataFrame:
    sample = _sample(found.sizes) if found.sizes else None
    if sample and not sample.has_spread:
        lower, upper = sample.lower[0], sample.upper[0]
        what = f"{lower:g}" if sample.is_point[0] else f"in the band from {lower:g} to {upper:g}"
        raise InputError(f"every usable amount in {found.amount!r} is {what}. A fit needs amounts that differ.")
    counts = Counts.of(*found.policies) if found.policies else None
    frequency, rate_notes = _frequency(counts, sample, found, request)
    doubts = [_HIGH_RATE] * (request.years is not None and frequency.rate > HIGH_RATE)
    notes = [found.sizes_note, *rate_notes, *found.notes, *doubts]
    attrs: dict[str, Any] = {"notes": notes, "doubts": found.doubts + doubts, "amount": found.amount}
    if sample and found.sizes:
        frequency_above = frequency.thinned(*found.reaching)
        if found.sizes.kinds is None:
            counted = Thresholds.of(*found.counted_thresholds) if found.counted_thresholds else None
            rows, attrs["quantiles"] = _laws(sample, frequency_above, counted)
            notes += diagnostics.cautions(sample)
        else:
            rows = _kinds(_samples_by_kind(found.sizes), frequency_above, attrs)
        table = pd.DataFrame(rows)
        notes.append(diagnostics.understatement(sample))
    else:
        table = pd.DataFrame([counts_row(frequency)])
    if counts:
        attrs["frequencies"] = frequency_table(counts, frequency)
    table.attrs = attrs
    return table


def _sample(sizes: Sizes, places: Any = ...) -> SizeSample:
    """Of all claims, or of those at some places."""
    thresholds = sizes.thresholds[places] if isinstance(sizes.thresholds, np.ndarray) else sizes.thresholds
    return SizeSample.of(sizes.lower[places], sizes.upper[places], sizes.weights[places], thresholds)


def _laws(
    sample: SizeSample, frequency: Frequency, counted: Thresholds | None = None
) -> tuple[list[dict[str, Any]], dict[str, list[float]]]:
    """The rows of the table, and the points of the figure."""
    estimates = ranked_estimates(sample)
    return law_rows(estimates, sample, frequency, counted), diagnostics.quantiles(estimates, sample)


def _samples_by_kind(sizes: Sizes) -> dict[str, SizeSample]:
    """With the commonest first."""
    places = pd.Series(sizes.kinds).groupby(sizes.kinds).indices
    if not places:
        raise InputError("none of the claims that give the sizes has a kind. Check --kind.")
    samples = {kind: _sample(sizes, own) for kind, own in places.items()}
    return dict(sorted(samples.items(), key=lambda item: -item[1].n))


def _kinds(samples: dict[str, SizeSample], frequency: Frequency, attrs: dict[str, Any]) -> list[dict[str, Any]]:
    """Each kind is a thinned stream of the claims. Its share is of all losses, as its best law has them."""
    claims, rows, losses = sum(sample.n for sample in samples.values()), {}, {}
    attrs["quantiles"] = {}
    for kind, sample in samples.items():
        rows[kind], attrs["quantiles"][kind] = _laws(sample, frequency.thinned(sample.n, claims))
        best = next((row for row in rows[kind] if row["converged"]), rows[kind][0])
        losses[kind] = sample.n / best["reported_share"]
        attrs["notes"] += [note.replace("Warning: ", f"Warning: {kind}: ", 1) for note in diagnostics.cautions(sample)]
    total = sum(losses.values())
    return [row | {"kind": kind, "share": losses[kind] / total} for kind in samples for row in rows[kind]]


def _frequency(
    counts: Counts | None, sample: SizeSample | None, found: Experience, request: FitRequest
) -> tuple[Frequency, list[str]]:
    """The claims a year that the files count, and notes on where they come from."""
    if counts:
        frequency, claims, years = estimate_frequency(counts), counts.claims, counts.years
    elif sample and found.years:
        frequency, claims, years = poisson_frequency(sample.n, found.years), sample.n, found.years
    else:
        advice = "Give --count and --exposure columns, or the total of policy-years as --exposure."
        return Frequency(), [f"Rate: not estimated, since there is no exposure. {advice} {found.rate_note}".strip()]

    share = found.reaching.part / found.reaching.whole
    counted = f"{'at least ' if counts and not counts.exact else ''}{share * claims:,.0f} claims"
    parts = [f"Rate: {counted} in {years:,.8g} policy-years, or {share * frequency.rate:.6g} a year.", found.rate_note]
    if request.threshold:
        parts.append(f"Each law raises the rate by its own share of losses below {request.threshold:g}.")
    elif "threshold" in request.columns:
        parts.append(f"Each law raises the rate by its own share of losses below {request.columns['threshold']!r}.")
    return frequency, [" ".join(filter(None, parts)), *([diagnostics.mixing_note(counts, frequency)] if counts else [])]
