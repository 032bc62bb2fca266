"""The loss laws as a table that kernels can integrate. All that the equations need of a law is

    L(theta, b) = integral over [0, b] of exp(theta y) P(Y > y) dy,

since E[exp(theta min(Y, b))] = 1 + theta L. Between knots log P(Y > y) is a cubic (`law_fit.py`), which is exact for
discrete laws. With interest theta changes over time; L is then summed from its power series in theta, whose terms
are all positive.

To find a size among the knots quickly, sizes are sorted into *buckets* by the leading bits of their float.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import kernel, kernel_part, kernel_routine, unsigned
from bmsim.limits import check_memory
from bmsim.model.claims import Kind
from bmsim.model.loss_law import LossLaw
from bmsim.solver.hjb.law_fit import LOG_RANGE, LOG_ZERO, LawFit, fit_law

_BUCKET_BITS = 46  # dropping these of a float's bits leaves 64 buckets to each doubling
_GAUSS_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
_LOG_NEGLIGIBLE = -100  # a discrete law's tail beyond the table is guessed only if it is above exp(this)
_LAST_DIGIT = 1e-16  # relative: a smaller term of a series adds nothing
_ROUNDING = 1e-12  # relative, in theta
_TABLE_ERROR = 1e-8  # relative: by so much the table's mean may miss the law's, with nothing lying beyond it
_TABLES_KEPT = 4  # a solve uses two, with its theta and with 0

LAW = record(
    first=int,  # knot
    last=int,
    above_zero=float,  # P(Y > 0)
    end_log=float,  # log P(Y > last knot); beyond it the hazard rate is taken as constant
    end_hazard=float,
    tail_rate=float,
    expectation=float,
    first_bucket=int,
    last_bucket=int,
    bucket_shift=int,  # from the leading bits of a size to its bucket
)


class Survival(NamedTuple):
    """The law of each kind of claim. Their knots follow each other in the arrays."""

    laws: Records
    knots: Floats
    cubics: Floats  # log P(Y > y) from each knot to the next, in the share of that interval passed
    series: Floats  # L(theta, knot) = sum over n of series[knot, n] (theta / top_theta)^n
    top_theta: float
    buckets: Ints  # the last knot at or below the start of each bucket of sizes

    def of(self, kind: int) -> LawFit:
        first = self.laws["first"][kind]
        last = self.laws["last"][kind]
        return LawFit(self.knots[first : last + 1], self.cubics[first:last])


@lru_cache(maxsize=_TABLES_KEPT)
def tabulate(kinds: tuple[Kind, ...], top_theta: float = 0.0, theta_varies: bool = False) -> Survival:
    """For `top_theta` alone or, if `theta_varies`, for every theta up to it."""
    fits = {law: fit_law(law, top_theta) for law in {kind.law for kind in kinds}}
    count = sum(fits[kind.law].knots.size for kind in kinds)
    terms = 1
    if top_theta and theta_varies:
        largest = max(fit.knots[-1] for fit in fits.values())
        terms = int(_terms_needed(top_theta * largest))
    check_memory(8 * count * terms, "the table of the loss law", "Lower the risk aversion.")

    laws = np.zeros(len(kinds), LAW)
    knots = np.empty(count)
    cubics = np.zeros((count, 4))
    series = np.zeros((count, terms))
    buckets = np.empty(0, int)
    first = 0
    for entry, kind in zip(laws, kinds, strict=True):
        fit = fits[kind.law]
        last = first + fit.knots.size - 1
        knots[first : last + 1] = fit.knots
        cubics[first:last] = fit.cubics
        _sum_series(fit, top_theta, series[first : last + 1])
        first_bits, own_buckets = _buckets(fit.knots)

        entry.first = first
        entry.last = last
        entry.above_zero = kind.law.survival(0)
        entry.end_log, entry.end_hazard = _beyond(kind.law, fit, top_theta)
        entry.tail_rate = kind.law.tail_rate
        entry.expectation = kind.law.expectation
        entry.first_bucket = buckets.size
        entry.last_bucket = buckets.size + own_buckets.size - 2  # the final entry only ends that bucket
        entry.bucket_shift = first_bits - buckets.size

        buckets = np.concatenate([buckets, first + own_buckets])
        first = last + 1
    return Survival(laws, knots, cubics, series, float(top_theta), buckets)


def _beyond(law: LossLaw, fit: LawFit, theta: float) -> tuple[float, float]:
    """`end_log` and `end_hazard`."""
    end = fit.knots[-1]
    end_log = float(law.log_survival(end))
    if law.atoms is None:
        counts = end < law.support[1] and end_log + theta * end > -LOG_RANGE
    else:
        counts = end_log + theta * end > _LOG_NEGLIGIBLE
    last_slope = float(fit.cubics[-1] @ np.arange(4)) / (end - fit.knots[-2])
    return end_log if counts else LOG_ZERO, -last_slope


def _buckets(knots: Floats) -> tuple[int, Ints]:
    """The leading bits of the first bucket, which also takes all smaller sizes. And `Survival.buckets`."""
    first, last = knots[[1, -1]].view(np.int64) >> _BUCKET_BITS
    starts = (np.arange(first + 1, last + 2) << _BUCKET_BITS).view(float)
    return int(first), np.append(0, np.searchsorted(knots, starts, "right") - 1)


def _gauss_sizes(fit: LawFit) -> Floats:
    """By (interval, Gauss point)."""
    return fit.knots[:-1, None] + np.diff(fit.knots)[:, None] * _GAUSS_NODES


def _gauss_terms(fit: LawFit, theta: float) -> Floats:
    """What each Gauss point of each interval adds to L."""
    logs = fit.cubics @ np.vander(_GAUSS_NODES, 4, increasing=True).T
    return np.diff(fit.knots)[:, None] * _GAUSS_WEIGHTS * np.exp(logs + theta * _gauss_sizes(fit))


def _sum_series(fit: LawFit, theta: float, series: Floats) -> None:
    """Fill in `Survival.series`. With a single term, that is L(theta, knot) itself."""
    terms = series.shape[1]
    term = _gauss_terms(fit, theta if terms == 1 else 0.0)
    exponent = theta * _gauss_sizes(fit)
    # Small sizes need few terms, so each term begins at the first interval that needs it.
    first_needed = np.searchsorted(_terms_needed(exponent[:, -1]), np.arange(terms)).clip(max=len(exponent) - 1)
    for n, first in enumerate(first_needed):
        series[first + 1 :, n] = term[first:].sum(axis=1).cumsum()
        term[first:] *= exponent[first:] / (n + 1)


def _terms_needed(x: Floats) -> Floats:
    """Of the power series of exp(x). Its terms are a Poisson law, which is below rounding 9 deviations out."""
    return x + 9 * np.sqrt(x) + 20


@kernel_part
def last_below(knots: Floats, size: float, low: int, count: int) -> int:
    """Of the `count` knots from `low` on, the last that is not above `size`."""
    while count > 1:
        half = count >> 1
        low += half * (knots[low + half] <= size)  # an `if` here would be mispredicted half the time
        count -= half
    return low


@kernel_part
def interval_of(table: Survival, kind: int, size: float, guess: int) -> int:
    """The last knot that is not above `size`. Barriers move slowly, so the last answer is a good `guess`."""
    law = table.laws[kind]
    if law.first <= guess < law.last and table.knots[unsigned(guess)] <= size < table.knots[unsigned(guess + 1)]:
        return guess
    bucket = int(np.float64(size).view(np.int64) >> _BUCKET_BITS) - law.bucket_shift
    bucket = min(max(bucket, law.first_bucket), law.last_bucket)
    low = table.buckets[bucket]
    return last_below(table.knots, size, low, table.buckets[bucket + 1] - low + 1)


@kernel_part
def area(knots: Floats, cubics: Floats, theta: float, k: int, size: float) -> float:
    """The part of L from knot k up to `size`, within that interval."""
    start = knots[unsigned(k)]
    cubic = cubics[unsigned(k)]
    width = size - start
    share = width / (knots[unsigned(k + 1)] - start)
    total = 0.0
    for q in range(3):
        x = share * _GAUSS_NODES[q]
        log = cubic[0] + x * (cubic[1] + x * (cubic[2] + x * cubic[3]))
        total += width * _GAUSS_WEIGHTS[q] * math.exp(log + theta * (start + width * _GAUSS_NODES[q]))
    return total


@kernel_part
def chance_above(table: Survival, kind: int, size: float) -> float:
    """P(Y > size)."""
    if not size < math.inf:
        return 0.0
    law = table.laws[kind]
    k = interval_of(table, kind, size, law.last)
    if k == law.last:
        return math.exp(law.end_log - law.end_hazard * (size - table.knots[k]))
    x = (size - table.knots[k]) / (table.knots[k + 1] - table.knots[k])
    cubic = table.cubics[k]
    return math.exp(cubic[0] + x * (cubic[1] + x * (cubic[2] + x * cubic[3])))


@kernel_routine
def limited(table: Survival, kind: int, theta: float, size: float) -> float:
    """L(theta, size)."""
    return limited_from(table, kind, theta, size, interval_of(table, kind, size, table.laws[kind].last))


@kernel_part
def limited_from(table: Survival, kind: int, theta: float, size: float, k: int) -> float:
    """The same, where the size lies in the interval from knot k."""
    law = table.laws[kind]
    if size == 0:
        return 0.0
    if size == math.inf and theta == 0:
        return law.expectation
    if size == math.inf and theta >= law.tail_rate * (1 - _ROUNDING):
        return math.inf

    start = table.knots[unsigned(k)]
    up_to_knot = table.series[unsigned(k), 0]
    power = 1.0
    for n in range(1, table.series.shape[1]):
        power *= theta / table.top_theta
        term = power * table.series[unsigned(k), n]
        up_to_knot += term
        if n > theta * start and term < _LAST_DIGIT * up_to_knot:  # past their peak, the terms only fall
            break

    if k < law.last:
        return up_to_knot + area(table.knots, table.cubics, theta, k, size)
    if law.end_log == LOG_ZERO:
        return up_to_knot
    growth = theta - law.end_hazard  # of the integrand, beyond the table
    width = size - start
    integral = math.expm1(growth * width) / growth if growth else width
    return up_to_knot + math.exp(theta * start + law.end_log) * integral


def stop_losses(table: Survival) -> Floats:
    """E[max(Y - knot, 0)] at each knot, summed from the far end so that tiny tails keep their digits."""
    parts = []
    for kind, law in enumerate(table.laws):
        missing = law.expectation - table.series[law.last, 0]
        lies_beyond = law.end_log > LOG_ZERO and _TABLE_ERROR * law.expectation < missing < math.inf
        areas = np.append(_gauss_terms(table.of(kind), 0.0).sum(axis=1), missing if lies_beyond else 0.0)
        parts.append(areas[::-1].cumsum()[::-1])
    return np.concatenate(parts)


def limited_means(table: Survival, sizes: Floats) -> Floats:
    """E[min(Y, size)], from a table made for theta = 0. The last axis of the sizes runs over the kinds."""
    means = np.array(sizes, float, order="C")
    _limit_all(table, means.reshape(-1, table.laws.size))
    return means


@kernel
def _limit_all(table: Survival, sizes: Floats) -> None:
    for i in range(sizes.shape[0]):
        for kind in range(sizes.shape[1]):
            sizes[i, kind] = limited(table, kind, 0.0, sizes[i, kind])


def log_survival(table: Survival, kind: int, size: Floats) -> Floats:
    """Read from the table, for sizes within it."""
    knots, cubics = table.of(kind)
    k = np.minimum(np.searchsorted(knots, size, "right"), knots.size - 1) - 1
    share = (size - knots[k]) / (knots[k + 1] - knots[k])
    return np.polynomial.polynomial.polyval(share, np.moveaxis(cubics[k], -1, 0), tensor=False)


def guessed_share(table: Survival, kind: int) -> float:
    """About how much of a finite L(top_theta, infinity) rests on the guess beyond the last knot."""
    law = table.laws[kind]
    if law.end_log == LOG_ZERO or not table.top_theta:
        return 0.0
    fall = law.end_hazard - table.top_theta  # the rate at which the integrand is guessed to fall there
    if fall <= 0:
        return 1.0
    beyond = math.exp(table.top_theta * table.knots[law.last] + law.end_log) / fall
    within = float(table.series[law.last].sum())
    doubt = min(abs(law.end_hazard - law.tail_rate) / fall, 1.0)  # the true hazard goes from the one to the other
    return doubt * beyond / (beyond + within)
