"""What becomes of policyholders: their paths, and their classes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bmsim.plots.canvas import require, short
from bmsim.plots.layers import Layer
from bmsim.plots.sections import TIME_AXIS
from bmsim.portfolios.levels import shares_by_year

_MOST_PATHS = 10
_MOST_BANDS = 24
_KIND_SHAPES = "oDPv*<>h"
_SMALLEST_NAMED = 0.06  # the share at which a band is as high as its name
_MOST_NAMED_YEARS = 16


class _Mark(NamedTuple):
    shape: str
    colour: str
    text: str


_LOSS_MARKS = {"keep": _Mark("o", "white", "kept"), "report": _Mark("X", "black", "reported")}
_MOVE_MARKS = {"claim_free": _Mark("^", "gold", "claim-free move"), "lapse": _Mark("s", "grey", "lapse")}


def plot_paths(events: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw wealth along the first ten paths of an event log, with a mark at each event.

    Lines between events are drawn straight. Up to eight kinds of claim are told apart by the shapes of their marks.

    Args:
        events: What `simulate(..., events=True)` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        label: A name for this call's paths in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> events = bmsim.simulate(bmsim.load("paper"), "always", paths=3, seed=1, events=True)
        >>> len(bmsim.plots.plot_paths(events).lines)
        3
    """
    require(events, "simulate(..., events=True)", "event", "wealth_before")
    layer = Layer(ax, label)
    numbers = events.path.unique()
    shown = events[events.path.isin(numbers[:_MOST_PATHS])]
    for number, path in shown.groupby("path"):
        (colour,) = layer.colours(1)  # one by one, since a ramp would suggest an order
        times = np.repeat(path.time.to_numpy(), 2)
        wealths = path[["wealth_before", "wealth"]].to_numpy().ravel()
        (line,) = layer.ax.plot(times, wealths, color=colour, linewidth=1.2)
        layer.name(line, f"path {number}")
    for rows, mark in _marks(shown, layer.shared.setdefault("shapes", {})):
        if len(rows):
            points = layer.ax.scatter(
                rows.time, rows.wealth, 30, mark.colour, marker=mark.shape, edgecolors="black", linewidths=0.7, zorder=3
            )
            layer.name(points, mark.text, common=True)
    facts = [f"(the first {_MOST_PATHS} of {len(numbers):,})"] if len(numbers) > _MOST_PATHS else []
    return layer.finish("Sample paths", facts, x=TIME_AXIS, y="wealth, in money of its day")


def _marks(events: pd.DataFrame, shape_of: dict[str, str]) -> Iterator[tuple[pd.DataFrame, _Mark]]:
    """Each group of events with its mark. `shape_of` holds the kinds of earlier layers, and gains the new ones."""
    losses = events[events.event.isin(_LOSS_MARKS)]
    kinds = sorted(losses.kind.unique()) if "kind" in events else []
    if kinds and len({*kinds, *shape_of}) <= len(_KIND_SHAPES):
        for kind in kinds:
            if kind not in shape_of:
                shape_of[kind] = _KIND_SHAPES[len(shape_of)]
            for event, mark in _LOSS_MARKS.items():
                rows = losses[(losses.kind == kind) & (losses.event == event)]
                yield rows, _Mark(shape_of[kind], mark.colour, f"{short(kind, 20)}, {mark.text}")
    else:
        for event, mark in _LOSS_MARKS.items():
            yield losses[losses.event == event], mark._replace(text=f"loss {mark.text}")
    for event, mark in _MOVE_MARKS.items():
        yield events[events.event == event], mark


def plot_occupancy(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the spread of policyholders over the levels, year by year. Of many levels, neighbours are drawn as one.

    Args:
        table: What `occupancy` returns.
        ax: The axes to fill. By default new ones.
        label: A name for the figure, which leads its title.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.occupancy(bmsim.load("malaysia", {"portfolio": None}), "always", years=10)
        >>> bmsim.plots.plot_occupancy(table).get_title()
        'Spread by level'
    """
    by = "level" if "level" in getattr(table, "columns", ()) else "class"
    require(table, "occupancy", "time", by, "probability")
    layer = Layer(ax, label)
    layer.cover()
    shares = shares_by_year(table, by, _MOST_BANDS).sort_index()
    tops = shares.cumsum(axis="columns")
    years = shares.index.to_numpy()
    edges = np.r_[years, years[-1] + 1] - 0.5
    shades = np.linspace(0, 1, len(shares.columns))

    for name, shade in zip(shares.columns, shades, strict=True):
        bottom = tops[name] - shares[name]
        colour = colormaps["viridis"](shade)
        band = layer.ax.stairs(tops[name], edges, baseline=bottom, fill=True, color=colour)
        layer.name(band, short(name, 16))
        if " to " not in name:  # the name of several levels is too wide for a year
            _name_wide_bands(layer.ax, name, bottom, shares[name], colour="white" if shade <= 0.6 else "black")
    layer.ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    layer.ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return layer.finish(f"Spread by {by}", x="year", y="share of policyholders", heading=by, reverse=True)


def _name_wide_bands(ax: Axes, name: str, bottom: pd.Series, share: pd.Series, colour: str) -> None:
    """Near shades are hard to match to a legend."""
    for year in share.index[:: 1 + len(share) // _MOST_NAMED_YEARS]:
        if share[year] > _SMALLEST_NAMED:
            middle = bottom[year] + share[year] / 2
            ax.text(year, middle, short(name, 5), color=colour, ha="center", va="center", size=7)
