"""What one position is worth over another, as the sum x that a policyholder would just pay to swap them:

    certainty equivalent(better state, wealth - x) = certainty equivalent(worse state, wealth).

Under a constant risk aversion, wealth only shifts a certainty equivalent, so x is the gap between the two at x = 0.
Otherwise that gap is the first step of the secant method.
"""

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.model.positions import Positions
from bmsim.model.reports import without_noise
from bmsim.solver.hjb.wealth_range import sharp_utility_remedy
from bmsim.solver.solution import Solution

_MOST_STEPS = 30  # the secant method needs a handful, unless the grid's values are noise
_LARGEST_EXPONENT = 600  # exp overflows at 709, and is still to be multiplied by a sum of money
_ROUNDING = 1e-9  # of the mean loss: a smaller gap is closed


def paying(positions: Positions, amount: Floats | float) -> Positions:
    return positions._replace(wealth=positions.wealth - amount)


def equivalents(solution: Solution, *groups: Positions) -> Floats:
    """The certainty equivalents in money of their day, by (group, position).

    They are read together, so that their errors cancel in a difference, and a position that recurs is read once.
    """
    positions = Positions(*map(np.concatenate, zip(*groups, strict=True)))
    exponent = solution.scenario.force * positions.time
    if (np.abs(exponent) > _LARGEST_EXPONENT).any():
        raise LimitError(f"time is {positions.time.max():g}: too late to compare its money with that of time 0.")
    as_bytes = np.column_stack(positions).view("V32").ravel()  # far quicker to sort than rows of four numbers
    _, distinct, copy_of = np.unique(as_bytes, return_index=True, return_inverse=True)
    equivalent = solution._method.answer(positions.take(distinct)).equivalent[copy_of]
    return (equivalent * np.exp(exponent)).reshape(len(groups), -1)


def break_even(solution: Solution, better: Positions, worse: Positions) -> Floats:
    """In money of the day. It is negative where the `worse` position is in fact the better."""
    scenario = solution.scenario
    start, goal = equivalents(solution, better, worse)
    gap = without_noise(start - goal, solution.error, scenario.claims.unit)
    if scenario.utility.constant_aversion is not None:
        return gap

    paid = np.zeros_like(gap)
    slope = np.ones_like(gap)  # by how much the gap falls for each unit paid
    for _ in range(_MOST_STEPS):
        is_open = np.abs(gap) > max(solution.error, _ROUNDING * scenario.claims.unit)
        if not is_open.any():
            return paid + gap / slope
        step = gap[is_open] / slope[is_open]
        paid[is_open] += step
        (after_paying,) = equivalents(solution, paying(better, paid).take(is_open))
        new_gap = after_paying - goal[is_open]
        slope[is_open] = (gap[is_open] - new_gap) / step
        gap[is_open] = new_gap
    raise LimitError(
        f"the wealth grid cannot resolve the break-even sum at this wealth. {sharp_utility_remedy(scenario.utility)}"
    )
