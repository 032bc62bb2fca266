"""The loss law as a table that kernels can integrate. All that the claim terms need of it is

    L(theta, b) = integral over [0, b] of exp(theta y) P(Y > y) dy,

since E[exp(theta min(Y, b))] = 1 + theta L. Between knots log P(Y > y) is a cubic, which is exact for
discrete laws. With interest theta changes over time; L is then summed from its power series in theta,
whose terms are all positive.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.limits import check_memory
from bmsim.model.loss_law import LossLaw

_LOG_RANGE = 690.0  # exp overflows a little beyond this
_NEVER = -1e300  # stands for log 0
_MOST_ATOMS = 50_000
_BUCKET_BITS = 46  # dropping these of a float's bits leaves 64 buckets to each doubling
_SAMPLES = np.array([0.0, 0.25, 0.75, 1.0])
_TO_CUBIC = np.linalg.inv(np.vander(_SAMPLES, increasing=True)).T
_GAUSS_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


class Survival(NamedTuple):
    knots: Floats
    cubics: Floats  # log P(Y > y) on each interval, in the share of the interval passed
    series: Floats  # L(theta, knot) = sum over n of series[knot, n] (theta / top_theta)^n
    top_theta: float
    end_log: float  # log P(Y > last knot); beyond it the hazard rate is taken as constant
    end_hazard: float
    tail_rate: float
    mean: float
    first_bucket: int
    buckets: Ints  # the last knot at or below the start of each bucket of sizes


@lru_cache(maxsize=4)
def tabulate(law: LossLaw, top_theta: float = 0.0, theta_varies: bool = False) -> Survival:
    reach = min(1e30 * law.unit, _LOG_RANGE / top_theta if top_theta else math.inf)
    if law.atoms is None:
        knots, cubics = _continuous(law, top_theta, reach)
        end_hazard = -float(cubics[-1] @ np.arange(4)) / (knots[-1] - knots[-2])
    else:
        knots, cubics = _discrete(law, law.atoms, top_theta, reach)
        end_hazard = 0.0
    most = top_theta * knots[-1]
    terms = int(_terms_needed(most)) if top_theta and theta_varies else 1
    check_memory(8 * knots.size * terms, "the table of the loss law", "Lower the risk aversion.")
    series = _series(knots, cubics, top_theta, terms)
    end_log = float(law.log_survival(knots[-1]))
    bounded = law.atoms is None and knots[-1] >= law.support[1]
    if bounded or not end_log + most > (-_LOG_RANGE if law.atoms is None else -100):  # nothing that counts lies beyond
        end_log = _NEVER
    tail = end_log, float(end_hazard), float(law.tail_rate), law.expectation
    return Survival(knots, cubics, series, float(top_theta), *tail, *_buckets(knots))


def _buckets(knots: Floats) -> tuple[int, Ints]:
    first, last = knots[[1, -1]].view(np.int64) >> _BUCKET_BITS
    starts = (np.arange(first + 1, last + 2) << _BUCKET_BITS).view(float)
    return int(first), np.r_[0, np.searchsorted(knots, starts, "right") - 1]


def _even_knots(theta: float, end: float) -> Floats:
    """Close enough for three Gauss points to integrate exp(theta y)."""
    return np.linspace(0, end, math.ceil(2 * theta * end) + 2)


def _discrete(law: LossLaw, atoms: Floats, theta: float, reach: float) -> tuple[Floats, Floats]:
    end = min(atoms[-1], reach)
    fine = knots = np.union1d(atoms[atoms <= end], _even_knots(theta, end))
    areas = law.survival(fine[:-1]) * np.diff(fine)
    if fine.size > _MOST_ATOMS:  # pool the crowded atoms, keeping the area; the largest stay apart
        pooled = fine[: -_MOST_ATOMS // 5 : 1 + fine.size // _MOST_ATOMS]
        knots = np.union1d(np.r_[pooled, fine[-_MOST_ATOMS // 5 :]], _even_knots(theta, end))
        areas = np.add.reduceat(areas, np.searchsorted(fine, knots[:-1]))
    cubics = np.zeros((knots.size - 1, 4))
    with np.errstate(divide="ignore"):
        cubics[:, 0] = np.maximum(np.log(areas / np.diff(knots)), _NEVER)
    return knots, cubics


def _continuous(law: LossLaw, theta: float, reach: float) -> tuple[Floats, Floats]:
    """Halve intervals until the cubics fit."""
    lowest, highest = law.support
    sizes = law.unit * 1.25 ** np.arange(-125.0, 310)
    gone = sizes[~(law.log_survival(sizes) > -_LOG_RANGE)]
    end = min(highest, reach, gone[0] if gone.size else math.inf)
    knots = np.union1d(np.r_[sizes, lowest].clip(max=end), _even_knots(theta, end))
    start, width = knots[:-1], np.diff(knots)
    starts, fits = [], []
    while start.size:
        logs = law.log_survival(start[:, None] + width[:, None] * np.r_[_SAMPLES, 0.5])
        logs = np.fmax(logs, -2 * _LOG_RANGE)
        cubics = logs[:, :4] @ _TO_CUBIC
        miss = np.abs(cubics @ 0.5 ** np.arange(4) - logs[:, 4])
        poor = (miss > 1e-10) | (logs[:, 0] - logs[:, 3] > 0.5)
        # Far out, many of scipy's laws are rounding noise, which halving would chase for ever.
        matters = (logs[:, 0] > -14) & (np.exp(logs[:, 0]) * width > 1e-10 * law.unit)
        halve = poor & (matters | ((width > 2e-3 * start) & (start > 0)))
        rough = miss > 0.01
        cubics[rough] = logs[rough, 4:] * [1, 0, 0, 0]
        starts.append(start[~halve])
        fits.append(cubics[~halve])
        start, width = np.r_[start[halve], (start + width / 2)[halve]], np.tile(width[halve] / 2, 2)
    knots, cubics = np.concatenate(starts), np.concatenate(fits)
    order = np.argsort(knots)
    return np.r_[knots[order], end], cubics[order]


def _gauss_terms(knots: Floats, cubics: Floats, theta: float) -> Floats:
    """What each Gauss point of each interval adds to L."""
    width = np.diff(knots)[:, None]
    logs = cubics @ np.vander(_GAUSS_NODES, 4, increasing=True).T
    return width * _GAUSS_WEIGHTS * np.exp(logs + theta * (knots[:-1, None] + width * _GAUSS_NODES))


def _series(knots: Floats, cubics: Floats, theta: float, terms: int) -> Floats:
    series, term = np.zeros((knots.size, terms)), _gauss_terms(knots, cubics, theta if terms == 1 else 0.0)
    x = theta * (knots[:-1, None] + np.diff(knots)[:, None] * _GAUSS_NODES)
    first_needed = np.searchsorted(_terms_needed(x[:, -1]), np.arange(terms)).clip(max=len(x) - 1)
    for n, first in enumerate(first_needed):
        series[first + 1 :, n] = term[first:].sum(axis=1).cumsum()
        term[first:] *= x[first:] / (n + 1)
    return series


def _terms_needed(x: Floats) -> Floats:
    """Of the power series of exp(x)."""
    return x + 9 * np.sqrt(x) + 20


@kernel_part
def last_below(knots: Floats, size: float, low: int, count: int) -> int:
    """Of the `count` knots from `low` on, the last that is not above `size`."""
    while count > 1:
        half = count >> 1
        low += half * (knots[low + half] <= size)
        count -= half
    return low


@kernel_part
def interval_of(law: Survival, size: float) -> int:
    bucket = int(np.float64(size).view(np.int64) >> _BUCKET_BITS) - law.first_bucket
    bucket = min(max(bucket, 0), law.buckets.size - 2)
    return last_below(law.knots, size, law.buckets[bucket], law.buckets[bucket + 1] - law.buckets[bucket] + 1)


@kernel_part
def area(law: Survival, theta: float, k: int, size: float) -> float:
    """The part of L from knot k up to `size`, within that interval."""
    start, total = law.knots[k], 0.0
    width = size - start
    share = width / (law.knots[k + 1] - start)
    for q in range(3):
        x = share * _GAUSS_NODES[q]
        log = law.cubics[k, 0] + x * (law.cubics[k, 1] + x * (law.cubics[k, 2] + x * law.cubics[k, 3]))
        total += width * _GAUSS_WEIGHTS[q] * math.exp(log + theta * (start + width * _GAUSS_NODES[q]))
    return total


@kernel_part
def limited(law: Survival, theta: float, size: float) -> float:
    """L(theta, size)."""
    if size == 0:
        return 0.0
    if size == math.inf and (theta == 0 or theta >= law.tail_rate * (1 - 1e-12)):
        return law.mean if theta == 0 else math.inf
    k = interval_of(law, size)
    start, total, power = law.knots[k], law.series[k, 0], 1.0
    for n in range(1, law.series.shape[1]):
        power *= theta / law.top_theta
        term = power * law.series[k, n]
        total += term
        if n > theta * start and term < 1e-16 * total:
            break
    width = size - start
    if k == law.knots.size - 1:
        if law.end_log == _NEVER:
            return total
        growth = theta - law.end_hazard
        return total + math.exp(theta * start + law.end_log) * (
            math.expm1(growth * width) / growth if growth else width
        )
    return total + area(law, theta, k, size)


def stop_losses(law: Survival) -> Floats:
    """E[max(Y - knot, 0)] at each knot, summed from the far end so that tiny tails keep their digits.

    What lies beyond the table counts only if it is more than rounding, and is finite.
    """
    missing = law.mean - law.series[-1, 0]
    beyond = missing if law.end_log > _NEVER and 1e-8 * law.mean < missing < math.inf else 0.0
    return np.r_[_gauss_terms(law.knots, law.cubics, 0.0).sum(axis=1), beyond][::-1].cumsum()[::-1].copy()


def limited_means(law: Survival, sizes: Floats) -> Floats:
    """E[min(Y, size)] for each size, from a table made for theta = 0."""
    means = np.array(sizes, float)
    _limit_all(law, means.ravel())
    return means


@kernel
def _limit_all(law: Survival, sizes: Floats) -> None:
    for i in range(sizes.size):
        sizes[i] = limited(law, 0.0, sizes[i])


def log_survival(law: Survival, size: Floats) -> Floats:
    """Read from the table, for sizes within it."""
    k = np.minimum(np.searchsorted(law.knots, size, "right"), law.knots.size - 1) - 1
    share = (size - law.knots[k]) / (law.knots[k + 1] - law.knots[k])
    return np.polynomial.polynomial.polyval(share, np.moveaxis(law.cubics[k], -1, 0), tensor=False)


def guessed_share(law: Survival) -> float:
    """About how much of a finite L(top_theta, infinity) rests on the guess beyond the last knot."""
    room = law.end_hazard - law.top_theta
    if law.end_log == _NEVER or not law.top_theta:
        return 0.0
    if room <= 0:
        return 1.0
    beyond = math.exp(law.top_theta * law.knots[-1] + law.end_log) / room
    doubt = min(abs(law.end_hazard - law.tail_rate) / room, 1.0)
    return doubt * beyond / (beyond + float(law.series[-1].sum()))
