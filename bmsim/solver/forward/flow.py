"""The forward pass: the march's steps, transposed and taken in the opposite order. Along a characteristic

    dp/dt = -(rate h + lapse rate) p,    and what is reported enters the trace of `on_report`.

With h = P(Y > barrier), p is the chance of being there. With the h that a march records, it is that chance
weighted by marginal utility: the derivative of the start's value with respect to the value there. So one pass
gives the derivative with respect to every barrier. On a wealth grid p is a vector, which losses also shift.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part
from bmsim.model.positions import Positions
from bmsim.solver.backward.legs import EARLY, LATE, NOWHERE, Legs
from bmsim.solver.backward.march import HAZARD, LAPSE, LEAD, WEIGHT, Margins, Reporting
from bmsim.solver.backward.traces import Plan
from bmsim.solver.claim_terms.drop import Panels
from bmsim.solver.claim_terms.wealth_grid import claim_term, scratch_for

_EDGE = 3  # empty nodes around a mirrored vector, so that it is continued by 0


class Tallies(NamedTuple):
    present: Floats  # p at the early end of each step
    margins: Floats  # for each step and kind of margin, the integral of p * margin
    passed_on: Floats  # what each line hands to the trace at its top


def follow_forward(
    plan: Plan,
    starts: Positions,
    weights: Floats,
    along: Callable[[Legs, bool], tuple[Reporting, Margins]],
    panels: Panels | None = None,
) -> Iterator[tuple[Legs, Tallies]]:
    """Carry the `weights`, by (start, level of wealth), to the horizon, a batch of legs at a time.

    `along(legs, scheduled)` gives the policy and the margins on these legs.
    """
    mass, done = np.zeros((plan.geometry.slots(plan.grid), weights.shape[1])), 0
    for legs in plan.lay_out(plan.lines_to(starts)):
        yield legs, carry(legs, *along(legs, False), weights[done:].copy(), mass, panels)
        done += legs.tops.size
    for batch in reversed(range(len(plan.batches))):
        legs = plan.legs(batch)
        yield legs, carry(legs, *along(legs, True), mass, mass, panels)


def carry(
    legs: Legs, reporting: Reporting, margins: Margins, waiting: Floats, mass: Floats, panels: Panels | None = None
) -> Tallies:
    """Take up what is `waiting` at the legs' stops, and add it to `mass` in the slots that it reaches."""
    steps, _, kinds, width = margins.stages.shape
    tallies = Tallies(np.zeros(steps), np.zeros((steps, kinds)), np.zeros(legs.tops.size))
    work = np.zeros((5, width)), np.zeros((3, width + 2 * _EDGE)), scratch_for(width + 2 * _EDGE)
    _flow(legs, reporting, margins, waiting, mass, tallies, *work, panels)
    return tallies


@kernel_part
def _deposit(mass: Floats, point: Any, share: float, arriving: Floats, width: int) -> None:
    weights = point.w0, point.w1, point.w2, point.w3
    for k in range(point.count):
        for j in range(width):
            mass[point.slot + k, j] += share * weights[k] * arriving[j]


@kernel_part
def _transposed(
    panels: Panels,
    point: Any,
    deductible: float,
    barrier: Floats,
    above: Floats,
    weight: Floats,
    mirrors: Floats,
    scratch: Floats,
    to_target: bool,
    out: Floats,
) -> None:
    """The claim term is a convolution, so its transpose is the same convolution of the mirrored vector."""
    mirrored, nothing, result, top = mirrors[0], mirrors[1], mirrors[2], weight.size - 1 + _EDGE
    for j in range(weight.size):
        mirrored[top - j] = weight[j]
    own, target = (nothing, mirrored) if to_target else (mirrored, nothing)
    claim_term(panels, own, target, point.discount, deductible, point.penalty, barrier, above, scratch, result)
    fallen_off = 0.0
    for j in range(weight.size):
        out[j] = result[top - j]
        fallen_off += (above[0] if to_target else -above[0]) * weight[j] - out[j]
    out[1] += fallen_off  # below the grid the value is straight, so the margins are those of its edge


@kernel
def _flow(
    legs: Legs,
    reporting: Reporting,
    margins: Margins,
    waiting: Floats,
    mass: Floats,
    tallies: Tallies,
    vectors: Floats,
    mirrors: Floats,
    scratch: Floats,
    panels: Panels | None,
) -> None:
    width = 1 if panels is None else mass.shape[1]
    p, later, weight, change, leaving = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for c in range(legs.tops.size - 1, -1, -1):
        reached = False
        for step in range(legs.first_step[c + 1] - 1, legs.first_step[c] - 1, -1):
            slot, state = legs.slot[step], legs.state[step]
            for j in range(width):
                p[j] = later[j] if reached else 0.0
                if slot != NOWHERE:
                    p[j], waiting[slot, j] = p[j] + waiting[slot, j], 0.0
                later[j], change[j] = p[j], 0.0
                tallies.present[step] += p[j]
            for j in range(width):
                reached |= p[j] != 0
            length = legs.points[step, LATE].time - legs.points[step, EARLY].time
            for stage in range(3 if reached and length > 0 else -1, -1, -1):
                point, here = legs.points[step, (stage + 1) // 2], margins.stages[step, stage]
                for j in range(width):
                    weight[j] = length * (WEIGHT[stage] * p[j] + LEAD[stage] * change[j])
                    for kind in range(here.shape[0]):
                        tallies.margins[step, kind] += weight[j] * here[kind, j]
                if panels is None:
                    leaving[0], lapse_rate = weight[0] * here[HAZARD, 0], here[LAPSE, 0]
                    change[0] = -leaving[0]
                else:
                    m, barrier, above = legs.deductible[state], reporting.barrier[state, 0], reporting.above[state, 0]
                    _transposed(panels, point, m, barrier, above, weight, mirrors, scratch, False, change)
                    _transposed(panels, point, m, barrier, above, weight, mirrors, scratch, True, leaving)
                    lapse_rate = reporting.lapse_rate
                _deposit(mass, point, reporting.rate, leaving, width)
                for j in range(width):
                    change[j] = reporting.rate * (change[j] + leaving[j] * (point.count == 0)) - lapse_rate * weight[j]
                    later[j] += change[j]
        if reached:
            tallies.passed_on[c] = margins.staying[c] * later[0]
            _deposit(mass, legs.tops[c], margins.staying[c], later, width)
