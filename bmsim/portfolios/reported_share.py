"""W(y): the share of a book's losses of size y that gets reported.

           losses that come while the barrier and the deductible are both below y
    W(y) = ----------------------------------------------------------------------
                     losses that come while the deductible is below y

Both are sums over the drivers, their classes, the points they have had this year, and the clock. Below every
deductible W has no meaning, and it is continued flat.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.states import StateTable
from bmsim.portfolios.seating import Driver
from bmsim.portfolios.year import Timetable

# A barrier moves through the year, so W rises smoothly. It is looked at this often, and W then rises in small steps.
_MOMENTS_A_YEAR = 48
# With a law that has atoms, the very moment at which a barrier passes an atom counts.
_MOMENTS_A_YEAR_WITH_ATOMS = 384
# Barriers within 0.2% of each other are pooled at their mean. The error is of the order of the square of that.
_POOL_WIDTH = 0.002
# In mean losses. A barrier below the first is as good as 0, and one above the second as good as infinite.
_LOWEST_BARRIER = 1e-6
_HIGHEST_BARRIER = 1e6
_POOLS = math.ceil(math.log(_HIGHEST_BARRIER / _LOWEST_BARRIER) / _POOL_WIDTH) + 1
_NO_SEAT = 1e-13  # a share of the policies that moves no digit of W. On a large scale most seats are smaller
# The lowest barrier is that of all but this share of the losses. Without it, a freak of the mixing law would set it.
_FREAKS = 1e-4


class ReportedShare(NamedTuple):
    """W for one kind of claim, as a staircase. It has one more tread than it has edges."""

    edges: Floats
    treads: Floats  # W up to and at each edge, and then beyond the last
    covered: Floats  # on each tread, the share of the losses that are above their deductible
    lowest_first_barrier: float  # no driver reports a smaller loss as the year's first

    def at(self, sizes: Floats) -> Floats:
        return self.treads[np.searchsorted(self.edges, sizes)]


class Moments(NamedTuple):
    """Points of the year, at which what a `Timetable` gives at its few clocks is read more finely."""

    years: Floats  # that each moment stands for
    from_clocks: Floats  # by (clock, moment): it turns values at the clocks into values at the moments
    simpson: Floats  # the years that each clock stands for

    def barriers(self, at_clocks: Floats, unit: float) -> Floats:
        """By (row, moment), from (row, clock). Where a barrier jumps, a parabola would overshoot."""
        finite = at_clocks.clip(max=_HIGHEST_BARRIER * unit)
        return (finite @ self.from_clocks).clip(finite.min(axis=1)[:, None], finite.max(axis=1)[:, None])


def moments_of(timetable: Timetable, at_least: int = _MOMENTS_A_YEAR) -> Moments:
    return _moments(timetable.clocks.size // 2, at_least)


@lru_cache(maxsize=32)
def _moments(steps: int, at_least: int) -> Moments:
    """Gauss's points in each time step, and the parabola through the step's start, middle and end."""
    a_step = max(math.ceil(at_least / steps), 2)
    points, weights = np.polynomial.legendre.leggauss(a_step)  # from -1 to 1
    parabola = np.array([points * (points - 1) / 2, 1 - points**2, points * (points + 1) / 2])

    from_clocks = np.zeros((2 * steps + 1, steps * a_step))
    for step in range(steps):
        from_clocks[2 * step : 2 * step + 3, step * a_step : (step + 1) * a_step] = parabola
    years = np.tile(weights / 2 / steps, steps)
    return Moments(years, from_clocks, from_clocks @ years)


def reported_share(states: StateTable, drivers: list[Driver], seats: Floats, kind: int) -> ReportedShare:
    """Of this kind of claim, in a book with these `seats` by (driver, class)."""
    law = states.kinds[kind].law
    deductible = states.rules.reports.deductible[:, kind]
    covering = _Pools(law.unit)
    reporting = _Pools(law.unit)
    reporting_first = _Pools(law.unit)

    for driver, seats_of_driver in zip(drivers, seats, strict=True):
        held = np.flatnonzero(seats_of_driver[states.class_of] > _NO_SEAT)
        losses_a_year = driver.rate * states.rules.risk[held] * seats_of_driver[states.class_of[held]]
        at_clocks = driver.timetable.barriers[held, :, kind]
        time_spent = driver.timetable.time_spent[held]

        if (at_clocks == at_clocks[:, :1]).all():  # as for all who do not respond: one moment serves the whole year
            barriers = at_clocks[:, :1]
            years = time_spent.sum(axis=1, keepdims=True)
        else:
            moments = moments_of(driver.timetable, _MOMENTS_A_YEAR if law.atoms is None else _MOMENTS_A_YEAR_WITH_ATOMS)
            barriers = moments.barriers(at_clocks, law.unit)
            years = (time_spent / moments.simpson) @ moments.from_clocks * moments.years

        losses = losses_a_year[:, None] * years
        thresholds = np.maximum(barriers, deductible[held, None])
        first = states.reported[held] == 0
        covering.add(deductible[held], losses.sum(axis=1))
        reporting.add(thresholds, losses)
        reporting_first.add(thresholds[first], losses[first])

    return _staircase(covering.gathered(), reporting.gathered(), reporting_first.gathered())


class Pooled(NamedTuple):
    """Losses by the threshold above which they count, in pools of nearly equal thresholds."""

    losses: Floats
    mass: Floats  # the same without signs: a few weights of the quadrature in time are negative
    moment: Floats  # mass times threshold


class _Pools:
    """Gathers thresholds, with the losses that meet each, in a memory that does not grow with their number."""

    def __init__(self, unit: float) -> None:
        self._unit = unit
        self._sums = np.zeros((len(Pooled._fields), _POOLS))

    def add(self, thresholds: Floats, losses: Floats) -> None:
        thresholds = thresholds.ravel().clip(max=_HIGHEST_BARRIER * self._unit)
        mass = np.abs(losses.ravel())
        pool = self._pool_of(thresholds)
        for sums, values in zip(self._sums, (losses.ravel(), mass, mass * thresholds), strict=True):
            sums += np.bincount(pool, values, _POOLS)

    def gathered(self) -> Pooled:
        return Pooled(*self._sums)

    def _pool_of(self, thresholds: Floats) -> Ints:
        over_lowest = (thresholds / (_LOWEST_BARRIER * self._unit)).clip(min=1)
        return (np.log(over_lowest) / _POOL_WIDTH).astype(int)


def _staircase(covering: Pooled, reporting: Pooled, reporting_first: Pooled) -> ReportedShare:
    mass = covering.mass + reporting.mass
    used = np.flatnonzero(mass > 0)
    means = (covering.moment + reporting.moment)[used] / mass[used]
    # A mean of equal barriers must be that very barrier, or an atom of the law that lies on it would change sides.
    edges = np.array([float(f"{mean:.10g}") for mean in means])

    def below_each_tread(pooled: Pooled) -> Floats:
        return np.concatenate([[0.0], np.cumsum(pooled.losses[used])]) / covering.losses.sum()

    covered = below_each_tread(covering)
    reported = below_each_tread(reporting)
    first_covered = int(np.argmax(covered > 0))
    treads = reported / np.where(covered > 0, covered, 1)
    treads[:first_covered] = treads[first_covered]

    first_reports = np.cumsum(reporting_first.losses[used])
    lowest_first_barrier = edges[np.argmax(first_reports > _FREAKS * first_reports[-1])]
    return ReportedShare(edges, treads.clip(0, 1), covered, float(lowest_first_barrier))
