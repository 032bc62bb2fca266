"""The drivers of a portfolio on a scale, one by one, each with a year of their own. A book is made of these."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bmsim.model.policy import Policy
from bmsim.model.scenario import Scenario
from bmsim.portfolios.book import Book, Seating, rake
from bmsim.portfolios.cohorts import CohortSolver, Guesses
from bmsim.portfolios.conduct import Conduct, Cycles, require_repeating
from bmsim.portfolios.mix import Cohort, DriverMix, Node
from bmsim.portfolios.quadrature import Quadrature
from bmsim.portfolios.year import Timetable, Year, timetable_of, year_of
from bmsim.simulation.workers import Workers

Finding = TypeVar("Finding")


class Found(NamedTuple, Generic[Finding]):
    """One driver who stands for many, and what was found in their conduct."""

    cohort: Cohort
    weight: float  # the share of all drivers
    rate: float  # the driver's own losses a year, in a class with a risk of 1
    finding: Finding


class DriverFindings(Generic[Finding]):
    """What `look` finds for each driver of a scenario's portfolio. No driver is solved twice.

    Solves start from the `guesses`, and add to them. So those of a similar scenario on the same scale save time.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | str,
        workers: Workers,
        look: Callable[[Conduct], Finding],
        guesses: Guesses | None = None,
    ) -> None:
        require_repeating(scenario, policy)
        self.mix = DriverMix(scenario, policy)
        self._look = look
        self._solver = CohortSolver(Cycles(scenario), workers, guesses or Guesses())
        self._solved: dict[Node, list[tuple[Cohort, Finding]]] = {}

    def at(self, quadrature: Quadrature) -> list[Found[Finding]]:
        """A driver for each cohort at each node, in an order that depends only on the portfolio and the quadrature."""
        nodes = self.mix.nodes(quadrature)
        mixing = self.mix.mixing_nodes(quadrature)
        with_drivers = np.flatnonzero(mixing.weight)
        if missing := {nodes[k] for k in with_drivers} - self._solved.keys():
            cohorts = self.mix.cohorts(nodes[0].groups)
            for (cohort, node), finding in self._solver.solve(self.mix.scenario, cohorts, missing, self._look):
                self._solved.setdefault(node, []).append((cohort, finding))
        factors = mixing.unbiased_factor
        return [
            Found(cohort, cohort.weight * mixing.weight[k], cohort.rate * factors[k], finding)
            for k in with_drivers
            for cohort, finding in self._solved[nodes[k]]
        ]


class Driver(NamedTuple):
    """One driver who stands for many."""

    weight: float  # the share of all drivers
    rate: float  # the driver's own losses a year, in a class with a risk of 1
    premium_factor: float
    responds: bool
    year: Year  # at that rate
    timetable: Timetable


class SolvedDrivers:
    """The drivers of a scenario's portfolio, with the inside of their years. `guesses` is as for `DriverFindings`."""

    def __init__(
        self, scenario: Scenario, policy: Policy | str, workers: Workers, guesses: Guesses | None = None
    ) -> None:
        self._findings = DriverFindings(scenario, policy, workers, _year_and_timetable, guesses)
        self.mix = self._findings.mix

    def at(self, quadrature: Quadrature) -> list[Driver]:
        return [
            Driver(weight, rate, cohort.premium_factor, cohort.responds, year.with_losses_times(rate), timetable)
            for cohort, weight, rate, (year, timetable) in self._findings.at(quadrature)
        ]


def _year_and_timetable(conduct: Conduct) -> tuple[Year, Timetable]:
    return year_of(conduct), timetable_of(conduct)


def seat(drivers: list[Driver], book: Book | None) -> Seating:
    """Rake these drivers to the book."""
    weights = np.array([driver.weight for driver in drivers])
    return rake(weights, np.array([driver.year.steady for driver in drivers]), book)
