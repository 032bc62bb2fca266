"""The input and the by-product of a march, for both forms of the equation.

`Reporting` goes in: the rates of events, and the barriers. `Margins` come out, if the forward equation is to follow.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Records, record
from bmsim.compiled import kernel_part, unsigned
from bmsim.model.policy import Barriers, StateBarriers, for_each_kind
from bmsim.model.positions import Positions
from bmsim.model.states import StateTable
from bmsim.solver.mesh.steps import MIDDLE, Steps

_INSIDE = 1e-8  # of a step: a barrier that jumps at a node is asked from within the step

MARGIN = record(
    gain=float,  # from keeping a loss at the barrier instead of reporting it
    fall=float,  # how fast that gain falls with the size of the loss
    hazard=float,  # the chance of a report, weighted by marginal utility. Only where wealth drops out
    discounted_cost=float,  # of a report: D, in money of time 0. Likewise
)


class Optimum:
    """Stands in place of the barriers of a policy, where the solver is to find the best ones.

    The best barrier depends only on what the value does, so it sets the solver no demands of its own.
    """

    uses_time = False
    uses_clock = False
    uses_wealth = False


OPTIMUM = Optimum()


class Reporting(NamedTuple):
    rate: Floats  # of losses, by kind, before the rate factor of each step
    lapse_rate: float
    lapse_chance: float  # at a renewal
    optimal: Bools  # by kind: the equation finds the best barrier, and ignores `barrier`
    by_state: bool
    barrier: Floats  # by (step, point, kind, wealth) or, `by_state`, by (state, 1, kind, 1)
    above: Floats  # P(Y > barrier)


class Margins(NamedTuple):
    """How the value answers to small changes along steps. The forward pass needs this; other marches record none."""

    at_barrier: Records  # by (step, stage, kind, wealth), for one loss
    lapse_rate: Floats  # by (step, stage), weighted by marginal utility. Only where wealth drops out
    staying: Floats  # of each line: the share that does not lapse at its top, weighted likewise

    @classmethod
    def empty(cls, steps: Steps, width: int, recorded: bool) -> "Margins":
        count = steps.state.size if recorded else 0
        kinds = steps.target_trace.shape[1]
        return cls(np.zeros((count, 4, kinds, width), MARGIN), np.zeros((count, 4)), np.ones(steps.tops.size))


@kernel_part
def policy_row(by_state: bool, state: int, step: int, point: int) -> tuple[int, int]:
    """The first two indexes into `Reporting.barrier`."""
    if by_state:
        return unsigned(state), unsigned(0)
    return unsigned(step), unsigned(point)


def reporting_by_state(states: StateTable, rate: float, barriers: StateBarriers | Optimum) -> Reporting:
    """The quick way, for barriers that are the same at every step of a state."""
    if isinstance(barriers, Optimum):
        barrier = states.barriers_if_free[:, None, :, None]
        return _reporting(states, rate, barrier, by_state=True, optimal=states.to_decide)
    barrier = barriers.values[:, None, :, None]
    return _reporting(states, rate, barrier, by_state=True, optimal=np.zeros_like(states.to_decide))


def reporting_by_step(states: StateTable, rate: float, barriers: Barriers, steps: Steps, wealth: Floats) -> Reporting:
    """For any barriers. They are asked at each point and, if they use wealth, at each projected `wealth`."""
    points = steps.points[..., None]  # by (step, point, wealth)
    inward = _INSIDE * (points["time"][:, [MIDDLE]] - points["time"])
    if barriers.uses_wealth:
        wealth_of_the_day = (wealth + points["premiums_ahead"]) / points["discount"]
    else:
        wealth_of_the_day = np.zeros(inward.shape)
    shape = wealth_of_the_day.shape
    parts = (steps.state[:, None, None], points["time"] + inward, points["clock"] + inward, wealth_of_the_day)
    positions = Positions(*(np.broadcast_to(part, shape).flatten() for part in parts))
    barrier = for_each_kind(barriers, positions, states).reshape(*shape, -1).swapaxes(2, 3)
    return _reporting(states, rate, barrier, by_state=False, optimal=np.zeros_like(states.to_decide))


def _reporting(states: StateTable, rate: float, barrier: Floats, by_state: bool, optimal: Bools) -> Reporting:
    barrier = np.ascontiguousarray(barrier)
    above = np.zeros(barrier.shape)
    for kind in np.flatnonzero(~optimal):
        above[:, :, kind] = states.kinds[kind].law.survival(barrier[:, :, kind])
    rules = states.rules
    return Reporting(rate * states.shares, rules.lapse_rate, rules.lapse_chance, optimal, by_state, barrier, above)
