"""A projection by simulation, as a check: policies are drawn from the seated book, and live through each year's losses.

It shares with the solved projection only who sits where at first. Barriers come from `solve`, and each year is
replayed by the simulator.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions
from bmsim.model.scenario import without_horizon
from bmsim.portfolios.conduct import own_barriers
from bmsim.portfolios.projection import OLD_HABITS, TODAY, Course, Projection, Seated
from bmsim.portfolios.proposal import KeptBarriers
from bmsim.simulation.histories import Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.workers import Workers

_BLOCK = 200_000  # policies at once. More take more memory, and fewer spend their time in Python


class Simulated(NamedTuple):
    course: Course
    standard_errors: Course  # of its totals over the classes, by time


class _DrawnPolicies(NamedTuple):
    """Of each simulated policy."""

    driver: Ints
    class_: Ints


class BookSimulator:
    """Simulates the cases of a projection, with the drivers that it has seated."""

    def __init__(self, projection: Projection, seated: Seated, seed: int) -> None:
        self.projection = projection
        self.seated = seated
        self.seed = seed
        self.barriers = cache(self._solve_barriers)  # only for the drivers who are drawn

    def simulate(self, case: str, paths: int, workers: Workers) -> Simulated:
        sums: Any = 0
        squares: Any = 0
        task = partial(self._block, case, paths)
        for block_sums, block_squares in workers.map_here(task, math.ceil(paths / _BLOCK), "Simulating"):
            sums += block_sums
            squares += block_squares
        means = sums / paths
        variances = (squares / paths - means.sum(axis=2) ** 2).clip(min=0)
        return Simulated(Course(*means), Course(*np.sqrt(variances / (paths - 1))))

    def _solve_barriers(self, case: str, driver: int) -> Barriers:
        if case == OLD_HABITS:
            assert self.projection.habits
            return KeptBarriers(self.projection.habits, self.barriers(TODAY, driver))
        cohort = self.seated.cohorts[driver]
        contract = without_horizon(self.projection.cases[case].scenario, cohort.premium_factor)
        return own_barriers(contract, cohort.policy, float(self.seated.rates[driver]))

    def _block(self, case: str, paths: int, number: int) -> tuple[Floats, Floats]:
        """Sums by (field of `Course`, time, class), and sums of squares by (field, time)."""
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        proposal = self.projection.cases[case]
        sources = self.seated.sources(proposal)
        class_count = sources.book.shape[1]
        lapse = proposal.scenario.states.rules.lapse_chance
        one_year = _OneYear(self, case)

        def replace_some(policies: _DrawnPolicies, chosen: Ints, source: Floats) -> None:
            seats = generator.choice(source.size, chosen.size, p=source.ravel() / source.sum())
            policies.driver[chosen], policies.class_[chosen] = np.divmod(seats, class_count)

        count = min(_BLOCK, paths - number * _BLOCK)
        policies = _DrawnPolicies(np.empty(count, int), np.empty(count, int))
        replace_some(policies, np.arange(count), sources.book)
        sums = np.empty((len(Course._fields), self.projection.years, class_count))
        squares = np.empty(sums.shape[:2])
        for time in range(self.projection.years):
            outcomes, next_class = one_year.live(policies, generator)
            sums[:, time] = [np.bincount(policies.class_, outcome, class_count) for outcome in outcomes]
            squares[:, time] = np.square(outcomes).sum(axis=1)

            policies = policies._replace(class_=next_class)
            lapses = generator.random(count) < lapse
            switches = ~lapses & (generator.random(count) < self.projection.turnover.churn)
            replace_some(policies, np.flatnonzero(lapses), sources.newcomers)
            replace_some(policies, np.flatnonzero(switches), sources.entrants)
        return sums, squares


class _OneYear:
    """The contract of one case, from a renewal to just before the next."""

    def __init__(self, simulator: BookSimulator, case: str) -> None:
        self.seated = simulator.seated
        self.barriers_of = partial(simulator.barriers, case)
        # Without interest the simulator's sums are in money of the day. Lapses come at the renewal.
        self.scenario = simulator.projection.cases[case].scenario.replace({"horizon": 1, "lapse": 0, "interest": 0})
        self.source = Source(self.scenario, start=0.0, seed=0)

    def live(self, policies: _DrawnPolicies, generator: np.random.Generator) -> tuple[Course, Ints]:
        """What the year brings each policy, and its class at the next renewal."""
        states = self.scenario.states
        outcomes = Course(*np.ones((len(Course._fields), policies.driver.size)))
        next_class = np.empty(policies.driver.size, int)
        for driver in np.unique(policies.driver).tolist():
            theirs = np.flatnonzero(policies.driver == driver)
            rates = np.full(theirs.size, self.seated.rates[driver] * states.highest_rate_factor)
            histories, order = self.source.with_rates(generator, rates, np.full(theirs.size, math.nextafter(1, 0)))
            theirs = theirs[order]

            first_state = states.first_of_class[policies.class_[theirs]]
            zeros = np.zeros(theirs.size)
            replayer = Replayer(self.scenario, Positions(first_state, time=zeros, clock=zeros, wealth=zeros))
            ledger = replayer.run(histories, self.barriers_of(driver), _unobserved, keep_ledger=True).ledger

            outcomes.premium[theirs] = self.seated.cohorts[driver].premium_factor * states.due[first_state]
            outcomes.reports[theirs] = ledger["reports"]
            outcomes.paid[theirs] = ledger["insurer_paid"]
            outcomes.self_paid[theirs] = ledger["self_paid"]
            next_class[theirs] = states.class_of[states.rules.on_time_out[ledger["state"]]]
        return outcomes, next_class


def _unobserved(*event: object) -> None:
    """Only under an observer may each path start in a state of its own."""
