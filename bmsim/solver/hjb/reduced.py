"""The equation where wealth drops out: linear utility (g = 0) and exponential utility with risk aversion g.

It is that of docs/equations.md, with its certain cost C split into the premiums ahead, which are known, and the
rest: C = premiums ahead + K. So a report adds D = surcharge + K_target - K. Let v be the discount factor, and
pain(z) = (exp(g z) - 1) / g. Along each characteristic, from K = 0 at the horizon,

    -dK/dt = rate factor * sum over kinds of rate E[pain(cost)]  +  lapse rate * pain(-C),
    cost = v Y if Y <= b, else v min(Y, m) + D,

for a kind's deductible m and barrier b. The best barrier is m + D / v, or 0 if D < 0. Nothing here can overflow
unless the answer does. The code uses the same letters g, v and m, and calls D `report`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Records, record
from bmsim.compiled import kernel_method, kernel_part, unsigned
from bmsim.model.reports import barrier_from
from bmsim.solver.hjb.reporting import Margins, Reporting, policy_row
from bmsim.solver.hjb.survival import Survival, interval_of, limited, limited_from
from bmsim.solver.mesh.steps import EARLY, LATE, MIDDLE, NOWHERE, STAGE_POINTS, Steps, rate_factor
from bmsim.solver.mesh.timegrid import interpolate

# A step has a kink if its term bends by more than this share of its change. On a smooth step that share falls with
# the step's length. A lower value would mend fainter kinks, but also more smooth steps, which it makes less exact.
_KINK = 0.1
_ROUNDING = 1e-12  # relative: a bend this small is no kink
_FINE_POINTS = 16  # in a step with a kink. They cut the kink's error some 16^2 times

_STAGE = record(  # by (kind, stage)
    term=float,  # E[pain(cost)]
    discounted_cost=float,  # D
    # The first stage also remembers the last L(theta, barrier), which a fixed barrier asks for again and again.
    theta=float,
    barrier=float,
    limited=float,
    knot=int,
)


class ReducedSlope(NamedTuple):
    """The equation as `march` takes it. A value is a vector of length 1, which holds K."""

    aversion: float
    losses: Survival
    reporting: Reporting
    traces: Floats
    margins: Margins
    stages: Records

    @kernel_method
    def width(self) -> int:
        return 1

    @kernel_method
    def at_top(self, steps: Steps, line: int, value: Floats) -> None:
        top = steps.tops[line]
        staying = interpolate(self.traces, steps.lines[line].source, top)
        value[0] = staying
        chance = self.reporting.lapse_chance
        if chance and steps.lines[line].renews:
            leaving = -top.premiums_ahead  # who lapses is spared them
            value[0] = _cost_with_lapse(self.aversion, chance, staying, leaving)
            self.margins.staying[line] = (1 - chance) * math.exp(self.aversion * (staying - value[0]))

    @kernel_method
    def slope(self, steps: Steps, step: int, stage: int, value: Floats, out: Floats) -> None:
        g = self.aversion
        reporting = self.reporting
        state = unsigned(steps.state[step])
        at = STAGE_POINTS[stage]
        point = steps.points[step, at]
        v = point.discount
        factor = rate_factor(steps.rate_factors, step, at)
        i, j = policy_row(reporting.by_state, state, step, at)

        lapse_pain = _pain(g, -point.premiums_ahead - value[0]) if reporting.lapse_rate else 0.0
        total = reporting.lapse_rate * lapse_pain

        for kind in range(reporting.rate.size):
            m = steps.deductible[state, kind]
            target = steps.target_trace[state, kind]
            report = 0.0
            if target != NOWHERE:
                report = steps.surcharge[step, at, kind] + interpolate(self.traces, target, point) - value[0]
            if reporting.optimal[kind]:
                barrier = barrier_from(report / v, m)
                # At the best barrier the two choices cost the same, so P(Y > barrier) matters only if that is 0.
                above = self.losses.laws[kind].above_zero if barrier == 0 else 0.0
            else:
                barrier = reporting.barrier[i, j, kind, 0]
                above = reporting.above[i, j, kind, 0]

            memory = self.stages[kind, 0]
            term, gain, fall, hazard = _claim_term(g, self.losses, kind, v, m, report, barrier, above, memory)
            rate = reporting.rate[kind] * factor
            if rate:  # else the term may be infinite, and still not count
                total += rate * term

            self.stages[kind, stage].term = term
            self.stages[kind, stage].discounted_cost = report
            if self.margins.lapse_rate.size:
                margin = self.margins.at_barrier[step, stage, kind, 0]
                margin.gain = gain
                margin.fall = fall
                margin.hazard = hazard
                margin.discounted_cost = report
                self.margins.lapse_rate[step, stage] = reporting.lapse_rate * (1 + g * lapse_pain)
        out[0] = total

    @kernel_method
    def correct(self, steps: Steps, step: int, stage: int, value: Floats) -> None:
        """The best barrier's term has a kink where the cost of a report passes 0, or the barrier an atom. The four
        stages miss it, so after the last their mean gives way to a finer one."""
        if stage < 3:
            return
        for kind in range(self.reporting.rate.size):
            stages = self.stages[kind]
            late = stages[0].term
            middle = (stages[1].term + stages[2].term) / 2
            early = stages[3].term
            bend = abs(late - 2 * middle + early)
            if self.reporting.optimal[kind] and bend > _KINK * abs(early - late) + _ROUNDING * abs(late):
                points = steps.points[step]
                m = steps.deductible[steps.state[step], kind]
                late_factor = rate_factor(steps.rate_factors, step, np.int64(LATE))  # a constant would compile it anew
                early_factor = rate_factor(steps.rate_factors, step, np.int64(EARLY))
                fine = _fine_mean(self.aversion, self.losses, kind, points, m, stages, late_factor, early_factor)
                taken = (late_factor * (late + 2 * middle) + early_factor * (2 * middle + early)) / 6
                value[0] += (points[LATE].time - points[EARLY].time) * self.reporting.rate[kind] * (fine - taken)


def stages_for(kinds: int) -> Records:
    return np.zeros((kinds, 4), _STAGE)  # what they remember is then right, since L(0, 0) is 0


@kernel_part
def _pain(g: float, cost: float) -> float:
    return math.expm1(g * cost) / g if g else cost


@kernel_part
def _cost_with_lapse(g: float, chance: float, staying: float, leaving: float) -> float:
    """The certain cost of `leaving` with that chance, and otherwise `staying`.

    It is counted down from the higher of the two, so that nothing overflows.
    """
    if staying < leaving:
        higher = leaving
        relief = (1 - chance) * _pain(g, staying - leaving)
    else:
        higher = staying
        relief = chance * _pain(g, leaving - staying)
    return higher + (math.log1p(g * relief) / g if g else relief)


@kernel_part
def _claim_term(
    g: float, losses: Survival, kind: int, v: float, m: float, report: float, barrier: float, above: float, memory: Any
) -> tuple[float, float, float, float]:
    """E[pain(cost)] for one kind, and then the `gain`, the `fall` and the `hazard` of its margins.

    If every loss cost v min(Y, b), the mean pain would be v L(g v, b), with the L of `survival.py`. At the best barrier
    that is all, unless a report is a gain. At any other, the share `above` of losses that is reported adds
    pain(D + v min(b, m)) - pain(v b) each. That is the `gain` from keeping a loss of the size b.
    """
    theta = g * v
    if barrier != memory.barrier or theta != memory.theta:
        memory.barrier = barrier
        memory.theta = theta
        memory.knot = interval_of(losses, kind, barrier, memory.knot)
        memory.limited = limited_from(losses, kind, theta, barrier, memory.knot)
    term = v * memory.limited
    gain = 0.0
    hazard = 0.0
    marginal = 1.0  # the slope of the pain, after a loss of the size b
    if above > 0:
        dearer = report - v * max(barrier - m, 0.0)  # a report, than keeping a loss at the barrier
        gain = dearer
        hazard = above
        if g:
            marginal = math.exp(theta * barrier)
            rise = math.expm1(g * dearer)
            gain = marginal * rise / g
            hazard = above * marginal * (1 + rise)
        term += above * gain
        if barrier < m:  # losses between the barrier and the deductible are reported and still paid
            still_paid = math.exp(g * report) * v * (limited(losses, kind, theta, m) - memory.limited)
            term += still_paid
            hazard += g * still_paid
    return term, gain, v * marginal, hazard


@kernel_part
def _fine_mean(
    g: float,
    losses: Survival,
    kind: int,
    points: Records,
    m: float,
    stages: Records,
    late_factor: float,
    early_factor: float,
) -> float:
    """Of the best barrier's term times the rate factor, over a step. D is taken as the parabola through its stages."""
    middle_report = (stages[1].discounted_cost + stages[2].discounted_cost) / 2
    total = 0.0
    for k in range(_FINE_POINTS):
        share = (k + 0.5) / _FINE_POINTS  # of the way from the late end to the early one
        late = (1 - share) * (1 - 2 * share)  # the parabola's weights
        middle = 4 * share * (1 - share)
        early = share * (2 * share - 1)
        report = late * stages[0].discounted_cost + middle * middle_report + early * stages[3].discounted_cost
        v = late * points[LATE].discount + middle * points[MIDDLE].discount + early * points[EARLY].discount
        term = v * limited(losses, kind, g * v, m + max(report, 0.0) / v)
        if report < 0:  # a gain, which every loss above 0 then brings
            term += (losses.laws[kind].above_zero + g * term) * _pain(g, report)
        total += (late_factor + share * (early_factor - late_factor)) * term
    return total / _FINE_POINTS
