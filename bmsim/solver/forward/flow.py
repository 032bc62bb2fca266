"""The forward equation, which is the adjoint of the HJB equation. Along a characteristic

    dp/dt = -(rate factor * sum over kinds of rate * h + lapse rate) p,

and what is reported enters the trace of its target.

With h = P(Y > barrier), p is the chance of being there. With the h that a march records, it is that chance
weighted by marginal utility: the derivative of the start's value with respect to the value there. So one pass
gives the derivative with respect to every barrier. On a wealth grid p is a vector, which losses also shift.

It is solved by the march's own steps, transposed and taken in the opposite order. Where the march reads a trace,
this pass adds to the *mass* that is kept in its place. Where the march writes one, this pass takes that mass up.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_method, kernel_part
from bmsim.model.positions import Positions
from bmsim.solver.backward.march import LEAD, WEIGHT
from bmsim.solver.hjb.drop import Panels
from bmsim.solver.hjb.equations import Equation, OnWealthGrid
from bmsim.solver.hjb.reporting import Margins, Reporting
from bmsim.solver.hjb.wealth_grid import LossTerms, claim_term, scratch_for
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.steps import EARLY, LATE, NOWHERE, STAGE_POINTS, Steps, rate_factor

Found = TypeVar("Found")
_EDGE = 3  # empty nodes around a mirrored vector, so that its cubics and straight ends continue it by 0


class Leaving(NamedTuple):
    """The equation where wealth drops out."""

    reports: Floats  # rate factor * rate * h, by (step, stage, kind)
    lapses: Floats  # the rate, by (step, stage)
    staying: Floats  # of each line: the share that does not lapse at its top

    @kernel_method
    def width(self) -> int:
        return 1

    @kernel_method
    def spread(self, steps: Steps, step: int, stage: int, p: Floats, mass: Floats, change: Floats) -> None:
        """Write dp/dt to `change`, and add what leaves by a report to the `mass` of its target."""
        change[0] = -self.lapses[step, stage] * p[0]
        for kind in range(self.reports.shape[2]):
            target = steps.target_trace[steps.state[step], kind]
            if target != NOWHERE:
                rate = self.reports[step, stage, kind]
                change[0] -= rate * p[0]
                _deposit(mass, target, steps.points[step, STAGE_POINTS[stage]], rate, p, self.width())


class LeavingOnGrid(NamedTuple):
    """The equation on a wealth grid, under barriers that depend on the state alone."""

    panels: Panels
    reporting: Reporting
    staying: Floats
    mirrors: Floats  # scratch space for four vectors, with their edges
    scratch: Floats

    @kernel_method
    def width(self) -> int:
        return self.mirrors.shape[1] - 2 * _EDGE

    @kernel_method
    def spread(self, steps: Steps, step: int, stage: int, p: Floats, mass: Floats, change: Floats) -> None:
        """The claim term is a convolution, so its transpose is the same convolution of the mirrored vector."""
        reporting = self.reporting
        state = steps.state[step]
        at = STAGE_POINTS[stage]
        point = steps.points[step, at]
        mirrored = self.mirrors[0]
        nothing = self.mirrors[1]
        term = self.mirrors[2]
        moved = self.mirrors[3]
        last = p.size - 1 + _EDGE  # the place of node 0 in a mirrored vector
        for j in range(p.size):
            mirrored[last - j] = p[j]
            change[j] = -reporting.lapse_rate * p[j]

        for kind in range(reporting.rate.size):
            rate = reporting.rate[kind] * rate_factor(steps.rate_factors, step, at)
            loss = LossTerms(kind, point.discount, steps.deductible[state, kind], steps.surcharge[step, at, kind])
            barrier = reporting.barrier[state, 0, kind]
            above = reporting.above[state, 0, kind]
            optimal = reporting.optimal[kind]
            # The term is linear in the own value and in the target's, so each part is found with the other at 0.
            for reported in (False, True):
                own = nothing if reported else mirrored
                target = mirrored if reported else nothing
                claim_term(self.panels, loss, own, target, optimal, barrier, above, self.scratch, term)
                net_share = above[0] if reported else -above[0]  # of p, that this part adds up to
                fallen_off = 0.0
                for j in range(p.size):
                    moved[j] = term[last - j]
                    fallen_off += net_share * p[j] - moved[j]
                moved[1] += fallen_off  # below the grid the value is straight, so the margins are those of its edge
                if reported and steps.target_trace[state, kind] != NOWHERE:
                    _deposit(mass, steps.target_trace[state, kind], point, rate, moved, p.size)
                else:
                    for j in range(p.size):
                        change[j] += rate * moved[j]


Adjoint = Leaving | LeavingOnGrid


def adjoint_of(equation: Equation, steps: Steps, reporting: Reporting, margins: Margins) -> Adjoint:
    """The forward equation for the derivative of a march that recorded these margins."""
    if isinstance(equation, OnWealthGrid):
        width = equation.wealth.size + 2 * _EDGE
        return LeavingOnGrid(equation.panels, reporting, margins.staying, np.zeros((4, width)), scratch_for(width))
    reports = steps.times_rate_factor(reporting.rate * margins.at_barrier["hazard"][..., 0])
    return Leaving(reports, margins.lapse_rate, margins.staying)


class Flow(NamedTuple):
    present: Floats  # p at the early end of each step, over all wealth
    weights: Floats  # by (step, stage, wealth): p times the weight of that stage in an integral over time
    passed_on: Floats  # what each line hands to the trace at its top

    def integral(self, values: Floats) -> Floats:
        """Of p * values over each step, where wealth drops out. The values are by (step, stage, ...)."""
        return np.einsum("ij,ij...->i...", self.weights[..., 0], values)


def follow_forward(
    mesh: Mesh, starts: Positions, weights: Floats, along: Callable[[Steps, bool], tuple[Adjoint, Found]]
) -> Iterator[tuple[Steps, Found, Flow]]:
    """Carry the `weights`, by (start, wealth), to the horizon, a batch of steps at a time.

    `along(steps, scheduled)` gives the equation on these steps, and anything else that it found there.
    """
    mass = np.zeros((mesh.geometry.length(mesh.grid), weights.shape[1]))
    starts_done = 0
    for steps in mesh.steps_to(starts):  # first along the lines of the starts, onto the traces
        equation, found = along(steps, False)
        yield steps, found, carry(equation, steps, weights[starts_done:].copy(), mass)
        starts_done += steps.tops.size
    for number in reversed(range(len(mesh.batches))):
        steps = mesh.batch(number)
        equation, found = along(steps, True)
        yield steps, found, carry(equation, steps, mass, mass)


def carry(equation: Adjoint, steps: Steps, waiting: Floats, mass: Floats) -> Flow:
    """Take up what is `waiting` at the stops, and add it to the `mass` of the traces that it reaches."""
    count = steps.state.size
    width = equation.width()
    flow = Flow(np.zeros(count), np.zeros((count, 4, width)), np.zeros(steps.tops.size))
    _carry(equation, steps, waiting, mass, flow, np.zeros((3, width)))
    return flow


@kernel_part
def _deposit(mass: Floats, start: int, point: Any, share: float, arriving: Floats, width: int) -> None:
    """The transpose of `interpolate`: add a share of what is `arriving` to the nodes of the point's stencil."""
    weights = (point.w0, point.w1, point.w2, point.w3)
    for k in range(point.count):
        for j in range(width):
            mass[start + point.node + k, j] += share * weights[k] * arriving[j]


@kernel
def _carry(equation: Adjoint, steps: Steps, waiting: Floats, mass: Floats, flow: Flow, scratch: Floats) -> None:
    """`march`, backwards: the last line first, and each from its lowest stop up to its top."""
    width = equation.width()
    start = scratch[0]  # p at the early end of the step
    p = scratch[1]
    change = scratch[2]
    for line in range(steps.tops.size - 1, -1, -1):
        reached = False  # many lines carry nothing, and are skipped
        for j in range(width):
            p[j] = 0.0
        for step in range(steps.first_step[line + 1] - 1, steps.first_step[line] - 1, -1):
            stop = steps.output[step]
            for j in range(width):
                if stop != NOWHERE:
                    p[j] += waiting[stop, j]
                    waiting[stop, j] = 0.0
                start[j] = p[j]
                change[j] = 0.0
                flow.present[step] += p[j]
                reached |= p[j] != 0

            length = steps.points[step, LATE].time - steps.points[step, EARLY].time
            if reached and length > 0:
                for stage in range(3, -1, -1):
                    weights = flow.weights[step, stage]
                    for j in range(width):
                        weights[j] = length * (WEIGHT[stage] * start[j] + LEAD[stage] * change[j])
                    equation.spread(steps, step, stage, weights, mass, change)
                    for j in range(width):
                        p[j] += change[j]
        if reached:
            flow.passed_on[line] = equation.staying[line] * p[0]
            _deposit(mass, steps.lines[line].source, steps.tops[line], equation.staying[line], p, width)
