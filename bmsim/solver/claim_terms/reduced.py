"""The claim term where wealth drops out: linear utility (g = 0) and exponential utility.

The certainty equivalent is projected wealth less C, the certain cost of the losses to come. With
v = exp(-force t), theta = g v, deductible m, and D = penalty + C_target - C the cost of a report,

    -dC/dt = rate E[exp(g cost) - 1] / g,    cost = v Y if Y <= b, else v min(Y, m) + D,

along each characteristic, with C = 0 at the horizon. The best barrier is b = m + D / v, or 0 if D < 0.
Nothing here can overflow unless the answer does.
"""

import math
from typing import NamedTuple

from bmsim.compiled import kernel_part
from bmsim.solver.claim_terms.survival import Survival, limited


class Reduced(NamedTuple):
    aversion: float
    law: Survival
    above_zero: float  # P(Y > 0)


@kernel_part
def optimal_slope(model: Reduced, discount: float, deductible: float, report: float) -> float:
    """E[exp(g cost) - 1] / g under the best barrier, when a report costs `report`."""
    if report < 0:
        return fixed_slope(model, discount, deductible, report, 0.0, model.above_zero)
    return discount * limited(model.law, model.aversion * discount, deductible + report / discount)


@kernel_part
def fixed_slope(
    model: Reduced, discount: float, deductible: float, report: float, barrier: float, above: float
) -> float:
    """The same under a given barrier, with `above` = P(Y > barrier)."""
    g, theta = model.aversion, model.aversion * discount
    kept = limited(model.law, theta, barrier)
    slope = discount * kept
    if above > 0:
        extra = report - discount * max(barrier - deductible, 0.0)  # of reporting a loss at the barrier
        slope += above * math.exp(theta * barrier) * math.expm1(g * extra) / g if g else above * extra
        if barrier < deductible:
            slope += math.exp(g * report) * discount * (limited(model.law, theta, deductible) - kept)
    return slope
