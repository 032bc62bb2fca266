"""What optimal reporting does to a Belgian portfolio's reported frequency and premium income.

    python -m studies.belgian_portfolio beMTPL97.csv

The file is the data set beMTPL97 of the R package CASdatasets (Denuit and Lang, 2004) as CSV, with its
columns expo, nclaims, amount and bm.
"""

import argparse

import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

LOSS_RATIO = 0.7  # sets the base premium, which the data do not hold
YEARS, HORIZON = 30, 80  # the horizon lies far beyond the years shown, so that its end does not show

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    file = parser.parse_args().file
    policies = pd.read_csv(file)
    best = bmsim.fit(file, amount="amount", count="nclaims", exposure="expo").iloc[0]
    spread = policies.groupby("bm").expo.sum() / policies.expo.sum()

    belgium = bmsim.load("belgium", {"horizon": HORIZON, "claims.rate": best.rate})
    relativity = sum(c.relativity * spread.get(int(c.name), 0) for c in belgium.scale.classes if c.name.isdigit())
    base_premium = policies.amount.sum() / policies.expo.sum() / LOSS_RATIO / relativity
    print(f"{best.law} {best.parameters}, rate {best.rate:.6f}, base premium {base_premium:.0f}")
    # The fitted law smooths over a heap of claims at one amount, so the amounts themselves are a check on it.
    sizes = {
        "fitted": {"law": best.law, **best.parameters},
        "empirical": {"law": "empirical", "values": policies.amount[(policies.nclaims == 1) & (policies.amount > 0)]},
    }
    table = pd.concat(
        bmsim.occupancy(
            belgium.replace({"claims.size": size, "scale.base_premium": base_premium}), policy, spread=spread.to_dict()
        )
        .drop_duplicates("time")
        .query(f"time <= {YEARS}")
        .assign(losses=losses, policy=policy)
        for losses, size in sizes.items()
        for policy in ("always", "optimal")
    )[["losses", "policy", "time", "reported_frequency", "mean_premium", "mean_reported_size"]]
    table["claims_paid"] = table.reported_frequency * table.mean_reported_size
    save_table(table, "belgian-portfolio", show=False)
    print(table.drop(columns="time").groupby(["losses", "policy"]).mean().to_string())

    figure = new_figure(10.5, 3.8)
    labels = {"reported_frequency": "Reports a policy and year", "mean_premium": "Mean premium (euros)"}
    for ax, (column, title) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for (losses, policy), rows in table.groupby(["losses", "policy"], sort=False):
            if (losses, policy) != ("empirical", "always"):  # the same line as with fitted losses
                label = policy if policy == "always" else f"optimal, {losses} losses"
                ax.plot(rows.time, rows[column], "--" if losses == "empirical" else "-", label=label)
        ax.set(xlabel="year", title=title)
    figure.axes[0].set_ylim(bottom=0)
    figure.axes[0].legend(loc="lower right")
    save_figure(figure, "belgian-portfolio")
