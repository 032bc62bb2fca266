"""Differences between policies, solved and simulated."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bmsim.digits import significant
from bmsim.plots.canvas import require, short
from bmsim.plots.layers import Layer

_SIMULATED = ["difference", "difference_low", "difference_high"]


def flagged(rows: pd.DataFrame) -> pd.Series:
    """Which rows have a warning. In a table that was read back from CSV, none is a missing value."""
    if "warning" not in rows:
        return pd.Series(False, rows.index)
    return rows.warning.notna() & (rows.warning != "")


def plot_differences(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw each policy's certainty equivalent less the first's: solved, and simulated with its 95% interval.

    A row with a warning is written out instead of drawn, unless all rows have one.

    Args:
        table: What `compare` returns.
        ax: The axes to draw on, below any rows that are there. By default new ones.
        label: A name for this call's rows in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.compare(bmsim.load("paper"), ["optimal", "always"], paths=10_000, seed=1)
        >>> bmsim.plots.plot_differences(table).get_xlabel()
        'certainty equivalent less that of optimal'
    """
    require(table, "compare", "policy", "solver_ce")
    layer = Layer(ax, label)
    ax = layer.ax
    names = layer.shared.setdefault("policies", [])
    rows = table.reindex(columns=_SIMULATED).astype(float)
    rows["solved"] = table.solver_ce - table.solver_ce.iloc[0]
    rows["y"] = len(names) + np.arange(len(rows))
    names += [short(name) for name in table.policy]

    has_value = np.isfinite(rows.solved) | np.isfinite(rows.difference)
    trusted = has_value & ~flagged(table)
    is_drawn = trusted if trusted.any() else has_value
    drawn = rows[is_drawn]
    simulated_colour, solved_colour = layer.colours(2)
    if np.isfinite(drawn.solved).any():
        layer.name(ax.scatter(drawn.solved, drawn.y, 110, "none", edgecolors=solved_colour), "solved")
    if np.isfinite(drawn.difference).any():
        half_width = (drawn.difference_high - drawn.difference_low) / 2
        bars = ax.errorbar(drawn.difference, drawn.y, xerr=half_width, fmt=".", color=simulated_colour, capsize=4)
        layer.name(bars, "simulated, with\n95% interval")

    for row in drawn[drawn.y > rows.y.iloc[0]].itertuples():
        _write_value(ax, row)
    for row in rows[~is_drawn].itertuples():
        solved = "" if np.isnan(row.solved) else f"solved {significant(row.solved, 4)}; "
        text = f"{solved}not drawn: see the table's warning"
        ax.text(0.02, row.y, text, transform=ax.get_yaxis_transform(), va="center", size="small")

    ax.axvline(0, color="grey", linewidth=0.8)
    ax.margins(x=0.18)  # room for the values that are written over the outermost marks
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    x_name = f"certainty equivalent less that of {short(table.policy.iloc[0])}"
    return layer.finish("What each policy gains or loses", x=x_name, y="")


def _write_value(ax: Axes, row: Any) -> None:
    """The solved value, which is the sharper, if there is one."""
    if np.isfinite(row.solved):
        place = row.solved
        text = significant(row.solved, 4)
    else:
        place = row.difference
        half_width = (row.difference_high - row.difference_low) / 2
        text = f"{significant(row.difference, 4)} ± {significant(half_width, 2)}"
    ax.annotate(text, (place, row.y), (0, 9), textcoords="offset points", ha="center", size="small")
