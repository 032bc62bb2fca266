"""Maximum likelihood for a loss law, from losses that are seen only from a threshold x0 upwards.

    log L = sum over claims of log f(y) - n log P(Y > x0)

For a fixed value of one parameter, each law's likelihood equation gives the other. That leaves a
search along one line, whose ends show plainly when the likelihood has no maximum at all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special, stats

Parameters = dict[str, float]

_GRID = 13
_FLAT = 1e-12  # Gains in log-likelihood a claim that are below this are rounding.
_RAREST = 1e-100  # The least share of losses above the threshold from which a rate is still worked out.


@dataclass(frozen=True)
class Sample:
    """Distinct amounts in rising order, how often each occurs, and the threshold (0 for none)."""

    values: np.ndarray
    counts: np.ndarray
    threshold: float

    @cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def mean(self) -> float:
        return self.average(self.values)

    @cached_property
    def mean_log(self) -> float:
        return self.average(np.log(self.values))

    @cached_property
    def sd_log(self) -> float:
        return float(np.sqrt(self.average((np.log(self.values) - self.mean_log) ** 2)))

    def average(self, terms: np.ndarray) -> float:
        """The mean over claims of a term given for each distinct amount."""
        return float(np.sum(terms * self.counts) / self.n)


@dataclass(frozen=True)
class Estimate:
    """A fitted law in the scenario's keys and as a frozen scipy law. `fault` is empty for a true maximum."""

    law: str
    parameters: Parameters
    distribution: Any
    log_likelihood: float
    fault: str = ""


Member = tuple[Parameters, Any]


def estimate_all(sample: Sample) -> list[Estimate]:
    """The fit of every law."""
    spread, low, high = sample.sd_log, sample.values[0], sample.values[-1]
    # The far ends of a search overflow, and count as infinitely unlikely.
    with np.errstate(all="ignore"):
        excess = sample.mean - sample.threshold
        return [
            _estimate("exponential", ({"mean": excess}, stats.expon(scale=excess)), sample),
            _search("gamma", _gamma, "shape", (1e-4, 100 + 100 / spread**2), sample),
            _search("lognormal", _lognormal, "sdlog", (spread / 2, 10 * spread), sample),
            _search("weibull", _weibull, "shape", (0.02, 100 / spread), sample),
            _search("pareto", _pareto, "scale", (low / 1e4, high * 1e4), sample),
        ]


def _gamma(shape: float, sample: Sample) -> Member:
    """The scale makes E[Y | Y > x0] the mean of the claims."""

    def gap(log_scale: float) -> float:
        scale = np.exp(log_scale)
        cut = sample.threshold / scale
        tail = special.gammaincc(shape, cut)
        mean = shape * scale * special.gammaincc(shape + 1, cut) / tail if tail > 1e-300 else sample.threshold
        return mean - sample.mean

    scale = sample.mean / shape
    if sample.threshold:
        lowest = (sample.mean - sample.threshold) / max(shape, 1)
        scale = np.exp(_root(gap, np.log(lowest / 2), np.log(2 * scale)))
    return {"mean": shape * scale, "sd": np.sqrt(shape) * scale}, stats.gamma(shape, scale=scale)


def _lognormal(sdlog: float, sample: Sample) -> Member:
    """The meanlog makes E[log Y | Y > x0] the mean log of the claims."""
    meanlog = sample.mean_log
    if sample.threshold:
        excess = (sample.mean_log - np.log(sample.threshold)) / sdlog

        def gap(z: float) -> float:  # The mean excess of a standard normal over z, less that of the claims.
            return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)) - z - excess

        meanlog = np.log(sample.threshold) - sdlog * _root(gap, -excess - 1, 1 / excess + 1)
    return {"meanlog": meanlog, "sdlog": sdlog}, stats.lognorm(sdlog, scale=np.exp(meanlog))


def _weibull(shape: float, sample: Sample) -> Member:
    """scale^shape is the mean of y^shape - x0^shape, here in units of the largest claim against overflow."""
    unit = sample.values[-1]
    powers = (sample.values / unit) ** shape - (sample.threshold / unit) ** shape
    scale = unit * np.power(sample.average(powers), 1 / shape)
    return {"shape": shape, "scale": scale}, stats.weibull_min(shape, scale=scale)


def _pareto(scale: float, sample: Sample) -> Member:
    """1/shape is the mean of log((scale + y) / (scale + x0))."""
    shape = 1 / sample.average(np.log1p((sample.values - sample.threshold) / (scale + sample.threshold)))
    return {"shape": shape, "scale": scale}, stats.lomax(shape, scale=scale)


def _search(
    law: str, member: Callable[[float, Sample], Member], name: str, ends: tuple[float, float], sample: Sample
) -> Estimate:
    """Maximise over the log of one parameter: a grid first, then Brent's method round its best point."""

    def cost(log_value: float) -> float:
        return -_estimate(law, member(np.exp(log_value), sample), sample).log_likelihood / sample.n

    grid = np.linspace(np.log(ends[0]), np.log(ends[1]), _GRID)
    costs = np.array([cost(point) for point in grid])
    best = int(costs.argmin())
    left, right = max(best - 1, 0), min(best + 1, _GRID - 1)
    found = optimize.minimize_scalar(cost, bounds=grid[[left, right]], method="bounded", options={"xatol": 1e-9})
    point = found.x if found.fun < costs[best] - _FLAT else grid[best]

    if point in (grid[0], grid[-1]):
        fault = f"no maximum: the {name} runs to {'0' if point == grid[0] else 'infinity'}"
    elif not found.success or not np.isfinite([cost(point - 1e-3), cost(point + 1e-3)]).all():
        fault = "the search did not converge"
    else:
        fault = ""
    return _estimate(law, member(np.exp(point), sample), sample, fault)


def _estimate(law: str, member: Member, sample: Sample, fault: str = "") -> Estimate:
    parameters, distribution = member
    each = sample.average(distribution.logpdf(sample.values)) - distribution.logsf(sample.threshold)
    log_likelihood = float(sample.n * each) if np.isfinite(each) else -np.inf
    if not fault and not distribution.sf(sample.threshold) > _RAREST:
        fault = "next to no loss would reach the threshold"
    return Estimate(law, {key: float(value) for key, value in parameters.items()}, distribution, log_likelihood, fault)


def _root(gap: Callable[[float], float], low: float, high: float) -> float:
    """The root in a bracket, or NaN where rounding has spoilt the bracket."""
    return optimize.brentq(gap, low, high, xtol=1e-14) if gap(low) * gap(high) < 0 else np.nan
