"""The rows of the table of fits: each law with the claim rate that goes with it.

    rate = reported frequency / P(Y > x0)

Counts and sizes are independent, so the variances of the logs of the two terms add.
"""

import math
from typing import Any

import numpy as np

from bmsim.fitting.counts import Frequency
from bmsim.fitting.diagnostics import ks_distance
from bmsim.fitting.laws import LAWS
from bmsim.fitting.likelihood import Estimate, estimate
from bmsim.fitting.sample import SizeSample

_FAR_WORSE = 10  # In AIC.
_ALIKE = "the amounts do not differ, so no other law was tried"


def ranked_estimates(sample: SizeSample) -> list[Estimate]:
    """The fit of every law, with the lowest AIC first. Claims that are all alike settle one parameter at most."""
    laws = [law for law in LAWS if sample.has_spread or law.searched is None]
    return sorted((estimate(law, sample) for law in laws), key=lambda each: each.aic)


def law_rows(estimates: list[Estimate], sample: SizeSample, frequency: Frequency) -> list[dict[str, Any]]:
    return [counts_row(frequency) | _law_columns(each, estimates[0], sample, frequency) for each in estimates]


def counts_row(frequency: Frequency) -> dict[str, Any]:
    """A row with no law."""
    return {
        "law": None,
        "parameters": {},
        "n": 0,
        "rate": frequency.rate,
        **dict.fromkeys(("aic", "log_likelihood", "ks", "mean", "reported_share"), math.nan),
        "converged": not math.isnan(frequency.rate),
        "warning": "",
        "rate_se": frequency.rate_se,
        "mixing_shape": frequency.shape,
        "mixing_shape_se": frequency.shape_se,
        "parameters_se": {},
    }


def _law_columns(fitted: Estimate, best: Estimate, sample: SizeSample, frequency: Frequency) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        mean, reported = float(fitted.distribution.mean()), float(fitted.distribution.sf(sample.threshold))
    if fitted.fault and sample.threshold:
        mean = reported = math.nan  # They would reflect only where the search was stopped.
    elif not sample.threshold:
        reported = 1.0
    from_law = frequency.rate * fitted.log_reported_se if sample.threshold else 0.0
    return {
        "law": fitted.law,
        "parameters": fitted.parameters,
        "n": int(sample.n) if sample.n.is_integer() and sample.n < 2**53 else sample.n,
        "rate": frequency.rate / reported,
        "aic": fitted.aic,
        "log_likelihood": fitted.log_likelihood,
        "ks": ks_distance(fitted, sample),
        "mean": mean,
        "reported_share": reported,
        "converged": not fitted.fault,
        "warning": "; ".join(_warnings(fitted, best, mean, reported) + [_ALIKE] * (not sample.has_spread)),
        "rate_se": math.hypot(frequency.rate_se, from_law) / reported,
        "parameters_se": fitted.parameters_se,
    }


def _warnings(fitted: Estimate, best: Estimate, mean: float, reported: float) -> list[str]:
    warnings = [fitted.fault] if fitted.fault else []
    if best.fault and not fitted.fault and fitted.aic > best.aic + _FAR_WORSE:
        warnings.append(f"fits far worse than {best.law}, which gave no estimate")
    if reported < 0.5:
        warnings.append(f"the rate is {1 / reported:,.1f} times the reported one")
    if math.isinf(mean):
        warnings.append("the mean is infinite")
    return warnings
