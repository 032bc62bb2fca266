"""The barrier of examinations and consumer calculators. With no further report, and v = exp(-force t),

    barrier = deductible + (premiums after a report - premiums without one) / v,    or 0 if that is negative,

where the premiums are those of the next N years, or of the next N renewals, in money of time 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.model.premiums import Premiums, paid
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions


@dataclass(frozen=True, eq=False)
class LookaheadBarriers:
    scenario: Scenario
    years: int
    uses_clock = False  # only through premiums and time-outs, so not once a class has settled
    uses_wealth = False

    @property
    def uses_time(self) -> bool:
        return not self.scenario.endless

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        states = self.scenario.states
        moved = states.after_report(positions, kind)
        if states.rules.renews:
            extra = self._renewals_ahead(moved) - self._renewals_ahead(positions)
        else:
            extra = self._premiums_ahead(moved) - self._premiums_ahead(positions)
        barrier = np.maximum(states.barriers_if_free[positions.state, kind] + extra, 0.0)
        return np.where(states.forced[kind], 0.0, barrier)

    def _renewals_ahead(self, positions: Positions) -> Floats:
        """On a scale: the premiums of the next `years` renewals without a report, in money of today."""
        last_renewal = np.round(positions.time - positions.clock)
        renewals_left = np.ceil(self.scenario.horizon) - 1 - last_renewal
        counted = np.clip(renewals_left, 0, self.years).astype(int)
        growth = np.exp(self.scenario.force * (positions.time - last_renewal))
        return self._fees[positions.state, counted] * growth

    @cached_property
    def _fees(self) -> Floats:
        """On a scale, by (state, renewals counted), in money of the last renewal."""
        rules = self.scenario.states.rules
        state = np.arange(rules.after.size)
        totals = [np.zeros(state.size)]
        for year in range(1, math.ceil(min(self.years, self.scenario.horizon)) + 1):
            totals.append(totals[-1] + rules.fee[state] * math.exp(-self.scenario.force * year))
            state = rules.on_time_out[state]
        return np.transpose(totals)

    def _premiums_ahead(self, positions: Positions) -> Floats:
        """With a clock: the premiums of the next `years` years without a report, in money of today."""
        rules = self.scenario.states.rules
        force = self.scenario.force
        span = np.minimum(self.years, self.scenario.horizon - positions.time)

        # Whole stays are added one at a time, so the part of the first that is past comes off.
        total = -np.exp(force * positions.clock) * _paid_to(rules.premiums, positions.state, positions.clock)
        going = np.arange(total.size)  # the positions whose span is not yet covered
        state = positions.state
        entry = -positions.clock  # into that state, in years from today
        while going.size:
            left = span[going] - entry
            stay = rules.after[state]
            total[going] += np.exp(-force * entry) * _paid_to(rules.premiums, state, np.minimum(left, stay))
            times_out = stay < left
            going = going[times_out]
            entry = (entry + stay)[times_out]
            state = rules.on_time_out[state[times_out]]
        return total


def _paid_to(premiums: Premiums, state: Ints, clock: Floats) -> Floats:
    """As `premiums.paid_to`, but compiled: a solve asks for this at every point of its mesh, several times."""
    out = np.empty(state.size)
    _pay_each(premiums, np.array(state, int), np.array(clock, float), out)
    return out


@kernel
def _pay_each(premiums: Premiums, state: Ints, clock: Floats, out: Floats) -> None:
    for i in range(state.size):
        out[i] = paid(premiums, state[i], clock[i])
