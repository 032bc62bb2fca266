"""A change of rules, and drivers who have not yet noticed it.

Under *old habits* a driver is on the new scale, but keeps the barriers of today's class of the same name. The
difference between that and the full proposal is what the drivers' response is worth.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.policy import Barriers, Policy
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.portfolios.conduct import Conduct, Cycles, Drivers


class ProposedRules(NamedTuple):
    scenario: Scenario  # today's drivers, on the new contract
    class_map: Ints  # the new class of each of today's, at time 0


@dataclass(frozen=True, eq=False)
class OldHabits:
    """How today's barriers carry over to a proposal, each of whose classes has a namesake today."""

    today: Scenario
    proposed: Scenario

    @staticmethod
    def carry_over(today: Scenario, proposed: Scenario) -> bool:
        return set(proposed.states.names) <= set(today.states.names)

    @cached_property
    def scenario(self) -> Scenario:
        """The proposed one, with a state for every count of points that today's barriers tell apart."""
        assert self.today.scale
        assert self.proposed.scale
        counts_today = {c.name: len(c.next) for c in self.today.scale.classes}
        classes = []
        for c in self.proposed.scale.classes:
            repeated = (c.next[-1],) * max(counts_today[c.name] - len(c.next), 0)
            classes.append(c.model_copy(update={"next": c.next + repeated}))
        scale = self.proposed.scale.model_copy(update={"classes": tuple(classes)})
        return without_horizon(self.proposed.model_copy(update={"scale": scale}))

    @cached_property
    def state_today(self) -> Ints:
        """For each state of `scenario`: the one with the same name and points."""
        old = self.today.states
        new = self.scenario.states
        namesake = np.array([old.class_index(name) for name in new.names])[new.class_of]
        last_state = old.first_of_class[namesake + 1] - 1
        return np.minimum(old.first_of_class[namesake] + new.reported, last_state)

    @cached_property
    def least_barriers(self) -> Floats:
        """By (state, kind): the new deductible, where it has risen. Elsewhere the old barrier stands as it is."""
        old = self.today.states.barriers_if_free[self.state_today]
        new = self.scenario.states.barriers_if_free
        return np.where(new > old, new, 0.0)

    @cached_property
    def _cycles(self) -> Cycles:
        return Cycles(self.scenario)

    def conduct(self, today: Conduct) -> Conduct:
        """Of the same driver under the proposal. Its premiums are left out."""
        drivers = Drivers(self._cycles.scenario, KeptBarriers(self, today.barriers), self._cycles)
        return drivers.conduct(today.rate, today.step_halvings)


@dataclass(frozen=True, eq=False)
class KeptBarriers(Policy):
    """One driver's barriers of today, as a policy for the states of `habits.scenario`. It is its own `Barriers`."""

    habits: OldHabits
    today: Barriers
    uses_claim_rate = False
    uses_time = False
    uses_clock = True
    uses_wealth = False

    @property
    def name(self) -> str:
        return "old-habits"

    def bind(self, scenario: Scenario) -> Barriers:
        return self

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        habit = self.today.at(positions._replace(state=self.habits.state_today[positions.state]), kind)
        barriers = np.maximum(habit, self.habits.least_barriers[positions.state, kind])
        return np.where(self.habits.scenario.states.forced[kind], 0.0, barriers)
