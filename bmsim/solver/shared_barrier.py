"""The best barrier b for several states and kinds of claim that must share one. Keeping a loss of size y gains

    phi(y) = height - fall * max(y, deductible)

in each of them, so b maximises the sum of the integrals of phi dF over [0, b], where F is the law of the kind.
For one kind, b is the root of the summed phi, whatever F is. For several, it lies between their roots.

A state's *owner* is the number of the barrier that it uses.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.states import StateTable
from bmsim.solver.hjb.survival import limited_means, tabulate

# So many barriers are tried at once, and then the range shrinks to the best one's neighbours, so many times over.
# That leaves 1 / 8^6 of it, which is finer than the five digits that a search shows.
_TRIALS = 17
_ZOOMS = 6
_ROUNDING = 1e-12  # relative
_NO_FALL = 1e-200  # stands for 0 in a divisor, and leaves the quotient finite


class Gains(NamedTuple):
    """The terms phi, sorted by their owner. The last three fields are by (term, kind)."""

    owner: Ints
    height: Floats
    fall: Floats
    deductible: Floats


def shared_barriers(states: StateTable, owner: Ints, height: Floats, fall: Floats, highest: float) -> Floats:
    """The barrier of each owner, up to the `highest`. The height and the fall are by (state, kind)."""
    kinds = np.flatnonzero(states.to_decide & (fall.sum(axis=0) > 0))
    if not kinds.size:
        return np.zeros(owner.max() + 1)
    gains = _merged(owner, height, fall, states.barriers_if_free)
    roots = np.clip([_roots(gains, kind) for kind in kinds.tolist()], 0, highest)
    low = roots.min(axis=0)
    high = roots.max(axis=0)
    if not (low < high).any():
        return low

    each = np.arange(low.size)
    for _ in range(_ZOOMS):
        trials = np.linspace(low, high, _TRIALS)  # by (trial, owner)
        best = _gain_missed(states, gains, trials).argmin(axis=0)
        low = trials[np.maximum(best - 1, 0), each]
        high = trials[np.minimum(best + 1, _TRIALS - 1), each]
    return trials[best, each]


def _merged(owner: Ints, height: Floats, fall: Floats, deductible: Floats) -> Gains:
    """States with one owner and the same deductibles add up to one term."""
    distinct, term = np.unique(np.column_stack([owner, deductible]), axis=0, return_inverse=True)

    def summed(by_state: Floats) -> Floats:
        return np.column_stack([np.bincount(term.ravel(), of_a_kind) for of_a_kind in by_state.T])

    return Gains(distinct[:, 0].astype(int), summed(height), summed(fall), distinct[:, 1:])


def _gain_missed(states: StateTable, gains: Gains, trials: Floats) -> Floats:
    """The integral of phi dF above each barrier, but for a constant. By (trial, owner)."""
    barrier = np.broadcast_to(trials[:, gains.owner, None], (len(trials), *gains.deductible.shape))
    paid = np.maximum(barrier, gains.deductible)
    at_barrier = gains.height - gains.fall * paid
    missed = at_barrier * states.survival(barrier) + gains.fall * limited_means(tabulate(states.kinds), paid)
    first_term = np.searchsorted(gains.owner, np.arange(trials.shape[1]))
    return np.add.reduceat(missed.sum(axis=2), first_term, axis=1)


def _roots(gains: Gains, kind: int) -> Floats:
    """Of each owner's summed phi for one kind, or 0 if that is negative everywhere.

    phi is concave, and straight between deductibles. So Newton's method comes down from above, a piece at a time.
    """
    owner = gains.owner
    fall = gains.fall[:, kind]
    deductible = gains.deductible[:, kind]
    height = np.bincount(owner, gains.height[:, kind])
    least_deductible = np.full(height.size, np.inf)
    np.minimum.at(least_deductible, owner, deductible)

    root = np.full(height.size, np.inf)
    for _ in range(np.bincount(owner).max()):
        sloping = root[owner] >= deductible
        flat_part = np.bincount(owner, np.where(sloping, 0.0, fall * deductible))
        slope = np.bincount(owner, np.where(sloping, fall, 0.0))
        root = np.clip((height - flat_part) / np.maximum(slope, _NO_FALL), least_deductible, root)
    at_zero = height - np.bincount(owner, fall * deductible)
    return np.where(at_zero >= -_ROUNDING * np.abs(height), root, 0.0)
