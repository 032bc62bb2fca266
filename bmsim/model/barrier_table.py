"""A solved barrier as a table that the compiled simulator can read.

The table holds the excess of the break-even loss over the deductible, which is continuous; the barrier
itself drops to 0 where the excess turns negative.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import as_python, kernel_part
from bmsim.errors import InputError
from bmsim.model.policy import Policy
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario
from bmsim.model.surface import Surface


@kernel_part
def barrier_from(excess: Any, deductible: Any) -> Any:
    """For numbers or arrays. Rounding must not break a tie."""
    return (deductible + excess * (excess > 0)) * (excess >= -1e-12 * deductible)


barriers_from = as_python(barrier_from)


@dataclass(frozen=True, eq=False)
class BarrierTable:
    excess: Surface
    uses_clock = True

    @property
    def uses_time(self) -> bool:
        return bool(self.excess.sheets["last_row"].any())

    @property
    def uses_wealth(self) -> bool:
        return self.excess.uses_wealth

    def at(self, positions: Positions) -> Floats:
        return barriers_from(self.excess.at(positions), self.excess.sheets["deductible"][positions.state])

    def shifted(self, step: float) -> "BarrierTable":
        return BarrierTable(self.excess._replace(values=self.excess.values + step))

    @cached_property
    def ceiling(self) -> Floats:
        """By (state, level or slope): a line in the clock that no barrier is above."""
        lines = np.empty((self.excess.sheets.size, 2))
        by_state = np.split(self.excess.values, self.excess.sheets["offset"][1:])
        for line, values, sheet in zip(lines, by_state, self.excess.sheets, strict=True):
            highest = values.reshape(-1, sheet["columns"], values.shape[1]).max(axis=(0, 2), initial=0)
            rise = (highest[1:] - highest[0]) / np.arange(1, highest.size) * sheet["columns_a_year"]
            line[:] = sheet["deductible"] + highest[0], rise.max(initial=0)
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Policy):
    """The optimal policy of one scenario. It also runs in others with the same classes and time-outs."""

    table: BarrierTable
    source: Scenario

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
        on_table = self.table.excess.covers(start._replace(wealth=start.wealth - due))
        matters_to = min(
            states.rules.after[state], clock + self.source.horizon - time if not self.source.endless else clock
        )
        if not states.rules.renews and states.rules.after[state] == math.inf:
            matters_to = min(matters_to, states.curves[state].flat_from)
        if matters_to > self.table.excess.sheets["span"][state] + 1e-9 or not on_table:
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
