"""A few tariff groups that stand in for many.

A group differs from the others only in its rate, which also sets its premiums. So whatever is found for a group is a
smooth function f of x, the square root of its rate, and a portfolio needs only the sum of weight * f(x) over its
groups. Gauss's rule gives n rates and weights for which that sum is exact whenever f is a polynomial of degree below
2n. That is as good as interpolating f between 2n groups, for n solves. The weights are positive, so the stand-ins are a
portfolio themselves, with the same mean rate.

Why the root: the rate itself would leave too few stand-ins among the low rates, where most drivers are, and its
logarithm too few among the high ones, which fill the upper classes.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats

_SAME_RATE = 1e-9  # a spread of x below this is rounding, and no further stand-in can be placed in it


class Groups(NamedTuple):
    """Tariff groups with distinct rates, from the lowest up."""

    rates: Floats
    weights: Floats  # above 0, with a sum of 1

    @classmethod
    def merged(cls, rates: Floats, weights: Floats) -> "Groups":
        """Groups with the same rate become one, and those with no weight are left out."""
        has_drivers = weights > 0
        distinct_rates, group = np.unique(rates[has_drivers], return_inverse=True)
        merged_weights = np.bincount(group, weights[has_drivers])
        return cls(distinct_rates, merged_weights / merged_weights.sum())

    def stand_ins(self, count: int) -> "Groups":
        """At most `count` groups that stand in for these.

        The nodes of Gauss's rule are the eigenvalues of "multiply by x" among the polynomials of degree below `count`.
        Its weights are the squared first entries of the eigenvectors.
        """
        if count >= self.rates.size:
            return self
        x = np.sqrt(self.rates)
        basis = _orthonormal_polynomials(x, self.weights, count)
        nodes, vectors = np.linalg.eigh((basis * x) @ basis.T)
        return Groups(nodes**2, vectors[0] ** 2)


def _orthonormal_polynomials(x: Floats, weights: Floats, count: int) -> Floats:
    """By (degree, point): each polynomial's values, times the root of the weight."""
    basis = np.sqrt(weights)[None, :]
    while len(basis) < count:
        following = x * basis[-1]
        for _ in range(2):  # the second pass removes what rounding left of the lower degrees
            following -= (basis @ following) @ basis
        length = np.linalg.norm(following)
        if length < _SAME_RATE:
            break
        basis = np.vstack([basis, following / length])
    return basis
