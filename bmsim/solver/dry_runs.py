"""The solver's three large kernels, each run on no steps at all.

That compiles one without the others, so that two processes can share the work of a first run. The cache then
serves both. These are the kernels for where wealth drops out, and they are the same for every scenario.
"""

import numpy as np

from bmsim.model.scenario import Scenario
from bmsim.solver.backward.march import march
from bmsim.solver.forward.flow import Leaving, carry
from bmsim.solver.hjb.equations import Reduced
from bmsim.solver.hjb.reporting import OPTIMUM, Margins, reporting_by_state
from bmsim.solver.mesh.lines import LINE, Lines
from bmsim.solver.mesh.steps import Steps, steps_along
from bmsim.solver.mesh.timegrid import make_grid


def compile_steps(scenario: Scenario) -> None:
    """The kernel that cuts lines into steps. Every solve needs it first."""
    steps = _no_steps(scenario)
    grid = make_grid(np.array([0.0, 1.0]), np.array([2]), gap=0.0, free_step=0.0)
    lines = Lines(steps.lines, first_stop=np.zeros(1, int), stops=np.empty(0), outputs=np.empty(0, int))
    steps_along(scenario.states.rules, grid, steps.target_trace, np.empty((0, 1)), lines)


def compile_march(scenario: Scenario) -> None:
    """The kernel that takes those steps."""
    steps = _no_steps(scenario)
    reporting = reporting_by_state(scenario.states, scenario.claims.rate, OPTIMUM)
    traces = np.empty((0, 1))
    slope = Reduced(scenario, 0.0).make_slope(reporting, traces, Margins.empty(steps, 1, recorded=False))
    march(slope, steps, traces, np.empty((4, 1)))


def compile_forward_pass(scenario: Scenario) -> None:
    """The kernel of searches, endless contracts and `occupancy`."""
    leaving = Leaving(reports=np.empty((0, 4, 1)), lapses=np.empty((0, 4)), staying=np.empty(0))
    mass = np.empty((0, 1))
    carry(leaving, _no_steps(scenario), mass, mass)


def _no_steps(scenario: Scenario) -> Steps:
    reports = scenario.states.rules.reports
    return Steps.empty(np.empty(0, LINE), 0, reports.deductible, reports.target)
