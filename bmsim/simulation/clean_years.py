"""On a scale, where k years without a report lead and what they cost. So a path's work grows with its losses only."""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Records, record
from bmsim.model.states import Rules

_RUN = record(cost=float, state=np.uint32)
_MOST_ENTRIES = 2**20  # 16 MB. A run that is longer than the table is taken in parts


class CleanYears(NamedTuple):
    runs: Records  # by (state, renewals passed). The cost is in money of the last renewal before them
    discount: Floats  # at each whole year


def tabulate_clean_years(rules: Rules, horizon: float) -> CleanYears:
    years = math.ceil(horizon)
    states = rules.after.size
    longest = min(years, _MOST_ENTRIES // states)
    discount = np.exp(-rules.premiums.force * np.arange(years + 1))
    runs = np.zeros((states, longest + 1), _RUN)
    runs["state"][:, 0] = np.arange(states)
    for passed in range(1, longest + 1):
        state = runs["state"][:, passed - 1]
        runs["state"][:, passed] = rules.on_time_out[state]
        runs["cost"][:, passed] = runs["cost"][:, passed - 1] + rules.fee[state] * discount[passed]
    return CleanYears(runs, discount)
