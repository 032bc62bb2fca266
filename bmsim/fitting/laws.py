"""The loss laws that are fitted, each in two positive parameters (a, b).

For a fixed a, the sum of log f(y) over exact amounts needs only a few averages, and the likelihood
equation for such amounts gives b. So a search passes over the amounts once for each a.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from bmsim.arrays import Floats
from bmsim.fitting.sample import Points

Parameters = dict[str, float]
OfB = Callable[[float], float]


class Law(ABC):
    name: str
    searched: str | None  # The name of a; None for a law that has only b.

    @abstractmethod
    def parameters(self, a: float, b: float) -> Parameters:
        """In the keys of a scenario."""

    @abstractmethod
    def distribution(self, a: float, b: float) -> Any:
        """As a frozen scipy law, which is too slow to make at each step of a search."""

    @abstractmethod
    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        """log P(Y > amount), exact in both tails."""

    @abstractmethod
    def mean_log_density(self, points: Points, a: float) -> OfB:
        """The mean of log f(y) over the points."""

    @abstractmethod
    def best_b(self, points: Points, a: float) -> float:
        """The root of the likelihood equation for points that are seen from their threshold x0 upwards."""

    def ends(self, points: Points) -> tuple[float, float]:
        """The range of a beyond which the law has all but reached a limiting form."""
        return 1.0, 1.0


class Exponential(Law):
    """b is the mean."""

    name, searched = "exponential", None

    def parameters(self, a: float, b: float) -> Parameters:
        return {"mean": b}

    def distribution(self, a: float, b: float) -> Any:
        return stats.expon(scale=b)

    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        return -amounts / b

    def mean_log_density(self, points: Points, a: float) -> OfB:
        return lambda b: -np.log(b) - points.mean / b

    def best_b(self, points: Points, a: float) -> float:
        return points.mean - points.threshold


class Gamma(Law):
    """a is the shape, and b the scale."""

    name, searched = "gamma", "shape"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"mean": a * b, "sd": np.sqrt(a) * b}

    def distribution(self, a: float, b: float) -> Any:
        return stats.gamma(a, scale=b)

    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        below = special.gammainc(a, amounts / b)
        return np.where(below < 0.5, np.log1p(-below), np.log(special.gammaincc(a, amounts / b)))

    def mean_log_density(self, points: Points, a: float) -> OfB:
        return lambda b: a * (points.mean_log - np.log(b)) - points.mean / b - points.mean_log - special.gammaln(a)

    def best_b(self, points: Points, a: float) -> float:
        """It makes E[Y | Y > x0] the mean of the claims."""

        def gap(log_scale: float) -> float:
            scale = np.exp(log_scale)
            cut = points.threshold / scale
            tail = special.gammaincc(a, cut)
            mean = a * scale * special.gammaincc(a + 1, cut) / tail if tail > 1e-300 else points.threshold
            return mean - points.mean

        if not points.threshold:
            return points.mean / a
        lowest = (points.mean - points.threshold) / max(a, 1)
        return np.exp(_root(gap, np.log(lowest / 2), np.log(2 * points.mean / a)))

    def ends(self, points: Points) -> tuple[float, float]:
        return 1e-4, 100 + 100 / points.sd_log**2


class Lognormal(Law):
    """a is the sdlog, and b the median."""

    name, searched = "lognormal", "sdlog"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"meanlog": np.log(b), "sdlog": a}

    def distribution(self, a: float, b: float) -> Any:
        return stats.lognorm(a, scale=b)

    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        return special.log_ndtr(np.log(b / amounts) / a)

    def mean_log_density(self, points: Points, a: float) -> OfB:
        constant = points.mean_log + np.log(a * np.sqrt(2 * np.pi))
        return lambda b: -(points.sd_log**2 + (points.mean_log - np.log(b)) ** 2) / (2 * a**2) - constant

    def best_b(self, points: Points, a: float) -> float:
        """It makes E[log Y | Y > x0] the mean log of the claims."""
        if not points.threshold:
            return np.exp(points.mean_log)
        excess = (points.mean_log - np.log(points.threshold)) / a

        def gap(z: float) -> float:  # The mean excess of a standard normal over z, less that of the claims.
            return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)) - z - excess

        return points.threshold * np.exp(-a * _root(gap, -excess - 1, 1 / excess + 1))

    def ends(self, points: Points) -> tuple[float, float]:
        return points.sd_log / 2, 10 * points.sd_log


class Weibull(Law):
    """a is the shape, and b the scale. Powers are taken in units of the largest claim, against overflow."""

    name, searched = "weibull", "shape"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"shape": a, "scale": b}

    def distribution(self, a: float, b: float) -> Any:
        return stats.weibull_min(a, scale=b)

    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        return -((amounts / b) ** a)

    def mean_log_density(self, points: Points, a: float) -> OfB:
        unit = points.values.max()
        power = points.average((points.values / unit) ** a)
        return lambda b: np.log(a) + a * (points.mean_log - np.log(b)) - points.mean_log - power * (unit / b) ** a

    def best_b(self, points: Points, a: float) -> float:
        """b^a is the mean of y^a - x0^a."""
        unit = points.values.max()
        return unit * points.average((points.values / unit) ** a - (points.threshold / unit) ** a) ** (1 / a)

    def ends(self, points: Points) -> tuple[float, float]:
        return 0.02, 100 / points.sd_log


class Pareto(Law):
    """The Lomax form: a is the scale, and b the shape."""

    name, searched = "pareto", "scale"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"shape": b, "scale": a}

    def distribution(self, a: float, b: float) -> Any:
        return stats.lomax(b, scale=a)

    def log_survival(self, amounts: Floats, a: float, b: float) -> Floats:
        return -b * np.log1p(amounts / a)

    def mean_log_density(self, points: Points, a: float) -> OfB:
        logs = points.average(np.log1p(points.values / a))
        return lambda b: np.log(b / a) - (b + 1) * logs

    def best_b(self, points: Points, a: float) -> float:
        """1/b is the mean of log((a + y) / (a + x0))."""
        return 1 / points.average(np.log1p((points.values - points.threshold) / (a + points.threshold)))

    def ends(self, points: Points) -> tuple[float, float]:
        return points.values.min() / 1e4, points.values.max() * 1e4


LAWS = (Exponential(), Gamma(), Lognormal(), Weibull(), Pareto())


def _root(gap: Callable[[float], float], low: float, high: float) -> float:
    """The root in a bracket, or NaN where rounding has spoilt the bracket."""
    return optimize.brentq(gap, low, high, xtol=1e-14) if gap(low) * gap(high) < 0 else np.nan
