"""Steady states and designed scales, by level."""

import math

import pandas as pd
from matplotlib.axes import Axes

from bmsim.errors import InputError
from bmsim.evaluation import design, portfolio
from bmsim.plots.canvas import require
from bmsim.plots.layers import Layer
from bmsim.plots.levels import by_band, draw_column

_TALLEST_BAR = 0.25  # of the height of the axes


def plot_portfolio(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw what each level pays and costs in the steady state, over its share of the drivers.

    Args:
        table: What `portfolio` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        label: A name for this call's curves in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.portfolio(bmsim.load("malaysia"), "always")
        >>> bmsim.plots.plot_portfolio(table).lines[0].get_ydata().round().tolist()
        [400.0, 300.0, 280.0, 247.0, 220.0, 180.0]
    """
    require(table, "portfolio", "level", "share", "claims_paid")
    layer = Layer(ax, label)
    rows = by_band(layer, table, portfolio.banded)
    premium_colour, claims_colour = layer.colours(2)
    draw_column(layer, rows.premium, "o-", premium_colour, "premium")
    draw_column(layer, rows.claims_paid, "s-", claims_colour, "claims paid")
    _draw_shares(layer, rows.share, premium_colour, "drivers")
    return layer.finish("The steady state", x="level", y="money, a driver and year")


def plot_design(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw each level's old and new premium, over its new share of the drivers.

    Relativities would not compare, since the base premium may have moved too.

    Args:
        table: What `design` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        label: A name for this call's curves in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.design(bmsim.load("malaysia"), "always", loss_ratio=0.7)
        >>> old, new = bmsim.plots.plot_design(table).lines
        >>> round(old.get_ydata()[0]), round(new.get_ydata()[0])
        (400, 463)
    """
    require(table, "design", "level", "share", "new_relativity")
    if "new_premium" not in table:
        table = _with_premiums(table)
    layer = Layer(ax, label)
    rows = by_band(layer, table, design.banded)
    new_colour, old_colour = layer.colours(2)
    draw_column(layer, rows.premium, "o--", old_colour, "old")
    draw_column(layer, rows.new_premium, "o-", new_colour, "new")
    _draw_shares(layer, rows.share, new_colour, "drivers on the new scale")
    return layer.finish("Premiums on the old and the designed scale", x="level", y="premium a year")


def _with_premiums(table: pd.DataFrame) -> pd.DataFrame:
    """A table of release 0.3.0 has only the mean premiums. Each scale's base premium follows from its mean."""
    if not math.isclose(table.share.sum(), 1, abs_tol=1e-3):
        raise InputError("this table has no premiums, so the figure needs all its rows to work them out.")
    old_base = table.mean_premium_before / (table.share_before @ table.relativity)
    new_base = table.mean_premium / (table.share @ table.new_relativity)
    return table.assign(premium=old_base * table.relativity, new_premium=new_base * table.new_relativity)


def _draw_shares(layer: Layer, shares: pd.Series, colour: str, text: str) -> None:
    """Bars along the foot of the axes. The first layer's carry their numbers; later ones are outlines over them."""
    ax = layer.ax
    height_of_all = layer.shared.setdefault("height of all drivers", _TALLEST_BAR / shares.max())
    heights = height_of_all * shares
    if layer.below:
        bars = ax.bar(shares.index, heights, fill=False, edgecolor=colour, transform=ax.get_xaxis_transform())
        layer.name(bars, text)
        return
    bars = ax.bar(shares.index, heights, color="0.85", transform=ax.get_xaxis_transform())
    layer.name(bars, f"{text}, per cent")
    for place, share in shares.items():
        number = f"{100 * share:.0f}" if share >= 0.01 else f"{100 * share:.1f}"
        ax.text(place, heights[place] + 0.01, number, transform=ax.get_xaxis_transform(), ha="center", size=7, c="0.35")
