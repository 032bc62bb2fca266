"""What a policy reports along steps, for a forward pass that follows plain probability."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.model.policy import Barriers, for_each_kind
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.model.states import StateTable
from bmsim.solver.backward.march import WEIGHT
from bmsim.solver.forward.flow import Leaving
from bmsim.solver.hjb.survival import Survival, chance_above, limited, tabulate
from bmsim.solver.mesh.steps import EARLY, LATE, STAGE_POINTS, Steps

BarrierWithin = Callable[[Ints, Floats], Floats]  # the barrier of each kind, after given shares of given steps

_POINTS = np.array([1 - 1e-8, 0.5, 1e-8])  # just inside a step, for a barrier that jumps at its end
_ROUGH = 1e-3  # the bend in P(Y > barrier) from which three points cannot tell where it jumps
# A rough stretch is cut into so many parts, so many times over. That places a jump within 3e-5 of a step.
_PARTS = 8
_DEPTH = 5


class Reported(NamedTuple):
    """Of one loss of any kind: means over its kind and its size Y, by (step, stage, kind)."""

    chance: Floats  # that it is of this kind, and is reported
    amount: Floats  # E[Y; the same]. 0 where the mean loss is infinite
    own_share: Floats  # E[min(Y, deductible); the same]

    def leaving(self, states: StateTable, rate: float, steps: Steps) -> Leaving:
        """The forward equation of a driver with this claim rate, before the rate factor."""
        lapses = np.full(self.chance.shape[:2], states.rules.lapse_rate)
        staying = np.where(steps.lines["renews"], 1 - states.rules.lapse_chance, 1.0)
        return Leaving(steps.times_rate_factor(rate * self.chance), lapses, staying)


def reports_along(scenario: Scenario, barriers: Barriers, steps: Steps) -> Reported:
    time = steps.points["time"]
    clock = steps.points["clock"]

    def barrier(step: Ints, shares: Floats) -> Floats:
        years_passed = (time[step, LATE] - time[step, EARLY])[:, None] * shares
        state = np.repeat(steps.state[step], shares.shape[1])
        times = (time[step, EARLY, None] + years_passed).ravel().clip(0, scenario.horizon)
        clocks = (clock[step, EARLY, None] + years_passed).ravel()
        positions = Positions(state, times, clocks, np.zeros(state.size))
        return for_each_kind(barriers, positions, scenario.states).reshape(*shares.shape, -1)

    return reports_under(scenario.states, barrier, steps)


def reports_under(states: StateTable, barrier: BarrierWithin, steps: Steps) -> Reported:
    """Likewise, from barriers that are known only along the steps."""
    count = steps.state.size
    return Reported(*_sample(states, barrier, steps, np.arange(count), np.zeros(count), 1.0, _DEPTH))


def _sample(
    states: StateTable, barrier: BarrierWithin, steps: Steps, chosen: Ints, start: Floats, width: float, depth: int
) -> Floats:
    """By (field, chosen step, stage, kind), for the share `width` of each step from its share `start` on."""
    means = np.empty((len(Reported._fields), chosen.size, 4, len(states.kinds)))
    rough = np.zeros(chosen.size, bool)
    barriers = barrier(chosen, start[:, None] + width * _POINTS)
    _report(tabulate(states.kinds), states.shares, steps, chosen, barriers, means, rough)
    if depth and rough.any():  # there the stages miss a jump, so all four are shifted to the right mean
        part_steps = np.repeat(chosen[rough], _PARTS)
        part_starts = start[rough, None] + width * np.arange(_PARTS) / _PARTS
        parts = WEIGHT @ _sample(states, barrier, steps, part_steps, part_starts.ravel(), width / _PARTS, depth - 1)
        right_mean = parts.reshape(len(means), len(part_starts), _PARTS, -1).mean(axis=2)
        means[:, rough] += (right_mean - WEIGHT @ means[:, rough])[:, :, None]
    return means


@kernel_part
def _above_barrier(losses: Survival, kind: int, barrier: float, deductible: float) -> tuple[float, float, float]:
    """The fields of `Reported`, for one loss of this kind."""
    above = chance_above(losses, kind, barrier)
    if above == 0:
        return 0.0, 0.0, 0.0
    mean = losses.laws[kind].expectation
    up_to_barrier = limited(losses, kind, 0.0, barrier)  # E[min(Y, barrier)]
    amount = barrier * above + mean - up_to_barrier if mean < math.inf else 0.0
    own_share = min(barrier, deductible) * above
    if barrier < deductible:
        own_share += limited(losses, kind, 0.0, deductible) - up_to_barrier
    return above, amount, own_share


@kernel
def _report(
    losses: Survival, shares: Floats, steps: Steps, chosen: Ints, barriers: Floats, means: Floats, rough: Bools
) -> None:
    """From the barriers at the three points of the chosen steps. Mark the steps in which they may miss a jump."""
    for kind, share in enumerate(shares):
        # Most barriers are the same as the last, so the last answer is kept.
        last_asked = (-1.0, -1.0)
        found = (0.0, 0.0, 0.0)
        for i, step in enumerate(chosen):
            deductible = steps.deductible[steps.state[step], kind]
            for stage in range(4):
                barrier = barriers[i, STAGE_POINTS[stage], kind]
                if (barrier, deductible) != last_asked:
                    last_asked = (barrier, deductible)
                    found = _above_barrier(losses, kind, barrier, deductible)
                for field in range(3):
                    means[field, i, stage, kind] = share * found[field]
            bend = means[0, i, 0, kind] - 2 * means[0, i, 1, kind] + means[0, i, 3, kind]
            rough[i] |= abs(bend) > _ROUGH * share
