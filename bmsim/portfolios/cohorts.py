"""Solving many drivers, on all cores.

The unit of work is one cohort's driver at one node. How the work is cut into tasks, and where each solve starts,
never depends on the number of cores, so nor do the results.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bmsim.arrays import Floats
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.portfolios.conduct import Conduct, Cycles, Drivers
from bmsim.portfolios.mix import Cohort, Node
from bmsim.simulation.workers import Workers

_MOST_TASKS = 64  # more would share the work more evenly, but a task's first solve has no neighbour to start from
# Rough times in seconds. They only choose between one thread, many threads, and processes.
_STEP_TIME = 3e-6  # compiled, for a state and time step
_PYTHON_TIME = 2e-3  # around each solve
_SEARCH_TIME = 0.2  # for one of the best-... policies
_WORTH_PROCESSES = 4.0  # of searching, from which processes repay the time and the memory that they take to start
_NEIGHBOURS = 3  # on each side, from which a driver's costs are guessed. Further ones tell little
_WILD_WEIGHTS = 3.0  # in all. Unevenly spaced neighbours give more, and their polynomial then swings too far
_BLAS = ThreadpoolController().select(user_api="blas")

Finding = TypeVar("Finding")  # what the caller keeps of a driver's conduct
KnownCosts = dict[float, dict[float, Floats]]  # to come: by a cohort's premium factor, and then by mixing factor


class Pair(NamedTuple):
    """One driver to solve."""

    cohort: Cohort
    node: Node


class Guesses:
    """The costs that were found for the latest scenario. Those of older ones are forgotten: a blend of a driver's
    neighbours under nearly the same premiums is a better guess than that very driver under quite other ones."""

    def __init__(self) -> None:
        self._scenario: Scenario | None = None
        self.costs: KnownCosts = {}

    def add(self, scenario: Scenario, pair: Pair, costs: Floats) -> None:
        if scenario is not self._scenario:
            self._scenario = scenario
            self.costs = {}
        self.costs.setdefault(pair.cohort.premium_factor, {})[pair.node.factor] = costs


@dataclass(frozen=True)
class CohortSolver:
    """Solves drivers on one contract. It remembers what stays useful when claim rates or premiums change."""

    cycles: Cycles
    workers: Workers
    guesses: Guesses

    def solve(
        self, scenario: Scenario, cohorts: list[Cohort], nodes: Iterable[Node], look: Callable[[Conduct], Finding]
    ) -> Iterator[tuple[Pair, Finding]]:
        """What `look` finds in the conduct of each cohort's driver at each node, cohort by cohort."""
        slowest_first = sorted(nodes, reverse=True)  # so that the cores finish together
        pairs = [Pair(cohort, node) for cohort in cohorts for node in slowest_first]
        task_count, prefer = _plan(self.cycles.states.size, pairs)
        known = {premium_factor: dict(costs) for premium_factor, costs in self.guesses.costs.items()}
        tasks = _Tasks(scenario, self.cycles, known, look, pairs, task_count)

        waiting = iter(pairs)
        with _BLAS.limit(limits=1):  # on matrices this small, its threads only wait for each other
            for results in self.workers.map(tasks.run, task_count, "Following the drivers", prefer=prefer):
                for finding, costs in results:
                    pair = next(waiting)
                    if costs is not None:
                        self.guesses.add(scenario, pair, costs)
                    yield pair, finding


def _plan(state_count: int, pairs: list[Pair]) -> tuple[int, str]:
    """The number of tasks, and what runs them. Threads start at once, but take turns at whatever is not compiled."""
    searches = sum(isinstance(cohort.policy, str) and cohort.policy != "optimal" for cohort, _ in pairs)
    searching = searches * _SEARCH_TIME
    in_python = len(pairs) * _PYTHON_TIME + searching
    steps = sum(max(node.rate_of(cohort), 1) * 2**node.step_halvings for cohort, node in pairs)
    in_kernels = state_count * steps * _STEP_TIME
    task_count = min(len(pairs), _MOST_TASKS)
    if searching >= _WORTH_PROCESSES:
        return task_count, "processes"
    if in_kernels > in_python:
        return task_count, "threads"
    return 1, "threads"


@dataclass(frozen=True)
class _Tasks(Generic[Finding]):
    """The pairs, cut into `count` runs of equal length."""

    scenario: Scenario
    cycles: Cycles
    known: KnownCosts
    look: Callable[[Conduct], Finding]
    pairs: list[Pair]
    count: int

    def run(self, number: int) -> list[tuple[Finding, Floats | None]]:
        """The finding and the costs to come of each pair in that run. Each solve starts from its known neighbours."""
        first = len(self.pairs) * number // self.count
        last = len(self.pairs) * (number + 1) // self.count
        results = []
        in_hand = None
        for cohort, node in self.pairs[first:last]:
            if cohort is not in_hand:
                in_hand = cohort
                contract = without_horizon(self.scenario, cohort.premium_factor)
                drivers = Drivers(contract, cohort.policy, self.cycles)
                known = dict(self.known.get(cohort.premium_factor, {}))
            guess = _guess(known, node.factor)
            conduct = drivers.conduct(node.rate_of(cohort), node.step_halvings, guess, node.miss_left)
            if conduct.costs is not None:
                known[node.factor] = conduct.costs
            results.append((self.look(conduct), conduct.costs))
        return results


def _guess(known: dict[float, Floats], factor: float) -> Floats | None:
    """The costs at this mixing factor: the polynomial through its known neighbours, or else the nearest that is known.

    A guess that is right to five digits saves one of the three rounds of Newton's method.
    """
    if factor in known or not known:
        return known.get(factor)
    factors = np.sort(list(known))
    place = int(np.searchsorted(factors, factor))
    if not 0 < place < factors.size:
        return known[factors[min(place, factors.size - 1)]]

    neighbours = factors[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
    costs = np.array([known[neighbour] for neighbour in neighbours])
    places = np.log(neighbours / factor)
    powers = np.vander(places / np.abs(places).max(), increasing=True)
    weights = np.linalg.pinv(powers)[0]  # of each neighbour in the constant term, which is the value at the factor
    if np.abs(weights).sum() > _WILD_WEIGHTS:
        return costs[np.abs(places).argmin()]
    return weights @ costs
