"""The figures of Enzi and Thonhauser (2026) under both schemes, and why the paper reads a barrier of 0.15."""

import warnings
from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

import bmsim
from bmsim.plots import plot_barrier, plot_barrier_map, plot_value
from studies.common import new_figure, save_figure, save_table

# Under the paper's own title: the plot, and its options.
PANELS = {
    "V(i, 0, 0, x)": (plot_value, {"against": "wealth", "span": (0, 5)}),
    "V(i, t, 0, 5)": (plot_value, {"against": "time", "wealth": 5}),
    "V(i, 2, s, 5)": (plot_value, {"against": "clock", "time": 2, "wealth": 5}),
    "b(1, t, 0, 5)": (plot_barrier, {"classes": "C1", "wealth": 5}),
    "b(2, t, 1.6, 5)": (plot_barrier, {"classes": "C2", "clock": 1.6, "wealth": 5, "span": (1.6, 5)}),
}


def draw(scenario: bmsim.Scenario) -> pd.DataFrame:
    """Save the figure, and give the points of its curves."""
    solutions = {"converged": bmsim.solve(scenario), "the paper's scheme": bmsim.solve(scenario, method="paper")}
    figure = new_figure(11.5, 7)
    *axes, last = figure.subplots(2, 3).ravel()
    curves = []
    for ax, (title, (plot, options)) in zip(axes, PANELS.items(), strict=True):
        for label, solution in solutions.items():
            plot(solution, ax, label=label, **options)
        ax.set_title(title)
        ax.get_legend().remove()
        curves += points(ax)
    # There is no room beside the panels, so the first of each row holds the legend for the row.
    axes[0].legend(fontsize="small")
    axes[3].legend(fontsize="small")
    plot_barrier_map(solutions["converged"], last, class_="C2")
    last.set_title("b(2, t, s, 5), converged")
    save_figure(figure, "paper-figures")
    return pd.concat(curves)


def points(ax: Axes) -> Iterator[pd.DataFrame]:
    for line in ax.lines:
        x, y = line.get_data()
        yield pd.DataFrame({"panel": ax.get_title(), "curve": line.get_label(), "x": x, "y": y})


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
    save_table(draw(paper), "paper-figures", show=False)
    save_table(readings(paper), "paper-barrier")
