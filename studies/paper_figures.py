"""The figures of Enzi and Thonhauser (2026) under both schemes, and why the paper reads a barrier of 0.15."""

import warnings

import numpy as np
import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

X = np.linspace(0, 5, 101)
# The title, what is drawn, against what, the classes, and the state.
PANELS = [
    ("V(i, 0, 0, x)", "value", "wealth", ["C1", "C2"], {"wealth": X}),
    ("V(i, t, 0, 5)", "value", "time", ["C1", "C2"], {"time": X, "wealth": 5}),
    ("V(i, 2, s, 5)", "value", "clock", ["C1", "C2"], {"time": 2, "clock": X[:41], "wealth": 5}),
    ("b(1, t, 0, 5)", "barrier", "time", ["C1"], {"time": X, "wealth": 5}),
    ("b(2, t, 1.6, 5)", "barrier", "time", ["C2"], {"time": X[32:], "clock": 1.6, "wealth": 5}),
]


def curves(scenario: bmsim.Scenario) -> pd.DataFrame:
    solutions = {"converged": bmsim.solve(scenario), "paper": bmsim.solve(scenario, method="paper")}
    return pd.concat(
        pd.DataFrame(
            {"panel": title, "class": name, "x": state[against]}
            | {scheme: getattr(solution, what)(name, **state) for scheme, solution in solutions.items()}
        )
        for title, what, against, classes, state in PANELS
        for name in classes
    )


def draw(table: pd.DataFrame) -> None:
    figure = new_figure(10.5, 6.2)
    *axes, key = figure.subplots(2, 3).ravel()
    for ax, (title, what, against, *_) in zip(axes, PANELS, strict=True):
        for name, rows in table[table.panel == title].groupby("class"):
            colour = {"C1": "C0", "C2": "C1"}[name]
            ax.plot(rows.x, rows.converged, color=colour, label=f"{name}, converged")
            style = "steps-mid" if what == "barrier" else "default"
            ax.plot(rows.x, rows.paper, "--", color=colour, drawstyle=style, label=f"{name}, the paper's scheme")
        ax.set(title=title, xlabel=against, ylabel=what)
    key.legend(*axes[0].get_legend_handles_labels(), loc="center")
    key.axis("off")
    save_figure(figure, "paper-figures")


def readings(scenario: bmsim.Scenario) -> pd.DataFrame:
    """The barrier in class 2 at time = clock = 1.6, under each reading of what the paper leaves open."""
    state = {"time": 1.6, "clock": 1.6, "wealth": 5}
    choices = [{"wealth_step": step, "time_step": step} for step in (0.1, 0.05, 0.025)]
    choices += [{"wealth_step": 0.0125, "time_step": 0.0125, "wealth_range": (4.5, 5)}]
    choices += [{"wealth_step": 0.05, "time_step": 0.05, stop: 5} for stop in ("policy_iterations", "jumps")]
    rows = []
    for choice in choices:
        with warnings.catch_warnings(action="ignore", category=bmsim.AccuracyWarning):
            solution = bmsim.solve(scenario, method="paper", steps=bmsim.PaperSteps(**choice))
        found = {
            "barrier": solution.barrier("C2", **state),
            "value_at_start": solution.certainty_equivalent(wealth=5) - 5,
        }
        rows.append({"scheme": "paper", **choice, **found})
    exact = bmsim.solve(scenario)
    rows.append(
        {"scheme": "converged", "barrier": exact.barrier("C2", **state), "value_at_start": exact.certainty_equivalent()}
    )
    return pd.DataFrame(rows)[["scheme", "wealth_step", "policy_iterations", "jumps", "barrier", "value_at_start"]]


if __name__ == "__main__":
    paper = bmsim.load("paper")
    lines = curves(paper)
    save_table(lines, "paper-figures", show=False)
    draw(lines)
    save_table(readings(paper), "paper-barrier")
