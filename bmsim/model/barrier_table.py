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
            here = np.flatnonzero(kind == k) if np.ndim(kind) else slice(None if kind == k else 0)
            cost[here] = self.grid._replace(values=self.report_costs[k]).at(positions.take(here))
        return barriers_from(cost, self.states.barriers_if_free[positions.state, kind])

    def shifted(self, step: float) -> "BarrierTable":
        return replace(self, report_costs=self.report_costs + step * self.states.to_decide[:, None, None])

    @cached_property
    def ceiling(self) -> Records:
        blocks, costs = self.grid.blocks, self.report_costs
        first, (height, slope) = blocks["offset"], np.empty((2, blocks.size, len(costs)))
        for state, (block, columns) in enumerate(
            zip(np.split(costs, first[1:], axis=1), blocks["columns"], strict=True)
        ):
            highest = block.reshape(len(costs), -1, columns, costs.shape[2]).max(axis=(1, 3), initial=0)
            height[state] = highest[:, 0]
            slope[state] = ((highest[:, 1:] - highest[:, :1]) / np.arange(1, columns)).max(axis=1, initial=0)
        lines = np.zeros(height.shape, CEILING)
        lines["height"], lines["slope"] = (
            self.states.barriers_if_free + height,
            slope * blocks["columns_a_year"][:, None],
        )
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
        state, time, clock = int(start.state[0]), float(start.time[0]), float(start.clock[0])
        states = self.source.states
        due = premium_due(self.source, start) * math.exp(self.source.force * time)
        on_table = self.table.grid.covers(start._replace(wealth=start.wealth - due))
        matters_to = min(
            states.rules.after[state], clock + self.source.horizon - time if not self.source.endless else clock
        )
        if not states.rules.renews and states.rules.after[state] == math.inf:
            matters_to = min(matters_to, states.curves[state].flat_from)
        if matters_to > self.table.grid.blocks["span"][state] + 1e-9 or not on_table:
            raise InputError(
                f"this policy was not solved for a start at clock {clock:g} with wealth {start.wealth[0]:g}. "
                "Put that clock and wealth in the scenario's start, and solve again."
            )


def require_same_contract(source: Scenario, scenario: Scenario, what: str) -> None:
    ours, theirs = source.states, scenario.states
    fits = np.array_equal(ours.labels, theirs.labels) and ours.rules.renews == theirs.rules.renews
    if not fits or (ours.rules.after != theirs.rules.after).any() or scenario.horizon > source.horizon:
        raise InputError(
            f"this {what} was solved for other classes, other time-outs or a shorter horizon. "
            "Solve this scenario instead."
        )
    if [(kind.name, kind.must_report) for kind in ours.kinds] != [(k.name, k.must_report) for k in theirs.kinds]:
        raise InputError(f"this {what} was solved for other kinds of claim. Solve this scenario instead.")
