"""The policies in a file: the number of claims that each had, and its years in force."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bmsim.io.claims.doubts import check_unused_exposure
from bmsim.io.claims.rows import FileRows, count_rows, too_many

_LONG_POLICY = 2  # Years. A higher average suggests another unit, or rows that are groups of policies.
HIGH_RATE = 10  # Claims a policy and year.


class Policies(NamedTuple):
    """A count such as "4 or more" runs from `lower` to `upper`."""

    lower: np.ndarray
    upper: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray


class Share(NamedTuple):
    part: float
    whole: float


ALL = Share(1, 1)


def policy_counts(rows: FileRows, years: float | None, threshold: float) -> tuple[Policies, Share]:
    """The policies, and how many of their claims may reach the threshold.

    The exposure is a column; or else the total `years` shared equally; or else a year a policy.
    """
    used = rows.counted
    if "exposure" in rows.values:
        used = _exposed(rows, used)
        exposure = rows.values["exposure"][used]
    elif used.any():
        exposure = np.full(used.sum(), _equal_exposure(rows, used, years))
    else:
        raise rows.error(" ".join([f"no row has a usable count in {rows.name('count')}.", *rows.notes]))

    exposure = exposure * (rows.portion * used)[used]
    policies = Policies(rows.values["count"][used], rows.uppers["count"][used], exposure, rows.weights[used])
    if np.isinf(policies.upper).all():
        raise rows.error(f"every count in {rows.name('count')} is open-ended, so the rate could be any size.")
    if not (claims := policies.weights @ policies.lower):
        rows.notes.append(f"Warning: {rows.name('count')} shows no claim at all, so the rate has no standard error.")
    may_lack_some = rows.cells.account or "exposure" not in rows.values  # A filter may have kept the claimants alone.
    if may_lack_some and years is None and policies.lower.min() > 0:
        rows.doubt(f"{rows.name('count')} is never 0. If policies without claims are missing, the rate is too high.")
    if "amount" in rows.values and not rows.thresholds(threshold).any():
        _check_nil_claims(rows, used)
    below = _below_threshold(rows, used, threshold)[used]
    omitted = policies.weights[below] @ policies.lower[below]
    if rows.ids is not None:
        sums = pd.DataFrame(dict(enumerate(policies[:3]))).groupby(rows.ids[used]).sum().to_numpy().T
        policies = Policies(sums[0], sums[1], sums[2], np.ones(sums.shape[1]))
    return policies, Share(claims - omitted, claims) if omitted else ALL


def total_exposure(rows: FileRows) -> float:
    """Of a file of policies that counts no claims. With no column of years, a row is a year."""
    if "exposure" not in rows.values:
        check_unused_exposure(rows)
        return float(rows.weights[rows.finite("policy", rows.data)].sum())
    used = _exposed(rows, rows.data)
    return float((rows.weights * rows.portion)[used] @ rows.values["exposure"][used])


def _exposed(rows: FileRows, among: np.ndarray) -> np.ndarray:
    used = rows.positive("exposure", among, " from the rate")
    if not used.any():
        raise rows.error(f"no exposure in {rows.name('exposure')} is above 0.")
    _check_unit(rows, rows.values["exposure"][used], rows.weights[used])
    return used


def _equal_exposure(rows: FileRows, used: np.ndarray, years: float | None) -> float:
    if years is not None:
        return years / (rows.weights * rows.portion)[used].sum()
    check_unused_exposure(rows)
    counts = rows.values["count"][used]
    if np.average(counts, weights=rows.weights[used]) > HIGH_RATE:
        rows.doubt(
            f"{rows.name('count')} is high for one policy. --count is its claims, and --weight how many are alike."
        )
    return 1.0


def _check_unit(rows: FileRows, exposure: np.ndarray, weights: np.ndarray) -> None:
    average, name = np.average(exposure, weights=weights), rows.name("exposure")
    if average <= _LONG_POLICY:
        return
    if np.log(exposure / weights).std() < np.log(exposure).std() / 2:
        raise rows.error(
            f"{name} rises with {rows.name('weight')}, so it seems to be the total of a row's policies. --exposure "
            f"must name the years of each one, or give the total of all as a number: here {exposure.sum():.10g}."
        )
    rows.doubt(
        f"{name} averages {average:.3g} a row. It is read as years: convert it if it holds days or months. "
        "If a row is a group of policies, the rate holds, but the mixing shape is not that of drivers."
    )


def _check_nil_claims(rows: FileRows, used: np.ndarray) -> None:
    claimed = used & (rows.values["count"] > 0)
    nil = claimed & ~(rows.uppers["amount"] > 0)
    unpaid, claims = (rows.weights[mask] @ rows.values["count"][mask] for mask in (nil, claimed))
    if too_many(unpaid, claims):
        rows.doubt(
            f"{unpaid:,.0f} of {claims:,.0f} claims have no amount ({rows.show('amount', nil)}). The rate takes them "
            "all: if they were closed without payment, it is too high for these sizes."
        )


def _below_threshold(rows: FileRows, used: np.ndarray, threshold: float) -> np.ndarray:
    """A total below the threshold shows that every claim in it is below. The rate must not count them twice."""
    thresholds = rows.thresholds(threshold)
    if not thresholds.any() or "amount" not in rows.values:
        return np.zeros_like(used)
    small = (rows.values["amount"] < thresholds) & (rows.uppers["amount"] <= thresholds) & (thresholds > 0)
    below = used & (rows.uppers["count"] > 0) & small
    if below.any():
        name = rows.name("threshold") if "threshold" in rows.values else f"{threshold:g}"
        rows.notes.append(f"The rate omits the claims in {count_rows(below.sum())} with a total below {name}.")
    return below


def counted_thresholds(rows: FileRows) -> tuple[np.ndarray, np.ndarray] | None:
    """The thresholds of policies with claims, and their claims. Low ones often have several, which give no size."""
    if "threshold" not in rows.values or "count" not in rows.values:
        return None
    thresholds = rows.thresholds(0)
    claimed = rows.counted & (rows.values["count"] > 0) & ~(rows.uppers["amount"] < thresholds)
    return thresholds[claimed], (rows.weights * rows.values["count"])[claimed]
