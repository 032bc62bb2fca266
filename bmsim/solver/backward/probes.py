"""*Probes* are positions all over a contract at which the error of a solve is measured.

They must miss every round grid, on whose nodes the error is unusually small. Multiples of an irrational number,
taken modulo 1, do that and spread evenly.
"""

import math

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.solver.hjb.wealth_range import Reach, Window

# A number for each coordinate, so that they do not move together.
_FOR_TIME = (math.sqrt(5) - 1) / 2
_FOR_CLOCK = math.sqrt(2)
_FOR_WEALTH = math.sqrt(3)

# Each probe costs a line. Those of a scale last a year at most, and those of a wealth grid are dear.
_STATES_OF_A_SCALE = 200
_STATES_WITH_A_CLOCK = 24
_IN_A_STATE = 16
_IN_A_STATE_ON_A_GRID = 6


def _evenly(count: int, irrational: float) -> Floats:
    """So many numbers from 0 to 1."""
    return np.arange(count) * irrational % 1


def spread_over_contract(scenario: Scenario, span: Floats, years: float, on_grid: bool) -> Positions:
    """Positions in the first `years`, at the start's wealth. `span` is the highest clock that matters in each state."""
    states = scenario.states
    most = _STATES_OF_A_SCALE if states.rules.renews else _STATES_WITH_A_CLOCK
    chosen = np.unique(np.linspace(0, states.size - 1, most).astype(int))
    state = np.repeat(chosen, _IN_A_STATE_ON_A_GRID if on_grid else _IN_A_STATE)

    time = _evenly(state.size, _FOR_TIME) * min(years, scenario.horizon)
    if states.rules.renews:
        clock = time % 1
    else:
        highest_clock = np.minimum(span[state], time + scenario.start.clock)
        clock = _evenly(state.size, _FOR_CLOCK) * highest_clock
    return Positions(state, time, clock, np.full(state.size, scenario.start.wealth))


def spread_over_window(positions: Positions, reach: Reach, window: Window, force: float) -> Positions:
    """The same positions with other wealth, so that their projected wealth covers all that the grid is to serve."""
    wanted = window.low + _evenly(positions.state.size, _FOR_WEALTH) * (window.high - window.low)
    # From a state far from the start's, premiums alone could lead off the grid. Nobody gets there.
    lowest = window.bottom + reach.projected - reach.worst
    highest = window.top + reach.projected - reach.best
    move = wanted.clip(lowest, highest) - reach.projected
    return positions._replace(wealth=positions.wealth + move * np.exp(force * positions.time))
