"""The tables of `project`, cut down to what people read first. The command and the figure share them."""

import pandas as pd

from bmsim.portfolios.levels import for_people
from bmsim.portfolios.projection import NEW, OLD_HABITS, TODAY

_TOTALS = ["mean_premium", "claims_paid", "loss_ratio", "reported_frequency", "self_paid"]
_STAKES = ("premium_before", "premium", "cost_before", "cost")


def by_year(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each case and time, whether or not the table has one for each class."""
    return table.drop_duplicates(["case", "time"])[["case", "time", *_TOTALS]]


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each total, as a mean over the years, and a column for each case.

    With a proposal, `change` is its effect. `response` is the part of that which old habits would not bring.
    """
    means = by_year(table).groupby("case", sort=False)[_TOTALS].mean()
    means["loss_ratio"] = means.claims_paid / means.mean_premium.where(means.mean_premium > 0)
    cases = means.T
    if NEW in cases:
        cases["change"] = cases[NEW] - cases[TODAY]
    if OLD_HABITS in cases:
        cases["response"] = cases[NEW] - cases[OLD_HABITS]
    return cases


def banded_winners(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The table of `winners` in at most so many rows, indexed by their names."""
    by = "class" if "class" in table else "level"
    return for_people(table, by, dict.fromkeys(_STAKES, "share"), most)
