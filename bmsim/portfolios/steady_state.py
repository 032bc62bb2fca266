"""The steady state of one driver. With P the chances from each head of a cycle to the next, in which a
driver who lapses is replaced by one at the start, the rates m at which heads are entered solve

    m = m P.

All yearly means follow from m and the driver's conduct through one cycle.
"""

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.portfolio import Sums, without_mean
from bmsim.portfolios.conduct import Conduct
from bmsim.solver.mesh.steps import STAGE_POINTS


def entries(conduct: Conduct) -> Floats:
    """The m above, up to a factor."""
    cycle = conduct.cycle
    if conduct.states.lapse_force:  # every driver's life is then a copy of the first one's
        return cycle.chain.visits(conduct.chances, cycle.heads.start).clip(min=0)
    return cycle.chain.steady_state(conduct.chances, cycle.heads.start, cycle.yearly)


def steady_sums(conduct: Conduct) -> Sums:
    """The driver's yearly sums in the steady state, with the losses of a claim rate of 1."""
    reported = conduct.reported
    entered = entries(conduct)[conduct.cycle.head_of_step]
    time_by_step = np.einsum("ij->i", conduct.time_spent)
    entered /= entered @ time_by_step
    amount = conduct.over_losses(reported.amount)

    def by_class(of_a_step: Floats) -> Floats:
        return conduct.by_class(entered * of_a_step)

    share = by_class(time_by_step)
    if conduct.cycle.yearly:
        premium = share * conduct.due
        premium_squared = share * conduct.due**2
    else:
        in_force = _premium_in_force(conduct)
        premium = by_class((conduct.time_spent * in_force).sum(axis=1))
        premium_squared = by_class((conduct.time_spent * in_force**2).sum(axis=1))
    return Sums(
        share=share,
        losses=by_class(conduct.losses_by_step),
        reports=by_class(conduct.over_losses(reported.chance)),
        paid=by_class(amount - conduct.over_losses(reported.own_share)),
        boundless=by_class(conduct.over_losses(reported.chance[..., without_mean(conduct.states.kinds)])),
        premium=premium,
        premium_squared=premium_squared,
        reported_amount=by_class(amount),
    )


def _premium_in_force(conduct: Conduct) -> Floats:
    """In classes with a clock, by (step, stage)."""
    steps = conduct.cycle.steps
    clocks = steps.points["clock"][:, STAGE_POINTS]
    state = np.repeat(steps.state, len(STAGE_POINTS))
    return conduct.states.yearly_premium(state, clocks.ravel()).reshape(clocks.shape)
