"""How fast things happen under a policy. That bounds the time step, and how far a line must be followed."""

from typing import NamedTuple

import numpy as np

from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.scenario import Scenario
from bmsim.solver.hjb.reporting import Optimum

_NEVER = 1e-9  # a year: stands for a rate of 0 in a divisor
_STABLE = 1.5  # the most for step times pace. Runge-Kutta steps are stable up to 2.78, and the pace is only a guess
_STABLE_INTERVAL = 1.1  # the same for the nodes. A predictor and a corrector of fourth order are stable up to 1.28
# The coarsest step, in years. With a clock it is shorter, since traces are then interpolated and extrapolated.
_LONGEST_ON_A_SCALE = 1.0
_LONGEST_WITH_A_CLOCK = 0.5
_SAFETY = 10  # on the guess at the highest optimal barrier. Too high a guess only makes lines longer


class ReportRates(NamedTuple):
    """Bounds on the reports a year that count, over all states and times."""

    least: float
    most: float


def report_rates(scenario: Scenario, barriers: Barriers | Optimum) -> ReportRates:
    states = scenario.states
    counts = np.array([kind.points > 0 for kind in states.kinds])
    rates = np.where(counts, scenario.claims.rate * states.shares, 0.0)
    lowest_rates = rates * states.rules.risk.min() * states.rules.trend.factors.min()
    highest_rates = rates * states.highest_rate_factor

    if type(barriers) is StateBarriers:
        least = states.survival(barriers.values.max(axis=0)) @ lowest_rates
        most = states.survival(barriers.values.min(axis=0)) @ highest_rates
        return ReportRates(float(least), float(most))
    if not isinstance(barriers, Optimum):  # nothing is known of any other policy
        return ReportRates(0.0, float(highest_rates.sum()))

    # A report raises premiums by at most their range, until later reports have wiped out the difference. That takes
    # about one wait for a report in each state. So frequent reports keep the optimal barrier low.
    deductible = states.barriers_if_free.max(axis=0)
    reports = max(float(states.survival(deductible) @ lowest_rates), _NEVER)
    dearest_report = _SAFETY * states.size * np.ptp(states.premium_range) / reports
    least = states.survival(deductible + dearest_report) @ lowest_rates
    return ReportRates(float(least), float(highest_rates.sum()))


def longest_step(scenario: Scenario, reports: float, aversion: float) -> float:
    """Along a line, for at most so many `reports` a year."""
    longest = _LONGEST_ON_A_SCALE if scenario.states.rules.renews else _LONGEST_WITH_A_CLOCK
    return min(longest, _STABLE / _pace(scenario, reports, aversion), scenario.horizon / 2)


def widest_interval(scenario: Scenario, reports: float, aversion: float) -> float:
    """Between the nodes of traces, likewise."""
    return _STABLE_INTERVAL / _pace(scenario, reports, aversion)


def _pace(scenario: Scenario, reports: float, aversion: float) -> float:
    """About the rate at which the equation relaxes."""
    states = scenario.states
    lowest, highest = states.premium_range
    if states.lapse_force:  # a lapse ends the income too
        lowest = min(lowest, scenario.income)
        highest = max(highest, scenario.income)
    pace = reports + aversion * (highest - lowest) + abs(scenario.force) + states.lapse_force
    return max(pace, _NEVER)
