"""Bands of loss sizes, and a way to draw a size from each, however far out in the tail it lies.

The *tail* of a size y is P(Y > y).
"""

import math
from functools import cached_property

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.loss_law import LossLaw
from bmsim.simulation.martingale.integrals import LARGEST_SIZE

_FAR_TAIL = 2e-6  # below this, 1 - tail starts to lose digits, and a law's quantile function turns slow
_FAR_SIZES = 4000  # in the table that stands in for it. They give a size to five digits or more
# Bands also end at these tails, each a twentieth of the last. So a rare size never hides in a band behind a common one.
_EDGE_TAILS = np.exp(-3.0 * np.arange(1, 24))
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class TailSizes:
    """The inverse of a law's survival function."""

    def __init__(self, law: LossLaw) -> None:
        self.law = law

    def at(self, tail: Floats) -> Floats:
        """The sizes that are exceeded with these chances."""
        far = tail < _FAR_TAIL
        sizes = np.empty(tail.shape)
        sizes[~far] = self.law.quantile((1 - tail[~far]).clip(min=math.ulp(1.0)))
        if far.any():
            sizes[far] = self._far_sizes(-np.log(tail[far].clip(min=math.ulp(0.0))))
        return sizes

    def _far_sizes(self, rarity: Floats) -> Floats:
        """`rarity` is -log(tail). Against it, the logarithm of the size is smooth under every law without atoms."""
        atoms = self.law.atoms
        sizes, rarities = self._table
        if atoms is not None:
            return atoms[np.searchsorted(rarities, rarity, "right").clip(max=atoms.size - 1)]
        return np.exp(np.interp(rarity, rarities, np.log(sizes)))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Sizes in the far tail, and their rarities."""
        law = self.law
        if law.atoms is not None:
            return law.atoms, -law.log_survival(law.atoms)
        first = float(law.quantile(np.array([1 - _FAR_TAIL]))[0])
        # Two passes: the first only finds out how far the tail reaches.
        last = min(law.support[1], LARGEST_SIZE)
        for _ in range(2):
            sizes = np.geomspace(first, last, _FAR_SIZES)
            reached = max(int(np.count_nonzero(law.survival(sizes) > 0)), 1)
            last = sizes[min(reached, sizes.size - 1)]
        return sizes[:reached], -law.log_survival(sizes[:reached])


class SizeBands:
    """Band j holds the sizes above `edges[j]`, up to and with `edges[j + 1]`. The last ends where the law does.

    The edges are those given, and more where the law falls steeply.
    """

    def __init__(self, law: LossLaw, edges: Floats) -> None:
        self.sizes = TailSizes(law)
        edges = np.concatenate([[0.0, LARGEST_SIZE], edges, self.sizes.at(_EDGE_TAILS)])
        edges = np.unique(edges.clip(max=LARGEST_SIZE))
        tails = law.survival(edges)
        bands = max(int(np.count_nonzero(tails[:-1] > 0)), 1)
        self.edges = edges[: bands + 1]
        self.tails = tails[: bands + 1]
        self.chances = -np.diff(self.tails)

    def draw(self, uniforms: Floats, bands: int) -> tuple[Floats, Floats]:
        """The tails and the sizes of a loss from each of the first bands, by (uniform number, band).

        From band to band the number is shifted by the golden ratio. It stays uniform, and errors tend to cancel.
        """
        within = (uniforms[:, None] + _GOLDEN_RATIO * np.arange(bands)) % 1
        tails = self.tails[:bands] - within * self.chances[:bands]
        return tails, self.sizes.at(tails)
