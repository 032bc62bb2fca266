"""The value of each constant barrier on the paper's example, with the better policies above it."""

import numpy as np
import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

if __name__ == "__main__":
    paper = bmsim.load("paper")
    barriers = np.linspace(0, 0.4, 41)
    values = [bmsim.solve(paper, bmsim.Constant(barrier)).certainty_equivalent() for barrier in barriers]
    best = {name: bmsim.solve(paper, name) for name in ("optimal", "best-per-class", "best-constant")}
    curve = pd.DataFrame({"policy": "constant", "barrier": barriers, "certainty_equivalent": values})
    peaks = pd.DataFrame(
        {"policy": list(best), "certainty_equivalent": [s.certainty_equivalent() for s in best.values()]}
    )
    save_table(pd.concat([curve, peaks]), "constant-barriers", show=False)

    figure = new_figure(10.5, 3.8)
    left, right = figure.subplots(1, 2)
    bmsim.plots.plot_barrier(best["optimal"], left, against="clock", time=2)
    left.set_title("The optimal barrier, two years in")
    for (name, value), style in zip(peaks.to_numpy()[:2], ("-", "--"), strict=True):
        right.axhline(value, color="C2", linestyle=style, label=f"{name}: {value:.4f}")
    right.plot(barriers, values, color="C4", label="constant barrier")
    peak = best["best-constant"]
    right.plot(
        peak.policy.barrier,
        peak.certainty_equivalent(),
        "o",
        color="C4",
        label=f"best-constant: {peak.certainty_equivalent():.4f}",
    )
    right.set(xlabel="constant barrier", ylabel="certainty equivalent", title="What it is worth")
    right.legend(loc="lower left")
    save_figure(figure, "constant-barriers")
