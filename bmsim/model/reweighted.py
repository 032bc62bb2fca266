"""A law of sizes that is another one with more or fewer losses of some sizes. `calibrate` writes these.

    density(y) = factor(y) * the base's density(y) / total

The factor is given at some sizes, and is flat beyond them. Between them it is a straight line in v, the base's chance
of a larger loss. So P(Y > y) is the area under the factor from 0 to v, over the total area: a parabola in v, which
is as easy to invert as to compute.
"""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from bmsim.arrays import Floats
from bmsim.model.loss_law import LossLaw, scipy_stats
from bmsim.model.schema import KeyFault, NonNegative, Positive

_MOST_SIZES = 10_000  # each is a kink, around which the solver's table of the law needs more knots
# The mean is a sum over stretches of sizes, each short enough for Gauss's rule to be exact to rounding: it spans at
# most a quarter of its size, and a 64th of the base's losses. The smallest ends at 2e-10 of the largest size.
_GAUSS_POINTS = 8
_SIZE_EDGES = 1.25 ** -np.arange(100.0)
_RANK_EDGES = np.arange(1, 64) / 64
_BELOW_ONE = math.nextafter(1.0, 0.0)


def _continuous_law(value: Any) -> LossLaw:
    from bmsim.model.losses import as_loss_law  # which lists this law too

    law = as_loss_law(value)
    if law.atoms is not None:
        raise ValueError("must be a continuous law. To reweight an empirical one, give it `weights`.")
    return law


class FactorCurve(NamedTuple):
    """The factor against v, at knots from v = 0 to v = 1. Areas are shares of the total."""

    chances: Floats
    factors: Floats
    slopes: Floats  # from each knot to the next
    areas: Floats  # up to each knot
    total: float  # of the factors as they were given


class Reweighted(LossLaw):
    """The law `base`, with its density multiplied by `factors` at `sizes`. A size that stands twice is a jump."""

    tag: ClassVar = {"law": "reweighted"}
    base: Annotated[LossLaw, PlainValidator(_continuous_law)]
    sizes: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=_MOST_SIZES)]
    factors: tuple[Positive, ...]

    @model_validator(mode="after")
    def _a_factor_at_each_size(self) -> Self:
        if len(self.factors) != len(self.sizes):
            raise KeyFault("factors", f"has {len(self.factors)} entries for {len(self.sizes)} sizes. Give one each.")
        if (np.diff(self.sizes) < 0).any():
            raise KeyFault("sizes", "must be in rising order.")
        return self

    @cached_property
    def curve(self) -> FactorCurve:
        chances = np.concatenate([[0.0], self.base.survival(self.sizes[::-1]), [1.0]])
        given = np.array([self.factors[-1], *self.factors[::-1], self.factors[0]])
        widths = np.diff(chances)
        areas = np.concatenate([[0.0], np.cumsum(widths * (given[:-1] + given[1:]) / 2)])
        total = float(areas[-1])
        # A stretch too narrow to divide by holds no losses to speak of.
        slopes = np.divide(np.diff(given), widths, out=np.zeros(widths.size), where=widths > 1e-150)
        return FactorCurve(chances, given / total, slopes / total, areas / total, total)

    @cached_property
    def support(self) -> tuple[float, float]:
        return self.base.support

    @cached_property
    def finite_variance(self) -> bool:
        return self.base.finite_variance

    @cached_property
    def tail_rate(self) -> float:
        return self.base.tail_rate

    @cached_property
    def expectation(self) -> float:
        """Beyond the last size, P(Y > y) is a multiple of the base's. So only the rest needs to be integrated."""
        tail_factor = self.curve.factors[0]
        last = self.sizes[-1]
        edges = np.concatenate([[0.0], self.sizes, self.support, last * _SIZE_EDGES, self.base.quantile(_RANK_EDGES)])
        edges = np.unique(edges.clip(max=last))
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        half_widths = np.diff(edges)[:, None] / 2
        sizes = edges[:-1, None] + half_widths * (1 + nodes)
        rest = self.survival(sizes) - tail_factor * self.base.survival(sizes)
        return float(tail_factor * self.base.expectation + (half_widths * weights * rest).sum())

    def _log_survival(self, size: Floats) -> Floats:
        curve = self.curve
        base_log = self.base.log_survival(size)
        chance = np.exp(base_log)
        knot = _knot_below(curve.chances, chance)
        beyond = chance - curve.chances[knot]
        area = curve.areas[knot] + beyond * (curve.factors[knot] + curve.slopes[knot] * beyond / 2)
        in_the_tail = base_log + math.log(curve.factors[0])  # which keeps its digits where the chance underflows
        return np.where(size > self.sizes[-1], in_the_tail, np.log(area)).clip(max=0)

    def quantile(self, probability: Floats) -> Floats:
        base_probability = 1 - self._base_chance(1 - probability)
        return self.base.quantile(base_probability.clip(0, _BELOW_ONE))

    def _base_chance(self, chance: Floats) -> Floats:
        """The base's chance of a larger loss, at the size at which this law has this one."""
        curve = self.curve
        knot = _knot_below(curve.areas, chance)
        area = chance - curve.areas[knot]
        first_factor = curve.factors[knot]
        last_factor = np.sqrt((first_factor**2 + 2 * curve.slopes[knot] * area).clip(min=0))
        return curve.chances[knot] + 2 * area / (first_factor + last_factor)

    @cached_property
    def distribution(self) -> Any:
        law = self

        class ReweightedForScipy(scipy_stats().rv_continuous):  # type: ignore[misc]
            def _sf(self, size: Floats) -> Floats:
                return law.survival(size)

            def _cdf(self, size: Floats) -> Floats:
                return -np.expm1(law.log_survival(size))

            def _pdf(self, size: Floats) -> Floats:
                factor = np.interp(law.base.survival(size), law.curve.chances, law.curve.factors)
                return factor * law.base.distribution.pdf(size)

            def _isf(self, chance: Floats) -> Floats:
                return law.base.distribution.isf(law._base_chance(chance))

            def _ppf(self, probability: Floats) -> Floats:
                return law.quantile(probability)

        lowest, highest = self.support
        return ReweightedForScipy(a=lowest, b=highest, name="reweighted")()


def _knot_below(knots: Floats, values: Floats) -> Any:
    """The knot that begins the stretch in which each value lies."""
    return (np.searchsorted(knots, values, "right") - 1).clip(0, knots.size - 2)
