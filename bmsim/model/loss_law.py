"""What the solver and the simulator ask of the law of the size Y of a loss."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bmsim.arrays import Floats
from bmsim.errors import silenced
from bmsim.model.schema import Part

_FAR_TAIL = 1e-6  # beyond this probability the exact quantile function replaces the fast one


class LossLaw(Part):
    @cached_property
    def distribution(self) -> Any:
        """The law as a frozen scipy distribution."""
        raise NotImplementedError

    @cached_property
    def atoms(self) -> Floats | None:
        """The values of a discrete law, in order."""
        return None

    @cached_property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @cached_property
    def expectation(self) -> float:
        raise NotImplementedError

    @cached_property
    def finite_variance(self) -> bool:
        return True

    @cached_property
    def tail_rate(self) -> float:
        """E[exp(g Y)] is finite for g below this, and infinite from it on."""
        return 0.0

    @cached_property
    def unit(self) -> float:
        """The money unit of tolerances: the mean loss, or the median if the mean is infinite."""
        return self.expectation if self.expectation < math.inf else float(self.quantile(np.array([0.5]))[0])

    def survival(self, size: ArrayLike) -> Floats:
        """P(Y > size)."""
        return np.exp(self.log_survival(size))

    def log_survival(self, size: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._log_survival(np.asarray(size, dtype=float)))

    def _log_survival(self, size: Floats) -> Floats:
        return self.distribution.logsf(size)

    def draw(self, generator: Any, count: int) -> Floats:
        """`generator` has the methods `random`, `exponential`, `normal`, `lognormal` and `gamma` of NumPy's."""
        return self.quantile(generator.random(count))

    def quantile(self, probability: Floats) -> Floats:
        """The inverse of the distribution function on [0, 1), fast enough to draw losses with."""
        sizes = self._inverse(probability)
        far = np.flatnonzero(np.abs(probability - 0.5) > 0.5 - _FAR_TAIL)
        if far.size:
            sizes[far] = self.distribution.ppf(probability[far])
        return sizes

    @cached_property
    def _inverse(self) -> Callable[[Floats], Floats]:
        """A polynomial inverse where it proves accurate: many of scipy's search for each root."""
        sampling = scipy_stats().sampling
        law, probes = self.distribution, np.linspace(_FAR_TAIL, 1 - _FAR_TAIL, 201)
        try:
            with silenced():
                inverse = sampling.NumericalInversePolynomial(law, center=law.median(), u_resolution=1e-12).ppf
        except (sampling.UNURANError, ValueError):
            return law.ppf
        return inverse if np.abs(law.cdf(inverse(probes)) - probes).max() < 1e-10 else law.ppf

    def infinite_moment(self, aversion: float, power: int = 1) -> bool:
        """Whether E[exp(aversion Y)^power] is infinite; at aversion 0, whether E[Y^power] is."""
        if aversion > 0:
            return power * aversion >= self.tail_rate * (1 - 1e-12)
        return self.expectation == math.inf if power == 1 else not self.finite_variance


def scipy_stats() -> Any:
    import scipy.stats.sampling

    return scipy.stats


def scipy_special() -> Any:
    import scipy.special

    return scipy.special
