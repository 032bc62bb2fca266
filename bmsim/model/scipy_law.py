"""A loss law from scipy, whose moments and tail are found out by probing it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from bmsim.arrays import Floats
from bmsim.errors import silenced
from bmsim.model.loss_law import LossLaw, scipy_stats

_MAX_ATOMS = 1_000_000


class ScipyLaw(LossLaw):
    """Any frozen scipy distribution on the positive numbers."""

    frozen: Any

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if np.ndim(self.frozen.support()[0]) or np.ndim(self.frozen.support()[1]):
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

    @cached_property
    def support(self) -> tuple[float, float]:
        lowest, highest = self.frozen.support()
        return float(lowest), float(highest)

    @cached_property
    def atoms(self) -> Floats | None:
        if not isinstance(self.frozen.dist, scipy_stats().rv_discrete):
            return None
        lowest, highest = self.frozen.support()
        if hasattr(self.frozen.dist, "xk"):
            return self.frozen.dist.xk - self.frozen.dist.xk[0] + float(lowest)
        values = lowest + np.arange(min(highest - lowest + 1, _MAX_ATOMS), dtype=float)
        return values[self.frozen.logpmf(values) > -700]

    @cached_property
    def _inverse(self) -> Callable[[Floats], Floats]:
        return super()._inverse if self.atoms is None else self.frozen.ppf

    def quantile(self, probability: Floats) -> Floats:
        return np.maximum(super().quantile(probability), 0.0)  # a discrete ppf(0) lies below the support

    @cached_property
    def _tail(self) -> tuple[float, float]:
        """(r, a) such that the density falls like exp(-r y) / y^a, as far out as scipy can compute it."""
        if self.frozen.support()[1] < math.inf:
            return math.inf, 0.0
        log_density = self.frozen.logpdf if self.atoms is None else self.frozen.logpmf
        sizes = 2.0 ** np.arange(60) * (self.frozen.median() or 1)
        with silenced():
            logs = log_density(sizes)
        sizes, logs = sizes[np.isfinite(logs)], logs[np.isfinite(logs)]
        if sizes.size < 4:
            return math.inf, 0.0
        slopes = -np.diff(logs) / np.diff(sizes)
        slack = min(30 / abs(logs[-1]), 0.1) + 1e-9  # for the power that may go with an exponential
        if slopes[-1] > (1 + slack) * slopes[-2]:
            return math.inf, 0.0
        rate = float(slopes[-1]) if slopes[-1] > (1 - slack) * slopes[-2] else 0.0
        k = min(sizes.size - 1, 20) if rate else -1  # further out, rounding of r y would swamp the power
        return rate, float(logs[k - 1] - logs[k] - rate * sizes[k - 1]) / math.log(2)

    @cached_property
    def tail_rate(self) -> float:
        rate, power = self._tail
        return rate * (1 + 1e-9) if power > 1.01 else rate  # then the moment is still finite at the rate

    # For some laws scipy gives a finite moment that does not exist, so the tail has the last word.
    @cached_property
    def expectation(self) -> float:
        return _moment(self.frozen.mean) if self._tail > (0, 2 + 1e-6) else math.inf

    @cached_property
    def finite_variance(self) -> bool:
        return self._tail > (0, 3 + 1e-6) and _moment(self.frozen.var) < math.inf


def _moment(method: Callable[[], float]) -> float:
    with silenced():
        value = float(method())
    return value if value >= 0 else math.inf  # scipy marks some infinite moments with NaN
