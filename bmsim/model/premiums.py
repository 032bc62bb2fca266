"""Premium rates as straight segments in the clock s, and what they add up to with interest:

paid(s) = integral over [0, s] of rate(u) exp(-force u) du
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import as_python, kernel_part
from bmsim.errors import BmsimError, InputError, LimitError
from bmsim.model.contract import Premium
from bmsim.model.functions import call_vectorised

SEGMENT = record(start=float, end=float, rate=float, slope=float, paid=float, discount=float)

# How a premium function is followed.
_FIRST_WIDTH = 1 / 16  # years: a power of 2, so that a jump at a round clock falls between two segments
_GAUSS = 0.5 / math.sqrt(3)  # from the middle of a segment, in widths
_SPOTS = np.array([0.5 - _GAUSS, 0.5 + _GAUSS, *np.linspace(1e-9, 1 - 1e-9, 49)])  # half a day apart at most
_FOLLOWING_ERROR = 1e-10  # in a segment's integral, against a year at the highest rate: far below any tolerance
_MAX_SEGMENTS = 200_000  # at once: their spots take 80 MB

# Of force * span. Near 0 the closed forms lose digits. Up to here the series is also much quicker, which a path
# with interest feels at every report, and its next term is below the rounding of a float.
_SERIES_BELOW = 0.25
_SERIES = tuple(1 / math.factorial(power + 2) for power in range(10, -1, -1))  # of (exp(-x) - 1 + x) / x^2, in -x


class Curve(NamedTuple):
    start: Floats
    rate: Floats
    slope: Floats
    knots: Floats  # clocks at which the rate jumps or bends
    flat_from: float  # the rate is constant from this clock on
    known_to: float = math.inf


class Premiums(NamedTuple):
    """The curves of all states. Those of state i are `segments[first[i]:first[i + 1]]`.

    A segment's `rate`, `paid` and `discount` hold at its start.
    """

    first: Ints
    segments: Records
    force: float


def as_curve(premium: Premium, place: str, reach: float) -> Curve:
    """The curve of a premium. A function must hold up to the clock `reach`, and is followed twice as far if
    it holds there too, for states with an older clock than the start's."""
    if callable(premium):
        try:
            return _follow(premium, place, 2 * reach)
        except BmsimError:
            return _follow(premium, place, reach)
    clocks, rates = np.array(premium if isinstance(premium, tuple) else [(0.0, premium)]).T.copy()
    if clocks[0] > 0:
        clocks = np.r_[0.0, clocks]
        rates = np.r_[rates[0], rates]
    slopes = np.r_[np.diff(rates) / np.diff(clocks), 0.0]
    return Curve(clocks, rates, slopes, knots=clocks[1:], flat_from=clocks[-1])


def _follow(function: Callable[..., Any], place: str, reach: float) -> Curve:
    """Halve segments until the line through each one's two Gauss points stays close to the function."""
    start = np.arange(0.0, reach, _FIRST_WIDTH)
    width = np.minimum(_FIRST_WIDTH, reach - start)
    accepted = []
    highest_rate = 0.0
    while start.size:
        rates = _checked_rates(function, place, start[:, None] + width[:, None] * _SPOTS)
        highest_rate = max(highest_rate, rates.max())
        rise = (rates[:, 1] - rates[:, 0]) / (2 * _GAUSS)  # of the line, over the whole segment
        line = rates[:, :1] + rise[:, None] * (_SPOTS - _SPOTS[0])
        close = np.abs(line - rates).max(axis=1) * width <= _FOLLOWING_ERROR * highest_rate
        rate_at_start = rates[:, 0] - rise * _SPOTS[0]
        accepted.append(np.array([start, width, rate_at_start, rise / width])[:, close])

        half = width[~close] / 2
        start = np.concatenate([start[~close], start[~close] + half])
        width = np.concatenate([half, half])
        if start.size > _MAX_SEGMENTS:
            raise LimitError(f"{place} varies too fast to follow. Give it as [clock, rate] points.")
    segments = np.hstack(accepted)
    start, width, rate, slope = segments[:, np.argsort(segments[0])]
    knots = _knots(start, width, rate, slope, highest_rate)
    return Curve(start, rate, slope, knots, flat_from=math.inf, known_to=reach)


def _checked_rates(function: Callable[..., Any], place: str, clocks: Floats) -> Floats:
    rates = call_vectorised(function, place, clocks)
    bad = ~((rates >= 0) & (rates < math.inf))
    if bad.any():
        raise InputError(f"{place} is {rates[bad][0]} at clock {clocks[bad][0]:.6g}. It must be 0 or more.")
    return rates


def _knots(start: Floats, width: Floats, rate: Floats, slope: Floats, highest_rate: float) -> Floats:
    """Where a function seems to jump or bend. They only guide the solver's mesh, so rough thresholds will do."""
    # On a round clock, where two segments meet, that shows as a gap between their lines or their slopes.
    rate_at_end = rate + slope * width
    jumps = np.abs(rate[1:] - rate_at_end[:-1]) > 1e-3 * highest_rate
    bends = (np.abs(np.diff(slope)) > 0.02 * highest_rate) & (width[1:] > 1e-2)
    # Anywhere else it shows as a run of tiny segments, of which the last is kept.
    tiny = width[1:] < 1e-4
    knots = start[1:][jumps | bends | tiny]
    return knots[np.diff(knots, append=math.inf) > 1e-3]


def stack(curves: Sequence[Curve], force: float) -> Premiums:
    first = np.cumsum([0, *(curve.start.size for curve in curves)]).astype(np.uint32)
    segments = np.zeros(first[-1], SEGMENT)
    for name in ("start", "rate", "slope"):
        segments[name] = np.concatenate([getattr(curve, name) for curve in curves])
    segments["end"][:-1] = segments["start"][1:]
    segments["end"][first[1:] - 1] = math.inf
    segments["discount"] = np.exp(-force * segments["start"])
    # What each segment adds is what a curve of that segment alone has paid at its end.
    alone = Premiums(np.arange(segments.size + 1, dtype=np.uint32), segments, force)
    added = paid_to(alone, np.arange(segments.size), np.where(segments["end"] < math.inf, segments["end"], 0.0))
    for state in np.flatnonzero(np.diff(first) > 1):
        a, b = first[state : state + 2]
        segments["paid"][a + 1 : b] = added[a : b - 1].cumsum()
    return Premiums(first, segments, force)


# With x = force * span: the means over a span of the discount (level), and of it times the share passed (ramp).


@kernel_part
def _means_by_series(x: Any) -> tuple[Any, Any]:
    falling_ramp = 0.0 * x  # the mean of the discount times the share that is still to come
    for coefficient in _SERIES:
        falling_ramp = coefficient - x * falling_ramp
    level = 1 - x * falling_ramp
    return level, level - falling_ramp


@kernel_part
def _means_in_closed_form(x: Any) -> tuple[Any, Any]:
    lost = -np.expm1(-x)
    level = lost / x
    ramp = (level - 1 + lost) / x
    return level, ramp


@kernel_part
def _paid_within(segment: Any, force: float, clock: float) -> float:
    span = clock - segment.start
    if force == 0:
        return segment.paid + span * (segment.rate + 0.5 * segment.slope * span)
    x = force * span
    level, ramp = _means_by_series(x) if abs(x) < _SERIES_BELOW else _means_in_closed_form(x)
    return segment.paid + segment.discount * span * (segment.rate * level + segment.slope * span * ramp)


@kernel_part
def _segment(premiums: Premiums, state: int, clock: float) -> Any:
    low = np.int64(premiums.first[state])
    high = np.int64(premiums.first[state + 1]) - 1
    if clock < premiums.segments[low].end:  # the common case, of a flat premium
        return premiums.segments[low]
    while low < high:
        middle = (low + high) // 2
        if clock >= premiums.segments[middle].end:
            low = middle + 1
        else:
            high = middle
    return premiums.segments[low]


@kernel_part
def paid(premiums: Premiums, state: int, clock: float) -> float:
    """Premiums from clock 0 to `clock`, in money of the day on which the clock was 0."""
    return _paid_within(_segment(premiums, state, clock), premiums.force, clock)


# The same for arrays. These run for microseconds, so NumPy spares a first run the wait for one more kernel.


def _segments(premiums: Premiums, state: Ints, clock: Floats) -> Records:
    low = premiums.first[state].astype(int)
    high = premiums.first[np.add(state, 1)].astype(int) - 1
    while (low < high).any():
        middle = (low + high) // 2
        later = (clock >= premiums.segments["end"][middle]) & (low < high)
        low = np.where(later, middle + 1, low)
        high = np.where(later, high, middle)
    return premiums.segments.take(low)


def paid_to(premiums: Premiums, state: Ints, clock: Floats) -> Floats:
    """`paid`, for arrays."""
    if not (premiums.segments["rate"].any() or premiums.segments["slope"].any()):  # as on a scale
        return np.zeros(state.size)
    segment = _segments(premiums, state, clock)
    span = clock - segment["start"]
    if premiums.force == 0:
        return segment["paid"] + span * (segment["rate"] + 0.5 * segment["slope"] * span)
    x = premiums.force * span
    with np.errstate(all="ignore"):  # each form is used only where it holds
        by_series = as_python(_means_by_series)(x)
        in_closed_form = as_python(_means_in_closed_form)(x)
        level, ramp = np.where(np.abs(x) < _SERIES_BELOW, by_series, in_closed_form)
        mean_rate = segment["rate"] * level + segment["slope"] * span * ramp
        return segment["paid"] + segment["discount"] * span * mean_rate


def rates_at(premiums: Premiums, state: Ints, clock: Floats) -> Floats:
    segment = _segments(premiums, state, clock)
    return segment["rate"] + segment["slope"] * (clock - segment["start"])


def annuity(force: float, start: Floats | float, end: Floats | float) -> Any:
    """What 1 a year from `start` to `end` is worth at time 0."""
    span = np.subtract(end, start)
    return np.exp(-force * np.asarray(start)) * (-np.expm1(-force * span) / force if force else span)
