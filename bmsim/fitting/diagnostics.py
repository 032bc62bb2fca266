"""How well a fitted law matches the claims, and what in the claims should make a user wary."""

import numpy as np

from bmsim.arrays import Floats
from bmsim.fitting.counts import Counts, Frequency
from bmsim.fitting.likelihood import LawEstimate
from bmsim.fitting.sample import SizeSample

_FEW_CLAIMS = 30
_HEAP_CLAIMS, _HEAP_SHARE = 5, 0.01
_QUANTILES = 500
_SAME_SHARE = 1e-9


def ks_distance(estimate: LawEstimate, sample: SizeSample) -> float:
    """The largest gap between the fitted and the observed distribution. Within an interval none can be seen."""
    amounts = _edges(sample)
    with np.errstate(all="ignore"):
        fitted = sample.thresholds.distribution(estimate.distribution, amounts)
    gaps = np.maximum(sample.share_surely_up_to(amounts) - fitted, fitted - sample.share_perhaps_below(amounts))
    return float(gaps.max(initial=0))


def quantiles(estimates: list[LawEstimate], sample: SizeSample) -> dict[str, list[float]]:
    """Points for the Q-Q figure: amounts below which the share of claims is known, and each law's for that share."""
    amounts, shares = np.hstack([_ranked_points(sample), _band_edges(sample)])
    order = np.argsort(shares)
    found = {"observed": amounts[order].tolist()}
    for estimate in estimates:
        if not estimate.fault:
            with np.errstate(over="ignore"):
                found[estimate.law] = sample.thresholds.quantiles(estimate.distribution, shares[order]).tolist()
    return found


def cautions(sample: SizeSample) -> list[str]:
    notes = _heaps(sample)
    if sample.n < _FEW_CLAIMS:
        notes.append(f"Warning: {sample.n:.6g} claims are too few to tell the laws apart.")
    return notes


def understatement(sample: SizeSample) -> str:
    understated = "Warning: reported claims understate small losses, on which the decision to report turns."
    if sample.thresholds.lowest:
        return f"{understated} Below {sample.thresholds.lowest:g}, each law is an extrapolation."
    if sample.thresholds.hide_losses:
        return f"{understated} They are known only from the claims that have no threshold."
    smallest = "The smallest here is" if sample.is_point[0] else "The lowest band starts at"
    advice = "If losses below some amount go unreported, give it as --reported-above."
    return f"{understated} {smallest} {sample.lower[0]:,.10g}. {advice}"


def mixing_note(counts: Counts, frequency: Frequency) -> str:
    if not counts.comparable:
        return "Mixing: not estimated, since that needs policies both with claims and without."
    if np.isnan(frequency.shape) and frequency.aic_gain > 0:
        return "Warning: the counts vary more than a Poisson law allows, but settle no mixing shape. Look for outliers."
    if np.isnan(frequency.shape):
        return "Mixing: none found. The negative binomial fits the counts no better than the Poisson law, by AIC."
    return (
        f"Mixing: the negative binomial fits the counts better than the Poisson law, by {frequency.aic_gain:,.1f} "
        f"in AIC. Its shape is {frequency.shape:.6g}, with a standard error of {frequency.shape_se:.2g}."
    )


def _heaps(sample: SizeSample) -> list[str]:
    values, weights = sample.points.values, sample.points.weights
    heaps = np.flatnonzero(weights >= max(_HEAP_CLAIMS, _HEAP_SHARE * sample.n))
    if not heaps.size:
        return []
    listed = "; ".join(
        f"{weights[i]:,.0f} claims ({weights[i] / sample.n:.1%}) at {values[i]:,.10g}"
        for i in sorted(heaps, key=lambda i: -weights[i])[:3]
    )
    more = f"; and {heaps.size - 3} more" if heaps.size > 3 else ""
    notes = [
        f"Warning: the amounts heap at single values: {listed}{more}. "
        "No smooth law fits a heap, which is often a flat settlement, a reserve or a limit."
    ]
    if values[heaps[0]] in sample.thresholds.values:
        notes.append(
            f"Warning: the heap at {values[heaps[0]]:g} inflates the estimate of losses below it, and so "
            "the rate. Compare a fit with --reported-above just above the heap."
        )
    if (largest := values[heaps[-1]]) == sample.upper.max():
        notes.append(f"Warning: no claim exceeds the heap at {largest:,.10g}. If it is a cap, give it as --limit.")
    return notes


def _edges(sample: SizeSample) -> Floats:
    edges = np.union1d(sample.lower, sample.intervals.upper)
    return edges[np.isfinite(edges)]


def _ranked_points(sample: SizeSample) -> Floats:
    """Exact amounts and their shares, spaced evenly in log-odds so that both tails show."""
    n = max(sample.n, len(sample.weights))  # Weights may be shares, which sum to 1.
    odds = np.geomspace(1 / (2 * n - 1), 2 * n - 1, _QUANTILES)
    shares = (np.unique(np.floor(n * odds / (1 + odds))) + 0.5) / n
    shares = shares[shares < 1]
    places = np.searchsorted(np.cumsum(sample.weights)[:-1] / sample.n, shares)
    amounts = sample.lower[places]
    known = sample.is_point[places] & ~_within_an_interval(amounts, sample)
    return np.array([amounts[known], shares[known]])


def _band_edges(sample: SizeSample) -> Floats:
    edges = _edges(sample.intervals)
    shares = sample.share_surely_up_to(edges)
    known = ~_within_an_interval(edges, sample) & (shares > 0) & (shares < 1 - _SAME_SHARE)
    return np.array([edges[known], shares[known]])


def _within_an_interval(amounts: Floats, sample: SizeSample) -> np.ndarray:
    intervals = sample.intervals
    if not intervals.n:
        return np.zeros(len(amounts), dtype=bool)
    return intervals.share_perhaps_below(amounts) > intervals.share_surely_up_to(amounts) + _SAME_SHARE
