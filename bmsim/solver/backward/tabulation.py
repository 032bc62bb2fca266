"""Sampling the optimal barrier into the table that the simulator reads."""

import math

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.barrier_table import SHEET, BarrierTable
from bmsim.solver.backward.traces import Traces
from bmsim.solver.claim_terms.equations import OnWealthGrid

_MOST_NUMBERS = 6e6
_MOST_LEVELS = 512


def tabulate_barrier(traces: Traces, tie: float) -> BarrierTable:
    """An excess within `tie` below 0 counts as 0."""
    plan, equation = traces.plan, traces.equation
    scenario, geometry = plan.scenario, plan.geometry
    horizon, renews = scenario.horizon, geometry.rules.renews
    thinning = math.ceil(equation.levels.size / _MOST_LEVELS)
    levels = equation.levels[::thinning]
    span = geometry.span if renews else np.minimum(geometry.span, horizon + scenario.start.clock)

    step = min(
        min(geometry.step, 0.5 if levels.size > 1 else 0.25) / (8 if renews or levels.size > 1 else 12), horizon / 16
    )
    while True:
        cells = np.ceil(span / step - 1e-9).astype(int)
        row_step = np.ones(span.size) if renews else span / cells
        rows = np.ceil((horizon + (0 if renews else span)) / row_step).astype(int) + 3
        sizes = rows * (cells + 2)
        if sizes.sum() * levels.size <= _MOST_NUMBERS or cells.max() <= 2:
            break
        step *= 1.25
    first_entry = np.zeros(span.size) if renews else horizon - (rows - 2) * row_step
    offset = np.cumsum(sizes) - sizes

    # Every node, latest first within each row, since a row is one characteristic.
    state = np.repeat(np.arange(span.size), sizes)[::-1]
    node = np.arange(state.size)[::-1]
    row, column = np.divmod(node - offset[state], cells[state] + 2)
    entry = first_entry[state] + row * row_step[state]
    time = entry + column * (span / cells)[state]
    in_stay = column <= cells[state]
    inside = np.flatnonzero(in_stay & (time >= 0) & (time < horizon - 1e-9))
    first = np.flatnonzero(np.diff((node - column)[inside], prepend=-1))
    lines = geometry.lines_through(
        plan.grid, state[inside[first]], entry[inside[first]], np.r_[first, inside.size], time[inside]
    )

    excess, outlook = np.zeros((node.size, levels.size)), np.zeros(node.size)
    done = 0
    for _, found, outlay in traces.follow(lines):
        here = inside[done : done + outlay.size]
        excess[node[here]], outlook[node[here]] = found[:, ::thinning], plan.outlook(time[here], outlay)
        done += outlay.size
    early = np.flatnonzero(in_stay & (time < 0) & (time >= -row_step[state] * 1.5))
    for values in (excess, outlook):
        _extend_before_start(values, node[early], cells[state[early]] + 2)
    excess[(excess < 1e-12 * scenario.claims.size.unit) & (excess >= -tie)] = 0

    parts = [offset, cells + 2, span, first_entry, 1 / row_step, cells / span, geometry.rules.deductible]
    sheets = np.asarray(np.rec.fromarrays(parts, dtype=SHEET)).view(SHEET)
    spacing = equation.axis.spacing * thinning if isinstance(equation, OnWealthGrid) else 1.0
    return BarrierTable(sheets, excess, outlook, float(levels[0]), spacing, scenario.force, np.empty(0)).with_excess(
        excess
    )


def _extend_before_start(values: Floats, node: Ints, columns: Ints) -> None:
    """Cells that straddle time 0 need corners before it: continue from the two later rows."""
    values[node] = 2 * values[node + columns] - values[node + 2 * columns]
