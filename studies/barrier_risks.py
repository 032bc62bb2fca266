"""What the optimal barrier risks on the paper's example: a better mean, bought with a worse tail."""

import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

POLICIES = ["optimal", "best-per-class", "best-constant", "always"]
AVERSIONS = [0.5, 1, 2, 4, 8]
RISKS = {"tail": 0.01, "ruin_below": 0, "paths": 10**6, "seed": 1, "n_jobs": -1}
COLUMNS = ["policy", "solver_ce", "barrier", "mean_wealth", "tail_mean", "tail_mean_se", "ruin", "ruin_se"]
AVERSION = "utility.risk_aversion"


def draw(paper: bmsim.Scenario, by_aversion: pd.DataFrame) -> None:
    paths = {policy: bmsim.simulate(paper, policy, paths=200_000, seed=1) for policy in POLICIES}
    figure = new_figure(10.5, 3.9)
    left, right = figure.subplots(1, 2)
    bmsim.plots.plot_wealth(paths, left, view="tail")
    left.set_title(f"The lower tail, at a risk aversion of {AVERSIONS[0]}")
    left.get_legend().remove()  # the one on the right serves both
    bmsim.plots.plot_sweep(by_aversion, right, column="ruin")
    right.set(title="Wealth falls below 0 at some time", xlabel="risk aversion", ylabel="chance")
    save_figure(figure, "barrier-risks")


if __name__ == "__main__":
    paper = bmsim.load("paper")
    table = bmsim.sweep(paper, {AVERSION: AVERSIONS}, POLICIES, **RISKS)
    save_table(table[[AVERSION, *COLUMNS, "warning"]], "barrier-risks")
    draw(paper, table)
