"""What is known of the sizes of claims: each is a point or lies in an interval, and has a weight."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bmsim.arrays import Bools, Floats
from bmsim.fitting.thresholds import Thresholds

_ALIKE = 1e-6
_SPOTS = np.array([0.25, 0.75])  # Where in an interval the points that stand in for it lie.


def tally(weights: Floats, *columns: Floats) -> tuple[Floats, ...]:
    """Each distinct row of the columns once, in rising order, after the sum of its weights."""
    order = np.lexsort(columns[::-1])
    rows = [column[order] for column in columns]
    starts = np.flatnonzero(np.r_[True, np.any([row[1:] != row[:-1] for row in rows], axis=0)])
    return np.add.reduceat(weights[order], starts), *(row[starts] for row in rows)


@dataclass(frozen=True)
class ExactAmounts:
    """Amounts with their weights, and the threshold below which none is seen (0 for none)."""

    values: Floats
    weights: Floats
    threshold: float

    @cached_property
    def weight(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def mean(self) -> float:
        return self.average(self.values)

    @cached_property
    def mean_log(self) -> float:
        return self.average(np.log(self.values))

    @cached_property
    def sd_log(self) -> float:
        return np.sqrt(self.average((np.log(self.values) - self.mean_log) ** 2))

    def average(self, terms: Floats) -> float:
        """The mean over claims of a term given for each amount."""
        return np.sum(terms * self.weights) / self.weight


@dataclass(frozen=True)
class SizeSample:
    """Distinct observations in rising order. A point has `lower == upper`; a capped claim has no `upper`."""

    weights: Floats
    lower: Floats
    upper: Floats
    thresholds: Thresholds

    @classmethod
    def of(cls, lower: Floats, upper: Floats, weights: Floats, threshold: Floats | float = 0.0) -> Self:
        """`threshold` is one for all claims, or one for each."""
        thresholds = Thresholds.of(threshold, weights)
        weights, lower, upper = tally(weights, lower, upper)
        return cls(weights, lower, upper, thresholds)

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def has_spread(self) -> bool:
        return any(ends.max() > ends.min() * (1 + _ALIKE) for ends in (self.lower, self.upper))

    @cached_property
    def is_point(self) -> Bools:
        return self.lower == self.upper

    @cached_property
    def points(self) -> ExactAmounts:
        return ExactAmounts(self.lower[self.is_point], self.weights[self.is_point], self.thresholds.lowest)

    @cached_property
    def intervals(self) -> "SizeSample":
        rest = ~self.is_point
        return SizeSample(self.weights[rest], self.lower[rest], self.upper[rest], self.thresholds)

    @cached_property
    def stand_ins(self) -> ExactAmounts:
        """The points, and two more for each interval. Searches start from these, and no result rests on them."""
        lower, upper = self.intervals.lower, self.intervals.upper
        spots = lower + np.outer(_SPOTS, np.where(np.isinf(upper), lower, upper - lower))
        weights = np.r_[self.points.weights, np.tile(self.intervals.weights / len(_SPOTS), len(_SPOTS))]
        return ExactAmounts(np.r_[self.points.values, spots.ravel()], weights, self.thresholds.lowest)

    def share_surely_up_to(self, amounts: Floats) -> Floats:
        """The share of claims that are known to be at most each amount."""
        order = np.argsort(self.upper, kind="stable")
        return self._shares(self.weights[order])[np.searchsorted(self.upper[order], amounts, side="right")]

    def share_perhaps_below(self, amounts: Floats) -> Floats:
        """The share of claims that may be less than each amount."""
        return self._shares(self.weights)[np.searchsorted(self.lower, amounts, side="left")]

    def _shares(self, weights: Floats) -> Floats:
        return np.r_[0, np.cumsum(weights)] / self.n
