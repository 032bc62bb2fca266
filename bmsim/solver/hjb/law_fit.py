"""Fitting a law of losses for the table of `survival.py`: knots, and a cubic for log P(Y > y) between each two."""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.loss_law import LossLaw

LOG_RANGE = 690.0  # exp overflows a little beyond this
LOG_ZERO = -1e300  # stands for log 0, and unlike minus infinity can be multiplied by 0

_FIRST_KNOTS = 1.25 ** np.arange(-125.0, 310)  # in mean losses, from 1e-12 to 1e30. They are halved where needed
_FARTHEST = 1e30  # mean losses
_SAMPLES = np.array([0.0, 0.25, 0.75, 1.0])  # Chebyshev's points, in an interval. The middle checks the fit
_TO_CUBIC = np.linalg.inv(np.vander(_SAMPLES, increasing=True)).T
_FIT = 1e-10  # the miss allowed in log P(Y > y): well below any tolerance
_STEEPEST_FALL = 0.5  # of that logarithm over an interval, for three Gauss points to integrate as well as that
_ROUGH = 0.01  # a cubic that still misses by more may swing wildly, and gives way to a constant
# Far out, many of scipy's laws are rounding noise, which halving would chase for ever.
_LOG_FAR_OUT = -14  # a chance of one in a million
_NARROWEST_FAR_OUT = 2e-3  # an interval there, against its size

_MOST_ATOMS = 50_000  # more make the table slow to build and to search, and lie too close to matter singly
_ATOMS_KEPT_APART = 10_000  # the largest, which lie far apart and weigh most


class LawFit(NamedTuple):
    knots: Floats
    cubics: Floats  # by (interval, power), in the share of the interval passed


def fit_law(law: LossLaw, theta: float) -> LawFit:
    """As far out as exp(theta y) P(Y > y) can be computed, and finely enough to integrate it."""
    reach = _FARTHEST * law.unit
    if theta:
        reach = min(reach, LOG_RANGE / theta)
    if law.atoms is None:
        return _continuous(law, theta, reach)
    return _discrete(law, law.atoms, theta, reach)


def _even_knots(theta: float, end: float) -> Floats:
    """Close enough for three Gauss points to integrate exp(theta y)."""
    return np.linspace(0, end, math.ceil(theta * end / _STEEPEST_FALL) + 2)


def _discrete(law: LossLaw, atoms: Floats, theta: float, reach: float) -> LawFit:
    """P(Y > y) is constant between atoms."""
    end = min(atoms[-1], reach)
    even = _even_knots(theta, end)
    knots = np.union1d(atoms[atoms <= end], even)
    areas = law.survival(knots[:-1]) * np.diff(knots)
    if knots.size > _MOST_ATOMS:  # pool the crowded atoms, keeping the area
        every = 1 + knots.size // _MOST_ATOMS
        pooled = np.concatenate([knots[:-_ATOMS_KEPT_APART:every], knots[-_ATOMS_KEPT_APART:]])
        pooled = np.union1d(pooled, even)
        areas = np.add.reduceat(areas, np.searchsorted(knots, pooled[:-1]))
        knots = pooled
    cubics = np.zeros((knots.size - 1, 4))
    with np.errstate(divide="ignore"):
        cubics[:, 0] = np.maximum(np.log(areas / np.diff(knots)), LOG_ZERO)
    return LawFit(knots, cubics)


def _continuous(law: LossLaw, theta: float, reach: float) -> LawFit:
    """Halve intervals until the cubics fit."""
    lowest, highest = law.support
    sizes = law.unit * _FIRST_KNOTS
    underflown = sizes[~(law.log_survival(sizes) > -LOG_RANGE)]
    end = min(highest, reach, underflown.min(initial=math.inf))
    knots = np.union1d(np.append(sizes, lowest).clip(max=end), _even_knots(theta, end))

    # The intervals that are still to be fitted.
    start = knots[:-1]
    width = np.diff(knots)
    fitted_starts = []
    fitted_cubics = []
    while start.size:
        logs = law.log_survival(start[:, None] + width[:, None] * np.append(_SAMPLES, 0.5))
        logs = np.fmax(logs, -2 * LOG_RANGE)  # finite, and still 0 after any factor exp(theta y)
        at_start, _, _, at_end, at_middle = logs.T
        cubics = logs[:, :4] @ _TO_CUBIC
        miss = np.abs(cubics @ 0.5 ** np.arange(4) - at_middle)
        rough = miss > _ROUGH
        cubics[rough] = 0
        cubics[rough, 0] = at_middle[rough]

        poor = (miss > _FIT) | (at_start - at_end > _STEEPEST_FALL)
        matters = (at_start > _LOG_FAR_OUT) & (np.exp(at_start) * width > _FIT * law.unit)
        still_wide = (width > _NARROWEST_FAR_OUT * start) & (start > 0)
        halve = poor & (matters | still_wide)
        fitted_starts.append(start[~halve])
        fitted_cubics.append(cubics[~halve])
        half = width[halve] / 2
        start = np.concatenate([start[halve], start[halve] + half])
        width = np.concatenate([half, half])

    starts = np.concatenate(fitted_starts)
    order = np.argsort(starts)
    return LawFit(np.append(starts[order], end), np.concatenate(fitted_cubics)[order])
