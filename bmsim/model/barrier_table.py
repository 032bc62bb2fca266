"""A solved barrier as a table that the compiled simulator can read.

The table holds the cost of a report, which is continuous. The barrier itself drops to 0 where that turns negative.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.errors import InputError
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import CEILING, Policy
from bmsim.model.positions import premium_due
from bmsim.model.reports import barriers_from
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions, StateTable


@dataclass(frozen=True, eq=False)
class BarrierTable:
    states: StateTable
    grid: Interpolant
    report_costs: Floats  # by (kind, node, wealth). 0 for the kinds on which nothing is to decide
    uses_clock = True

    @property
    def uses_time(self) -> bool:
        return bool(self.grid.blocks["last_row"].any())

    @property
    def uses_wealth(self) -> bool:
        return self.grid.uses_wealth

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        cost = np.zeros(positions.state.size)
        for k in np.flatnonzero(self.states.to_decide):
            table = self.grid._replace(values=self.report_costs[k])
            if np.ndim(kind):
                here = np.flatnonzero(kind == k)
                cost[here] = table.at(positions.take(here))
            elif kind == k:
                cost = table.at(positions)
        return barriers_from(cost, self.states.barriers_if_free[positions.state, kind])

    def shifted(self, step: float) -> "BarrierTable":
        return replace(self, report_costs=self.report_costs + step * self.states.to_decide[:, None, None])

    @cached_property
    def ceiling(self) -> Records:
        """By (state, kind): a line in the clock that no barrier is above. A larger loss needs no look-up."""
        blocks = self.grid.blocks
        kinds, _, wealths = self.report_costs.shape
        height = np.empty((blocks.size, kinds))
        rise_a_column = np.empty((blocks.size, kinds))
        for state, costs in enumerate(np.split(self.report_costs, blocks["offset"][1:], axis=1)):
            columns = blocks["columns"][state]
            highest = costs.reshape(kinds, -1, columns, wealths).max(axis=(1, 3), initial=0)  # by (kind, column)
            height[state] = highest[:, 0]
            rises = (highest[:, 1:] - highest[:, :1]) / np.arange(1, columns)
            rise_a_column[state] = rises.max(axis=1, initial=0)
        lines = np.zeros(height.shape, CEILING)
        lines["height"] = self.states.barriers_if_free + height
        lines["slope"] = rise_a_column * blocks["columns_a_year"][:, None]
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Policy):
    """The optimal policy of one scenario. It also runs in others with the same classes and time-outs."""

    table: BarrierTable
    source: Scenario
    uses_premiums = False
    uses_claim_rate = False

    def __repr__(self) -> str:
        return f"<optimal policy for {len(self.source.states.names)} classes over {self.source.horizon:g} years>"

    @property
    def name(self) -> str:
        return "optimal"

    def bind(self, scenario: Scenario) -> BarrierTable:
        require_same_contract(self.source, scenario, "policy")
        return self.table

    def check_start(self, start: Positions) -> None:
        """Refuse a start from which the table would be read outside its range."""
        state = int(start.state[0])
        time = float(start.time[0])
        clock = float(start.clock[0])
        source = self.source
        due = premium_due(source, start) * math.exp(source.force * time)
        covers_wealth = self.table.grid.covers(start._replace(wealth=start.wealth - due))

        # The oldest clock of this stay at which the barrier still changes with the clock.
        time_out = source.states.rules.after[state]
        time_left = 0.0 if source.endless else source.horizon - time
        matters_to = min(time_out, clock + time_left)
        if time_out == math.inf:
            matters_to = min(matters_to, source.states.curves[state].flat_from)
        if matters_to > self.table.grid.blocks["span"][state] + 1e-9 or not covers_wealth:
            raise InputError(
                f"this policy was not solved for a start at clock {clock:g} with wealth {start.wealth[0]:g}. "
                "Put that clock and wealth in the scenario's start, and solve again."
            )


def require_same_contract(source: Scenario, scenario: Scenario, what: str) -> None:
    ours = source.states
    theirs = scenario.states
    fits = np.array_equal(ours.labels, theirs.labels) and ours.rules.renews == theirs.rules.renews
    if not fits or (ours.rules.after != theirs.rules.after).any() or scenario.horizon > source.horizon:
        raise InputError(
            f"this {what} was solved for other classes, other time-outs or a shorter horizon. "
            "Solve this scenario instead."
        )
    if [(kind.name, kind.must_report) for kind in ours.kinds] != [(k.name, k.must_report) for k in theirs.kinds]:
        raise InputError(f"this {what} was solved for other kinds of claim. Solve this scenario instead.")
