"""The loss law as a table that kernels can integrate. All that the claim terms need of it is

    L(theta, b) = integral over [0, b] of exp(theta y) P(Y > y) dy,

since E[exp(theta min(Y, b))] = 1 + theta L. Between knots log P(Y > y) is a cubic, which is exact for
discrete laws. With interest theta changes over time; L is then summed from its power series in theta,
whose terms are all positive.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part
from bmsim.limits import check_memory
from bmsim.model.losses import LossLaw

_LOG_RANGE = 690.0  # exp overflows a little beyond this
_NEVER = -1e300  # stands for log 0
_MOST_ATOMS = 50_000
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


def tabulate(law: LossLaw, top_theta: float = 0.0, theta_varies: bool = False) -> Survival:
    reach = min(1e30 * law.unit, _LOG_RANGE / top_theta if top_theta else math.inf)
    if law.atoms is None:
        knots, cubics = _continuous(law, top_theta, reach)
        end_hazard = -float(cubics[-1] @ np.arange(4)) / (knots[-1] - knots[-2])
    else:
        knots, cubics = _discrete(law, law.atoms, top_theta, reach)
        end_hazard = 0.0
    most = top_theta * knots[-1]
    terms = int(most + 9 * math.sqrt(most) + 20) if top_theta and theta_varies else 1
    check_memory(8 * knots.size * terms, "the table of the loss law", "Lower the risk aversion.")
    series = _series(knots, cubics, top_theta, terms)
    end_log = float(law.log_survival(knots[-1]))
    bounded = law.atoms is None and knots[-1] >= law.distribution.support()[1]
    if bounded or not end_log + most > (-_LOG_RANGE if law.atoms is None else -100):  # nothing that counts lies beyond
        end_log = _NEVER
    return Survival(knots, cubics, series, top_theta, end_log, end_hazard, law.tail_rate, law.expectation)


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
    lowest, highest = (float(edge) for edge in law.distribution.support())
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


@kernel_part
def _log_survival(cubics: Floats, k: int, share: float) -> float:
    return cubics[k, 0] + share * (cubics[k, 1] + share * (cubics[k, 2] + share * cubics[k, 3]))


@kernel
def _series(knots: Floats, cubics: Floats, theta: float, terms: int) -> Floats:
    series = np.zeros((knots.size, terms))
    for k in range(knots.size - 1):
        width = knots[k + 1] - knots[k]
        for n in range(terms):
            series[k + 1, n] = series[k, n]
        for q in range(3):
            x = theta * (knots[k] + width * _GAUSS_NODES[q])
            log = _log_survival(cubics, k, _GAUSS_NODES[q]) + (x if terms == 1 else 0.0)
            term = width * _GAUSS_WEIGHTS[q] * math.exp(log)
            for n in range(terms):
                series[k + 1, n] += term
                term *= x / (n + 1)
                if n > x and term < 1e-18 * series[k + 1, 0]:
                    break
    return series


@kernel_part
def interval_of(knots: Floats, size: float) -> int:
    """The last knot that is not above `size`."""
    low, count = 0, knots.size
    while count > 1:
        half = count // 2
        low += half * (knots[low + half] <= size)
        count -= half
    return low


@kernel_part
def area(law: Survival, theta: float, k: int, size: float) -> float:
    """The part of L from knot k up to `size`, within that interval."""
    start, total = law.knots[k], 0.0
    width = size - start
    share = width / (law.knots[k + 1] - start)
    for q in range(3):
        log = theta * (start + width * _GAUSS_NODES[q]) + _log_survival(law.cubics, k, share * _GAUSS_NODES[q])
        total += width * _GAUSS_WEIGHTS[q] * math.exp(log)
    return total


@kernel_part
def limited(law: Survival, theta: float, size: float) -> float:
    """L(theta, size)."""
    if size == 0:
        return 0.0
    if size == math.inf and (theta == 0 or theta >= law.tail_rate * (1 - 1e-12)):
        return law.mean if theta == 0 else math.inf
    k = interval_of(law.knots, size)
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


@kernel
def stop_losses(law: Survival) -> Floats:
    """E[max(Y - knot, 0)] at each knot, summed from the far end so that tiny tails keep their digits.

    What lies beyond the table counts only if it is more than rounding, and is finite.
    """
    sums, missing = np.zeros(law.knots.size), law.mean - law.series[-1, 0]
    sums[-1] = missing if law.end_log > _NEVER and 1e-8 * law.mean < missing < math.inf else 0.0
    for k in range(law.knots.size - 2, -1, -1):
        sums[k] = sums[k + 1] + area(law, 0.0, k, law.knots[k + 1])
    return sums


@kernel
def limited_means(law: Survival, sizes: Floats) -> Floats:
    """E[min(Y, size)] for each size, from a table made for theta = 0."""
    means = np.empty(sizes.size)
    for i in range(sizes.size):
        means[i] = limited(law, 0.0, sizes[i])
    return means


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
