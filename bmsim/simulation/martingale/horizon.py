"""How long the paths of an endless contract must run.

Lapses and interest alone do not show it. Under risk aversion the few who stay grow poorer, and so weigh more.
The *weight* of a year is the chance of staying until then, times the discount and the mean marginal utility.
"""

import math

import numpy as np

from bmsim.limits import MAX_HORIZON, MAX_LOSSES_A_PATH, MAX_TIME_OUTS_A_PATH
from bmsim.model.policy import Barriers
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.simulation.martingale.scouts import Scouts, ScoutStep
from bmsim.simulation.martingale.tilts import Tilts
from bmsim.simulation.replay import Replayer, advance

# Shares of the highest weight so far. Both lie well below the solver's tolerance of 1e-6.
_NOTHING_LEFT = 1e-10  # at which paths stop
_LITTLE_LEFT = 1e-8  # which must do, if the limits stop them first
_LARGEST_GROWTH = 300  # of the logarithm of money, as a scenario allows it
_SLOPE_STEP = 1e-3  # in mean losses: the rise in wealth over which marginal utility is taken


def long_enough(scenario: Scenario, policies: list[Barriers]) -> tuple[Scenario, str]:
    """With a horizon after which nothing counts under these policies; and a doubt, if the limits allow none."""
    survivors_weigh_more = scenario.states.lapse_force > 0 and scenario.utility.constant_aversion != 0
    if not (scenario.endless and survivors_weigh_more):
        return scenario, ""
    years = max((_years_that_count(scenario, barriers) for barriers in policies), default=0)
    if years == math.inf:
        return scenario, "those who stay insured beyond the longest horizon grow so poor that they still count"
    return _at_least(scenario, years), ""


def _at_least(endless: Scenario, years: float) -> Scenario:
    """The scenario, with paths that run for so many years or more."""
    return endless.replace({"horizon": years}) if years > endless.last_time else endless


def _longest_horizon(scenario: Scenario) -> float:
    states = scenario.states
    limits: list[float] = [MAX_HORIZON, MAX_TIME_OUTS_A_PATH * min(states.rules.after.min(), 1)]
    if highest_rate := scenario.claims.rate * states.highest_rate_factor:
        limits.append(MAX_LOSSES_A_PATH / highest_rate)
    if scenario.force:
        limits.append(_LARGEST_GROWTH / abs(scenario.force))
    return math.floor(min(limits))


def _years_that_count(endless: Scenario, barriers: Barriers) -> float:
    """Until the weight is all but 0; or infinity, if it still counts at the longest horizon."""
    scenario = _at_least(endless, _longest_horizon(endless))
    replayer = Replayer(scenario, locate_one(scenario))
    scouts = Scouts(replayer, barriers, Tilts(scenario, 0.0, strength=0))
    last_corner = scenario.states.trend_corners.max(initial=0)  # until then the weight may rise again
    weight = highest = 0.0
    for step in scouts.steps():
        advance(replayer.rules, replayer.years, step.party.ledger, np.empty(step.until.size, np.uint32), step.until)
        weight = _weight(scouts, step)
        highest = max(highest, weight)
        if weight < _NOTHING_LEFT * highest and step.start >= last_corner:
            return math.ceil(step.start)
    return scenario.last_time if weight < _LITTLE_LEFT * highest else math.inf


def _weight(scouts: Scouts, step: ScoutStep) -> float:
    scenario = scouts.scenario
    wealth = scouts.positions(step.party.ledger, step.until).wealth * np.exp(-scenario.force * step.until)
    richer = wealth + _SLOPE_STEP * scenario.claims.unit
    reference = scenario.start.wealth
    with np.errstate(all="ignore"):
        rise = scenario.utility.scaled(richer, reference) - scenario.utility.scaled(wealth, reference)
        return math.exp(-scenario.states.decay * step.start) * float(step.party.chance @ rise)
