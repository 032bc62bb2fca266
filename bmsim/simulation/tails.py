"""What a policy risks, from sums that merge. For a share P of the paths, terminal wealth W and least wealth L:

    tail_quantile    q, the least wealth with P(W <= q) >= P
    tail_mean        q - E[(q - W)+] / P, which is the mean of the worst share P, also where W has an atom at q
    ruin             P(L < a given level)

An error in q changes `tail_mean` only in second order, so its standard error is that of the mean of (q - W)+, over P.
That of q comes from the error s of the share of paths below it: the sample's quantiles at P - 1.96 s and P + 1.96 s
bound a 95% interval, whatever the law of W is.

No path is kept. Wealth goes into a histogram whose bins are narrowest at a pilot's guess of q, and widen in step with
their distance from it. So a good guess gives sharp bins, and the worst guess still leaves q within the histogram.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel

# A bin is at most 1/128 of its distance from the guess. That adds to the error of q only from a billion paths on.
_BITS_KEPT = 7
# In mean losses. Within the first distance all bins are equally narrow, and beyond the second there is only one.
_NEAR = 2.0**-12
_FAR = 2.0**28
# Positive floats are in the order of their bits. So a bin's number is a float's power of 2 and its first digits.
_BITS_DROPPED = 52 - _BITS_KEPT
_NEAREST_BIN = int(np.float64(_NEAR).view(np.int64) >> _BITS_DROPPED)
_BINS_A_SIDE = int(np.float64(_FAR).view(np.int64) >> _BITS_DROPPED) - _NEAREST_BIN + 1
_DISTANCES = ((_NEAREST_BIN + np.arange(_BINS_A_SIDE + 1)) << _BITS_DROPPED).view(float) - _NEAR
_EDGES = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])  # bin k lies between edges k and k + 1
_COUNT, _SUM, _SQUARES = range(3)  # the columns of a histogram

_Z = 1.959963984540054  # standard errors to each side of a 95% interval
_ROUNDING = 1e-9  # relative. Wealth that only touches the level of ruin must not fall below it by rounding


class Risks(NamedTuple):
    """What is asked for."""

    tail: float | None = None
    ruin_below: float | None = None


NO_RISKS = Risks()


def _standard_error(total: float, squares: float, replicates: int) -> float:
    """Of the mean of the replicates, from their sum and the sum of their squares."""
    variance = np.maximum(squares - total * total / replicates, 0) / (replicates - 1)
    return float(np.sqrt(variance / replicates))


class RuinCount:
    """Sums over replicates of the share of their paths that are ruined."""

    def __init__(self, level: float, unit: float) -> None:
        self.level = level - _ROUNDING * (unit + abs(level))
        self.total = 0.0
        self.squares = 0.0

    def add(self, least_wealth: Floats) -> None:
        ruined = np.count_nonzero(least_wealth < self.level)
        self.total += ruined
        self.squares += ruined

    def merge(self, other: "RuinCount") -> None:
        self.total += other.total
        self.squares += other.squares

    def make_one_replicate(self, paths: int) -> None:
        self.total /= paths
        self.squares = self.total**2

    def columns(self, replicates: int) -> dict[str, float]:
        return {"ruin": self.total / replicates, "ruin_se": _standard_error(self.total, self.squares, replicates)}


class TailHistogram:
    """Wealth is held as its distance from the `guess`, in mean losses."""

    def __init__(self, share: float, guess: float, unit: float) -> None:
        self.share = share
        self.guess = guess
        self.unit = unit
        self.bins = np.zeros((2 * _BINS_A_SIDE, 3))
        # If replicates are sets of paths: the sums over them of the squares of their `_below_edges`.
        self.replicate_squares: Floats | None = None

    def add(self, wealth: Floats) -> None:
        _add_to_bins(self.bins, wealth, self.guess, self.unit)

    def merge(self, other: "TailHistogram") -> None:
        self.bins += other.bins
        if self.replicate_squares is None:
            self.replicate_squares = other.replicate_squares
        else:
            self.replicate_squares = self.replicate_squares + other.replicate_squares

    def make_one_replicate(self, paths: int) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self.replicate_squares = (self._below_edges() / paths) ** 2

    def columns(self, replicates: int) -> dict[str, float]:
        """Also `tail_carriers`: about how many paths carry the variance of `tail_mean`."""
        counts = self.bins[:, _COUNT]
        paths = counts.sum()
        k = self._bin_at(self.share)
        quantile = self._mean_of(k)
        shortfall = quantile * counts[:k].sum() - self.bins[:k, _SUM].sum()

        share_errors, shortfall_errors = self._errors_at([k, k + 1], replicates)
        shares_below = np.array([counts[:k].sum(), counts[: k + 1].sum()]) / paths
        nearer_edge = np.abs(shares_below - self.share).argmin()  # they are far apart if the bin holds an atom
        reach = _Z * max(share_errors[nearer_edge], 1 / paths)
        low = self._mean_of(self._bin_at(self.share - reach))
        high = self._mean_of(self._bin_at(self.share + reach))
        quantile_error = max(quantile - low, high - quantile) / _Z  # beside an atom the interval is lopsided

        # The paths of q's bin all count as its mean.
        spread = math.sqrt(max(self.bins[k, _SQUARES] / counts[k] - quantile**2, 0))
        part_of_tail = min(counts[k] / paths / self.share, 1)
        return {
            "tail_quantile": self.guess + self.unit * quantile,
            "tail_quantile_se": self.unit * math.hypot(quantile_error, spread),
            "tail_mean": self.guess + self.unit * (quantile - shortfall / paths / self.share),
            "tail_mean_se": self.unit * math.hypot(shortfall_errors[0] / self.share, spread * part_of_tail),
            "tail_carriers": self._carriers(k, quantile),
        }

    def _bin_at(self, share: float) -> int:
        counted = self.bins[:, _COUNT].cumsum()
        rank = math.ceil(share * counted[-1] * (1 - 1e-15))  # so that 0.07 of 100 paths are 7, and not 8
        return int(np.searchsorted(counted, np.clip(rank, 1, counted[-1])))

    def _mean_of(self, k: int) -> float:
        return self.bins[k, _SUM] / self.bins[k, _COUNT]

    def _below_edges(self) -> Floats:
        """For each edge e, two sums over the paths: of 1 if W < e, and of (e - W)+."""
        count = np.concatenate([[0.0], self.bins[:, _COUNT].cumsum()])
        total = np.concatenate([[0.0], self.bins[:, _SUM].cumsum()])
        return np.array([count, _EDGES * count - total])

    def _errors_at(self, edges: list[int], replicates: int) -> tuple[list[float], list[float]]:
        """The standard errors of the means of `_below_edges`, at these edges."""
        paths_a_replicate = self.bins[:, _COUNT].sum() / replicates
        totals = self._below_edges() / paths_a_replicate
        share_errors = []
        shortfall_errors = []
        for edge in edges:
            if self.replicate_squares is None:
                count, total, squares = self.bins[:edge].sum(axis=0)
                share_squares = count
                shortfall_squares = _EDGES[edge] ** 2 * count - 2 * _EDGES[edge] * total + squares
            else:
                share_squares, shortfall_squares = self.replicate_squares[:, edge]
            share_errors.append(_standard_error(totals[0, edge], share_squares, replicates))
            shortfall_errors.append(_standard_error(totals[1, edge], shortfall_squares, replicates))
        return share_errors, shortfall_errors

    def _carriers(self, k: int, quantile: float) -> float:
        """(sum of d^2)^2 / sum of d^4, where d is a path's shortfall from the quantile."""
        below = self.bins[:k][self.bins[:k, _COUNT] > 0]
        shortfalls = quantile - below[:, _SUM] / below[:, _COUNT]
        if shortfalls.max(initial=0) <= _ROUNDING:  # the whole tail is one atom
            return math.inf
        counts = below[:, _COUNT]
        return float((counts @ shortfalls**2) ** 2 / (counts @ shortfalls**4))


@kernel
def _add_to_bins(bins: Floats, wealth: Floats, guess: float, unit: float) -> None:
    for p in range(wealth.size):
        offset = (wealth[p] - guess) / unit
        distance = abs(offset) + _NEAR
        distance = distance if distance < _FAR else _FAR  # unlike `min`, this also keeps a NaN within the bins
        steps = (np.float64(distance).view(np.int64) >> _BITS_DROPPED) - _NEAREST_BIN
        k = np.uint64(_BINS_A_SIDE + steps if offset >= 0 else _BINS_A_SIDE - 1 - steps)
        bins[k, _COUNT] += 1
        bins[k, _SUM] += offset
        bins[k, _SQUARES] += offset * offset
