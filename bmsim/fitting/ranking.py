"""The rows of the table of fits: each law with the claim rate that goes with it.

    rate = reported frequency / P(Y > x0)

Counts and sizes are independent, so the variances of the logs of the two terms add. Where claims have thresholds of
their own, `thresholds.py` gives what stands for P(Y > x0).
"""

import math
from typing import Any

import numpy as np

from bmsim.fitting.counts import Frequency
from bmsim.fitting.diagnostics import ks_distance
from bmsim.fitting.laws import LAWS
from bmsim.fitting.likelihood import LawEstimate, estimate
from bmsim.fitting.sample import SizeSample
from bmsim.fitting.thresholds import Thresholds

_FAR_WORSE = 10  # In AIC.
_ALIKE = "the amounts do not differ, so no other law was tried"


def ranked_estimates(sample: SizeSample) -> list[LawEstimate]:
    """The fit of every law, with the lowest AIC first. Claims that are all alike settle one parameter at most."""
    laws = [law for law in LAWS if sample.has_spread or law.searched is None]
    return sorted((estimate(law, sample) for law in laws), key=lambda each: each.aic)


def law_rows(
    estimates: list[LawEstimate], sample: SizeSample, frequency: Frequency, counted: Thresholds | None = None
) -> list[dict[str, Any]]:
    """`counted` are the thresholds of the claims in the `frequency`, where those are more than the sample."""
    thresholds = counted or sample.thresholds
    return [
        counts_row(frequency) | _law_columns(each, estimates[0], sample, frequency, thresholds) for each in estimates
    ]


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


def _law_columns(
    fitted: LawEstimate, best: LawEstimate, sample: SizeSample, frequency: Frequency, thresholds: Thresholds
) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        mean = float(fitted.distribution.mean())
    reported = 1.0
    reported_error = 0.0  # Relative to the share.
    if thresholds.hide_losses and fitted.fault:
        mean = reported = math.nan  # They would reflect only where the search was stopped.
    elif thresholds.hide_losses:
        log_survival = fitted.distribution.logsf(thresholds.values)
        reported = math.exp(thresholds.log_reported_share(log_survival))
        reported_error = math.sqrt(fitted.log_reported_se**2 + thresholds.unevenness(log_survival) / sample.n)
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
        "rate_se": math.hypot(frequency.rate_se, frequency.rate * reported_error) / reported,
        "parameters_se": fitted.parameters_se,
    }


def _warnings(fitted: LawEstimate, best: LawEstimate, mean: float, reported: float) -> list[str]:
    warnings = [fitted.fault] if fitted.fault else []
    if best.fault and not fitted.fault and fitted.aic > best.aic + _FAR_WORSE:
        warnings.append(f"fits far worse than {best.law}, which gave no estimate")
    if reported < 0.5:
        warnings.append(f"the rate is {1 / reported:,.1f} times the reported one")
    if math.isinf(mean):
        warnings.append("the mean is infinite")
    return warnings
