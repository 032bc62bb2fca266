"""Sampling a solution into the interpolants that the simulator reads.

An interpolant has a *block* of nodes for each state. A row of a block is one entry time, and so one line. A column
is one clock. Between nodes it is read linearly, so its cells are much shorter than the solver's steps.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.model.interpolant import BLOCK, Interpolant
from bmsim.solver.backward.discrete import DiscreteSolution, Stops
from bmsim.solver.hjb.equations import Equation, OnWealthGrid
from bmsim.solver.mesh.cubics import weights_at
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.timegrid import ROUNDING

_BEFORE_START = -1e-12  # a time below this is not 0 with rounding
_SPARE_ROWS = 2  # past the last that is read: `extend_before_start` may continue from them
_COARSER = 1.25  # the cells, at each try to make a table fit
_FEWEST_CELLS = 16  # in a year, and in the contract
_LONGEST_STEP = 0.25  # years. Where wealth drops out cells are cheap, so no longer step of the solver's counts
_CELLS_A_STEP = 8
_CELLS_A_STEP_WITH_A_CLOCK = 12  # where wealth drops out. Such a table is read between rows as well as columns


class Detail(NamedTuple):
    coarsening: float  # of the cells
    most_wealths: int
    most_numbers: float


# A barrier's error costs only its square, while a certificate's bracket is as wide as the table's error.
FOR_BARRIERS = Detail(coarsening=1, most_wealths=512, most_numbers=6e6)  # some 50 MB, in each worker
FOR_CERTIFICATES = Detail(coarsening=0.5, most_wealths=512, most_numbers=6e6)
FOR_VALUES = Detail(coarsening=2, most_wealths=128, most_numbers=2e5)  # of a fixed policy: only a control variate


class NodeValues(NamedTuple):
    node: Ints  # of an interpolant
    time: Floats
    found: Stops


class SolvedTables(NamedTuple):
    costs: Interpolant  # wealth less the certainty equivalent, once any premium due has been paid
    report_costs: Floats  # by (kind, node, wealth)


def empty_interpolant(mesh: Mesh, equation: Equation, detail: Detail, last_entry: float) -> tuple[Interpolant, int]:
    """The finest that is not too large, and its thinning: it takes every so many of the equation's nodes of wealth.

    The row of `last_entry`, if that is finite, stands for all later ones.
    """
    thinning = math.ceil(equation.wealth.size / detail.most_wealths)
    wealth = equation.wealth[::thinning]
    cell = detail.coarsening * _finest_cell(mesh, on_grid=wealth.size > 1)
    while True:
        blocks, nodes = _blocks(mesh, cell)
        coarsest = blocks["columns"].max() <= 4  # two cells
        if nodes * wealth.size <= detail.most_numbers or coarsest:
            break
        cell *= _COARSER
    if last_entry < math.inf:
        blocks["last_row"] = np.floor((max(last_entry, 1) - blocks["first_entry"]) * blocks["rows_a_year"])

    spacing = equation.axis.spacing * thinning if isinstance(equation, OnWealthGrid) else 1.0
    values = np.zeros((nodes, wealth.size))
    return Interpolant(blocks, values, np.zeros(nodes), float(wealth[0]), spacing, mesh.scenario.force), thinning


def _finest_cell(mesh: Mesh, on_grid: bool) -> float:
    """In years."""
    step = mesh.geometry.step
    if on_grid:
        cell = step / _CELLS_A_STEP
    elif mesh.geometry.rules.renews:
        cell = min(step, _LONGEST_STEP) / _CELLS_A_STEP
    else:
        cell = min(step, _LONGEST_STEP) / _CELLS_A_STEP_WITH_A_CLOCK
    return min(cell, 1 / _FEWEST_CELLS, mesh.scenario.horizon / _FEWEST_CELLS)


def _blocks(mesh: Mesh, cell: float) -> tuple[Records, int]:
    """For cells of at most this length. And the number of nodes in all."""
    scenario = mesh.scenario
    renews = mesh.geometry.rules.renews
    span = mesh.geometry.span
    if not renews:
        span = np.minimum(span, scenario.horizon + scenario.start.clock)
    cells = np.ceil(span / cell - ROUNDING).astype(int)
    row_step = np.ones(span.size) if renews else span / cells

    if scenario.endless:  # the solution repeats, so one row holds for all entries
        last_row = np.zeros(span.size, int)
        first_entry = np.zeros(span.size)
    elif renews:
        last_row = np.full(span.size, math.ceil(scenario.horizon) + 1)
        first_entry = np.zeros(span.size)
    else:  # a stay may have begun before time 0
        last_row = np.ceil((scenario.horizon + span) / row_step).astype(int) + 1
        first_entry = scenario.horizon - last_row * row_step

    # A point on the last row or column is read with the next one too, at a weight of 0.
    rows = last_row + 2
    columns = cells + 2
    sizes = rows * columns
    blocks = np.zeros(span.size, BLOCK)
    blocks["offset"] = sizes.cumsum() - sizes
    blocks["columns"] = columns
    blocks["span"] = span
    blocks["first_entry"] = first_entry
    blocks["last_row"] = last_row
    blocks["rows_a_year"] = 1 / row_step
    blocks["columns_a_year"] = cells / span
    return blocks, int(sizes.sum())


def tabulate(solution: DiscreteSolution, detail: Detail, last_entry: float) -> SolvedTables:
    mesh = solution.mesh
    renews = mesh.geometry.rules.renews
    table, thinning = empty_interpolant(mesh, solution.equation, detail, last_entry)
    report_costs = np.zeros((mesh.target_trace.shape[1], *table.values.shape))
    for node, time, found in _by_pieces(solution, table) if renews else _by_lines(solution, table):
        discounted = solution.equation.costs(found.values, thinning) + found.premiums_ahead[:, None]
        table.values[node] = discounted * np.exp(table.force * time)[:, None]
        table.premiums_ahead[node] = found.premiums_ahead
        for kind, report_cost in zip(solution.decisions, found.report_cost, strict=True):
            report_costs[kind][node] = report_cost[:, ::thinning]
    if not renews:
        extend_before_start(table, table.values, table.premiums_ahead, *report_costs)
    return SolvedTables(table, report_costs)


def nodes_in_force(mesh: Mesh, table: Interpolant) -> tuple[Ints, Ints, Floats, Floats]:
    """The nodes that lie within a stay, the contract and the rows in use, with their states, entry times and times."""
    state, entry, clock = table.nodes()
    time = entry + clock
    inside = (clock <= table.blocks["span"][state] + ROUNDING) & (time >= _BEFORE_START)
    if mesh.scenario.endless:
        inside &= entry < ROUNDING  # the one row
    else:
        inside &= time < mesh.scenario.horizon - ROUNDING
        blocks = table.blocks
        latest_entry = blocks["first_entry"] + (blocks["last_row"] + _SPARE_ROWS) / blocks["rows_a_year"]
        inside &= entry < latest_entry[state] + ROUNDING
    node = np.flatnonzero(inside)
    return node, state[node], entry[node], time[node].clip(min=0)


def _by_lines(solution: DiscreteSolution, table: Interpolant) -> Iterator[NodeValues]:
    """A row of a block is one line, which is followed from its latest node and stops at each.

    One step a cell is enough: its error is of fourth order, and that of reading between the nodes is of second.
    """
    mesh = solution.mesh.with_long_steps()
    node, state, entry, time = (part[::-1] for part in nodes_in_force(mesh, table))
    new_line = (np.diff(entry, prepend=np.nan) != 0) | (np.diff(state, prepend=-1) != 0)
    first = np.flatnonzero(new_line)
    first_stop = np.append(first, node.size)
    lines = mesh.geometry.lines_through(mesh.grid, state[first], entry[first], first_stop, time.copy())
    done = 0
    for found in solution.follow(mesh.lay_out(lines)):
        here = slice(done, done + len(found.values))
        yield NodeValues(node[here], time[here], found)
        done = here.stop


def _by_pieces(solution: DiscreteSolution, table: Interpolant) -> Iterator[NodeValues]:
    """On a scale the traces are the whole solution, and need only be interpolated. All blocks have one shape."""
    mesh = solution.mesh
    traces = mesh.by_node(solution.traces)
    premiums_ahead = mesh.by_node(mesh.premiums_ahead)[..., 0]
    columns = int(table.blocks["columns"][0])
    clocks = np.arange(columns - 1) / table.blocks["columns_a_year"][0]

    for first in np.unique(mesh.grid.first):
        piece = slice(first, mesh.grid.last[first] + 1)
        nodes = mesh.grid.nodes[piece]
        year = math.floor(nodes[0])
        if year > table.blocks["last_row"][0]:
            return
        column = np.flatnonzero((year + clocks > nodes[0] - ROUNDING) & (year + clocks < nodes[-1] + ROUNDING))
        if not column.size:  # a piece between two corners of the trend can be shorter than a cell
            continue
        time = year + clocks[column]

        near, cubic = weights_at((time - nodes[0]) / (nodes[1] - nodes[0]), nodes.size)
        weights = np.zeros((time.size, nodes.size))
        np.put_along_axis(weights, near, cubic, axis=1)
        with np.errstate(invalid="ignore"):
            values = weights @ traces[:, piece]
            ahead = premiums_ahead[:, piece] @ weights.T
        node = table.blocks["offset"][:, None] + year * columns + column
        times = np.tile(time, len(values))
        yield NodeValues(node.ravel(), times, _with_report_costs(solution, values, ahead, times))


def _with_report_costs(solution: DiscreteSolution, values: Floats, ahead: Floats, times: Floats) -> Stops:
    """From the values by (state, time, wealth) on a scale, and the premiums ahead by (state, time)."""
    reports = solution.mesh.geometry.rules.reports
    kept = values.reshape(times.size, -1)
    discount = np.exp(-solution.mesh.scenario.force * times)
    costs = np.empty((solution.decisions.size, *kept.shape))
    for cost, kind in zip(costs, solution.decisions, strict=True):
        target = reports.target[:, kind]
        reported = values[target].reshape(kept.shape)
        surcharge = (ahead[target] - ahead).ravel()
        deductible = np.repeat(reports.deductible[:, kind], ahead.shape[1])
        solution.equation.report_cost(kept, reported, discount, surcharge, deductible, out=cost)
    return Stops(kept, costs, ahead.ravel())


def extend_before_start(table: Interpolant, *arrays: Floats) -> None:
    """Cells that straddle time 0 need corners before it: continue from the two later rows."""
    state, entry, clock = table.nodes()
    time = entry + clock
    rows_before = -time * table.blocks["rows_a_year"][state]
    node = np.flatnonzero((time < _BEFORE_START) & (rows_before <= 1.5))  # one row, whatever the rounding
    columns = table.blocks["columns"][state[node]].astype(int)
    for values in arrays:
        with np.errstate(invalid="ignore"):
            values[node] = 2 * values[node + columns] - values[node + 2 * columns]
