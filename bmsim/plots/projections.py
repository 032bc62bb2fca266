"""A book's projection: premiums and claims by year, or who gains and who loses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bmsim.evaluation.project_summary import banded_winners, by_year
from bmsim.plots.canvas import require, short
from bmsim.plots.layers import Layer

_MOST_BANDS = 26  # more names would not fit along the axis
_MOST_MARKED_YEARS = 30  # beyond which markers would hide the line
_LETTERS_ACROSS = 50  # names that are longer together are turned upright
_BAR_WIDTH = 0.4  # two bars a level, and a gap
_CASES = {  # the name of each, its line, and its marker
    "today": ("today", "--", "s"),
    "new": ("proposal", "-", "o"),
    "old-habits": ("old habits", ":", "x"),
}


def plot_projection(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw premiums and claims year by year, for each case. For a table of winners, draw the change at each level.

    Args:
        table: What `project` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        label: A name for this call's curves in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.project(bmsim.load("malaysia"), "always", years=3)
        >>> bmsim.plots.plot_projection(table).lines[0].get_ydata().round().tolist()
        [235.0, 235.0, 235.0]
    """
    if isinstance(table, pd.DataFrame) and "cost_before" in table:
        require(table, "project", "level", "share", "premium_before", "premium", "cost")
        return _plot_winners(table, Layer(ax, label))
    require(table, "project", "case", "time", "mean_premium", "claims_paid", "self_paid")
    layer = Layer(ax, label)
    years = by_year(table)
    measures = {"mean_premium": "premium", "claims_paid": "claims paid"}
    for (column, measure), colour in zip(measures.items(), layer.colours(len(measures)), strict=True):
        for case, rows in years.groupby("case", sort=False):
            name, line_style, marker = _CASES[str(case)]
            if len(rows) > _MOST_MARKED_YEARS:
                marker = ""
            (line,) = layer.ax.plot(rows.time, rows[column], line_style + marker, color=colour, markersize=3.5)
            if case == "today" and years.case.nunique() > 1:  # it is the background to the proposal
                line.set_alpha(0.55)
            layer.name(line, f"{measure}: {name}")
    layer.ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return layer.finish("The book, year by year", x="years after the next renewal", y="money, a policy and year")


def _plot_winners(table: pd.DataFrame, layer: Layer) -> Axes:
    rows = banded_winners(table, _MOST_BANDS)
    names: list[str] = layer.shared.setdefault("winners", [])  # those of earlier layers keep their places
    names += [name for name in rows.index if name not in names]
    places = np.array([names.index(name) for name in rows.index])

    measures = {"premium": "the next premium", "cost": "all costs to come"}
    for side, (column, measure), colour in zip((-1, 1), measures.items(), layer.colours(2), strict=True):
        before = rows[f"{column}_before"]
        change = 100 * (rows[column] / before.where(before > 0) - 1)
        centres = places + side * _BAR_WIDTH / 2
        bars = layer.ax.bar(centres, change, _BAR_WIDTH, color=colour, edgecolor=colour, fill=not layer.below)
        layer.name(bars, measure)
    layer.ax.axhline(0, color="0.3", linewidth=0.8)

    ticks = [short(name, 14) for name in names]
    upright = sum(map(len, ticks)) > _LETTERS_ACROSS
    layer.ax.set_xticks(range(len(ticks)), ticks, rotation=90 if upright else 0, size="small")
    by = "class" if "class" in table else "level"
    return layer.finish("Who pays more", x=f"today's {by}", y="change under the proposal, per cent")
