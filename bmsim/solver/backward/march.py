"""Classical Runge-Kutta steps backward along characteristics, for either claim term:

    -d(value)/dt = rate * claim term(value, the target's trace) + lapse rate * (value on a lapse - value)

A value is a vector: of length 1 where wealth drops out, and with an entry a node on the wealth grid.
Exactly one of the arguments `reduced` and `panels` is given, and numba compiles only its branch.
"""

import math
from typing import Any, NamedTuple

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.backward.legs import EARLY, LATE, MIDDLE, NOWHERE, Legs
from bmsim.solver.backward.timegrid import interpolate
from bmsim.solver.claim_terms.drop import Panels
from bmsim.solver.claim_terms.reduced import Reduced, cost_with_lapse, disutility, mean_across_kink, reduced_term
from bmsim.solver.claim_terms.wealth_grid import add_lapse, advantage, claim_term

STAGE_POINTS = [LATE, MIDDLE, MIDDLE, EARLY]
LEAD = (0.5, 0.5, 1.0, 0.0)  # how far each stage looks ahead for the next
WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
GAIN, FALL, HAZARD, REPORT, LAPSE = range(5)  # of margins: see `reduced_term`. The last is a rate
_KINK = 0.1  # the bend of the slope within a step, against its change, from which the step is not smooth


class Reporting(NamedTuple):
    """The rates, and a fixed policy by (step or state, point, level of wealth). No levels means the optimum."""

    rate: float
    lapse_rate: float
    lapse_chance: float  # at a renewal
    by_state: bool
    barrier: Floats
    above: Floats  # P(Y > barrier)


class Margins(NamedTuple):
    """What the forward pass needs to know along legs."""

    stages: Floats  # (step, stage, kind, level of wealth)
    staying: Floats  # of each line: the share that does not lapse at its top


class Results(NamedTuple):
    """Where a march writes. The targets and the margins of stages may be empty."""

    values: Floats  # (slot, level of wealth)
    targets: Floats  # likewise: the value that a report leads to
    margins: Margins


@kernel_part
def _read(traces: Floats, point: Any, own: Floats, out: Floats, width: int) -> None:
    if point.count == 0:
        for j in range(width):
            out[j] = own[j]
    elif width == 1:
        out[0] = interpolate(traces, point)
    else:
        slot, last = point.slot, point.slot + point.count - 1
        (w0, w1, w2, w3) = (point.w0, point.w1, point.w2, point.w3)
        a, b, c, d = traces[slot], traces[min(slot + 1, last)], traces[min(slot + 2, last)], traces[last]
        for j in range(width):
            out[j] = w0 * a[j] + w1 * b[j] + w2 * c[j] + w3 * d[j]


@kernel_part
def _make_rising(value: Floats) -> None:
    """The optimal value rises with wealth. Where the utility bends within one cell, cubics overshoot, and
    the optimum would go on to exploit the bumps."""
    falls = False
    for j in range(value.size - 1):
        falls |= value[j] > value[j + 1]
    for j in range(value.size - 2 if falls else -1, -1, -1):
        if value[j] > value[j + 1]:
            value[j] = value[j + 1]


@kernel_part
def _has_kink(slopes: Floats) -> bool:
    bend = abs(slopes[0] - slopes[1] - slopes[2] + slopes[3])
    return bend > _KINK * abs(slopes[3] - slopes[0]) + 1e-12 * abs(slopes[0])


@kernel_part
def _lapse_at_renewal(
    chance: float, outlay: float, value: Floats, reduced: Reduced | None, panels: Panels | None
) -> float:
    """Put the chance of leaving into `value`, and return the share that stays, weighted by marginal utility."""
    share = 1 - chance
    if reduced is not None:
        staying = value[0]
        value[0] = cost_with_lapse(reduced.aversion, chance, staying, -outlay)
        share *= math.exp(reduced.aversion * (staying - value[0]))
    if panels is not None:
        add_lapse(panels, outlay, chance, value, value)
    return share


@kernel_part
def _record(margins: Floats, terms: tuple[float, ...], lapse_rate: float) -> None:
    for kind in range(LAPSE):
        margins[kind, 0] = terms[kind + 1]
    margins[LAPSE, 0] = lapse_rate


@kernel_part
def _weigh(panels: Panels, reporting: Reporting, outlay: float, own: Floats, term: Floats) -> None:
    """Turn a claim term on the wealth grid into the whole slope."""
    for j in range(term.size):
        term[j] *= reporting.rate
    if reporting.lapse_rate:
        add_lapse(panels, outlay, reporting.lapse_rate, own, term)


@kernel_part
def _take_stage(
    stage: int, length: float, value: Floats, slope: Floats, total: Floats, trial: Floats, width: int
) -> None:
    """Add the slope to the step's `total`, and set the next stage's `trial`: after the last, the step's result."""
    weight, lead, base = length * WEIGHT[stage], length * LEAD[stage], total if stage == 3 else value
    for j in range(width):
        total[j] += weight * slope[j]
    for j in range(width):
        trial[j] = base[j] + lead * slope[j]


@kernel
def march(
    legs: Legs,
    reporting: Reporting,
    traces: Floats,
    results: Results,
    vectors: Floats,
    scratch: Floats,
    reduced: Reduced | None,
    panels: Panels | None,
) -> None:
    """Follow each line from its top, and write its value at each stop. `vectors` is scratch for five values."""
    width = 1 if panels is None else traces.shape[1]
    value, target, trial, slope, total = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    last, reports, slopes = scratch[0], scratch[1], scratch[2]  # where wealth drops out
    (rate, lapse_rate, chance), (margins, staying) = reporting[:3], results.margins
    optimal = reporting.barrier.size == 0
    for c in range(legs.tops.size):
        _read(traces, legs.tops[c], value, value, width)
        if chance and legs.renews[c]:
            staying[c] = _lapse_at_renewal(chance, legs.tops[c].outlay, value, reduced, panels)
        for step in range(legs.first_step[c], legs.first_step[c + 1]):
            length = legs.points[step, LATE].time - legs.points[step, EARLY].time
            m, rule = legs.deductible[legs.state[step]], legs.state[step] if reporting.by_state else step
            for j in range(width):
                trial[j] = total[j] = value[j]
            for stage in range(4 if length > 0 else 0):
                k = (stage + 1) // 2
                point, barrier, above = legs.points[step, k], reporting.barrier[rule, k], reporting.above[rule, k]
                _read(traces, point, trial, target, width)
                if reduced is not None:
                    reports[stage] = point.penalty + target[0] - trial[0]
                    terms = reduced_term(reduced, point.discount, m, reports[stage], barrier, above, last)
                    leaving = disutility(reduced.aversion, -point.outlay - trial[0]) if lapse_rate else 0.0
                    slopes[stage] = terms[0] if rate else 0.0
                    slope[0] = rate * slopes[stage] + lapse_rate * leaving
                    if margins.size:
                        _record(margins[step, stage], terms, lapse_rate * (1 + reduced.aversion * leaving))
                if panels is not None:
                    claim_term(panels, trial, target, point.discount, m, point.penalty, barrier, above, scratch, slope)
                    _weigh(panels, reporting, point.outlay, trial, slope)
                    if margins.size:
                        advantage(panels, trial, target, point, m, barrier[0], scratch, margins[step, stage])
                _take_stage(stage, length, value, slope, total, trial, width)
                if panels is not None and optimal:
                    _make_rising(trial)
            if reduced is not None and optimal and length > 0 and _has_kink(slopes):
                taken = (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6
                trial[0] += length * rate * (mean_across_kink(reduced, legs.points[step], m, reports) - taken)
            for j in range(width):
                value[j] = trial[j]
            slot = legs.slot[step]
            if slot != NOWHERE:
                for j in range(width):
                    results.values[slot, j] = value[j]
                if results.targets.size:
                    _read(traces, legs.points[step, EARLY], value, results.targets[slot], width)
