"""The drivers of a portfolio, as cohorts: those of one tariff group who follow one policy.

The unit of work is the steady state of one cohort at one mixing factor. This module shares that work among the
cores. How it is cut into tasks, and where each solve starts, never depends on their number, so nor do the results.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from bmsim.arrays import Floats
from bmsim.errors import InputError
from bmsim.model.policy import Always, Policy
from bmsim.model.portfolio import PER_LOSS, Portfolio, Sums
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.portfolios.steady_state import Cycles, Drivers, require_steady_policy
from bmsim.simulation.workers import Workers

_MOST_TASKS = 64
_MOST_GUESSES = 20_000  # cohorts times classes, up to which their costs are remembered
# Rough times in seconds, which only choose between one thread, many, and processes.
_STEP_TIME, _PYTHON_TIME, _SEARCH_TIME, _WORTH_PROCESSES = 3e-6, 2e-3, 0.2, 4.0
_BLAS = ThreadpoolController().select(user_api="blas")

Guesses = dict[float, Floats]  # the costs that were last found at each mixing factor


class Cohort(NamedTuple):
    rate: float
    premium_factor: float
    policy: Policy | str
    weight: float

    def extended(self, sums: Sums) -> Floats:
        """With three more rows: the sum of premium factors, and claims paid and premiums over that factor."""
        factor = self.premium_factor
        return np.array([*sums, sums.share * factor, sums.paid / factor, sums.premium / factor])


class Request(NamedTuple):
    """For the steady state of all cohorts at one mixing factor."""

    factor: float
    halvings: int  # of the time step
    cap: float  # a driver with more losses a year moves between classes like one with so many


class Memory(NamedTuple):
    """What stays useful when the claim rates or the relativities change."""

    cycles: Cycles
    guesses: dict[int, Guesses]  # by cohort


def cohorts_of(scenario: Scenario, policy: Policy | str) -> list[Cohort]:
    portfolio, base = scenario.portfolio or Portfolio(), scenario.claims.rate
    if portfolio.groups and not base:
        raise InputError("claims.rate is 0, but a group's premiums are set by its rate over that. Give it a value.")
    groups = [(g.rate, g.rate / base, g.weight) for g in portfolio.groups] if portfolio.groups else [(base, 1.0, 1.0)]
    total = sum(weight for _, _, weight in groups)
    return [
        Cohort(rate, premium_factor, followed, weight / total * share)
        for followed, share in ((policy, portfolio.responding), (Always(), 1 - portfolio.responding))
        for rate, premium_factor, weight in groups
        if weight * share
    ]


def new_memory(scenario: Scenario, cohorts: Sequence[Cohort]) -> Memory:
    contract = without_horizon(scenario)
    require_steady_policy(contract, cohorts[0].policy)
    return Memory(Cycles(contract), {})


def steady_states(
    scenario: Scenario, cohorts: Sequence[Cohort], wanted: Iterable[Request], memory: Memory, workers: Workers
) -> dict[Request, Floats]:
    """The extended sums over all cohorts, with the losses of a mixing factor of 1."""
    requests = sorted(wanted, reverse=True)  # the slowest first, so that the cores finish together
    tasks, prefer = _plan(memory.cycles.states.size, cohorts, requests)
    remember = len(cohorts) * len(memory.cycles.states.names) <= _MOST_GUESSES
    task = partial(_run, scenario, cohorts, requests, memory._replace(guesses=dict(memory.guesses)), tasks)
    totals: dict[Request, Floats] = {}
    with _BLAS.limit(limits=1):  # on matrices this small, its threads only wait for each other
        for sums, guesses in workers.map(task, tasks, "Following the drivers", prefer=prefer):
            for request, part in sums.items():
                totals[request] = totals.get(request, 0) + part
            for index, found in guesses.items() if remember else ():
                memory.guesses[index] = memory.guesses.get(index, {}) | found
    return totals


def _plan(states: int, cohorts: Sequence[Cohort], requests: Sequence[Request]) -> tuple[int, str]:
    """The number of tasks, and what runs them. Threads start at once, but take turns at whatever is not compiled."""
    searches = sum(isinstance(cohort.policy, str) and cohort.policy != "optimal" for cohort in cohorts)
    in_python = len(requests) * (len(cohorts) * _PYTHON_TIME + searches * _SEARCH_TIME)
    steps = sum(max(min(cohorts[0].rate * factor, cap), 1) * 2**halvings for factor, halvings, cap in requests)
    tasks = min(len(cohorts) * len(requests), _MOST_TASKS)
    if in_python > _WORTH_PROCESSES:
        return tasks, "processes"
    return tasks if len(cohorts) * states * steps * _STEP_TIME > in_python else min(tasks, 1), "threads"


def _run(
    scenario: Scenario, cohorts: Sequence[Cohort], requests: Sequence[Request], memory: Memory, tasks: int, task: int
) -> tuple[dict[Request, Floats], dict[int, Guesses]]:
    """This task's run of all (cohort, request) pairs. Each solve starts from the nearest that is known."""
    pairs, sums, found = len(cohorts) * len(requests), dict[Request, Floats](), dict[int, Guesses]()
    for pair in range(pairs * task // tasks, pairs * (task + 1) // tasks):
        index, request = pair // len(requests), requests[pair % len(requests)]
        cohort = cohorts[index]
        if index not in found:
            drivers = Drivers(without_horizon(scenario, cohort.premium_factor), cohort.policy, memory.cycles)
            known, found[index] = dict(memory.guesses.get(index, {})), {}
        rate = min(cohort.rate * request.factor, request.cap)
        one_driver, costs = drivers.steady_state(rate, request.halvings, _nearest(known, request.factor))
        one_driver = one_driver._replace(**{name: cohort.rate * getattr(one_driver, name) for name in PER_LOSS})
        sums[request] = sums.get(request, 0) + cohort.weight * cohort.extended(one_driver)
        if costs is not None:
            known[request.factor] = found[index][request.factor] = costs
    return sums, found


def _nearest(known: Guesses, factor: float) -> Floats | None:
    factors = np.fromiter(known, float)
    return known[factors[np.abs(np.log(factors / factor)).argmin()]] if known else None
