"""What the optimal barrier gains over the best constant one, around the paper's example."""

import bmsim
from studies.common import new_figure, save_figure, save_table

RATE, AVERSION, AFTER, DEDUCTIBLE = (
    "claims.rate",
    "utility.risk_aversion",
    "classes.C2.claim_free.after",
    "classes.*.deductible",
)
VARY = {RATE: [0.1, 0.25, 0.5, 1, 2], AVERSION: [0.1, 0.5, 2], AFTER: [0.5, 1, 2, 3], DEDUCTIBLE: [0, 0.25, 0.5]}

if __name__ == "__main__":
    policies = ["best-constant", "optimal"]
    table = bmsim.sweep(bmsim.load("paper"), VARY, policies, paths=2**17, sampling="sobol", seed=1, n_jobs=-1)
    constant, optimal = (table[table.policy == name].reset_index(drop=True) for name in policies)
    gains = optimal[list(VARY)].assign(
        best_constant=constant.barriers.str.removeprefix("constant:").astype(float),
        gain=optimal.solver_ce - constant.solver_ce,
        simulated_gain=optimal.difference,
        simulated_gain_se=optimal.difference_se,
        simulation_flagged=(optimal.warning + constant.warning) != "",
    )
    save_table(gains, "gain-map", show=False)
    print(gains.describe().to_string())

    figure = new_figure(10.5, 7.6)
    axes = figure.subplots(3, 3, sharex=True, sharey=True)
    for ax, ((aversion, deductible), rows) in zip(axes.ravel(), gains.groupby([AVERSION, DEDUCTIBLE]), strict=True):
        cells = rows.pivot(index=AFTER, columns=RATE, values="gain")
        image = ax.imshow(cells, cmap="Blues", vmin=0, vmax=gains.gain.max(), origin="lower", aspect="auto")
        for y, line in enumerate(cells.to_numpy()):
            for x, gain in enumerate(line):
                ax.text(
                    x,
                    y,
                    f"{gain:.3f}",
                    ha="center",
                    va="center",
                    color="white" if gain > 0.6 * gains.gain.max() else "black",
                )
        ax.set_title(f"risk aversion {aversion:g}, deductible {deductible:g}", size="medium")
        ax.set_xticks(range(cells.shape[1]), [f"{rate:g}" for rate in cells.columns])
        ax.set_yticks(range(cells.shape[0]), [f"{after:g}" for after in cells.index])
        ax.grid(False)
    figure.supxlabel("claim rate")
    figure.supylabel("claim-free time")
    figure.colorbar(image, ax=axes, shrink=0.6, label="gain in certainty equivalent, in mean losses")
    save_figure(figure, "gain-map")
