"""Two questions about a loss Y, which can be put to the loss that came or to its law:

    above(b) = 1{Y > b},    limited(theta, b) = (exp(theta min(Y, b)) - 1) / theta.

A jump of the martingale is linear in their answers, so one formula gives both the jump and its mean. The means
come from the law's survival function alone, by code that the solver does not share.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.limits import check_memory
from bmsim.model.loss_law import LossLaw

_SLICE_RATIO = 1.02
_THETAS = 64  # steps between the tabulated values of theta, where it varies
_LARGEST_EXPONENT = 700.0


class Loss(Protocol):
    def above(self, size: Floats) -> Floats: ...

    def limited(self, theta: Floats, size: Floats) -> Floats: ...

    def of(self, chosen: Ints | Bools) -> "Loss":
        """For only some of the points."""
        ...


class Realised(NamedTuple):
    losses: Floats

    def above(self, size: Floats) -> Floats:
        return (self.losses > size).astype(float)

    def limited(self, theta: Floats, size: Floats) -> Floats:
        return growth(theta, np.minimum(self.losses, size))

    def of(self, chosen: Ints | Bools) -> "Realised":
        return Realised(self.losses[chosen])


def growth(aversion: Floats | float, cost: Floats) -> Floats:
    """(exp(aversion cost) - 1) / aversion, which is the cost itself at an aversion of 0."""
    return np.expm1(aversion * cost) / aversion if np.any(aversion) else cost


class Expected:
    """E[limited] is the integral of exp(theta y) P(Y > y) up to b: tabulated on thin slices, and completed by
    Gauss's rule within the last. Where theta varies, the table's logarithm is interpolated by cubics."""

    def __init__(self, law: LossLaw, least_theta: float, most_theta: float) -> None:
        self.law, self.edges = law, _edges(law, most_theta)
        self.thetas = np.linspace(least_theta, most_theta, _THETAS + 1 if most_theta > least_theta else 1)
        check_memory(
            24.0 * self.edges.size * self.thetas.size, "the martingale's table of the loss law", "Sample plainly."
        )
        sizes, weights = _gauss(self.edges[:-1], self.edges[1:], 5)
        logs = law.log_survival(sizes)
        slices = [(weights * np.exp(theta * sizes + logs)).sum(axis=1) for theta in self.thetas]
        self.sums = np.c_[np.zeros(self.thetas.size), np.cumsum(slices, axis=1)]
        self.logs = np.log(self.sums.clip(min=1e-300))

    def above(self, size: Floats) -> Floats:
        return self.law.survival(size)

    def of(self, chosen: Ints | Bools) -> "Expected":
        return self

    def limited(self, theta: Floats, size: Floats) -> Floats:
        within = np.minimum(size, self.edges[-1])
        edge = np.searchsorted(self.edges, within, "right") - 1
        sizes, weights = _gauss(self.edges[edge], within, 2)
        last = (weights * np.exp(np.asarray(theta)[..., None] * sizes + self.law.log_survival(sizes))).sum(axis=-1)
        total = self._up_to(edge, theta) + last
        return total if self.thetas[-1] else np.where(size == math.inf, self.law.expectation, total)

    def _up_to(self, edge: Ints, theta: Floats) -> Floats:
        if self.thetas.size == 1:
            return self.sums[0, edge]
        place = (theta - self.thetas[0]) / (self.thetas[1] - self.thetas[0])
        k = place.astype(int).clip(1, _THETAS - 2)
        x, (a, b, c, d) = place - k, (self.logs[k + step, edge] for step in range(-1, 3))
        return np.exp(x * (x - 1) / 6 * ((2 - x) * a + (x + 1) * d) + (x + 1) * (x - 2) / 2 * ((x - 1) * b - x * c))


def _edges(law: LossLaw, theta: float) -> Floats:
    """Close together by size and by probability, with every atom among them."""
    by_size = law.unit * _SLICE_RATIO ** np.arange(-1200.0, 1400)
    tail = np.geomspace(1e-12, 1e-3, 100)
    by_rank = law.quantile(np.r_[tail, np.linspace(1e-3, 1 - 1e-3, 500), 1 - tail]) if law.atoms is None else law.atoms
    end = min(by_size[-1], law.support[1], _LARGEST_EXPONENT / theta if theta else math.inf)
    by_growth = np.arange(0, end, 0.25 / theta) if theta else 0.0
    return np.unique(np.r_[0.0, by_size, by_rank, by_growth, law.support].clip(max=end))


def _gauss(start: Floats, end: Floats, count: int) -> tuple[Floats, Floats]:
    nodes, weights = _RULES[count]
    half = ((end - start) / 2)[..., None]
    return start[..., None] + half * (1 + nodes), half * weights


_RULES = {count: np.polynomial.legendre.leggauss(count) for count in (2, 5)}
