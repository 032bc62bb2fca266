"""The barrier as a curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bmsim.errors import InputError
from bmsim.model.scenario import YEARS_SHOWN, Scenario
from bmsim.plots.canvas import axes, colours, legend, plain, short
from bmsim.solver.solution import Solution

_MOST_CLASSES = 8


def plot_barrier(
    solution: Solution,
    ax: Axes | None = None,
    *,
    against: str = "time",
    classes: Sequence[Any] | None = None,
    time: float | None = None,
    clock: float = 0.0,
    wealth: float | None = None,
) -> Axes:
    """The barrier of each class against `time` at a fixed `clock`, or against `clock` at a fixed `time`.

    On a scale no report has been made this year, and `clock` runs through the year that holds `time`.
    Of many classes, eight are shown unless `classes` says which. `wealth` is the start's by default.
    """
    if not isinstance(solution, Solution):
        raise InputError("this figure needs the solution that solve returns.")
    if against not in ("time", "clock"):
        raise InputError(f"against must be 'time' or 'clock', not {against!r}.")
    scenario = solution.scenario
    states, horizon, renews = scenario.states, _years_drawn(scenario, time), scenario.states.rules.renews
    if classes is None:
        classes = _some_classes(scenario)
    time = (0.0 if renews else 0.4 * horizon) if time is None else time
    after = states.rules.after[states.first_of_class[[states.class_index(name) for name in classes]]][:, None]
    share = np.linspace(0, 1 - 1e-9, 121)
    where: dict[str, Any]
    if against == "time" and renews:
        x = np.add.outer(np.arange(np.ceil(horizon)), share[:: 15 if horizon < 60 else 120]).ravel().clip(max=horizon)
        where, fixed = {"time": x}, "before any report in the year"
    elif against == "time":
        x = horizon * share
        where, fixed = {"time": x, "clock": np.minimum(clock, after)}, f"at clock {clock:g}"
    elif renews:
        x = share * min(1, horizon - np.floor(time))
        where, fixed = {"time": np.floor(time) + x}, f"in year {time // 1:g}, before any report"
    else:
        x = share * np.minimum(after, time + scenario.start.clock)
        where, fixed = {"time": time, "clock": x}, f"at time {time:g}"
    barriers = solution.barrier(np.array(classes, dtype=str)[:, None], wealth=wealth, **where)

    ax = axes(ax)
    for name, xs, ys, colour in zip(
        classes, np.broadcast_to(x, barriers.shape), barriers, colours(len(classes)), strict=True
    ):
        ax.plot(xs, ys, color=colour, label=short(name) + (" (never reports)" if np.isinf(ys).all() else ""))
    if solution.method != "reduced":
        fixed += f", with wealth {scenario.start.wealth if wealth is None else wealth:g}"
    clock_label = "years since the renewal" if renews else "clock (years since the last report or move)"
    ax.set(
        xlabel="time (years)" if against == "time" else clock_label,
        ylabel="barrier: report losses above this",
    )
    ax.set_title(f"Barrier under {short(solution.name)}, {plain(fixed)}")
    legend(ax, "class" if len(classes) == len(states.names) else f"{len(classes)} of {len(states.names)}\nclasses")
    return ax


def _some_classes(scenario: Scenario) -> list[str]:
    """The start, and one class of each of some levels spread over the contract."""
    states = scenario.states
    start = states.class_index(scenario.start.class_)
    by_memory = sorted(range(len(states.names)), key=lambda k: -len(states.names[k]))
    plainest = sorted(({states.levels[k]: k for k in by_memory} | {states.levels[start]: start}).values())
    spread = np.linspace(0, len(plainest) - 1, _MOST_CLASSES).round().astype(int)
    spread[np.abs(spread - plainest.index(start)).argmin()] = plainest.index(start)
    return [states.names[plainest[k]] for k in np.unique(spread)]


def _years_drawn(scenario: Scenario, time: float | None) -> float:
    return max(YEARS_SHOWN / 6, (time or 0) + 1) if scenario.endless else scenario.horizon
