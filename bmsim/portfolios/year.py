"""What one year on a scale brings a driver, by the class in which it begins.

With P the chances of next year's class, which leave out those who lapse, and v a year's discount, the present value
of any yearly sum, such as the premium, solves

    value = yearly sum + v P value.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.policy import for_each_kind
from bmsim.model.positions import Positions
from bmsim.portfolios.conduct import Conduct, steps_by_state
from bmsim.portfolios.steady_state import entries
from bmsim.solver.chains import Chain
from bmsim.solver.mesh.steps import STAGE_POINTS


class Year(NamedTuple):
    """Of one driver. Every array but `chances` is by class. The losses must have a finite mean."""

    chain: Chain  # the moves from class to class
    chances: Floats  # of those moves. What they leave over is the chance of a lapse
    steady: Floats  # the driver's shares in the steady state. Empty unless they were asked for
    premium: Floats
    losses: Floats
    reports: Floats
    paid: Floats  # by the insurer
    self_paid: Floats  # the losses that are kept, and the deductibles
    self_paid_discounted: Floats  # to the start of the year

    def with_losses_times(self, factor: float) -> "Year":
        """With the same moves."""
        growing = ("losses", "reports", "paid", "self_paid", "self_paid_discounted")
        return self._replace(**{name: factor * getattr(self, name) for name in growing})

    def present_value(self, yearly: Floats, force: float) -> Floats:
        """Of these yearly sums, from a renewal in each class until the driver lapses, at this force of interest."""
        return self.chain.costs(math.exp(-force) * self.chances, yearly)


def year_of(conduct: Conduct, steady: bool = True) -> Year:
    """With the losses of a claim rate of 1. Without `steady`, the contract need not have a steady state."""
    reported = conduct.reported
    paid_of_a_loss = np.einsum("ijk->ij", reported.amount - reported.own_share)
    # The insurer pays no more than the loss, but the two means come from different tables.
    own_of_a_loss = (conduct.cycle.scenario.claims.mean_loss - paid_of_a_loss).clip(min=0)
    discount = conduct.cycle.steps.points["discount"][:, STAGE_POINTS]

    def yearly(of_a_loss: Floats) -> Floats:
        return conduct.by_class(np.einsum("ij,ij->i", conduct.losses_met, of_a_loss))

    shares = np.empty(0)
    if steady:
        entered = entries(conduct)
        shares = entered / entered.sum()
    return Year(
        chain=conduct.cycle.chain,
        chances=conduct.chances,
        steady=shares,
        premium=conduct.due,
        losses=conduct.by_class(conduct.losses_by_step),
        reports=conduct.by_class(conduct.over_losses(reported.chance)),
        paid=yearly(paid_of_a_loss),
        self_paid=yearly(own_of_a_loss),
        self_paid_discounted=yearly(discount * own_of_a_loss),
    )


class Timetable(NamedTuple):
    """The inside of one driver's year, at evenly spaced clocks from 0 to 1."""

    clocks: Floats
    # By (state, clock): the years that a clock stands for in Simpson's rule, times the chance of that state for a
    # driver who began the year in its class. So they add up to 1 over each class.
    time_spent: Floats
    barriers: Floats  # by (state, clock, kind)


def timetable_of(conduct: Conduct) -> Timetable:
    states = conduct.states
    steps = steps_by_state(conduct.cycle)
    clocks = np.linspace(0, 1, 2 * steps.shape[1] + 1)  # the ends and the middle of each step

    late, middle, middle_again, early = np.moveaxis(conduct.time_spent[steps], -1, 0)
    time_spent = np.zeros((states.size, clocks.size))
    time_spent[:, :-1:2] += early
    time_spent[:, 1::2] += middle + middle_again
    time_spent[:, 2::2] += late

    state = np.repeat(np.arange(states.size), clocks.size)
    clock = np.tile(clocks, states.size)
    positions = Positions(state, time=clock, clock=clock, wealth=np.zeros(state.size))
    barriers = for_each_kind(conduct.barriers, positions, states)
    return Timetable(clocks, time_spent, barriers.reshape(states.size, clocks.size, -1))
