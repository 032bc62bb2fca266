"""A book, followed year by year at a constant number of policies.

Let x be the shares of policies by (driver, class) at a renewal, and P each driver's chances of next year's class, which
leave out those who lapse. With a lapse L and a churn X, the next renewal has

    (1 - X) x P  +  X (1 - L) entrants  +  L newcomers.

The entrants come from other insurers with their bonus. The newcomers follow the portfolio, and begin in the starting
class. A year's premiums and claims are those of each driver's `Year`, weighted by x.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bmsim.arrays import Floats
from bmsim.model.policy import Policy
from bmsim.model.scenario import Scenario
from bmsim.portfolios.book import Book, Seating, rake
from bmsim.portfolios.conduct import Conduct
from bmsim.portfolios.levels import numbered, summed
from bmsim.portfolios.mix import Cohort
from bmsim.portfolios.population import RARE
from bmsim.portfolios.proposal import OldHabits, ProposedRules
from bmsim.portfolios.quadrature import Quadrature
from bmsim.portfolios.refinement import refine
from bmsim.portfolios.seating import DriverFindings
from bmsim.portfolios.year import Year, year_of
from bmsim.simulation.workers import Workers

TODAY = "today"
NEW = "new"
OLD_HABITS = "old-habits"
# A projection is held to ten times the tolerance of a steady state's shares, as that state's rates are.
LOOSER = 10


class Turnover(NamedTuple):
    """Who is in the book at first, and who comes and goes."""

    book: Book | None  # None is the steady state
    churn: float = 0.0
    entrants: Book | None = None  # None is spread as the book


class Sources(NamedTuple):
    """Where the policies of one case come from. Each is by (driver, class), with a sum of 1."""

    book: Floats
    entrants: Floats
    newcomers: Floats


class Course(NamedTuple):
    """Of one case, by (time, class): sums over the policies that begin the year there, per policy of the book."""

    share: Floats
    premium: Floats
    reports: Floats
    paid: Floats
    self_paid: Floats


class Stakes(NamedTuple):
    """By today's class: what its drivers pay, without and with the proposal. Sums, to be divided by `drivers`."""

    drivers: Floats  # the share of the book; or a trace, where the book has nobody
    premium_before: Floats
    premium: Floats
    cost_before: Floats
    cost: Floats


class Seated(NamedTuple):
    """The drivers who stand for all, and where they sit today."""

    cohorts: list[Cohort]
    rates: Floats
    weights: Floats
    seating: Seating
    entrants: Floats  # by (driver, today's class)

    def sources(self, case: ProposedRules) -> Sources:
        states = case.scenario.states
        newcomers = np.zeros((self.weights.size, len(states.names)))
        newcomers[:, states.class_index(case.scenario.start.class_)] = self.weights
        return Sources(
            book=summed(self.seating.seats, case.class_map, len(states.names)),
            entrants=summed(self.entrants, case.class_map, len(states.names)),
            newcomers=newcomers,
        )


class Projected(NamedTuple):
    seated: Seated
    courses: dict[str, Course]  # by case
    stakes: Stakes | None


class _Followed(NamedTuple):
    """What is kept of one driver under one scale, with the losses of a claim rate of 1."""

    year: Year
    old_habits: Year | None = None  # only under today's scale
    # The present values of premiums and of own losses to come, by class, if they were asked for.
    to_come: tuple[Floats, Floats] | None = None


class Projection:
    """Today's rules and, if there is one, a proposal: with drivers who respond to it, and under old habits.

    With `stakes`, it finds what the proposal costs each class in all the years to come, and leaves old habits out.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | str,
        proposal: ProposedRules | None,
        turnover: Turnover,
        years: int,
        workers: Workers,
        stakes: bool = False,
    ) -> None:
        self.scenario = scenario
        self.turnover = turnover
        self.years = years
        self.cases = {TODAY: ProposedRules(scenario, np.arange(len(scenario.states.names)))}
        self.habits = None
        self._new = None
        if proposal:
            self.cases[NEW] = proposal
            follow_new = partial(_follow, steady=False, habits=None, stakes=stakes)
            self._new = DriverFindings(proposal.scenario, policy, workers, follow_new)
            if not stakes and OldHabits.carry_over(scenario, proposal.scenario):
                self.habits = OldHabits(scenario, proposal.scenario)
                self.cases[OLD_HABITS] = ProposedRules(self.habits.scenario, proposal.class_map)
        follow_today = partial(_follow, steady=True, habits=self.habits, stakes=stakes)
        self._today = DriverFindings(scenario, policy, workers, follow_today)

    def solve(self) -> tuple[Projected, float]:
        """The projection, and its error: that of a share, and of a total as a share of itself."""
        quadrature, error = refine(self._today.mix, self.at, self._change, Quadrature())
        projected = self.at(quadrature)
        return projected, LOOSER * error + projected.seated.seating.miss

    def at(self, quadrature: Quadrature) -> Projected:
        drivers = self._today.at(quadrature)
        today = [driver.finding for driver in drivers]
        new = [driver.finding for driver in self._new.at(quadrature)] if self._new else []

        weights = np.array([driver.weight for driver in drivers])
        seating = rake(weights, np.array([each.year.steady for each in today]), self.turnover.book)
        entrants = seating.spread_as(self.turnover.entrants) if self.turnover.entrants else seating.seats
        rates = np.array([driver.rate for driver in drivers])
        seated = Seated([driver.cohort for driver in drivers], rates, weights, seating, entrants)

        years = {TODAY: [each.year for each in today], NEW: [each.year for each in new]}
        years[OLD_HABITS] = [  # who pay the same premiums as those who respond
            kept.old_habits._replace(premium=responding.year.premium)
            for kept, responding in zip(today, new, strict=False)
            if kept.old_habits
        ]
        courses = {name: self._course(years[name], rates, seated.sources(case)) for name, case in self.cases.items()}
        stakes = self._stakes(seated, today, new) if today[0].to_come else None
        return Projected(seated, courses, stakes)

    def _course(self, years: list[Year], rates: Floats, sources: Sources) -> Course:
        """The equation above, for all drivers at once."""
        chain = years[0].chain
        moves = np.arange(chain.target.size)
        arrivals = sparse.csr_array((np.ones(moves.size), (chain.target, moves)), (chain.size, moves.size))
        chances = np.column_stack([year.chances for year in years])
        churn = self.turnover.churn
        lapse = self.scenario.states.rules.lapse_chance
        joining = (churn * (1 - lapse) * sources.entrants + lapse * sources.newcomers).T
        of_a_policy = Course(
            share=np.ones(sources.book.shape),
            premium=np.array([year.premium for year in years]),
            reports=rates[:, None] * [year.reports for year in years],
            paid=rates[:, None] * [year.paid for year in years],
            self_paid=rates[:, None] * [year.self_paid for year in years],
        )
        by_field = np.transpose(of_a_policy, (0, 2, 1)).copy()

        seats = sources.book.T  # by (class, driver), the order in which a sparse product is quick
        sums = np.empty((len(by_field), self.years, chain.size))
        for time in range(self.years):
            sums[:, time] = np.einsum("cd,fcd->fc", seats, by_field)
            renewing = arrivals @ (seats[chain.source] * chances)
            seats = (1 - churn) * renewing + joining
        return Course(*sums)

    def _stakes(self, seated: Seated, today: list[_Followed], new: list[_Followed]) -> Stakes:
        seats = seated.seating.with_traces
        class_map = self.cases[NEW].class_map

        def premiums(drivers: list[_Followed]) -> Floats:
            return np.array([each.year.premium for each in drivers])

        def costs(drivers: list[_Followed]) -> Floats:
            premiums_to_come, own_losses_to_come = np.moveaxis(np.array([each.to_come for each in drivers]), 1, 0)
            return premiums_to_come + seated.rates[:, None] * own_losses_to_come

        return Stakes(
            drivers=seats.sum(axis=0),
            premium_before=(seats * premiums(today)).sum(axis=0),
            premium=(seats * premiums(new)[:, class_map]).sum(axis=0),
            cost_before=(seats * costs(today)).sum(axis=0),
            cost=(seats * costs(new)[:, class_map]).sum(axis=0),
        )

    def _change(self, fine: Projected, coarse: Projected) -> float:
        """The largest change in a year's sum over a class, a level or the whole book, as a share of the whole."""
        changes = []
        for name, case in self.cases.items():
            now = fine.courses[name]
            totals = Course(*np.sum(now, axis=2))
            # What drivers pay is all losses less the claims paid, and may be 0. So it is measured against all losses.
            sizes = np.array(totals._replace(self_paid=totals.paid + totals.self_paid))
            by_class = _relative(np.subtract(now, coarse.courses[name]), sizes[..., None])
            changes += [by_class, summed(by_class, numbered(case.scenario.states.levels)), by_class.sum(axis=2)]
        if fine.stakes and coarse.stakes:
            now_means = np.array(fine.stakes) / fine.stakes.drivers
            coarse_means = np.array(coarse.stakes) / coarse.stakes.drivers
            changes.append(_relative(now_means - coarse_means, now_means)[:, fine.stakes.drivers > RARE])
        return max(float(np.abs(change).max()) for change in changes) / LOOSER


def _relative(change: Floats, size: Floats) -> Floats:
    return np.divide(change, size, out=np.zeros(change.shape), where=size > 0)


def _follow(conduct: Conduct, *, steady: bool, habits: OldHabits | None, stakes: bool) -> _Followed:
    year = year_of(conduct, steady)
    old_habits = year_of(habits.conduct(conduct), steady=False) if habits else None
    to_come = None
    if stakes:
        force = conduct.cycle.scenario.force
        to_come = (year.present_value(year.premium, force), year.present_value(year.self_paid_discounted, force))
    return _Followed(year, old_habits, to_come)
