"""What the optimal barrier gains over the best constant one, around the paper's example."""

import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

RATE = "claims.rate"
AVERSION = "utility.risk_aversion"
AFTER = "classes.C2.claim_free.after"
DEDUCTIBLE = "classes.*.deductible"
VARY = {RATE: [0.1, 0.25, 0.5, 1, 2], AVERSION: [0.1, 0.5, 2], AFTER: [0.5, 1, 2, 3], DEDUCTIBLE: [0, 0.25, 0.5]}


def gains_of(sweep: pd.DataFrame) -> pd.DataFrame:
    """A row a setting."""
    constant = sweep[sweep.policy == "best-constant"].reset_index(drop=True)
    optimal = sweep[sweep.policy == "optimal"].reset_index(drop=True)
    return optimal[list(VARY)].assign(
        best_constant=constant.barriers.str.removeprefix("constant:").astype(float),
        gain=optimal.solver_ce - constant.solver_ce,
        simulated_gain=optimal.difference,
        simulated_gain_se=optimal.difference_se,
        simulation_flagged=(optimal.warning + constant.warning) != "",
    )


def draw(sweep: pd.DataFrame, largest_gain: float) -> None:
    figure = new_figure(10.5, 7.6)
    axes = figure.subplots(3, 3).ravel()
    for ax, ((aversion, deductible), rows) in zip(axes, sweep.groupby([AVERSION, DEDUCTIBLE]), strict=True):
        bmsim.plots.plot_sweep(rows, ax, view="map", against=(RATE, AFTER), limits=(0, largest_gain))
        ax.set_title(f"risk aversion {aversion:g}, deductible {deductible:g}", size="medium")
        ax.set(xlabel="claim rate", ylabel="claim-free time")
        ax.label_outer()
    figure.suptitle("The gain of optimal over best-constant in certainty equivalent, in mean losses")
    save_figure(figure, "gain-map")


if __name__ == "__main__":
    policies = ["best-constant", "optimal"]
    table = bmsim.sweep(bmsim.load("paper"), VARY, policies, paths=2**17, sampling="sobol", seed=1, n_jobs=-1)
    gains = gains_of(table)
    save_table(gains, "gain-map", show=False)
    print(gains.describe().to_string())
    draw(table, gains.gain.max())
