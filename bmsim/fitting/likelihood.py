"""Maximum likelihood for a loss law, from points y and intervals (l, u], each with a weight w.

    log L = sum of w log f(y) + sum of w log P(l < Y <= u) - sum of w log P(Y > x0)

Losses are seen only from a threshold x0 upwards, which may be each claim's own. A row of a table
with counts is a point with a weight, a band is an interval, and a capped claim is an interval without end.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bmsim.fitting.laws import Law, Parameters
from bmsim.fitting.sample import SizeSample
from bmsim.fitting.search import Maximum, Slice, maximise, maximise_slice

_RAREST = 1e-100  # The least share of losses above the threshold from which a rate is still worked out.
_WIDER = 5  # Stand-ins misjudge the spread of intervals, so the search then reaches this much further each way.


@dataclass(frozen=True)
class LawEstimate:
    """A fitted law in the scenario's keys and as a frozen scipy law. `fault` is empty for a true maximum."""

    law: str
    parameters: Parameters
    parameters_se: Parameters
    distribution: Any
    log_likelihood: float
    log_reported_se: float  # The standard error of the log of the share of losses that is reported.
    fault: str

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood


def estimate(law: Law, sample: SizeSample) -> LawEstimate:
    """The fit of one law, with standard errors from the observed information."""
    # The far ends of a search overflow, and count as infinitely unlikely.
    with np.errstate(all="ignore"):
        found = _maximum(law, sample)
        parameters, distribution = law.parameters(found.a, found.b), law.at(found.a, found.b).distribution
        errors = {key: found.standard_error(partial(_parameter, law, key)) for key in parameters}
        log_reported_se = found.standard_error(partial(_log_reported, law, sample))
        too_rare = not distribution.sf(sample.thresholds.values[-1]) > _RAREST
    fault = found.fault or ("next to no loss would reach the threshold" if too_rare else "")
    parameters = {key: float(value) for key, value in parameters.items()}
    return LawEstimate(law.name, parameters, errors, distribution, float(found.log_likelihood), log_reported_se, fault)


def _maximum(law: Law, sample: SizeSample) -> Maximum:
    if law.searched is None:
        return maximise_slice(_slice(law, sample, 1.0), sample.n)
    low, high = law.ends(sample.stand_ins)
    ends = (low / _WIDER, high * _WIDER) if sample.intervals.n else (low, high)
    return maximise(partial(_slice, law, sample), law.searched, ends, sample.n)


def _slice(law: Law, sample: SizeSample, a: float) -> Slice:
    """log L / n as a function of b."""
    points = sample.points
    intervals = sample.intervals
    thresholds = sample.thresholds
    density = law.mean_log_density(points, a) if points.weight else lambda b: 0.0
    edges = np.r_[thresholds.values, intervals.lower, intervals.upper]

    def log_likelihood(b: float) -> float:
        tails = law.at(a, b).log_survival(edges)
        above_threshold = tails[: thresholds.values.size]
        above_lower, above_upper = tails[thresholds.values.size :].reshape(2, -1)
        within = above_lower + np.log(-np.expm1(above_upper - above_lower))
        seen = points.weight * density(b) + intervals.weights @ within
        return seen / sample.n - thresholds.shares @ above_threshold

    guess_is_exact = not intervals.n and not thresholds.differ
    return Slice(log_likelihood, law.best_b(sample.stand_ins, a), guess_is_exact)


def _parameter(law: Law, key: str, a: float, b: float) -> float:
    return law.parameters(a, b)[key]


def _log_reported(law: Law, sample: SizeSample, a: float, b: float) -> float:
    thresholds = sample.thresholds
    return thresholds.log_reported_share(law.at(a, b).log_survival(thresholds.values))
