"""From a claims file to a claim rate and ranked loss laws.

    rate = reported claims / (exposure * P(Y > x0))

The threshold x0 is the amount below which nothing is reported, so the rate counts all losses,
reported or not, as a scenario's `claims.rate` does. With a threshold it depends on the law.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.fitting.likelihood import Estimate, Sample, estimate_all
from bmsim.io.claims_file import Claims, Source, count_rows, read_claims, too_many

_FEW_CLAIMS = 30
_HEAP_CLAIMS, _HEAP_SHARE = 5, 0.01
_FAR_WORSE = 10  # In AIC.
_QUANTILES = 500


def fit(
    source: Source,
    *,
    amount: str | None = None,
    count: str | None = None,
    exposure: str | float | None = None,
    reported_above: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Fit each loss law by maximum likelihood. The table has a row a law, with the lowest AIC first.

    `source` is a file, a DataFrame or the amounts. With a row a claim, `amount` names the column, and `exposure`
    may be the total of policy-years. With a row a policy, `count` and `exposure` name columns too.
    `reported_above` is the amount below which no loss is in the data.

    A row whose `converged` is false holds no estimate, only the point where the search stopped.
    `table.attrs["notes"]` says which rows were used and what to beware of.
    """
    threshold = _threshold(reported_above)
    years = _total_exposure(exposure, count)
    named = {"count": count, "exposure": exposure if years is None else None}
    wanted = {"amount": amount} | {role: str(name) for role, name in named.items() if name is not None}
    claims = read_claims(source, wanted, decimal=decimal, encoding=encoding, sheet=sheet)

    rows = claims.without_totals()
    if count is None:
        sample = _sample(claims, rows, threshold)
        notes = [_used(claims, sample, "a claim each")]
        if np.mean(claims.values["amount"] == 0) > 0.5:
            notes.append("Most amounts are zero. If a row is a policy, give --count and --exposure.")
        reported = float(sample.n)
    else:
        rows = _counted(claims, rows)
        sample = _sample(claims, _single_claims(claims, rows), threshold, " from the sizes")
        notes = [_used(claims, sample, "the single-claim ones, since a total hides the sizes in it")]
        reported, years = _policy_totals(claims, rows, threshold, years)

    frequency = reported / years if years else math.nan
    notes += [_rate_note(reported, years, threshold), *claims.notes, *_cautions(sample)]
    estimates = sorted(estimate_all(sample), key=_aic)
    table = pd.DataFrame([_row(estimate, estimates[0], sample, frequency) for estimate in estimates])
    table.attrs = {"notes": notes, "amount": claims.cells.columns["amount"].name}
    table.attrs["quantiles"] = _quantiles(estimates, sample)
    return table


def _threshold(reported_above: float | None) -> float:
    if reported_above is not None and not 0 <= reported_above < math.inf:
        raise InputError(f"--reported-above is {reported_above:g}. It must be an amount of 0 or more.")
    return float(reported_above or 0)


def _total_exposure(exposure: str | float | None, count: str | None) -> float | None:
    """The policy-years, where `exposure` is a number and not a column."""
    if exposure is None or (isinstance(exposure, str) and count is not None):
        return None
    try:
        years = float(exposure)
    except ValueError:
        raise InputError(
            f"--exposure {exposure!r} names a column, which needs a row a policy: give --count too. "
            "With a row a claim, give the total of policy-years as a number, such as 12500."
        ) from None
    if not 0 < years < math.inf:
        raise InputError(f"--exposure is {exposure}. The total of policy-years must be above 0.")
    return years


def _counted(claims: Claims, rows: np.ndarray) -> np.ndarray:
    """The rows with a count of claims."""
    blank = rows & np.isnan(claims.values["count"])
    # Blanks that stand for 0 would leave only the policies with claims, and a rate far too high.
    if too_many(blank.sum(), rows.sum()):
        raise InputError(
            f"{claims.cells.source}: {claims.name('count')} has no number in {count_rows(blank.sum())} "
            f"({claims.show('count', blank)}). Write 0 for a policy with no claim."
        )
    rows = claims.numeric("count", rows)
    counts = np.where(rows, claims.values["count"], 0)
    if (fractional := counts % 1 != 0).any():
        raise InputError(
            f"{claims.cells.source}: {claims.name('count')} is not a whole number "
            f"({claims.show('count', fractional)}). --count must name the number of claims."
        )
    return rows


def _single_claims(claims: Claims, rows: np.ndarray) -> np.ndarray:
    counts, paid, name = claims.values["count"], claims.values["amount"] > 0, claims.name("count")
    claims.leave_out(rows & (counts == 0) & ~paid, "count", f"{name} is zero", " from the sizes")
    claims.leave_out(rows & (counts == 0) & paid, "amount", "there is an amount but no claim", " from the sizes")
    claims.leave_out(rows & (counts > 1), "count", f"{name} is 2 or more", " from the sizes")
    return rows & (counts == 1)


def _sample(claims: Claims, rows: np.ndarray, threshold: float, of: str = "") -> Sample:
    rows = claims.positive("amount", rows, of)
    # An amount at the threshold stays: files round to it, and it has no mass under any of the laws.
    below = rows & (claims.values["amount"] < threshold)
    claims.leave_out(below, "amount", f"{claims.name('amount')} is below --reported-above {threshold:g}", of)
    values, counts = np.unique(claims.amounts(rows & ~below), return_counts=True)
    if values[-1] <= values[0] * (1 + 1e-6):
        raise InputError(
            f"{claims.cells.source}: every usable amount in {claims.name('amount')} is {values[0]:g}. "
            "A fit needs amounts that differ."
        )
    return Sample(values, counts, threshold)


def _policy_totals(
    claims: Claims, rows: np.ndarray, threshold: float, years: float | None
) -> tuple[float, float | None]:
    """The reported claims and the policy-years in which they arose."""
    if "exposure" in claims.values:
        rows = claims.positive("exposure", rows, " from the rate")
        if not rows.any():
            raise InputError(f"{claims.cells.source}: no exposure in {claims.name('exposure')} is above 0.")
        years = float(claims.values["exposure"][rows].sum())
        if years > 2 * rows.sum():
            claims.notes.append(
                f"Warning: {claims.name('exposure')} averages {years / rows.sum():.3g} a row. "
                "It is read as years: convert it if it holds days or months."
            )
    counts = claims.values["count"]
    # A total below the threshold shows that every claim in it is below. The rate must not count them twice.
    below = rows & (counts > 0) & (claims.values["amount"] < threshold) & (threshold > 0)
    if years and below.any():
        claims.notes.append(f"The rate omits the claims in {count_rows(below.sum())} with a total below {threshold:g}.")
    return float(counts[rows & ~below].sum()), years


def _used(claims: Claims, sample: Sample, which: str) -> str:
    rows = len(claims.cells.lines) + len(claims.cells.short)
    return f"Sizes: used {claims.name('amount')} in {sample.n:,} of {count_rows(rows)}, {which}."


def _rate_note(reported: float, years: float | None, threshold: float) -> str:
    if not years:
        return (
            "Rate: not estimated, since there is no exposure. Give --count and --exposure columns, "
            "or the total of policy-years as --exposure."
        )
    note = f"Rate: {reported:,.0f} claims in {years:,.8g} policy-years, or {reported / years:.6g} a year."
    if threshold:
        note += f" Each law raises this by its own share of losses below {threshold:g}."
    return note


def _cautions(sample: Sample) -> list[str]:
    notes = []
    heaps = np.flatnonzero(sample.counts >= max(_HEAP_CLAIMS, _HEAP_SHARE * sample.n))
    if heaps.size:
        listed = "; ".join(
            f"{sample.counts[i]:,} claims ({sample.counts[i] / sample.n:.1%}) at {sample.values[i]:,.10g}"
            for i in sorted(heaps, key=lambda i: -sample.counts[i])[:3]
        )
        more = f"; and {heaps.size - 3} more" if heaps.size > 3 else ""
        notes.append(
            f"Warning: the amounts heap at single values: {listed}{more}. "
            "No smooth law fits a heap, which is often a flat settlement, a reserve or a limit."
        )
    if heaps.size and sample.values[heaps[0]] == sample.threshold:
        notes.append(
            f"Warning: the heap at {sample.threshold:g} inflates the estimate of losses below it, and so "
            "the rate. Compare a fit with --reported-above just above the heap."
        )
    if sample.n < _FEW_CLAIMS:
        notes.append(f"Warning: {sample.n} claims are too few to tell the laws apart.")
    understated = "Warning: reported claims understate small losses, on which the decision to report turns."
    if sample.threshold:
        notes.append(f"{understated} Below {sample.threshold:g}, each law is an extrapolation.")
    else:
        notes.append(
            f"{understated} The smallest here is {sample.values[0]:,.10g}. "
            "If losses below some amount go unreported, give it as --reported-above."
        )
    return notes


def _aic(estimate: Estimate) -> float:
    return 2 * len(estimate.parameters) - 2 * estimate.log_likelihood


def _row(estimate: Estimate, best: Estimate, sample: Sample, frequency: float) -> dict[str, Any]:
    law = estimate.distribution
    with np.errstate(all="ignore"):
        mean, reported = float(law.mean()), float(law.sf(sample.threshold))
        fitted = -np.expm1(law.logsf(sample.values) - law.logsf(sample.threshold))
    observed = np.cumsum(sample.counts) / sample.n
    distance = np.maximum(observed - fitted, fitted - observed + sample.counts / sample.n).max()

    warnings = [estimate.fault] if estimate.fault else []
    if estimate.fault and sample.threshold:
        mean = reported = math.nan  # They would reflect only where the search was stopped.
    if best.fault and not estimate.fault and _aic(estimate) > _aic(best) + _FAR_WORSE:
        warnings.append(f"fits far worse than {best.law}, which gave no estimate")
    if reported < 0.5:
        warnings.append(f"the rate is {1 / reported:,.1f} times the reported one")
    if math.isinf(mean):
        warnings.append("the mean is infinite")
    return {
        "law": estimate.law,
        "parameters": estimate.parameters,
        "n": sample.n,
        "rate": frequency / reported,
        "aic": _aic(estimate),
        "log_likelihood": estimate.log_likelihood,
        "ks": distance,
        "mean": mean,
        "reported_share": reported,
        "converged": not estimate.fault,
        "warning": "; ".join(warnings),
    }


def _quantiles(estimates: list[Estimate], sample: Sample) -> dict[str, list[float]]:
    """Points for the Q-Q figure, spaced evenly in log-odds so that both tails show."""
    odds = np.geomspace(1 / (2 * sample.n - 1), 2 * sample.n - 1, _QUANTILES)
    ranks = np.unique((sample.n * odds / (1 + odds)).astype(int))
    above = 1 - (ranks + 0.5) / sample.n
    observed = sample.values[np.searchsorted(np.cumsum(sample.counts), ranks, side="right")]
    quantiles = {"observed": observed.tolist()}
    for estimate in estimates:
        if not estimate.fault:
            law = estimate.distribution
            quantiles[estimate.law] = law.isf(above * law.sf(sample.threshold)).tolist()
    return quantiles
