"""How many paths the martingale can afford, from the number of points at which a path needs it."""

import math

import numpy as np

from bmsim.errors import LimitError
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Source
from bmsim.simulation.martingale.compensator import POINTS_A_STRETCH, stretches_a_year

MOST_LOSSES_WITH_WEALTH = 7  # expected on a path, for perfect foresight where the 2^N choices cannot be merged
MOST_POINTS_A_PATH = 1e6
_WEALTH_COST = 6  # of a point where wealth matters, against one where it drops out
_POINTS_A_BLOCK = 400_000


def points_a_path(scenario: Scenario, wealth_matters: bool, foresight: bool = False) -> float:
    source = Source(scenario, 0.0, 0)
    points = POINTS_A_STRETCH * (1 + source.expected + source.years * stretches_a_year(scenario))
    points *= (_WEALTH_COST if wealth_matters else 1) * (
        _branches(scenario, source, wealth_matters) if foresight else 1
    )
    if foresight and points > MOST_POINTS_A_PATH:
        raise LimitError(f"a path's choices would take {points:.1e} steps, and the limit is {MOST_POINTS_A_PATH:.0e}")
    return points


def _branches(scenario: Scenario, source: Source, wealth_matters: bool) -> float:
    """On average along a path. Of N Poisson losses with mean n, E[2^N] is exp(n)."""
    losses = source.rate * (source.ends(np.geomspace(1e-4, 1, 50)))
    if wealth_matters and losses.max() > MOST_LOSSES_WITH_WEALTH:
        raise LimitError(
            f"where wealth matters all 2^N choices of a path must be tried, and the longer paths have "
            f"{losses.max():.3g} losses, against a limit of {MOST_LOSSES_WITH_WEALTH}"
        )
    unmerged = math.exp(min(source.expected, 50)) / max(source.expected, 1)
    states = scenario.states.size * (1 if scenario.scale else 1 + source.expected / 2)
    return max(unmerged if wealth_matters else min(unmerged, states), 1)


def paths_within(points: float, a_path: float, fewest: int, most: int) -> int:
    """A round number of paths with about so many points in all."""
    return int(np.clip(float(f"{points / a_path:.1g}"), fewest, most))


def block_for(a_path: float) -> int:
    return 2 ** int(np.clip(math.log2(_POINTS_A_BLOCK / a_path), 2, 12))
