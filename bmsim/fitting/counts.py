"""The claim rate, and how much it differs between policies, from the number of claims N of each.

    N ~ Poisson(rate * exposure * factor),      factor ~ gamma with mean 1 and the mixing shape

Without the factor N is Poisson, and with it negative binomial. A count may be an interval, such as "4 or more",
and has a weight. The rate is claims / exposure under either law; only an interval makes it depend on the law.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import special, stats

from bmsim.arrays import Floats
from bmsim.fitting.sample import tally
from bmsim.fitting.search import Maximum, Slice, maximise, maximise_slice

_SHAPES = (1e-8, 1e4)
_SAME_EXPOSURE = 1e-3  # The error in a mixing shape is of the order of its square.
_MOST_SHOWN = 30  # Counts from this one on share a place in the figure.


@dataclass(frozen=True)
class Counts:
    """Distinct policies: how many are alike, the least and the most claims that each had, and its years."""

    weights: Floats
    lower: Floats
    upper: Floats
    exposure: Floats

    @classmethod
    def of(cls, lower: Floats, upper: Floats, exposure: Floats, weights: Floats) -> Self:
        """Exposures within 0.1% of each other are taken at their mean, which keeps the total and is far faster."""
        alike = lower, upper, np.round(np.log(exposure) / _SAME_EXPOSURE)
        policies, least, most, _ = tally(weights, *alike)
        return cls(policies, least, most, tally(weights * exposure, *alike)[0] / policies)

    @cached_property
    def policies(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def claims(self) -> float:
        """At the least."""
        return float(self.weights @ self.lower)

    @cached_property
    def years(self) -> float:
        return float(self.weights @ self.exposure)

    @cached_property
    def exact(self) -> bool:
        return bool((self.lower == self.upper).all())

    @cached_property
    def comparable(self) -> bool:
        """Whether the spread of the counts can be trusted. With no zeros, it is likely a file of claimants."""
        return bool(self.claims and (self.lower == 0).any())


@dataclass(frozen=True)
class Frequency:
    """Reported claims a year. There is a mixing shape only where it has a maximum and lowers the AIC, by `aic_gain`."""

    rate: float = np.nan
    rate_se: float = np.nan
    shape: float = np.nan
    shape_se: float = np.nan
    aic_gain: float = np.nan

    def thinned(self, kept: float, seen: float) -> Self:
        """Of those claims alone that are like `kept` out of `seen`. Thinning leaves the mixing as it is."""
        share = kept / seen
        error = np.hypot(share * self.rate_se, self.rate * np.sqrt(share * (1 - share) / seen))
        return replace(self, rate=share * self.rate, rate_se=float(error))


def poisson_frequency(claims: float, years: float) -> Frequency:
    """From totals alone."""
    return Frequency(claims / years, np.sqrt(claims) / years if claims else np.nan)


def estimate_frequency(counts: Counts) -> Frequency:
    """Fit both laws, and keep the one with the lower AIC."""
    plain = poisson_frequency(counts.claims, counts.years)
    if not counts.claims or (counts.exact and not counts.comparable):
        return plain
    with np.errstate(all="ignore"):
        poisson = maximise_slice(_slice(counts, np.inf), counts.policies)
        mixed = maximise(partial(_slice, counts), "shape", _SHAPES, counts.policies)
    gain = 2 * (mixed.log_likelihood - poisson.log_likelihood) - 2
    if mixed.fault or gain <= 0 or not counts.comparable:
        return replace(plain if counts.exact else Frequency(*_rate_at(poisson)), aic_gain=float(gain))
    rate, rate_se = (plain.rate, _mixed_rate_se(counts, mixed.a)) if counts.exact else _rate_at(mixed)
    return Frequency(rate, rate_se, float(mixed.a), mixed.standard_error(lambda shape, rate: shape), float(gain))


def frequency_table(counts: Counts, frequency: Frequency) -> dict[str, list[Any]]:
    """The policies with each number of claims, as observed and as each law expects. The last place covers more."""
    last = int(min(counts.lower.max(), counts.lower[counts.lower < counts.upper].min(initial=_MOST_SHOWN)))
    observed = np.bincount(np.minimum(counts.lower, last).astype(int), counts.weights)
    table = {"claims": [*map(str, range(last)), f"{last}+"], "observed": observed.tolist()}
    weights, exposure = tally(counts.weights, counts.exposure)
    for name, shape in (("Poisson", np.inf), ("negative binomial", frequency.shape)):
        if not np.isnan(shape):
            more = [weights @ _more_than(k, frequency.rate * exposure, shape) for k in range(-1, last)]
            table[name] = (-np.diff(more, append=0)).tolist()
    return table


def _rate_at(maximum: Maximum) -> tuple[float, float]:
    return np.nan if maximum.fault else float(maximum.b), maximum.standard_error(lambda shape, rate: rate)


def _mixed_rate_se(counts: Counts, shape: float) -> float:
    """Of claims / exposure, where a count of mean m has the variance m + m^2 / shape."""
    means = counts.claims / counts.years * counts.exposure
    return float(np.sqrt(counts.weights @ (means + means**2 / shape)) / counts.years)


def _more_than(claims: Any, mean: Floats, shape: float) -> Floats:
    return stats.poisson.sf(claims, mean) if np.isinf(shape) else stats.nbinom.sf(claims, shape, shape / (shape + mean))


def _slice(counts: Counts, shape: float) -> Slice:
    """The mean log-likelihood as a function of the rate. An infinite shape is the Poisson law."""
    exact = counts.lower == counts.upper
    weights, claims, exposure = counts.weights[exact], counts.lower[exact], counts.exposure[exact]
    constant = weights @ (claims * np.log(exposure) - special.gammaln(claims + 1))
    if shape < np.inf:
        some = claims > 0
        rising = special.gammaln(claims[some]) - special.betaln(claims[some], shape) - claims[some] * np.log(shape)
        constant += weights[some] @ rising

    def log_likelihood(rate: float) -> float:
        means = rate * exposure
        decay = means if np.isinf(shape) else (claims + shape) * np.log1p(means / shape)
        total = constant + (weights @ claims) * np.log(rate) - weights @ decay
        if not counts.exact:
            ends = np.array([counts.lower[~exact] - 1, counts.upper[~exact]])
            from_lower, past_upper = _more_than(ends, rate * counts.exposure[~exact], shape)
            total += counts.weights[~exact] @ np.log(from_lower - past_upper)
        return total / counts.policies

    solved = counts.exact and (np.isinf(shape) or np.ptp(exposure) == 0)
    return Slice(log_likelihood, counts.claims / counts.years, bool(solved))
