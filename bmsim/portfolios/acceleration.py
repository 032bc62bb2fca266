"""Anderson's acceleration, for a fixed point x = f(x) where each f(x) is slow to find.

Plain iteration takes the last answer f(x) as the next point, and may crawl, or swing about. Anderson's step takes a
blend of all answers so far instead. It chooses the blend in which their misses f(x) - x most nearly cancel.
"""

import numpy as np

from bmsim.arrays import Floats

# A guess at the second derivative of f. A larger one trusts far points less, which is safer and slower.
_CURVATURE = 0.1
# Misses that repeat each other to this precision count once. Otherwise the blend would magnify their rounding.
_ROUNDING = 1e-12


def accelerated(points: Floats, answers: Floats, weight: Floats) -> Floats:
    """The next point to try.

    `points` and their `answers` have a row a try, with the latest last. `weight` says how much a miss in each
    column matters.
    """
    misses = weight * (answers - points)
    miss_changes = misses[-1] - misses[:-1]
    answer_changes = answers[-1] - answers[:-1]

    # The blend treats f as a straight line, whose error grows with the square of the distance. So a point far from
    # the latest pays a penalty for its part in the blend.
    distances = np.abs(weight * (points[:-1] - points[-1])).max(axis=1)
    penalties = np.diag(_CURVATURE * distances**2)

    system = np.vstack([miss_changes.T, penalties])
    wanted = np.concatenate([misses[-1], np.zeros(distances.size)])
    blend = np.linalg.lstsq(system, wanted, rcond=_ROUNDING)[0]
    return answers[-1] - blend @ answer_changes
