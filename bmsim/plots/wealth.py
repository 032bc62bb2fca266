"""The distribution of wealth at the horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bmsim.arrays import Floats
from bmsim.errors import InputError
from bmsim.plots.canvas import require, require_choice, short
from bmsim.plots.layers import Layer

_STEPS = 2001  # of a distribution function: finer than a figure's pixels
_BULK_FROM = 0.002  # the quantile below which the tail is left to its own view
_FEWEST_IN_TAIL = 10  # paths. A chance that rests on these is uncertain by about a third
_TAIL_TO = 0.5  # the chance at which the view of the tail ends
_SMALLEST_ATOM = 0.002  # of the paths. Smaller ones hardly show in a histogram
_MOST_ATOMS = 4  # of one sample. More would hide the histogram
_SAME_WEALTH = 1e-9  # of the range: paths that differ by less differ by rounding alone
_MOST_BINS = 80
_Y_NAMES = {
    "distribution": "chance of ending at or below",
    "density": "density",
    "tail": "chance of ending at or below",
}


def plot_wealth(
    paths: Mapping[str, pd.DataFrame] | pd.DataFrame,
    ax: Axes | None = None,
    *,
    view: str = "distribution",
    label: str | None = None,
) -> Axes:
    """Draw the distribution of terminal wealth.

    Args:
        paths: A table from `simulate`, or several by name.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        view: "distribution" for the distribution function. "tail" for the same on a logarithmic scale, from the worst
            ten paths to the median. "density" for a histogram. There a wealth that many paths share, as do those with
            no loss, is a dotted line with its chance.
        label: A name for this call's curves in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> paper = bmsim.load("paper")
        >>> paths = {name: bmsim.simulate(paper, name, paths=2000, seed=1) for name in ("always", "constant:0.3")}
        >>> bmsim.plots.plot_wealth(paths, view="tail").get_yscale()
        'log'
    """
    require_choice("view", view, tuple(_Y_NAMES))
    tables = paths if isinstance(paths, Mapping) else {"paths" if label is None else "": paths}
    if not tables:
        raise InputError("this figure needs a table that simulate returns, and got none.")
    for table in tables.values():
        require(table, "simulate", "terminal_wealth")
    samples = [np.sort(table.terminal_wealth.to_numpy(float)) for table in tables.values()]

    layer = Layer(ax, label)
    low, high = _range_shown(layer, samples, view)
    for name, wealths, colour in zip(tables, samples, layer.colours(len(samples)), strict=True):
        if view == "density":
            _draw_density(layer, short(name), wealths, (low, high), colour)
        else:
            chances = _tail_chances(wealths.size) if view == "tail" else np.linspace(0, 1, _STEPS)
            quantiles = np.quantile(wealths, chances, method="inverted_cdf")
            (line,) = layer.ax.step(quantiles, chances, where="pre", color=colour)
            layer.name(line, short(name))
    if view == "tail":
        layer.ax.set_yscale("log")
    if high > low:
        layer.ax.set_xlim(low, high)
    subject = "The lower tail of terminal wealth" if view == "tail" else "Terminal wealth"
    return layer.finish(subject, x="terminal wealth, in money of time 0", y=_Y_NAMES[view])


def _tail_chances(paths: int) -> Floats:
    return np.geomspace(min(_FEWEST_IN_TAIL / paths, 0.1), _TAIL_TO, _STEPS)


def _range_shown(layer: Layer, samples: list[Floats], view: str) -> tuple[float, float]:
    """For the samples of all layers."""
    ranges = layer.shared.setdefault("ranges of wealth", [])
    for wealths in samples:
        least_chance = _tail_chances(wealths.size)[0] if view == "tail" else _BULK_FROM
        ranges.append(np.quantile(wealths, [least_chance, _TAIL_TO, 1], method="inverted_cdf"))
    lows, medians, highs = np.transpose(ranges)
    if view == "tail":
        margin = 0.03 * (medians.max() - lows.min())
        return lows.min() - margin, medians.max() + margin
    # One long tail must not squeeze the other policies into a corner. But the better half of each stays in sight.
    low = min(np.median(lows), medians.min())
    width = highs.max() - low
    return low - 0.15 * width, highs.max() + 0.03 * width


def _draw_density(layer: Layer, name: str, wealths: Floats, shown: tuple[float, float], colour: Any) -> None:
    """Atoms are drawn apart: in a histogram their height would depend on the width of a bin."""
    starts_anew = np.diff(wealths) > _SAME_WEALTH * np.ptp(wealths)
    group = np.r_[0, np.cumsum(starts_anew)]
    counts = np.bincount(group)
    is_atom = counts > max(_SMALLEST_ATOM * wealths.size, 1)
    is_atom[np.argsort(counts)[:-_MOST_ATOMS]] = False

    spread = wealths[~is_atom[group]]
    in_sight = spread[spread >= shown[0]]
    bins = int(np.clip(2 * np.cbrt(in_sight.size), 1, _MOST_BINS))  # Rice's rule
    in_bin, edges = np.histogram(in_sight, bins)
    density = in_bin / (wealths.size * np.diff(edges))
    if not in_sight.size:
        edges = np.full(2, np.nan)
    (line,) = layer.ax.plot(np.repeat(edges, 2), np.r_[0, np.repeat(density, 2), 0], color=colour)
    layer.name(line, name)

    atoms_drawn = layer.shared.setdefault("atoms", [])
    for atom in np.flatnonzero(is_atom):
        wealth = wealths[np.searchsorted(group, atom)]
        # Policies often share an atom, so its chances are written one below the other.
        height = 0.98 - 0.05 * (len(atoms_drawn) % 8)
        atoms_drawn.append(wealth)
        layer.ax.axvline(wealth, color=colour, linestyle=":", linewidth=1)
        text = f"{counts[atom] / wealths.size:.1%} "
        style: dict[str, Any] = {"ha": "right", "va": "top", "size": "small", "color": colour, "clip_on": True}
        layer.ax.text(wealth, height, text, transform=layer.ax.get_xaxis_transform(), **style)
    if is_atom.any():
        layer.name(Line2D([], [], color="0.35", linestyle=":"), "one wealth, with\nits chance", common=True)
