"""Claim rates that change. In state i at time t, losses arrive at the rate

    claims.rate * risk[i] * trend(t).

The product of the last two is the *rate factor*. A scenario without these keys has a factor of 1 everywhere.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel_part


class Trend(NamedTuple):
    """Points that are joined by straight lines. The factor is flat before the first and after the last."""

    times: Floats  # rising
    factors: Floats


def as_trend(points: Sequence[tuple[float, float]] | None) -> Trend:
    if points is None:
        points = [(0.0, 1.0)]
    times = np.array([time for time, _ in points])
    factors = np.array([factor for _, factor in points])
    return Trend(times, factors)


def trend_over(trend: Trend, times: Floats | float) -> Any:
    """`trend_at`, for arrays."""
    return np.interp(times, trend.times, trend.factors)


@kernel_part
def trend_at(trend: Trend, time: float) -> float:
    before = 0
    after = trend.times.size - 1
    if time >= trend.times[after]:
        return trend.factors[after]
    if time <= trend.times[before]:
        return trend.factors[before]
    while after - before > 1:
        middle = (before + after) // 2
        if trend.times[middle] <= time:
            before = middle
        else:
            after = middle
    passed = (time - trend.times[before]) / (trend.times[after] - trend.times[before])
    return trend.factors[before] + passed * (trend.factors[after] - trend.factors[before])


def corners_of(trend: Trend) -> Floats:
    """The times at which the slope changes. A constant trend has none."""
    slopes = np.diff(trend.factors) / np.diff(trend.times)
    slopes = np.concatenate([[0.0], slopes, [0.0]])
    return trend.times[np.diff(slopes) != 0]
