"""The likelihood equations of the laws in `model.losses`, each in two positive parameters (a, b).

For a fixed a, the sum of log f(y) over exact amounts needs only a few averages, and the likelihood
equation for such amounts gives b. So a search passes over the amounts once for each a.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from bmsim.fitting.sample import ExactAmounts
from bmsim.model import losses
from bmsim.model.loss_law import LossLaw

Parameters = dict[str, float]
OfB = Callable[[float], float]


class Law(ABC):
    family: type[LossLaw]
    searched: str | None  # The name of a; None for a law that has only b.

    @property
    def name(self) -> str:
        return self.family.tag["law"]

    @abstractmethod
    def parameters(self, a: float, b: float) -> Parameters:
        """In the keys of a scenario."""

    def at(self, a: float, b: float) -> LossLaw:
        """The scenario's law. It is not checked, since a search also tries values that no scenario may have."""
        keys: dict[str, Any] = self.parameters(a, b)
        return self.family.model_construct(**keys)

    @abstractmethod
    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        """The mean of log f(y) over the points."""

    @abstractmethod
    def best_b(self, points: ExactAmounts, a: float) -> float:
        """The root of the likelihood equation for points that are seen from their threshold x0 upwards."""

    def ends(self, points: ExactAmounts) -> tuple[float, float]:
        """The range of a beyond which the law has all but reached a limiting form."""
        return 1.0, 1.0


class ExponentialLikelihood(Law):
    """b is the mean."""

    family = losses.Exponential
    searched = None

    def parameters(self, a: float, b: float) -> Parameters:
        return {"mean": b}

    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        return lambda b: -np.log(b) - points.mean / b

    def best_b(self, points: ExactAmounts, a: float) -> float:
        return points.mean - points.threshold


class GammaLikelihood(Law):
    """a is the shape, and b the scale."""

    family = losses.Gamma
    searched = "shape"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"mean": a * b, "sd": np.sqrt(a) * b}

    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        return lambda b: a * (points.mean_log - np.log(b)) - points.mean / b - points.mean_log - special.gammaln(a)

    def best_b(self, points: ExactAmounts, a: float) -> float:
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

    def ends(self, points: ExactAmounts) -> tuple[float, float]:
        return 1e-4, 100 + 100 / points.sd_log**2


class LognormalLikelihood(Law):
    """a is the sdlog, and b the median."""

    family = losses.Lognormal
    searched = "sdlog"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"meanlog": np.log(b), "sdlog": a}

    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        constant = points.mean_log + np.log(a * np.sqrt(2 * np.pi))
        return lambda b: -(points.sd_log**2 + (points.mean_log - np.log(b)) ** 2) / (2 * a**2) - constant

    def best_b(self, points: ExactAmounts, a: float) -> float:
        """It makes E[log Y | Y > x0] the mean log of the claims."""
        if not points.threshold:
            return np.exp(points.mean_log)
        excess = (points.mean_log - np.log(points.threshold)) / a

        def gap(z: float) -> float:  # The mean excess of a standard normal over z, less that of the claims.
            return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)) - z - excess

        return points.threshold * np.exp(-a * _root(gap, -excess - 1, 1 / excess + 1))

    def ends(self, points: ExactAmounts) -> tuple[float, float]:
        return points.sd_log / 2, 10 * points.sd_log


class WeibullLikelihood(Law):
    """a is the shape, and b the scale. Powers are taken in units of the largest claim, against overflow."""

    family = losses.Weibull
    searched = "shape"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"shape": a, "scale": b}

    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        unit = points.values.max()
        power = points.average((points.values / unit) ** a)
        return lambda b: np.log(a) + a * (points.mean_log - np.log(b)) - points.mean_log - power * (unit / b) ** a

    def best_b(self, points: ExactAmounts, a: float) -> float:
        """b^a is the mean of y^a - x0^a."""
        unit = points.values.max()
        return unit * points.average((points.values / unit) ** a - (points.threshold / unit) ** a) ** (1 / a)

    def ends(self, points: ExactAmounts) -> tuple[float, float]:
        return 0.02, 100 / points.sd_log


class ParetoLikelihood(Law):
    """The Lomax form: a is the scale, and b the shape."""

    family = losses.Pareto
    searched = "scale"

    def parameters(self, a: float, b: float) -> Parameters:
        return {"shape": b, "scale": a}

    def mean_log_density(self, points: ExactAmounts, a: float) -> OfB:
        logs = points.average(np.log1p(points.values / a))
        return lambda b: np.log(b / a) - (b + 1) * logs

    def best_b(self, points: ExactAmounts, a: float) -> float:
        """1/b is the mean of log((a + y) / (a + x0))."""
        return 1 / points.average(np.log1p((points.values - points.threshold) / (a + points.threshold)))

    def ends(self, points: ExactAmounts) -> tuple[float, float]:
        return max(points.values.min() / 1e4, np.finfo(float).tiny.item()), points.values.max() * 1e4


LAWS = (ExponentialLikelihood(), GammaLikelihood(), LognormalLikelihood(), WeibullLikelihood(), ParetoLikelihood())


def _root(gap: Callable[[float], float], low: float, high: float) -> float:
    """The root in a bracket, or NaN where rounding has spoilt the bracket."""
    return optimize.brentq(gap, low, high, xtol=1e-14) if gap(low) * gap(high) < 0 else np.nan
