"""Which times of a contract the page's tables cover.

The cost of a report jumps at each renewal, and bends at each corner of the claim rate's trend. So time is cut there
into *periods*, within which the cost is smooth. Without a trend, a period is a year.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.scenario import Scenario

_MOST_YEARS = 100  # longer than anyone drives
_INSIDE = 1e-8  # years: above the rounding of a time, and too short for a cost to change


class Calendar(NamedTuple):
    edges: Floats  # of the periods, from time 0 to the end of the last year covered
    repeats: bool  # the last year covered stands for all later ones

    @property
    def periods(self) -> int:
        return self.edges.size - 1

    def times(self, steps: int) -> Floats:
        """An even grid, by (period, node). The ends of a year are read after one renewal and before the next."""
        starts = self.edges[:-1]
        nodes = np.linspace(starts, self.edges[1:], steps + 1, axis=1)
        years = np.floor(starts)[:, None]
        return np.clip(nodes, years + _INSIDE, years + 1 - _INSIDE)


def calendar_of(scenario: Scenario) -> Calendar:
    years_needed = _years_needed(scenario)
    years = math.ceil(min(years_needed, _MOST_YEARS))
    corners = scenario.states.trend_corners
    edges = np.union1d(np.arange(years + 1), corners[corners < years])
    return Calendar(edges, repeats=_settles(scenario) and years_needed <= _MOST_YEARS)


def _settles(scenario: Scenario) -> bool:
    """Whether all years are alike once the trend has ended.

    Risk aversion applies to money of time 0, so with interest it fades from year to year.
    """
    aversion = scenario.utility.constant_aversion
    if math.isfinite(scenario.horizon) or aversion is None:
        return False
    return aversion == 0 or scenario.force == 0


def _years_needed(scenario: Scenario) -> float:
    if math.isfinite(scenario.horizon):
        return scenario.horizon - 1  # after the last renewal a report costs nothing
    if _settles(scenario):
        years_of_trend = math.ceil(scenario.states.trend_corners.max(initial=0))
        return years_of_trend + 1
    if scenario.utility.constant_aversion is None:
        return 1  # today's wealth says nothing about the far years, and they are slow to solve
    return math.inf
