"""How the losses of a block of paths are laid out, and how their times are drawn.

The paths of a block are sorted by their number of losses N, most first. A path's *place* is its index in that order.
Losses are stored a *round* at a time: all first losses, then all second losses, and so on. With N = 3, 1, 1, 0:

                 round 0    round 1    round 2
    place        0  1  2    0          0
    first = [    0,         3,         4,        5]

So round r is the slice first[r]:first[r + 1], and it is one unbroken loop over the leading paths.

Given N, the times of a Poisson process are N sorted uniforms. They are first drawn as the share L of the path that is
*left* after each loss. A few are simply sorted. Many, and those from Sobol points, are drawn gap by gap:

    L[r] = L[r - 1] U^(1 / (N - r)),    r = 0, ..., N - 1,    with L[-1] = 1.
"""

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.simulation.vector_math import exp_in_place, log_in_place

# A path, on average. Sorting costs each loss N / 2 cheap steps, and a gap costs it a log and an exp.
_FEW_LOSSES = 12
_SORTED_AT_ONCE = 256  # paths: enough for vector instructions, while all their rounds stay in the fastest cache


def most_first(counts: Ints) -> Ints:
    """For paths with these numbers of losses: which path stands at each place."""
    if counts.max(initial=0) <= np.iinfo(np.int16).max:
        counts = counts.astype(np.int16)  # NumPy sorts short integers far faster
    return np.argsort(-counts, kind="stable")


def round_starts(paths_by_count: Ints) -> Ints:
    """`first`, given how many paths have 0, 1, 2, ... losses."""
    paths_by_round = paths_by_count.sum() - paths_by_count.cumsum()
    return np.concatenate([[0], paths_by_round[paths_by_round > 0].cumsum()])


def to_shares_left(uniforms: Floats, first: Ints, paths: int) -> None:
    """Turn a uniform for each loss into L, in place, in the faster of the two ways."""
    if first[-1] <= _FEW_LOSSES * paths:
        _sort_paths(uniforms, first)
    else:
        gaps_to_shares_left(uniforms, first)


def gaps_to_shares_left(uniforms: Floats, first: Ints) -> None:
    log_in_place(uniforms, 1.0)
    _sum_gaps(uniforms, first)
    exp_in_place(uniforms)


@kernel
def _sort_paths(left: Floats, first: Ints) -> None:
    """Sort each path's numbers, largest first.

    It is an insertion sort that never stops early. So it has no branch, and many paths go through it side by side.
    """
    rounds = first.size - 1
    if rounds == 0:
        return
    for place in range(0, first[1], _SORTED_AT_ONCE):
        for new_round in range(1, rounds):
            paths = min(first[new_round + 1] - first[new_round] - place, _SORTED_AT_ONCE)
            if paths <= 0:
                break
            for r in range(new_round, 0, -1):
                earlier = left[first[r - 1] + place :]
                later = left[first[r] + place :]
                for p in range(paths):
                    larger = max(earlier[p], later[p])
                    # This is exact for a stream's uniforms. `min` would compile to a masked store, which is slow.
                    later[p] = (earlier[p] + later[p]) - larger
                    earlier[p] = larger


@kernel
def _sum_gaps(logs: Floats, first: Ints) -> None:
    """Turn each log U into log L, in place. Paths with the same N stand together, and are taken together."""
    place = 0
    for count in range(first.size - 1, 0, -1):
        paths = first[count] - first[count - 1] - place  # with exactly `count` losses
        if paths == 0:
            continue
        now = logs[place:]
        for p in range(paths):
            now[p] /= count
        for r in range(1, count):
            before = now
            now = logs[first[r] + place :]
            power = 1 / (count - r)
            for p in range(paths):
                now[p] = before[p] + power * now[p]
        place += paths


@kernel
def to_times(left: Floats, first: Ints, start: float, ends: Floats) -> None:
    """Turn each L into a time, in place. Rounding must not carry one past the end of its path."""
    for r in range(first.size - 1):
        times = left[first[r] : first[r + 1]]
        for p in range(times.size):
            times[p] = min(start + (ends[p] - start) * (1 - times[p]), ends[p])
