"""What the martingale can afford. Its work is counted in *points*: the places on a path at which the compensator
needs the mean jump of one kind of claim."""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.model.scenario import Scenario
from bmsim.simulation.martingale.compensator import POINTS_A_STRETCH, stretches_a_year
from bmsim.simulation.martingale.tilts import TILT_SHARES, Tilts, most_losses

MOST_LOSSES_WITH_WEALTH = 7  # expected on a path, for perfect foresight where the 2^N choices cannot be merged
MOST_POINTS_A_PATH = 1e6  # the few hundred paths that a bound needs then take a minute or two
_LONG_PATHS = 1e-4  # the share of the paths that may be longer than the one that is held to the limit on losses

# Under foresight each further loss multiplies the work. So the tilts are weakened, step by step, until a path takes
# no more than these points. The weakest adds next to nothing but its shocks.
_TILT_STRENGTHS = (1.0, 0.5, 0.25, 0.01)
_TILTED_POINTS_IF_SHARP = 5e4
_TILTED_POINTS = 1e4

_POINTS_FOR_WEALTH = 6  # one point where wealth matters takes about as long as so many where it drops out
_POINTS_A_BLOCK = 400_000  # about a tenth of a second: long enough to hide the cost of calls, and short for sharing out

# The longest stretch, in years. On a scale W is smooth from one renewal to the next.
_STRETCH_ON_A_SCALE = 1.0
_STRETCH_WITH_A_CLOCK = 1 / 2
_SHARP_STRETCH_WITH_A_CLOCK = 1 / 6


class PathWork(NamedTuple):
    tilt_strength: float
    longest_stretch: float  # in years
    points: float  # of an average path


def work_for(scenario: Scenario, wealth_matters: bool, foresight: bool = False, sharp: bool = False) -> PathWork:
    """The strongest tilts that a path can bear. A `sharp` one has short stretches, unless they pass the limit."""
    if scenario.states.rules.renews:
        stretch = _STRETCH_ON_A_SCALE
    else:
        stretch = _SHARP_STRETCH_WITH_A_CLOCK if sharp else _STRETCH_WITH_A_CLOCK

    for strength in _TILT_STRENGTHS:
        points = _points_of_a_path(scenario, Tilts(scenario, 0.0, strength), stretch, wealth_matters, foresight)
        if not foresight or points <= (_TILTED_POINTS_IF_SHARP if sharp else _TILTED_POINTS):
            break
    if not foresight or points <= MOST_POINTS_A_PATH:
        return PathWork(strength, stretch, points)
    if sharp:
        return work_for(scenario, wealth_matters, foresight)
    raise LimitError(f"a path's choices would take {points:.1e} steps, and the limit is {MOST_POINTS_A_PATH:.0e}")


def _points_of_a_path(scenario: Scenario, tilts: Tilts, stretch: float, wealth_matters: bool, foresight: bool) -> float:
    states = scenario.states
    lengths = tilts.lapses.lengths[:, None]
    losses = lengths * tilts.source.rate * (1 + tilts.added)  # by (length, tilt), as are the points
    corners = np.searchsorted(states.trend_corners, lengths)
    stretches = 1 + losses + corners + lengths * stretches_a_year(scenario, stretch)
    points = POINTS_A_STRETCH * len(states.kinds) * stretches
    if wealth_matters:
        points *= _POINTS_FOR_WEALTH
    if foresight:
        points *= _branches(scenario, tilts, wealth_matters)
    return float(tilts.lapses.length_shares @ points @ TILT_SHARES)


def _branches(scenario: Scenario, tilts: Tilts, wealth_matters: bool) -> Floats:
    """By (length, tilt): their mean number along a path."""
    states = scenario.states
    true_choices = float(tilts.kind_shares @ states.to_decide)  # for each true loss
    added_choices = float(tilts.even_shares @ states.to_decide) * tilts.added
    choices = np.outer(most_losses(scenario, 0.0, tilts.lapses.lengths), true_choices + added_choices)

    # For a Poisson number N with mean n, E[2^N] is exp(n). Along the path that averages to about exp(n) / n.
    unmerged = np.exp(choices.clip(max=50)) / choices.clip(min=1)
    if wealth_matters:
        long_path = tilts.source.ends(np.array([_LONG_PATHS]))
        _check_choices(true_choices * most_losses(scenario, 0.0, long_path).item())
        return unmerged
    if states.rules.renews:
        return np.minimum(unmerged, states.size)
    clocks = 1 + choices / 2  # each report so far may have been the last to restart the clock
    return np.minimum(unmerged, states.size * clocks)


def _check_choices(choices: float) -> None:
    if choices > MOST_LOSSES_WITH_WEALTH:
        raise LimitError(
            f"where wealth matters all 2^N choices of a path must be tried, and the longer paths have "
            f"{choices:.3g} losses with a choice, against a limit of {MOST_LOSSES_WITH_WEALTH}"
        )


def paths_within(points: float, points_a_path: float, fewest: int, most: int) -> int:
    """A round number of paths with about so many points in all."""
    to_one_digit = float(f"{points / points_a_path:.1g}")
    return int(np.clip(to_one_digit, fewest, most))


def block_for(points_a_path: float) -> int:
    """The paths of a block: a power of two, from 4 to 4,096."""
    return 2 ** int(np.clip(math.log2(_POINTS_A_BLOCK / points_a_path), 2, 12))
