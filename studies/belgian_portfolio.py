"""A Belgian book from its file to a new tariff and its effects: `fit`, `calibrate`, `design` and `project`.

    python -m studies.belgian_portfolio beMTPL97.csv

The file is the data set beMTPL97 of the R package CASdatasets (Denuit and Lang, 2004) as CSV, with its
columns expo, nclaims, amount and bm.
"""

import argparse
import warnings
from typing import NamedTuple

import pandas as pd

import bmsim
from studies.common import new_figure, save_figure, save_table

COLUMNS = {"count": "nclaims", "amount": "amount", "exposure": "expo"}
LOSS_RATIO = 0.7  # sets the base premium, which the data do not hold
LAPSE = 0.03  # drivers who give up for good, and whose place a newcomer takes
RESPONDING = (0.0, 0.25, 0.5, 0.75)
DRAWN = (0.0, 0.5)
FILING = {"form": "monotone", "loss_ratio": "same", "anchor": "14", "step": 0.01, "max_change": 0.2}
SMALL = 100  # euros: below nearly every optimal barrier


class Chain(NamedTuple):
    """The tables of the last three steps, for one share of responding drivers."""

    levels: pd.DataFrame
    tariff: pd.DataFrame
    years: pd.DataFrame


def fitted(policies: pd.DataFrame) -> bmsim.Scenario:
    """The Belgian scale, with the claims that the file reports."""
    best = bmsim.fit(policies, **COLUMNS).iloc[0]
    belgium = bmsim.load("belgium")
    relativity = {int(class_.level or class_.name): class_.relativity for class_ in belgium.scale.classes}
    income_at_a_base_of_1 = policies.expo @ policies.bm.map(relativity)
    changes = {
        "claims": {"rate": best.rate, "size": {"law": best.law, **best.parameters}},
        "portfolio.mixing.shape": best.mixing_shape,
        "scale.base_premium": policies.amount.sum() / LOSS_RATIO / income_at_a_base_of_1,
        "lapse": LAPSE,
    }
    print(changes)
    return belgium.replace(changes)


def small_claims(policies: pd.DataFrame) -> pd.Series:
    single = policies[(policies.nclaims == 1) & (policies.amount > 0)]
    return (single.amount < SMALL).groupby(pd.cut(single.bm, [-1, 0, 3, 7, 11, 22]), observed=True).mean()


def chain(reported: bmsim.Scenario, policies: pd.DataFrame, responding: float) -> Chain:
    book = {"book": policies, "class_": "bm", **COLUMNS}
    levels = bmsim.calibrate(reported.replace({"portfolio.responding": responding}), **book)
    true = levels.attrs["scenario"]
    tariff = bmsim.design(true, **FILING)
    return Chain(levels, tariff, bmsim.project(true, to=tariff.attrs["scenario"], **book))


def summary(found: Chain) -> dict[str, float]:
    whole = found.levels.iloc[0]
    premiums = found.tariff.groupby("level").new_premium.first()
    row = {
        "responding": whole.responding,
        "true_rate": whole.mean_true_rate,
        "true_size": whole.mean_true_size,
        "reported_frequency": whole.mean_reported_frequency,
        "claims_paid": whole.mean_claims_paid,
        "chi_square": (found.levels.z**2).sum(),
        **{f"new_premium_{level}": premiums[level] for level in ("0", "11", "22")},
    }
    years = found.years.set_index(["case", "time"])
    for case, time in (("today", 0), ("new", 0), ("today", 9), ("new", 9), ("old-habits", 9)):
        row[f"premium_{case}_{time}"] = years.mean_premium[case, time]
        row[f"paid_{case}_{time}"] = years.claims_paid[case, time]
    return row


def draw(chains: dict[float, Chain]) -> None:
    figure = new_figure(8.5, 10)
    top, middle, bottom = figure.subplots(3)
    for responding in DRAWN:
        label = f"{responding:.0%} respond"
        bmsim.plots.plot_calibration(chains[responding].levels, top, label=label)
        bmsim.plots.plot_design(chains[responding].tariff, middle, label=label)
    bmsim.plots.plot_projection(chains[DRAWN[-1]].years, bottom, label=f"{DRAWN[-1]:.0%} respond")
    save_figure(figure, "belgian-portfolio")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    policies = pd.read_csv(parser.parse_args().file)
    reported = fitted(policies)
    print(f"Single claims under {SMALL}, by band of levels:\n{small_claims(policies)}")

    warnings.filterwarnings("ignore", "the model does not fit every level")  # the table gives the misfit
    for interest in (0.0, reported.interest, 0.2):
        scenario = reported.replace({"interest": interest})
        whole = bmsim.calibrate(scenario, book=policies, class_="bm", **COLUMNS, estimate_responding=True).iloc[0]
        print(f"At interest {interest:.0%}, {whole.responding:.3f} respond, and at most {whole.responding_high:.3f}.")

    chains = {responding: chain(reported, policies, responding) for responding in RESPONDING}
    table = pd.DataFrame(map(summary, chains.values()))
    save_table(table, "belgian-portfolio", show=False)
    print(table.T.round(4).to_string(header=False))
    draw(chains)
