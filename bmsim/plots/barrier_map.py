"""The barrier of one class over time and the clock."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bmsim.arrays import Floats
from bmsim.errors import InputError
from bmsim.plots.canvas import short
from bmsim.plots.curves import BARRIER_AXIS, kinds_drawn
from bmsim.plots.layers import Layer
from bmsim.plots.sections import (
    TIME_AXIS,
    classes_meant,
    clock_axis,
    require_solution,
    time_outs,
    wealth_fact,
    years_drawn,
)
from bmsim.solver.solution import Solution

# Cells of the map. More look smoother, and each costs a short solve.
_TIME_CELLS = 80
_CLOCK_CELLS = 48
_COARSER_ON_A_GRID = 2  # where wealth matters, those solves are far slower


def plot_barrier_map(
    solution: Solution,
    ax: Axes | None = None,
    *,
    class_: Any = None,
    kind: str | None = None,
    wealth: float | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the barrier of one class in colours, over time and the clock.

    Clocks that cannot yet have been reached are left white. On a scale each year is a column, before any report.

    Args:
        solution: What `solve` returns.
        ax: The axes to fill. By default new ones.
        class_: The class. By default the start's.
        kind: The kind of claim. By default the first on which there is something to decide.
        wealth: The wealth that is held fixed. By default the start's.
        label: A name for the figure, which leads its title.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> ax = bmsim.plots.plot_barrier_map(bmsim.solve(bmsim.load("paper")), class_="C2")
        >>> ax.get_title()
        'Barrier in class C2, under optimal'
    """
    require_solution(solution)
    scenario = solution.scenario
    if any(np.asarray(choice).ndim for choice in (class_, kind, wealth)):
        raise InputError("a map shows one class, one kind of claim and one wealth. Give each figure its own axes.")
    (name,) = classes_meant(scenario, scenario.start.class_ if class_ is None else class_, most=1)
    kind_name = scenario.states.kinds[kinds_drawn(scenario, kind)[0]].name

    time_edges, clock_edges = _edges(solution, name)
    if scenario.scale:
        years, clocks = np.meshgrid(time_edges[:-1], _middles(clock_edges))
        times = years + clocks
        exists = times <= scenario.horizon
    else:
        times, clocks = np.meshgrid(_middles(time_edges), _middles(clock_edges))
        exists = clocks <= times + scenario.start.clock
    barriers = np.full(times.shape, np.nan)
    state = {"time": times[exists], "clock": clocks[exists], "wealth": wealth}
    barriers[exists] = solution.barrier(name, kind=kind_name or None, **state)

    layer = Layer(ax, label)
    layer.cover()
    layer.ax.grid(False)
    cells = layer.ax.pcolormesh(time_edges, clock_edges, np.ma.masked_invalid(barriers), rasterized=True)
    if np.isfinite(barriers).any():
        layer.ax.figure.colorbar(cells, ax=layer.ax, label=BARRIER_AXIS)
    else:
        layer.say_instead("no loss is reported, so the barrier is infinite")
    facts = [f"for {short(kind_name)}" if kind_name else "", f"in class {short(name)}", f"under {short(solution.name)}"]
    if solution.method != "reduced":
        facts.append(wealth_fact(solution, wealth))
    return layer.finish("Barrier", facts, x="year" if scenario.scale else TIME_AXIS, y=clock_axis(scenario))


def _edges(solution: Solution, class_: str) -> tuple[Floats, Floats]:
    """Of the cells, in time and on the clock."""
    scenario = solution.scenario
    last_time = years_drawn(scenario)
    last_clock = min(time_outs(scenario, [class_])[0], last_time + scenario.start.clock)
    coarser = _COARSER_ON_A_GRID if solution.method == "wealth-grid" else 1
    clock_edges = np.linspace(0, last_clock, _CLOCK_CELLS // coarser + 1)
    if scenario.scale:
        return np.arange(math.ceil(last_time) + 1.0), clock_edges
    return np.linspace(0, last_time, _TIME_CELLS // coarser + 1), clock_edges


def _middles(edges: Floats) -> Floats:
    return (edges[:-1] + edges[1:]) / 2
