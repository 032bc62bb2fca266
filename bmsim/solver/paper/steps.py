"""The steps and the range of the paper's scheme, where a user gives none. docs/methods.md lists these choices."""

import math

from bmsim.errors import InputError
from bmsim.model.policy import Barriers
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.problem import Problem
from bmsim.solver.hjb.reporting import OPTIMUM

_STEPS_A_MEAN_LOSS = 20  # which gives the barrier that the paper reads
_MEAN_LOSSES_COVERED = 5  # as in the paper
_ROUND_TIME = 0.25  # years. The time step divides this, so that round time-outs lie on the grid
_ROUGH_TOLERANCE = 1e-2  # for the range of wealth: about the scheme's own error
_NEVER = 1e-9  # a year: stands for a rate of 0 in a divisor
_ROUNDING = 1e-12  # relative


def default_wealth_step(scenario: Scenario) -> float:
    return scenario.claims.unit / _STEPS_A_MEAN_LOSS


def stable_time_step(scenario: Scenario, wealth_step: float) -> float:
    """The longest."""
    speed = max(abs(scenario.income - premium) for premium in scenario.states.premium_range)
    return 1 / max(speed / wealth_step + scenario.claims.rate, _NEVER)


def longest_time_step(scenario: Scenario, wealth_step: float, given: float | None) -> float:
    """The `given` one if it is stable, or else the default."""
    stable = stable_time_step(scenario, wealth_step)
    if given is None:
        shortest_stay = scenario.states.rules.after.min()
        return _ROUND_TIME / math.ceil(_ROUND_TIME / min(stable, shortest_stay))
    if given > stable * (1 + _ROUNDING):
        raise InputError(
            f"a time step of {given:g} is unstable: time_step * (|income - premium| / wealth_step"
            f" + rate) must not pass 1. With a wealth step of {wealth_step:g}, take {stable:.3g} or less."
        )
    return given


def default_wealth_range(scenario: Scenario, barriers: Barriers | None) -> tuple[float, float]:
    """Wider than the paper's where values off the grid do not follow the utility's shape."""
    low = scenario.start.wealth
    high = low + _MEAN_LOSSES_COVERED * scenario.claims.unit
    if scenario.utility.constant_aversion is not None:
        return low, high
    window = Problem(
        scenario=scenario,
        barriers=barriers or OPTIMUM,
        on_grid=True,
        asked=locate_one(scenario),
        tolerance=_ROUGH_TOLERANCE,
    ).window
    return min(low, window.bottom) - window.depths[0], high + max(window.top - low, 0)
