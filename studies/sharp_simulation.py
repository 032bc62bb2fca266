"""Standard error against time for the three samplings, and the bounds that the paper's scheme earns."""

import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table, timed

PATHS = {
    "plain": (10**4, 10**5, 10**6, 10**7),
    "sobol": (2**14, 2**17, 2**20, 2**23),
    "martingale": (300, 3000, 30_000),
}
STEPS = (0.1, 0.05, 0.025, 0.0125)


def samplings(optimum: bmsim.Solution) -> pd.DataFrame:
    rows = []
    for sampling, counts in PATHS.items():
        for paths in (counts[0], *counts):  # the first run loads the kernels
            options = {"paths": paths, "sampling": sampling, "seed": 1, "n_jobs": 1}
            seconds, table = timed(lambda options=options: bmsim.compare(optimum.scenario, [optimum], **options))
            rows.append({"sampling": sampling, "paths": paths, "seconds": seconds, "se": table.ce_se[0]})
    return pd.DataFrame(rows).drop_duplicates(["sampling", "paths"], keep="last")


def bounds(paper: bmsim.Scenario) -> pd.DataFrame:
    schemes = (
        bmsim.solve(paper, method="paper", steps=bmsim.PaperSteps(time_step=h, wealth_step=2 * h)) for h in STEPS
    )
    rows = pd.concat([bmsim.certify(paper, scheme, paths=20_000, seed=1, n_jobs=-1) for scheme in schemes])
    return rows.assign(step=STEPS)[["step", "claimed_ce", "lower", "lower_se", "upper", "upper_se", "holds"]]


if __name__ == "__main__":
    optimum = bmsim.solve(bmsim.load("paper"), tolerance=1e-8)
    errors = samplings(optimum)
    bounded = bounds(optimum.scenario)
    exact = optimum.certainty_equivalent()
    save_table(errors, "samplings")
    save_table(bounded, "paper-bounds")

    figure = new_figure(10.5, 3.9)
    left, right = figure.subplots(1, 2)
    for sampling, rows in errors.groupby("sampling", sort=False):
        left.loglog(rows.seconds, rows.se, "o-", label=sampling)
    left.set(xlabel="seconds on one core", ylabel="standard error", title="Three ways to sample")
    left.legend()
    right.axhline(exact, color="black", linewidth=0.8, label="the optimum")
    for side in ("upper", "lower"):
        right.errorbar(
            bounded.step, bounded[side], 4 * bounded[f"{side}_se"], fmt="o-", markersize=4, label=f"{side} bound"
        )
    right.set(xscale="log", xlabel="time step", ylabel="certainty equivalent", title="Bounds from the paper's scheme")
    right.set_xticks(STEPS, map(str, STEPS))
    right.minorticks_off()
    right.invert_xaxis()
    right.legend()
    save_figure(figure, "sharp-simulation")
