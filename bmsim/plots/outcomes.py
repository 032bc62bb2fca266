"""What becomes of policyholders: their paths, their wealth at the horizon, and their classes."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bmsim.plots.canvas import axes, colours, legend, require, short
from bmsim.portfolios.levels import shares_by_year

_MOST_PATHS = 10
_MOST_BANDS = 24
_LEGEND_ROWS = 21
_LOSS_MARKS = {"keep": ("o", "white", "kept"), "report": ("X", "black", "reported")}
_MOVE_MARKS = {"claim_free": ("^", "gold", "claim-free move"), "lapse": ("s", "grey", "lapse")}
_KIND_SHAPES = "oDPv*<>h"


def plot_paths(events: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Wealth along the first ten paths of an event log. Lines between events are drawn straight.

    Up to eight kinds of claim are told apart by the shapes of their marks.
    """
    require(events, "simulate(..., events=True)", "event", "wealth_before")
    ax = axes(ax)
    shown = events[events.path.isin(events.path.unique()[:_MOST_PATHS])]
    for k, (number, path) in enumerate(shown.groupby("path")):
        wealth = path[["wealth_before", "wealth"]].to_numpy().ravel()
        ax.plot(np.repeat(path.time.to_numpy(), 2), wealth, color=f"C{k}", linewidth=1.2, label=f"path {number}")
    for rows, marker, face, label in _marks(shown):
        if len(rows):
            edges: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.7}
            ax.scatter(rows.time, rows.wealth, 30, face, marker=marker, label=label, zorder=3, **edges)
    ax.set(xlabel="time (years)", ylabel="wealth, in money of its day", title="Sample paths")
    legend(ax, ncols=1 + (len(ax.lines) + len(ax.collections) > _LEGEND_ROWS))
    return ax


def _marks(events: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, str, str, str]]:
    """Each group of events, with the shape, the colour and the label of its marks."""
    losses = events[events.event.isin(_LOSS_MARKS)]
    if "kind" in events and losses.kind.nunique() <= len(_KIND_SHAPES):
        for (kind, rows), shape in zip(losses.groupby("kind", observed=True), _KIND_SHAPES, strict=False):
            for event, (_, face, fate) in _LOSS_MARKS.items():
                yield rows[rows.event == event], shape, face, f"{short(kind, 20)}, {fate}"
    else:
        for event, (shape, face, fate) in _LOSS_MARKS.items():
            yield losses[losses.event == event], shape, face, f"loss {fate}"
    for event, mark in _MOVE_MARKS.items():
        yield events[events.event == event], *mark


def plot_wealth(paths: Mapping[str, pd.DataFrame] | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The distribution function of terminal wealth, from one table of `simulate` or several by label.

    A density would hide the atom of paths with no loss.
    """
    tables = paths if isinstance(paths, Mapping) else {"paths": paths}
    for table in tables.values():
        require(table, "simulate", "terminal_wealth")
    ax = axes(ax)
    chances = np.linspace(0, 1, 2001)
    curves = {label: np.quantile(t.terminal_wealth, chances, method="inverted_cdf") for label, t in tables.items()}
    for (label, curve), colour in zip(curves.items(), colours(len(curves)), strict=True):
        ax.step(curve, chances, where="pre", color=colour, label=short(label))
    # One long tail must not squeeze the other policies into a corner.
    low = np.median([curve[4] for curve in curves.values()])
    high = max(curve[-1] for curve in curves.values())
    if high > low:
        ax.set_xlim(low - 0.15 * (high - low), high + 0.03 * (high - low))
    ax.set_xlabel("terminal wealth, in money of time 0")
    ax.set(ylabel="chance of ending at or below", title="Terminal wealth")
    legend(ax)
    return ax


def plot_occupancy(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The spread over levels by year, from `occupancy`. Of many levels, neighbours are drawn as one."""
    by = "level" if "level" in getattr(table, "columns", ()) else "class"
    require(table, "occupancy", "time", by, "probability")
    ax, wide = axes(ax), shares_by_year(table, by, _MOST_BANDS)
    names, years, shares = wide.columns, wide.index.to_numpy(), wide.to_numpy()
    below = np.cumsum(shares, axis=1) - shares
    ramp = colormaps["viridis"](np.linspace(0, 1, names.size))
    edges = np.r_[years, years[-1] + 1] - 0.5
    for k, name in enumerate(names):
        ax.stairs(below[:, k] + shares[:, k], edges, baseline=below[:, k], fill=True, color=ramp[k], label=short(name))
    # Near shades are hard to match to a legend, so the wide bands carry their names.
    for t in range(0, years.size, 1 + years.size // 16):
        for k in np.flatnonzero((shares[t] > 0.06) & ~names.str.contains(" to ")).tolist():
            colour = "white" if k <= 0.6 * (names.size - 1) else "black"
            ax.text(
                years[t],
                below[t, k] + shares[t, k] / 2,
                short(names[k], 5),
                color=colour,
                ha="center",
                va="center",
                size=7,
            )
    ax.set(
        xlabel="year",
        ylabel="share of policyholders",
        title=f"Spread by {by}",
        xlim=edges[[0, -1]],
        ylim=(0, 1),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, by, ncols=1 + names.size // 16, reverse=True)
    return ax
