"""Integrals of a loss law's survival function S, by code that the solver does not share:

    integral from 0 to b of exp(theta y) S(y) dy = E[exp(theta min(Y, b)) - 1] / theta.

At theta = 0 this is E[min(Y, b)]. The integral is tabulated on thin slices, and completed by Gauss's rule within the
last. These are the martingale's only sums whose error is not random. So each table has a `rough` twin, and
`blind_spots` counts the difference between the two as an error.
"""

import math

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.limits import check_memory
from bmsim.model.loss_law import LossLaw

LARGEST_SIZE = 1e150  # no amount in a scenario is larger
_LARGEST_EXPONENT = 700.0  # exp overflows at 710
_SMALLEST_EXPONENT = -745.0  # and gives 0 below this

# In mean losses. Slices of 2% run from 1e-10 to 1e12. Only powers of y go further, and slices of 25% do for those.
_THIN_SLICES = 1.02 ** np.arange(-1200.0, 1400)
_FAR_SLICES = _THIN_SLICES[-1] * 1.25 ** np.arange(1.0, 1500)
# Ranks at which slices also end, so that a narrow law is resolved wherever it lies.
_TAIL_RANKS = np.geomspace(1e-12, 1e-3, 100)
_RANKS = np.concatenate([_TAIL_RANKS, np.linspace(1e-3, 1 - 1e-3, 500), 1 - _TAIL_RANKS])
_FAR_RARITIES = np.arange(7, 100, 0.25)  # -log S, beyond those ranks: so S falls by less than a quarter over a slice
_GROWTH_A_SLICE = 0.25  # of theta y, at most
_THETA_STEPS = 64  # where theta varies with the discount. The error of the cubics falls with its fourth power
_ROUGH_REACH = 0.8  # a rough table ends at this share of the range, which shows whether the far end still counts

_WHOLE_SLICE_RULE = np.polynomial.legendre.leggauss(5)
_PART_OF_A_SLICE_RULE = np.polynomial.legendre.leggauss(2)  # is used at every point of every path, so it is short


class SurvivalIntegral:
    """For any theta between the least and the most. A `rough` one has half the slices and half the thetas."""

    def __init__(self, law: LossLaw, least_theta: float = 0.0, most_theta: float = 0.0, rough: bool = False) -> None:
        self.law = law
        self.edges = _slice_edges(law, most_theta, rough)
        if most_theta > least_theta:
            steps = _THETA_STEPS // 2 if rough else _THETA_STEPS
            self.thetas = np.linspace(least_theta, most_theta, steps + 1)
        else:
            self.thetas = np.array([least_theta])
        three_tables = 3 * 8.0 * self.edges.size * self.thetas.size
        check_memory(three_tables, "the martingale's table of the loss law", "Sample plainly.")

        sizes, weights = _gauss_points(self.edges[:-1], self.edges[1:], _WHOLE_SLICE_RULE)
        log_survival = law.log_survival(sizes)
        slices = np.array([(weights * np.exp(theta * sizes + log_survival)).sum(axis=1) for theta in self.thetas])
        self.below = np.pad(slices.cumsum(axis=1), [(0, 0), (1, 0)])  # by (theta, edge)
        self.log_below = np.log(self.below.clip(min=1e-300))
        self.above = np.append(slices[0, ::-1].cumsum()[::-1], 0.0)  # by edge, at the least theta

    def up_to(self, theta: Floats, size: Floats) -> Floats:
        """From 0 to each size."""
        edge, rest = self._from_last_edge(theta, size)
        total = self._up_to_edge(theta, edge) + rest
        if self.thetas[-1] == 0:
            return np.where(size == math.inf, self.law.expectation, total)
        return total

    def between(self, start: Floats, end: Floats) -> Floats:
        """At theta = 0. It keeps its digits far out in the tail, where `up_to` would lose them to a difference."""
        first, before_start = self._from_last_edge(np.zeros(1), start)
        last, before_end = self._from_last_edge(np.zeros(1), end)
        below, above = self.below[0], self.above
        whole_slices = np.where(above[first] < below[first], above[first] - above[last], below[last] - below[first])
        return whole_slices + before_end - before_start

    def beyond_the_table(self) -> float:
        """At theta = 0: the part of the mean that lies above the largest size. Only the heaviest tails have one."""
        if self.law.survival(LARGEST_SIZE) == 0:
            return 0.0
        return max(self.law.expectation - self.above[0], 0.0)

    def _from_last_edge(self, theta: Floats, size: Floats) -> tuple[Ints, Floats]:
        """The last edge below each size, and the integral from there on."""
        size = np.minimum(size, self.edges[-1])
        edge = np.searchsorted(self.edges, size, "right") - 1
        sizes, weights = _gauss_points(self.edges[edge], size, _PART_OF_A_SLICE_RULE)
        integrand = np.exp(theta[:, None] * sizes + self.law.log_survival(sizes))
        return edge, (weights * integrand).sum(axis=1)

    def _up_to_edge(self, theta: Floats, edge: Ints) -> Floats:
        """Between the tabulated thetas, the logarithm follows the cubic through the nearest four."""
        if self.thetas.size == 1:
            return self.below[0, edge]
        place = (theta - self.thetas[0]) / (self.thetas[1] - self.thetas[0])
        node = place.astype(int).clip(1, self.thetas.size - 3)
        x = place - node
        outer_pair = (2 - x) * self.log_below[node - 1, edge] + (x + 1) * self.log_below[node + 2, edge]
        inner_pair = (x - 1) * self.log_below[node, edge] - x * self.log_below[node + 1, edge]
        return np.exp(x * (x - 1) / 6 * outer_pair + (x + 1) * (x - 2) / 2 * inner_pair)


def _slice_edges(law: LossLaw, theta: float, rough: bool) -> Floats:
    """Close together by size, by rank and by the growth of exp(theta y), with every jump of S among them."""
    with np.errstate(over="ignore"):
        by_size = (law.unit * np.concatenate([_THIN_SLICES, _FAR_SLICES])).clip(max=LARGEST_SIZE)
    end = _end_of_range(law, theta, by_size, rough)
    smooth = [by_size]
    if law.atoms is None:
        smooth.append(law.quantile(_RANKS))
        rarities = (-law.log_survival(by_size)).clip(max=-_SMALLEST_EXPONENT)
        smooth.append(np.interp(_FAR_RARITIES, rarities, by_size))
    if theta:
        smooth.append(np.arange(0, min(end, _LARGEST_EXPONENT / theta), _GROWTH_A_SLICE / theta))
    if rough:
        smooth = [edges[::2] for edges in smooth]
    jumps = np.empty(0) if law.atoms is None else law.atoms
    edges = np.concatenate([[0.0, end], law.support, jumps, *smooth])
    return np.unique(edges.clip(max=end))


def _end_of_range(law: LossLaw, theta: float, sizes: Floats, rough: bool) -> float:
    """The first of these sizes at which the integrand has vanished, or the last before it would overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        exponent = theta * sizes + law.log_survival(sizes)
    if (overflows := np.flatnonzero(exponent > _LARGEST_EXPONENT)).size:
        return float(min(sizes[overflows[0] - 1], law.support[1]))
    alive = np.flatnonzero(exponent > _SMALLEST_EXPONENT)
    end = sizes[min(alive.max(initial=0) + 1, sizes.size - 1)]
    if law.support[1] < math.inf or law.atoms is not None:
        return float(min(end, law.support[1]))
    return float(_ROUGH_REACH * end if rough else end)


def _gauss_points(start: Floats, end: Floats, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The sizes and the weights, by (interval, point)."""
    nodes, weights = rule
    half_width = ((end - start) / 2)[:, None]
    return start[:, None] + half_width * (1 + nodes), half_width * weights
