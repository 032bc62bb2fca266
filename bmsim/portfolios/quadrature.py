"""A mean over the mixing law, as a weighted sum over a few mixing factors: its *nodes*.

The mixing factor is written as a function of a standard normal number x, and x as

    x = centre + width * sinh(u / width).

The trapezoid rule in u converges very fast, and each halving of its step keeps all earlier nodes. The nodes crowd
around the centre, where drivers have enough losses to leave the best class, and the steady state changes most.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.portfolio import Mixing

# Fewer than 2 drivers in 1e8 lie outside this range of x. It reaches further up, since those drivers have most losses.
_NORMAL_RANGE = (-5.5, 7.0)
_CENTRE = 2.0  # of x: the worst few per cent of drivers, who fill the upper classes
_WIDTH = 1.5  # a smaller one crowds the nodes more around the centre, and leaves fewer for the tails
_COARSE_NODES = 17  # before any halving. Fewer are quicker, but the time steps are judged on these
_LEAST_FACTOR = 1e-12  # a gamma law of small shape would give 0, and a driver with no losses has other moves
# Without mixing, the efficiency is a central difference in the log claim rate, over this step. A longer step adds an
# error of its square, and a shorter one magnifies the error of the solves.
_NUDGE = 2e-3


class Quadrature(NamedTuple):
    """How finely the drivers of a portfolio are told apart, and each of them is solved."""

    node_halvings: int = 1  # of the spacing of the nodes
    step_halvings: tuple[int, ...] = (1,)  # of the time step, at points spread evenly from the first node to the last
    cap_rises: int = 0  # doublings of the cap on a driver's claim rate
    group_rung: int = 0  # on the ladder of how many tariff groups stand in for all
    miss_left: float = 0.0  # if above 0, a driver's solve stops once it has shrunk the miss of its guess to this share

    @property
    def checked_against(self) -> "Quadrature":
        """Half of the nodes. The error estimate holds for them too, since it is their distance from all."""
        return self._replace(node_halvings=self.node_halvings - 1)

    def step_halvings_by_node(self, count: int) -> Ints:
        """For so many nodes: in a straight line between those that are given, rounded up."""
        given = np.arange(len(self.step_halvings))
        places = np.arange(count) * given[-1] / max(count - 1, 1)
        return np.ceil(np.interp(places, given, self.step_halvings)).astype(int)


ROUGH = Quadrature(node_halvings=0, step_halvings=(0,), cap_rises=0, group_rung=0)


class MixingNodes(NamedTuple):
    factor: Floats
    weight: Floats  # in a mean over the drivers
    slope_weight: Floats  # in that mean's derivative with respect to the logarithm of all claim rates

    @property
    def unbiased_factor(self) -> Floats:
        """The factors, scaled by a hair so that their mean is exactly 1. Losses are counted with these."""
        return self.factor / (self.weight @ self.factor)


@lru_cache(maxsize=16)
def mixing_nodes(mixing: Mixing | None, halvings: int) -> MixingNodes:
    """The nodes after so many halvings. Without mixing, one has all the weight, and two beside it give the slope."""
    if mixing is None:
        return MixingNodes(
            factor=np.exp([-_NUDGE, 0, _NUDGE]),
            weight=np.array([0.0, 1.0, 0.0]),
            slope_weight=np.array([-0.5, 0, 0.5]) / _NUDGE,
        )
    low, high = np.arcsinh(np.subtract(_NORMAL_RANGE, _CENTRE) / _WIDTH)
    count = int((_COARSE_NODES - 1) * 2.0**halvings) + 1  # a halving of -1 leaves out every other node
    evenly_spaced = low + (high - low) * np.linspace(0, 1, count)
    normal = _CENTRE + _WIDTH * np.sinh(evenly_spaced)
    factor = mixing.factor(normal).clip(min=_LEAST_FACTOR)

    density = np.cosh(evenly_spaced) * np.exp(-(normal**2) / 2)
    weight = density / density.sum()
    score = mixing.score(factor)
    centred_score = score - weight @ score  # so that a constant has no slope at all
    return MixingNodes(factor, weight, weight * centred_score)
