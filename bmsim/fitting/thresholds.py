"""The amounts below which claims are not seen. All claims may share one, or each may have its own deductible.

Let a share p of the claims have the threshold x, and let S be the survival function of a loss. Each of those claims
stands for 1 / S(x) losses. So the share of all losses that is reported, and the law of a reported claim, are

    1 / sum of p / S(x),        F(y) = sum over x <= y of p (1 - S(y) / S(x)).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from bmsim.arrays import Floats


@dataclass(frozen=True)
class Thresholds:
    """The distinct thresholds in rising order, and the share of the claims that has each."""

    values: Floats
    shares: Floats

    @classmethod
    def of(cls, thresholds: Floats | float, weights: Floats) -> Self:
        """From one for all claims, or from one for each."""
        if np.ndim(thresholds) == 0:
            return cls(np.array([thresholds], dtype=float), np.ones(1))
        values, places = np.unique(thresholds, return_inverse=True)
        claims = np.bincount(places, weights)
        return cls(values, claims / claims.sum())

    @property
    def lowest(self) -> float:
        return float(self.values[0])

    @property
    def hide_losses(self) -> bool:
        return bool(self.values[-1] > 0)

    @property
    def differ(self) -> bool:
        return self.values.size > 1

    def log_reported_share(self, log_survival: Floats) -> float:
        """From log S at each threshold."""
        return -float(special.logsumexp(self._log_losses(log_survival)))

    def unevenness(self, log_survival: Floats) -> float:
        """The variance of 1 / S(x) among claims, over its squared mean. Which claims occur adds so much noise."""
        relative = np.exp(self.log_reported_share(log_survival) - log_survival)
        return float(self.shares @ (relative - 1) ** 2)

    def distribution(self, law: Any, amounts: Floats) -> Floats:
        """F at amounts from the lowest threshold up, for a frozen scipy law."""
        claims, log_losses = self._up_to_each(law)
        last_passed = np.searchsorted(self.values, amounts, side="right") - 1
        return claims[last_passed] - np.exp(law.logsf(amounts) + log_losses[last_passed])

    def quantiles(self, law: Any, shares: Floats) -> Floats:
        """The inverse of F. Between two thresholds, F(y) = share can be solved for S(y)."""
        claims, log_losses = self._up_to_each(law)
        last_passed = np.searchsorted(self.distribution(law, self.values)[1:], shares, side="right")
        return law.isf((claims[last_passed] - shares) * np.exp(-log_losses[last_passed]))

    def _up_to_each(self, law: Any) -> tuple[Floats, Floats]:
        """The sum of p, and the log of the sum of p / S(x), over the thresholds up to each."""
        return np.cumsum(self.shares), np.logaddexp.accumulate(self._log_losses(law.logsf(self.values)))

    def _log_losses(self, log_survival: Floats) -> Floats:
        return np.log(self.shares) - log_survival
