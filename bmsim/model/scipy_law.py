"""Loss laws from scipy, whose moments and tail are found out by probing them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from bmsim.arrays import Floats
from bmsim.errors import silenced
from bmsim.model.loss_law import LossLaw, scipy_stats

_MAX_ATOMS = 1_000_000  # each is a node in the solver's table of the law
_LEAST_LOG_CHANCE = -700  # of an atom: a smaller chance underflows
_DOUBLINGS = 60  # of the median, at which the density is probed
_DOUBLINGS_FOR_A_POWER = 20  # further out, the rounding of rate * y would swamp the power
_FEWEST_PROBES = 4  # a density that underflows before so many doublings has a very light tail
_POWER_ROUNDING = 1e-6


class Tail(NamedTuple):
    """Far out, the density falls like exp(-rate y) / y^power."""

    rate: float
    power: float

    def has_moment(self, order: int) -> bool:
        return self.rate > 0 or self.power > order + 1 + _POWER_ROUNDING


_LIGHTER_THAN_ANY_EXPONENTIAL = Tail(rate=math.inf, power=0.0)


class ProbedLaw(LossLaw):
    """The base of a law that gives only its `distribution`. All else is read from that."""

    @cached_property
    def support(self) -> tuple[float, float]:
        lowest, highest = self.distribution.support()
        return float(lowest), float(highest)

    @cached_property
    def atoms(self) -> Floats | None:
        family = self.distribution.dist
        if not isinstance(family, scipy_stats().rv_discrete):
            return None
        lowest, highest = self.support
        if hasattr(family, "xk"):  # it lists its values, before any shift
            return family.xk - family.xk[0] + lowest
        values = lowest + np.arange(min(highest - lowest + 1, _MAX_ATOMS), dtype=float)
        return values[self.distribution.logpmf(values) > _LEAST_LOG_CHANCE]

    @cached_property
    def _inverse(self) -> Callable[[Floats], Floats]:
        return super()._inverse if self.atoms is None else self.distribution.ppf

    def quantile(self, probability: Floats) -> Floats:
        return np.maximum(super().quantile(probability), 0.0)  # a discrete ppf(0) lies below the support

    @cached_property
    def _tail(self) -> Tail:
        """As far out as scipy can compute the density."""
        if self.support[1] < math.inf:
            return _LIGHTER_THAN_ANY_EXPONENTIAL
        log_density = self.distribution.logpdf if self.atoms is None else self.distribution.logpmf
        sizes = 2.0 ** np.arange(_DOUBLINGS) * (self.distribution.median() or 1)
        with silenced():
            logs = log_density(sizes)
        computed = np.isfinite(logs)
        return _tail_through(sizes[computed], logs[computed])

    @cached_property
    def tail_rate(self) -> float:
        if self._tail.power > 1.01:  # clearly above 1, so E[exp(g Y)] is still finite at the rate itself
            return self._tail.rate * (1 + 1e-9)
        return self._tail.rate

    # For some laws scipy gives a finite moment that does not exist, so the tail has the last word.
    @cached_property
    def expectation(self) -> float:
        return _moment(self.distribution.mean) if self._tail.has_moment(1) else math.inf

    @cached_property
    def finite_variance(self) -> bool:
        return self._tail.has_moment(2) and _moment(self.distribution.var) < math.inf


class ScipyLaw(ProbedLaw):
    """Any frozen scipy distribution on the positive numbers."""

    frozen: Any

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if any(np.ndim(end) for end in self.frozen.support()):
            raise ValueError("this scipy law has arrays as parameters, so it is many laws. Give it plain numbers.")
        lowest = self.support[0]
        if not lowest >= 0:
            raise ValueError(f"losses must not be negative, but this law starts at {lowest}. Check its parameters.")
        if self.atoms is not None and self.atoms.size >= _MAX_ATOMS:
            raise ValueError(f"a discrete law may take {_MAX_ATOMS:,} values at most. Use a continuous one.")
        return self

    def to_data(self) -> Any:
        return self.frozen

    @cached_property
    def distribution(self) -> Any:
        return self.frozen


def _tail_through(sizes: Floats, logs: Floats) -> Tail:
    """From the logarithm of the density at sizes that double. Its slope settles only if the tail is exponential."""
    if sizes.size < _FEWEST_PROBES:
        return _LIGHTER_THAN_ANY_EXPONENTIAL
    slope_before, slope = (-np.diff(logs) / np.diff(sizes))[-2:]
    slack = min(30 / abs(logs[-1]), 0.1) + 1e-9  # for a power of up to about 30 that goes with the exponential
    if slope > (1 + slack) * slope_before:
        return _LIGHTER_THAN_ANY_EXPONENTIAL
    rate = float(slope) if slope > (1 - slack) * slope_before else 0.0
    k = min(sizes.size - 1, _DOUBLINGS_FOR_A_POWER) if rate else -1
    fall_by_the_power = logs[k - 1] - logs[k] - rate * sizes[k - 1]
    return Tail(rate, float(fall_by_the_power) / math.log(2))


def _moment(method: Callable[[], float]) -> float:
    with silenced():
        value = float(method())
    return value if value >= 0 else math.inf  # scipy marks some infinite moments with NaN
