"""Sampling a solution into the surfaces that the simulator reads."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.surface import SHEET, Surface
from bmsim.solver.backward.traces import Plan, Traces
from bmsim.solver.claim_terms.equations import Equation, OnWealthGrid


class Detail(NamedTuple):
    coarsening: int  # of the cells
    most_levels: int
    most_numbers: float


FOR_BARRIERS = Detail(1, 512, 6e6)
FOR_VALUES = Detail(2, 128, 2e5)  # of a fixed policy, which serve only as a control variate


class Sample(NamedTuple):
    """Of some nodes of a surface."""

    node: Ints
    time: Floats
    values: Floats
    excess: Floats
    outlay: Floats


class Surfaces(NamedTuple):
    excess: Surface  # of the break-even loss over the deductible
    cost: Surface  # wealth less the certainty equivalent, once any premium due has been paid

    def barriers(self, tie: float, unit: float) -> BarrierTable:
        """An excess within `tie` below 0 counts as 0."""
        excess = self.excess.values
        return BarrierTable(
            self.excess._replace(values=np.where((excess < 1e-12 * unit) & (excess >= -tie), 0.0, excess))
        )


def empty_surface(plan: Plan, equation: Equation, detail: Detail) -> tuple[Surface, int]:
    """The finest surface that is not too large, and which of the equation's levels of wealth it takes."""
    scenario, geometry = plan.scenario, plan.geometry
    horizon, renews = 0.0 if scenario.endless else scenario.horizon, geometry.rules.renews
    thinning = math.ceil(equation.levels.size / detail.most_levels)
    levels = equation.levels[::thinning]
    span = geometry.span if renews else np.minimum(geometry.span, scenario.horizon + scenario.start.clock)
    step = geometry.step / 8 if levels.size > 1 else min(geometry.step, 0.25) / (8 if renews else 12)
    step = detail.coarsening * min(step, 1 / 16, scenario.horizon / 16)
    while True:
        cells = np.ceil(span / step - 1e-9).astype(int)
        row_step = np.ones(span.size) if renews else span / cells
        before = 0 if renews or scenario.endless else span  # stays that began before time 0
        rows = np.ceil((horizon + before) / row_step).astype(int) + (2 if scenario.endless else 3)
        sizes = rows * (cells + 2)
        if sizes.sum() * levels.size <= detail.most_numbers or cells.max() <= 2:
            break
        step *= 1.25
    first_entry = np.zeros(span.size) if renews else horizon - (rows - 2) * row_step
    parts = sizes.cumsum() - sizes, cells + 2, span, first_entry, rows - 2, 1 / row_step, cells / span
    sheets = np.asarray(np.rec.fromarrays([*parts, geometry.rules.deductible], dtype=SHEET)).view(SHEET)
    spacing = equation.axis.spacing * thinning if isinstance(equation, OnWealthGrid) else 1.0
    values, outlook = np.zeros((sizes.sum(), levels.size)), np.zeros(sizes.sum())
    return Surface(sheets, values, outlook, float(levels[0]), spacing, scenario.force), thinning


def tabulate(traces: Traces) -> Surfaces:
    plan, equation = traces.plan, traces.equation
    surface, thinning = empty_surface(plan, equation, FOR_BARRIERS if traces.barriers is None else FOR_VALUES)
    excess, cost, outlook = surface.values, np.zeros(surface.values.shape), surface.outlook
    for node, time, values, found, outlay in (_by_years if plan.scenario.scale else _by_lines)(traces, surface):
        growth = np.exp(surface.force * time)[:, None]
        excess[node], outlook[node] = found[:, ::thinning], -outlay
        cost[node] = (equation.costs(values, thinning) + outlay[:, None]) * growth
    if not plan.scenario.scale:
        extend_before_start(surface, excess, cost, outlook)
    return Surfaces(surface, surface._replace(values=cost))


def nodes_in_force(plan: Plan, surface: Surface) -> tuple[Ints, Ints, Floats, Floats]:
    """The nodes that lie within a stay and within the contract, with their states, entry times and times."""
    state, entry, clock = surface.nodes()
    time, last = entry + clock, math.inf if plan.scenario.endless else plan.scenario.horizon - 1e-9
    inside = (clock <= surface.sheets["span"][state] + 1e-9) & (time >= -1e-12) & (time < last)
    node = np.flatnonzero(inside & (entry < 1e-9) if plan.scenario.endless else inside)
    return node, state[node], entry[node], time[node].clip(min=0)


def _by_lines(traces: Traces, surface: Surface) -> Iterator[Sample]:
    """A row of a sheet is one characteristic, which is followed from its latest node."""
    node, state, entry, time = (part[::-1] for part in nodes_in_force(traces.plan, surface))
    first = np.flatnonzero((np.diff(entry, prepend=np.nan) != 0) | (np.diff(state, prepend=-1) != 0))
    plan, done = traces.plan, 0
    lines = plan.geometry.lines_through(plan.grid, state[first], entry[first], np.r_[first, node.size], time.copy())
    for values, excess, outlay in traces.follow(lines):
        here, done = slice(done, done + outlay.size), done + outlay.size
        yield Sample(node[here], time[here], values, excess, outlay)


def _by_years(traces: Traces, surface: Surface) -> Iterator[Sample]:
    """On a scale the traces are the whole solution, and need only be interpolated."""
    plan, sheets, rules = traces.plan, surface.sheets, traces.plan.geometry.rules
    outlays = plan.outlays[: -sheets.size].reshape(sheets.size, -1)
    for year, first in enumerate(np.unique(plan.grid.first)[: 1 if plan.scenario.endless else None]):
        piece = slice(first, plan.grid.last[first] + 1)
        column = np.arange(sheets["columns"][0] - 1)
        time = year + column / sheets["columns_a_year"][0]
        time = time[time < plan.grid.nodes[piece][-1] + 1e-9]
        weights = _cubic_weights(plan.grid.nodes[piece], time)
        with np.errstate(invalid="ignore"):
            values, outlay = weights @ traces.by_node[:, piece], outlays[:, piece] @ weights.T
        node = sheets["offset"][:, None] + year * sheets["columns"][0] + column[: time.size]
        own, targets = (x.reshape(node.size, -1) for x in (values, values[rules.on_report]))
        times, penalty = np.tile(time, sheets.size), (outlay[rules.on_report] - outlay).ravel()
        discount, deductible = np.exp(-surface.force * times), np.repeat(rules.deductible, time.size)
        yield Sample(
            node.ravel(),
            times,
            own,
            traces.equation.excess(own, targets, discount, penalty, deductible),
            outlay.ravel(),
        )


def _cubic_weights(nodes: Floats, times: Floats) -> Floats:
    """By (time, node): the weights of the polynomial through the four nearest of these even nodes."""
    count, place = min(nodes.size, 4), (times - nodes[0]) / (nodes[1] - nodes[0])
    first = (place.astype(int) - 1).clip(0, nodes.size - count)
    local = np.vander(place - first, count) @ np.linalg.inv(np.vander(np.arange(count), count))
    weights = np.zeros((times.size, nodes.size))
    np.put_along_axis(weights, first[:, None] + np.arange(count), local, axis=1)
    return weights


def extend_before_start(surface: Surface, *tables: Floats) -> None:
    """Cells that straddle time 0 need corners before it: continue from the two later rows."""
    state, entry, clock = surface.nodes()
    node = np.flatnonzero((entry + clock < -1e-12) & (entry + clock >= -1.5 / surface.sheets["rows_a_year"][state]))
    columns = surface.sheets["columns"][state[node]].astype(int)
    for values in tables:
        with np.errstate(invalid="ignore"):
            values[node] = 2 * values[node + columns] - values[node + 2 * columns]
