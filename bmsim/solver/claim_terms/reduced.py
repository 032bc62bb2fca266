"""The claim term where wealth drops out: linear utility (g = 0) and exponential utility.

The certainty equivalent is projected wealth less C, the certain cost of the losses to come. With
v = exp(-force t), theta = g v, deductible m, and D = penalty + C_target - C the cost of a report,

    -dC/dt = rate E[exp(g cost) - 1] / g,    cost = v Y if Y <= b, else v min(Y, m) + D,

along each characteristic, with C = 0 at the horizon. The best barrier is b = m + D / v, or 0 if D < 0.
Nothing here can overflow unless the answer does. A lapse cancels the outlay, so it costs minus that.
"""

import math
from typing import Any, NamedTuple

from bmsim.arrays import Floats
from bmsim.compiled import kernel_part
from bmsim.solver.claim_terms.survival import Survival, limited

_FINE_POINTS = 16


class Reduced(NamedTuple):
    aversion: float
    law: Survival
    above_zero: float  # P(Y > 0)


@kernel_part
def disutility(aversion: float, cost: float) -> float:
    return math.expm1(aversion * cost) / aversion if aversion else cost


@kernel_part
def cost_with_lapse(aversion: float, chance: float, staying: float, leaving: float) -> float:
    """The certain cost of `leaving` with that chance, and otherwise `staying`."""
    high, low, of_low = (staying, leaving, chance) if not staying < leaving else (leaving, staying, 1 - chance)
    fall = of_low * disutility(aversion, low - high)
    return high + (math.log1p(aversion * fall) / aversion if aversion else fall)


@kernel_part
def reduced_term(
    model: Reduced, discount: float, deductible: float, report: float, barrier: Floats, above: Floats, last: Floats
) -> tuple[float, float, float, float, float]:
    """E[exp(g cost) - 1] / g when a report costs `report`, and then four margins: the gain from keeping a loss at
    the barrier, how fast that falls with its size, the chance of a report weighted by marginal utility, and the
    cost of a report itself.

    `barrier` and `above` = P(Y > barrier) hold one value, or none for the best barrier. `last` is scratch.
    """
    g, theta = model.aversion, model.aversion * discount
    if barrier.size:
        size, chance = barrier[0], above[0]
    elif report < 0:
        size, chance = 0.0, model.above_zero
    else:  # at the best barrier the two choices cost the same, so P(Y > barrier) does not matter
        size, chance = deductible + report / discount, 0.0
    if size != last[0] or theta != last[1]:
        last[0], last[1], last[2] = size, theta, limited(model.law, theta, size)
    kept, growth, gain, weighted = last[2], 1.0, 0.0, 0.0
    slope = discount * kept
    if chance > 0:
        gain, weighted = report - discount * max(size - deductible, 0.0), chance
        if g:
            growth, rise = math.exp(theta * size), math.expm1(g * gain)
            gain, weighted = growth * rise / g, chance * growth * (1 + rise)
        slope += chance * gain
        if size < deductible:  # losses between the barrier and the deductible are reported and still paid
            still_paid = math.exp(g * report) * discount * (limited(model.law, theta, deductible) - kept)
            slope, weighted = slope + still_paid, weighted + g * still_paid
    return slope, gain, discount * growth, weighted, report


@kernel_part
def mean_across_kink(model: Reduced, points: Any, deductible: float, reports: Floats) -> float:
    """The mean of the optimal term over a step, in which the cost of a report is taken as the parabola through its
    four stages. The term has a kink where that cost passes 0, or the barrier an atom, and four points miss it."""
    late, middle, early, total = reports[0], (reports[1] + reports[2]) / 2, reports[3], 0.0
    for k in range(_FINE_POINTS):
        x = (k + 0.5) / _FINE_POINTS
        a, b, c = (1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)
        report = a * late + b * middle + c * early
        discount = a * points[0].discount + b * points[1].discount + c * points[2].discount
        g, gain = model.aversion, min(report, 0.0)
        paid = discount * limited(model.law, g * discount, deductible + (report - gain) / discount)
        total += paid + (model.above_zero + g * paid) * disutility(g, gain)
    return total / _FINE_POINTS
