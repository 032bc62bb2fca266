"""The *closing* of an endless contract: the sum that the driver pays at a horizon, in place of all later years.

It comes from a repeating solution, at the claim rate in which the trend ends.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.discrete import DiscreteSolution
from bmsim.solver.backward.problem import Problem
from bmsim.solver.backward.refinement import refine
from bmsim.solver.endless.repeating import RepeatingProblem, repeats
from bmsim.solver.hjb.reporting import OPTIMUM
from bmsim.solver.mesh.mesh import Closing


class LaterYears(NamedTuple):
    closing: Closing | None  # None if they cost an infinite sum on average
    error: float  # of the closing, in money of its day
    longest_stay: float  # the years for which the clock matters
    fading: float  # the rate at which what the closing leaves out is expected to fall, as the horizon moves away

    @property
    def exact(self) -> bool:
        """Whether the closing leaves nothing out."""
        return self.fading == math.inf


def later_years(problem: Problem, share_if_exact: float) -> LaterYears:
    """For a problem with no horizon. An exact closing is solved to this share of the tolerance."""
    scenario = _after_trend(problem.scenario)
    barriers = problem.barriers
    tolerance = problem.tolerance
    decay = scenario.states.decay

    if repeats(scenario, barriers, problem.on_grid) and not problem.diverges:  # only the trend was in the way
        fading = math.inf
        tolerance *= share_if_exact
    elif barriers.uses_time or barriers.uses_wealth:  # no repeating value is its own, so the optimum's stands in
        fading = decay
        scenario = scenario.replace({"utility": {"kind": "linear"}})
        barriers = OPTIMUM
    else:  # the mean cost leaves out the price of the risk. That is a variance, which is discounted twice
        fading = decay + max(scenario.force, 0)
        scenario = scenario.replace({"utility": {"kind": "linear"}})

    later = RepeatingProblem(
        scenario=scenario, barriers=barriers, on_grid=False, asked=problem.asked, tolerance=tolerance
    )
    if later.diverges:
        return LaterYears(None, error=0.0, longest_stay=math.inf, fading=decay)
    refined = refine(later)
    closing = partial(_cost_to_come, refined.solution)
    return LaterYears(closing, refined.error, float(later.geometry.span.max()), fading)


def _after_trend(scenario: Scenario) -> Scenario:
    if not scenario.states.trend_corners.size:
        return scenario
    last_factor = float(scenario.states.rules.trend.factors[-1])
    return scenario.replace({"claims.trend": [[0.0, last_factor]]})


def _cost_to_come(repeating: DiscreteSolution, state: Ints, clock: Floats) -> Floats:
    nothing = np.zeros(state.size)
    return -repeating.read(Positions(state, time=nothing, clock=clock, wealth=nothing)).equivalent
