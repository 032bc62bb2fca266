"""A guess W at the value, which is the utility of wealth less a tabulated cost, and its jumps:

    at a loss Y    W(after keeping Y) if Y <= barrier, else W(after reporting it), less W(before)
    at a lapse     u(wealth) - W(before)

These are the true jumps of W, and no approximation of them. So a loss moves utility and the martingale by the same
amount, and a loss that is too rare for any path to meet takes nothing with it but the states that it leads to.
"""

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Barriers
from bmsim.model.reports import barriers_from
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions


def aversion_of(scenario: Scenario, costs: Interpolant) -> float | None:
    """The constant risk aversion, if wealth drops out of the guess as well as of the utility."""
    return None if costs.uses_wealth else scenario.utility.constant_aversion


class Jumps:
    """Utility is scaled at the wealth `reference`.

    A driver with `foresight` gains whenever the barriers are not the best for W. Where wealth drops out, the best
    follow from W at once, and replace the given ones. Elsewhere that gain is the `regret`.
    """

    def __init__(
        self, scenario: Scenario, costs: Interpolant, barriers: Barriers, reference: float, foresight: bool = False
    ) -> None:
        self.scenario = scenario
        self.states = scenario.states
        self.costs = costs
        self.barriers = barriers
        self.reference = reference
        self.breaks_even = foresight and aversion_of(scenario, costs) is not None

    def discount(self, at: Positions) -> Floats:
        return np.exp(-self.scenario.force * at.time)

    def utility(self, wealth: Floats) -> Floats:
        """Of wealth in money of time 0. Where a user's utility is not defined, any number will do for a guess."""
        utility = self.scenario.utility.scaled(wealth, self.reference)
        return np.where(np.isfinite(utility), utility, 0.0)

    def value(self, at: Positions) -> Floats:
        return self.utility(self.discount(at) * (at.wealth - self.costs.at(at)))

    def after_paying(self, at: Positions, amount: Floats) -> Floats:
        return self.value(at._replace(wealth=at.wealth - amount))

    def barrier(self, at: Positions, kind: Ints | int) -> Floats:
        if not self.breaks_even:
            return self.barriers.at(at, kind)
        report_cost = self.costs.at(self.states.after_report(at, kind)) - self.costs.at(at)
        report_cost = np.where(self.states.to_decide[kind], report_cost, 0.0)
        return barriers_from(report_cost, self.states.barriers_if_free[at.state, kind])

    def at_lapse(self, at: Positions, fee: Floats | float = 0.0) -> Floats:
        """A `fee` that was paid to get to these positions is not paid by those who lapse."""
        return self.utility(self.discount(at) * (at.wealth + fee)) - self.value(at)

    def at_loss(self, at: Positions, kind: Ints | int, size: Floats) -> Floats:
        kept, reported = self._after_each_choice(at, kind, size)
        return np.where(size > self.barrier(at, kind), reported, kept) - self.value(at)

    def regret(self, at: Positions, kind: int, size: Floats) -> Floats:
        """By how much the choice that the barrier does not make would leave W higher, if it would."""
        kept, reported = self._after_each_choice(at, kind, size)
        return np.where(size > self.barrier(at, kind), kept - reported, reported - kept).clip(min=0)

    def _after_each_choice(self, at: Positions, kind: Ints | int, size: Floats) -> tuple[Floats, Floats]:
        """W after keeping the loss, and after reporting it."""
        own_share = np.minimum(size, self.states.rules.reports.deductible[at.state, kind])
        return self.after_paying(at, size), self.after_paying(self.states.after_report(at, kind), own_share)
