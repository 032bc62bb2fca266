"""Steady states and designed scales, by level."""

import pandas as pd
from matplotlib.axes import Axes

from bmsim.evaluation import design, portfolio
from bmsim.plots.canvas import axes, legend, require, short

_MOST_BANDS = 26


def plot_portfolio(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """What each level pays and costs in the steady state, over its share of the drivers, from `portfolio`."""
    require(table, "portfolio", "level", "share", "claims_paid")
    rows = portfolio.banded(table, "level", _MOST_BANDS)
    ax = _over_shares(ax, rows)
    ax.plot(rows.premium.to_numpy(), "o-", color="C0", markersize=4, label="premium")
    ax.plot(rows.claims_paid.to_numpy(), "s-", color="C1", markersize=4, label="claims paid")
    ax.set(ylabel="money, a driver and year", title="The steady state", ylim=(0, None))
    legend(ax)
    return ax


def plot_design(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The old and the new relativities, over the new shares of the drivers, from `design`."""
    require(table, "design", "level", "share", "new_relativity")
    rows = design.banded(table, "level", _MOST_BANDS)
    ax = _over_shares(ax, rows)
    ax.plot(rows.relativity.to_numpy(), "o--", color="C7", markersize=4, label="old")
    ax.plot(rows.new_relativity.to_numpy(), "o-", color="C0", markersize=4, label="new")
    ax.set(ylabel="relativity", title="The scale at which each level pays for itself", ylim=(0, None))
    legend(ax)
    return ax


def _over_shares(ax: Axes | None, rows: pd.DataFrame) -> Axes:
    """Bars of the shares along the foot of the axes, each with its per cent."""
    ax, place = axes(ax), range(len(rows))
    heights = 0.25 * rows.share / rows.share.max()
    ax.bar(place, heights, color="0.85", transform=ax.get_xaxis_transform(), label="drivers, per cent")
    for x, height, share in zip(place, heights, rows.share, strict=True):
        text = f"{100 * share:.0f}" if share >= 0.01 else f"{100 * share:.1f}"
        ax.text(x, height + 0.01, text, transform=ax.get_xaxis_transform(), ha="center", size=7, color="0.35")
    names = [short(name, 14) for name in rows.index]
    ax.set_xticks(place, names, rotation=90 * (sum(map(len, names)) > 50), size="small")
    ax.set_xlabel("level")
    return ax
