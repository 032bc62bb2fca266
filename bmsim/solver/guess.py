"""Anyone's guess at the certainty equivalents of a scenario, as tables: of its costs, and of the barrier it implies.

A *cost* is wealth less the certainty equivalent, in money of the day. The tables lie on the nodes that the solver
would use for the scenario, but nothing is solved.
"""

import math
from collections.abc import Callable

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.interpolant import Interpolant
from bmsim.model.positions import locate_one
from bmsim.model.reports import without_noise
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions
from bmsim.solver.backward.problem import Problem, Resolution
from bmsim.solver.backward.tabulation import Detail, empty_interpolant, extend_before_start, nodes_in_force
from bmsim.solver.endless.cut import cut_years
from bmsim.solver.hjb.reporting import OPTIMUM
from bmsim.solver.mesh.mesh import Mesh

# A finer table would narrow the bounds of a good guess, and ask a user's function more often.
_DETAIL = Detail(coarsening=1, most_wealths=256, most_numbers=3e6)
# The solver's first grid may end where the utility turns straight. Costs still change there, so this one goes deeper.
_GRID = Resolution(time=0, wealth=4, depth=1)
_ROUGH_TOLERANCE = 1e-4  # sets the range of wealth, and the years of an endless contract

_LASTING_SHARE = 0.9  # of those years: the row that stands for all later ones, whose stays still lie in the table
_INSIDE = 1e-9  # years by which a node on a renewal is asked about from within its own year
_BREAK_EVEN_ROUNDS = 6  # each cuts the error by the slope of the cost in wealth, which is well below 1
_NOISE = 1e-9  # of the mean loss: a report that seems to gain less is free


def tabulate_guess(scenario: Scenario, equivalent: Callable[[Positions], Floats]) -> Interpolant:
    """The costs. Where wealth drops out of the utility, the guess is asked at the start's wealth alone."""
    finite = scenario.replace({"horizon": cut_years(scenario, _ROUGH_TOLERANCE)}) if scenario.endless else scenario
    problem = Problem(
        scenario=finite,
        barriers=OPTIMUM,
        on_grid=scenario.utility.constant_aversion is None,
        asked=locate_one(finite),
        tolerance=_ROUGH_TOLERANCE,
    )
    mesh = problem.mesh(0)
    last_entry = _LASTING_SHARE * finite.horizon if scenario.endless else math.inf
    table, _ = empty_interpolant(mesh, problem.equation(_GRID), _DETAIL, last_entry)
    node, at = _nodes_to_ask(scenario, mesh, table)
    if table.uses_wealth:
        table.premiums_ahead[node] = mesh.ahead_of(at)

    growth = np.exp(scenario.force * at.time)
    for level in range(table.values.shape[1]):
        projected = table.lowest + level * table.spacing if table.uses_wealth else scenario.start.wealth
        wealth = (projected + table.premiums_ahead[node]) * growth
        table.values[node, level] = wealth - equivalent(at._replace(wealth=wealth)) * growth

    if not scenario.states.rules.renews:
        extend_before_start(table, table.values, table.premiums_ahead)
    return table


def _nodes_to_ask(scenario: Scenario, mesh: Mesh, table: Interpolant) -> tuple[Ints, Positions]:
    """Those that a path may lean on, and their positions with no wealth. A guess need not be defined elsewhere."""
    node, state, entry, time = nodes_in_force(mesh, table)
    row_step = 1 / table.blocks["rows_a_year"][state]
    reached = entry > -scenario.start.clock - (1 - _INSIDE) * row_step  # less than a row before the start's entry
    clock = np.minimum(time - entry, table.blocks["span"][state])
    if scenario.states.rules.renews:
        clock = clock.clip(_INSIDE, 1 - _INSIDE)
        time = entry + clock
    return node[reached], Positions(state, time, clock, np.zeros(node.size)).take(reached)


def implied_barriers(scenario: Scenario, costs: Interpolant) -> BarrierTable:
    """At each node, the loss at which the guess makes keeping and reporting worth the same."""
    states = scenario.states
    unit = scenario.claims.unit
    state, entry, clock = costs.nodes()
    time = entry + clock
    growth = np.exp(costs.force * time)
    report_costs = np.zeros((len(states.kinds), *costs.values.shape))
    for kind in np.flatnonzero(states.to_decide).tolist():
        deductible = states.rules.reports.deductible[state, kind]
        for level in range(costs.values.shape[1]):
            wealth = (costs.lowest + level * costs.spacing + costs.premiums_ahead) * growth
            reported = costs.at(states.after_report(Positions(state, time, clock, wealth - deductible), kind))
            cost = _break_even(costs, level, reported, growth, deductible)
            report_costs[kind, :, level] = without_noise(cost, _NOISE * unit, unit)
    return BarrierTable(states, costs.grid, report_costs)


def _break_even(costs: Interpolant, level: int, reported: Floats, growth: Floats, deductible: Floats) -> Floats:
    """The cost c of a report at one level of wealth, given the cost to come once it is `reported`. It solves

    c = reported - (the node's own cost, with deductible + c less wealth).
    """
    report_cost = reported - costs.values[:, level]
    if not costs.uses_wealth:
        return report_cost
    node = np.arange(reported.size)
    top = costs.values.shape[1] - 1
    for _ in range(_BREAK_EVEN_ROUNDS):
        place = (level - (deductible + report_cost) / growth / costs.spacing).clip(0, top)
        low = np.minimum(place.astype(int), top - 1)
        below = costs.values[node, low]
        above = costs.values[node, low + 1]
        report_cost = reported - below - (place - low) * (above - below)
    return report_cost
