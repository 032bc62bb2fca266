"""The steady state by simulation: each driver is followed from the start to a random age, and looked at once.

With lapses that age is the time since the driver last replaced someone. Without, it is so great that the
start is forgotten. One trial loss at that instant shows what would be reported.
"""

import math

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.policy import Barriers
from bmsim.model.portfolio import Sums, without_mean
from bmsim.model.positions import Positions, locate_one
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Source, draw_losses
from bmsim.simulation.replay import Replayer

OLDEST = 600  # years. Time grows with it, and a scale that mixes more slowly shows in the table's `z`
# Drivers may go round the classes in step. So the oldest ages are spread over this many years, which every cycle of up
# to 6 years divides.
_AGE_SPREAD = 60
_LOSSES_AT_ONCE = 1e6  # bounds the memory


def look_at_drivers(scenario: Scenario, barriers: Barriers, rates: Floats, generator: np.random.Generator) -> Sums:
    """Sums, not means, over drivers with these claim rates."""
    staying = scenario.replace({"horizon": OLDEST + 1, "lapse": 0, "interest": 0})  # lapses are in the ages
    source = Source(staying, start=0.0, seed=0)
    replayer = Replayer(staying, locate_one(staying))
    most_losses = rates.size * (1 + OLDEST * rates.max() * scenario.states.highest_rate_factor)

    sums = np.zeros((len(Sums._fields), len(scenario.states.names)))
    for some_rates in np.array_split(rates, min(math.ceil(most_losses / _LOSSES_AT_ONCE), rates.size)):
        ages = _ages(scenario, some_rates.size, generator)
        histories, order = source.with_rates(generator, some_rates * scenario.states.highest_rate_factor, ages)
        ledger = replayer.run(histories, barriers, keep_ledger=True).ledger
        now = Positions(
            state=ledger["state"].astype(int),
            time=histories.end,
            clock=histories.end - ledger["entry"],
            wealth=np.zeros(histories.paths),
        )
        sums += _trial_loss(scenario, barriers, now, some_rates[order], generator)
    return Sums(*sums)


def _trial_loss(
    scenario: Scenario, barriers: Barriers, now: Positions, rates: Floats, generator: np.random.Generator
) -> Floats:
    """By (field of `Sums`, class). Each driver's one trial loss counts for all the losses of their year."""
    states = scenario.states
    loss, kind = draw_losses(states.kinds, generator, rates.size)
    losses = rates * states.rules.risk[now.state]
    reports = np.where(loss > barriers.at(now, kind), losses, 0.0)
    covered = np.maximum(loss - states.rules.reports.deductible[now.state, kind], 0)
    premium = states.yearly_premium(now.state, now.clock)
    of_each_driver = Sums(
        share=np.ones(rates.size),
        losses=losses,
        reports=reports,
        paid=reports * covered,
        boundless=np.where(without_mean(states.kinds)[kind], reports, 0.0),
        premium=premium,
        premium_squared=premium**2,
        reported_amount=reports * loss,
    )
    return np.array([np.bincount(states.class_of[now.state], values, len(states.names)) for values in of_each_driver])


def _ages(scenario: Scenario, count: int, generator: np.random.Generator) -> Floats:
    states = scenario.states
    ages = np.full(count, math.inf)
    if states.lapse_force:
        ages = generator.exponential(1 / states.lapse_force, count)
    if states.rules.renews:  # lapses fall on renewals, so any moment of the year is as likely as another
        whole_years = np.floor(np.minimum(ages, OLDEST - generator.integers(_AGE_SPREAD, size=count)))
        return whole_years + generator.random(count)
    return np.minimum(ages, OLDEST * generator.uniform(0.5, 1, count))
