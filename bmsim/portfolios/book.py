"""An insurer's book, and which drivers sit where in it.

A book says only how many policies each class or level has. Who they are comes from *raking*: the steady state's table
of drivers against classes is scaled, a factor for each driver and one for each class or level,

    seats[driver, class] = a[driver] * steady[driver, class] * b[cell of the class],

until the drivers follow the portfolio and the cells follow the book. Of all tables that do both, this is the nearest to
the steady state, in relative entropy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints

# Every driver is given this share in every class, so a class that the steady state never reaches is filled with a
# cross-section of the portfolio. It lies above the rounding of a steady state, and below any share that matters.
_TRACE = 1e-13
_SETTLED = 1e-12  # the largest miss in a cell's share at which raking stops
_MOST_ROUNDS = 20_000  # most books take under 100. One that the drivers can only just fill may never settle


@dataclass(frozen=True, eq=False)
class PolicyRecords:
    """The rows of a book's file that hold policies."""

    cell: Ints
    level: Ints  # among the scale's levels, in the order in which they first appear
    weight: Floats  # how many policies the row stands for
    exposure: Floats  # the years of each of them
    count: Floats | None  # the claims of each, if the file has them. NaN where a cell is blank
    amount: Floats | None  # the total of those claims, likewise

    def yearly_mean(self, of_a_policy: Floats) -> tuple[float, float]:
        """Of the counts or the amounts: the mean for a year, and the policy-years for which they are known."""
        known = ~np.isnan(of_a_policy)
        years = float(self.weight[known] @ self.exposure[known])
        if not years:
            return math.nan, math.nan
        return float(self.weight[known] @ of_a_policy[known]) / years, years


class Book(NamedTuple):
    """How policies are spread over the *cells* of a scale, which are its classes or else its levels."""

    names: tuple[str, ...]
    cell_of_class: Ints
    shares: Floats  # of each cell, with a sum of 1
    records: PolicyRecords | None = None

    def totals(self, by_class: Floats) -> Floats:
        """The sum over each cell."""
        return np.bincount(self.cell_of_class, by_class, self.shares.size)


class Seating(NamedTuple):
    """Who sits where. Both tables are by (driver, class)."""

    seats: Floats  # shares of all policies
    # The same up to a factor for each cell, but with drivers in the cells that the book leaves empty too.
    likeness: Floats
    miss: float  # the largest difference between the seats of a cell and the book

    @property
    def with_traces(self) -> Floats:
        """The seats, with a trace of the likely drivers in each class, which counts only where there is nobody else."""
        return self.seats + _TRACE * self.likeness / self.likeness.sum(axis=0).max()

    def spread_as(self, other: Book) -> Floats:
        """Drivers who are like these in each class, but are spread over the scale as in another book."""
        like = self.with_traces
        factors = other.shares / other.totals(like.sum(axis=0))
        return like * factors[other.cell_of_class]


def rake(weights: Floats, steady: Floats, book: Book | None) -> Seating:
    """Seat drivers with these weights and steady-state shares, by (driver, class). No book is the steady state."""
    table = weights[:, None] * (steady + _TRACE)
    if book is None:
        return Seating(weights[:, None] * steady, table, 0.0)

    by_cell = np.array([book.totals(row) for row in steady + _TRACE])
    driver_factors = weights
    for _ in range(_MOST_ROUNDS):
        cell_factors = book.shares / (driver_factors @ by_cell)
        driver_factors = weights / (by_cell @ cell_factors)
        miss = np.abs(cell_factors * (driver_factors @ by_cell) - book.shares).max()
        if miss <= _SETTLED:
            break
    likeness = driver_factors[:, None] * (steady + _TRACE)
    return Seating(likeness * cell_factors[book.cell_of_class], likeness, float(miss))
