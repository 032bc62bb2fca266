"""Error against run time for the three methods, on the paper's example."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table, timed

PAPER = bmsim.load("paper")
# Off every round grid. The wealth keeps them near the start's course, so one wealth grid serves them all.
TIMES = np.linspace(0.13, 4.87, 24)
STATES = {
    "class_": np.resize(["C1", "C2"], 24),
    "time": TIMES,
    "clock": np.minimum(TIMES, 1.93) * np.resize([0.9, 0.8, 0.3], 24),
}


@cache
def exact() -> bmsim.Solution:
    return bmsim.solve(PAPER, tolerance=1e-10)


def measure(method: str, setting: float) -> dict[str, Any]:
    """`setting` is the tolerance, or the wealth step of the paper's scheme. The time includes the answers."""
    steps = bmsim.PaperSteps(wealth_step=setting)
    options: dict[str, Any] = {"steps": steps} if method == "paper" else {"tolerance": setting}
    on_course = 2.75 - bmsim.solve(PAPER.replace({"claims.rate": 0})).certainty_equivalent(**STATES)

    def answers() -> tuple[str, Any, float]:
        solution = bmsim.solve(PAPER, method=method, **options)
        return solution.method, solution.barrier(**STATES, wealth=on_course.clip(0)), solution.certainty_equivalent()

    seconds, (name, barriers, value) = timed(answers)
    return {
        "method": name,
        "setting": setting,
        "seconds": seconds,
        "barrier_error": np.abs(barriers - exact().barrier(**STATES)).max(),
        "value_error": abs(value - exact().certainty_equivalent()),
    }


def warm_up() -> None:
    for method, setting in (("auto", 1e-3), ("wealth-grid", 1e-2), ("paper", 0.25)):
        measure(method, setting)


if __name__ == "__main__":
    warm_up()
    settings = {
        "auto": (1e-3, 1e-5, 1e-6, 1e-7, 1e-8),
        "wealth-grid": (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
        "paper": (0.25, 0.125, 0.1, 0.05, 0.025),
    }
    table = pd.DataFrame(measure(method, setting) for method, values in settings.items() for setting in values)
    save_table(table, "accuracy")
    figure = new_figure(10.5, 3.8)
    titles = {
        "barrier_error": "Largest error of the barrier at 24 states",
        "value_error": "Error of the value at the start",
    }
    for ax, (column, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for method, rows in table.groupby("method", sort=False):
            ax.loglog(rows.seconds, rows[column], "o-", label=method)
        ax.set(xlabel="seconds", title=title)
    ax.legend()
    save_figure(figure, "accuracy")
