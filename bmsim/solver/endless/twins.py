"""States of a scale that have the same future are *twins*, and the optimal policy treats them alike.

This year's premium is paid already. So all that counts is where the next renewal leads, with each number of further
points. In Belgium, level 10 after two claims is a twin of level 15 after one. National scales have two to six states
for each set of twins, so a solve follows one state of each set: its *stand-in*.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.states import Rules
from bmsim.solver.mesh.lines import Lines
from bmsim.solver.mesh.steps import NOWHERE, Steps, steps_along
from bmsim.solver.mesh.timegrid import TimeGrid


class Followed(NamedTuple):
    """The steps that a solve takes. The other fields say what stands for each state, line and step of a cycle."""

    steps: Steps
    state: Ints
    line: Ints
    step: Ints


def all_of(steps: Steps) -> Followed:
    """Where each stands for itself."""
    state_count = len(steps.deductible)
    return Followed(steps, np.arange(state_count), np.arange(steps.lines.size), np.arange(steps.state.size))


def stand_ins(rules: Rules) -> Ints:
    """For each state of a scale: the last of its twins. A report then still leads to a later state."""
    reports = rules.reports
    own_terms = np.column_stack([rules.on_time_out, rules.risk, reports.deductible]).tolist()
    targets = reports.target.tolist()
    stand_in = [NOWHERE] * len(targets)  # so a report that leaves the state as it is counts as leading nowhere
    by_future: dict[tuple[float, ...], int] = {}
    for state in reversed(range(len(targets))):
        future = (*own_terms[state], *(stand_in[target] for target in targets[state]))
        stand_in[state] = by_future.setdefault(future, state)
    return np.array(stand_in)


def without_twins(rules: Rules, grid: TimeGrid, ahead: Floats, year: Lines, steps: Steps) -> Followed:
    """From the lines of one `year`, of which each state has one, and their `steps`. All lines are cut alike."""
    stand_in = stand_ins(rules)
    state = year.lines["state"]
    kept = np.flatnonzero(stand_in[state] == state)
    stops = year.stops.reshape(state.size, -1)[kept]
    outputs = year.outputs.reshape(state.size, -1)[kept]
    lines = Lines(year.lines[kept], year.first_stop[: kept.size + 1], stops.ravel(), outputs.ravel())

    trace_of_stand_in = stand_in[rules.reports.target] * grid.nodes.size
    target_trace = np.where(steps.target_trace == NOWHERE, NOWHERE, trace_of_stand_in)
    kept_steps = steps_along(rules, grid, target_trace, ahead.copy(), lines, fill=True)

    line_of_state = np.empty(state.size, int)
    line_of_state[state[kept]] = np.arange(kept.size)
    line = line_of_state[stand_in[state]]
    step = kept_steps.first_step[line, None] + np.arange(steps.first_step[1])
    return Followed(kept_steps, stand_in, line, step.ravel())
